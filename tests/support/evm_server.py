"""A loopback server that gives out invented blocks as an Ethereum node or provider does."""

import json
from collections import Counter

from tests.support.chain_servers import Server
from tests.support.evm import Block, word

SYMBOL = "0x95d89b41"


def abi_string(text):
    data = text if isinstance(text, bytes) else text.encode()
    return f"0x{word(32)}{word(len(data))}{data.hex():0<64}"


class RefusalError(Exception):
    """Its arguments are the code and the message of a reply's error."""


class EvmServer(Server):
    """`tokens` has each contract's answers to symbol() and decimals(); others revert.

    `refuse(method, parameters)` may give a call's error, and `refuse_request(calls)` the HTTP
    status and body for a whole request.
    """

    def __init__(self, lacks=(), chain_id=1):
        super().__init__()
        self.best, self.tokens, self.calls, self.highest = [Block([], 0)], {}, Counter(), None
        self.lacks, self.chain_id = set(lacks), chain_id
        self.refuse, self.refuse_request = lambda *_: None, lambda _: None

    def mine(self, *transactions, branch=None):
        last = self.best[-1]
        block = Block(transactions, last.height + 1, branch or last.branch, last.branch)
        self.best = [*self.best, block]

    def answer(self, path, body, headers):
        request = json.loads(body)
        is_batch = isinstance(request, list)
        if refused := self.refuse_request(request if is_batch else [request]):
            return refused
        return 200, [*map(self._reply, request)][::-1] if is_batch else self._reply(request)

    def _reply(self, call):
        method, parameters = call["method"], call["params"]
        self.calls[method] += 1
        try:
            if method in self.lacks:
                raise RefusalError(-32601, f"the method {method} does not exist/is not available")
            if refusal := self.refuse(method, parameters):
                raise RefusalError(*refusal)
            reply = {"result": self.result(method, *parameters)}
        except RefusalError as error:
            reply = {"error": dict(zip(("code", "message"), error.args, strict=True))}
        return {"jsonrpc": "2.0", "id": call["id"], **reply}

    def result(self, method, first=None, second=None):
        if method == "eth_chainId":
            return hex(self.chain_id)
        if method == "eth_syncing":
            return {"highestBlock": hex(self.highest)} if self.highest else False
        if method == "eth_call":
            answer = self.tokens.get(first["to"], (None, None))[first["data"] != SYMBOL]
            if answer is None:  # a contract chooses these words
                raise RefusalError(-32000, "execution reverted: rate limit of batch exceeded")
            return answer
        if method == "eth_getTransactionReceipt":
            receipts = (receipt for block in self.best for receipt in block.receipts())
            return next((each for each in receipts if each["transactionHash"] == first), None)
        names = {name: block for block in self.best for name in (block.hash, hex(block.height))}
        if (block := self.best[-1] if first == "latest" else names.get(first)) is None:
            return None
        if method in ("eth_getBlockByNumber", "eth_getBlockByHash"):
            hashes = {"transactions": [each.hash for each in block.transactions]}
            return block.answer() | ({} if second else hashes)
        if method == "debug_traceBlockByNumber":
            return [{"result": tree["result"]} for tree in block.call_trees()]
        return {"eth_getBlockReceipts": block.receipts, "trace_block": block.traces}[method]()
