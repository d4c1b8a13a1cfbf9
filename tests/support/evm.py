"""Invented Ethereum transactions, written as a node answers about them."""

from typing import NamedTuple

from tests.support.ledgers import NOON

ETHER = 10**18
ZERO = "0x" + "0" * 40
WETH = "0xc02aaa39b223fe8d0a0e5c4f27ead9083c756cc2"
USDT = "0xdac17f958d2ee523a2206206994597c13d831ec7"
TRANSFER = "0xddf252ad1be2c89b69c2b068fc378daa952ba7f163c4a11628f55a4df523b3ef"
DEPOSIT = "0xe1fffcc4923d04b559f4d29a8bfc6cda04eb5b0d3c460751c2402c5c5cc9109c"
WITHDRAWAL = "0x7fcf532c15f0a6db0bd6d0e038bea71d30d808c7d98cb3bf7268a95bf5081b65"


def word(value):
    """A number or an address as 32 bytes in hex, without 0x."""
    return f"{int(value, 16) if isinstance(value, str) else value:064x}"


def event(contract, topic, *indexed_and_amount):
    *indexed, amount = indexed_and_amount
    topics = [topic, *(f"0x{word(each)}" for each in indexed)]
    return {"address": contract, "topics": topics, "data": f"0x{word(amount)}"}


def call(payer, payee, wei=0, *below, type="CALL", error=None):
    frame = {"type": type, "from": payer, "to": payee, "value": hex(wei), "gas": "0x5208"}
    return frame | ({"calls": below} if below else {}) | ({"error": error} if error else {})


class Tx(NamedTuple):
    number: int
    call: dict
    events: list = ()

    @property
    def hash(self):
        return f"0x{word(self.number)}"


class Block(NamedTuple):
    transactions: list
    height: int = 1
    branch: int = 1
    parent_branch: int = 1
    chain_id: int = 1

    @property
    def hash(self):
        return f"0x{self.branch:032x}{self.height:032x}"

    def _place(self, index):
        place = {"blockHash": self.hash, "blockNumber": hex(self.height)}
        return place | {"transactionIndex": hex(index)}

    def answer(self):
        """As from eth_getBlockByNumber."""
        listed = [
            {"hash": tx.hash, "nonce": "0x0", "chainId": hex(self.chain_id), **self._place(at)}
            | {name: tx.call[name] for name in ("from", "to", "value")}
            for at, tx in enumerate(self.transactions)
        ]
        return {
            "hash": self.hash,
            "number": hex(self.height),
            "parentHash": f"0x{self.parent_branch:032x}{max(self.height - 1, 0):032x}",
            "timestamp": hex(NOON + 12 * self.height),
            "transactions": listed,
        }

    def receipts(self):
        found, index = [], iter(range(10**6))
        for at, tx in enumerate(self.transactions):
            place = {"transactionHash": tx.hash, **self._place(at)}
            logs = [{**each, **place, "logIndex": hex(next(index))} for each in tx.events]
            ends = {"from": tx.call["from"], "to": tx.call["to"]}
            found.append({**place, **ends, "status": hex("error" not in tx.call), "logs": logs})
        return found

    def call_trees(self):
        return [{"txHash": tx.hash, "result": tx.call} for tx in self.transactions]

    def traces(self):
        """As from trace_block."""
        return [
            {**trace, "transactionHash": tx.hash, "transactionPosition": at}
            | {"blockHash": self.hash, "blockNumber": self.height}
            for at, tx in enumerate(self.transactions)
            for trace in _traces(tx.call, [])
        ]


def _traces(frame, path):
    kind, payer, payee, value = (frame[name] for name in ("type", "from", "to", "value"))
    if kind == "SELFDESTRUCT":
        action = {"address": payer, "refundAddress": payee, "balance": value}
        trace = {"type": "suicide", "action": action, "result": None}
    elif kind.startswith("CREATE"):
        action = {"from": payer, "value": value}
        trace = {"type": "create", "action": action, "result": {"address": payee}}
    else:
        action = {"callType": kind.lower(), "from": payer, "to": payee, "value": value}
        trace = {"type": "call", "action": action, "result": {}}
    yield trace | {"traceAddress": path} | ({"error": frame["error"]} if "error" in frame else {})
    for at, below in enumerate(frame.get("calls", ())):
        yield from _traces(below, [*path, at])
