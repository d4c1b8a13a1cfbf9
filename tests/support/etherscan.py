"""A made-up chain of accounts, and stand-ins for Etherscan and Blockscout after their docs."""

from typing import NamedTuple
from urllib.parse import parse_qsl, urlsplit

from tests.support.chain_servers import Server
from tests.support.ledgers import NOON

WETH = "0xc02aaa39b223fe8d0a0e5c4f27ead9083c756cc2"
USDT = "0xdac17f958d2ee523a2206206994597c13d831ec7"
ZERO, KEY = "0x" + "0" * 40, "S3CRETKEY"
TRANSFER = "0xddf252ad1be2c89b69c2b068fc378daa952ba7f163c4a11628f55a4df523b3ef"
DEPOSIT = "0xe1fffcc4923d04b559f4d29a8bfc6cda04eb5b0d3c460751c2402c5c5cc9109c"
WITHDRAWAL = "0x7fcf532c15f0a6db0bd6d0e038bea71d30d808c7d98cb3bf7268a95bf5081b65"


def address(name):
    return "0x" + name.encode().hex().ljust(40, "0")


class Tx(NamedTuple):
    hash: str
    block: int
    signer: str
    to: str
    value: int
    input: str
    calls: tuple  # payer, payee, wei, and optionally "failed" or "delegatecall"
    tokens: tuple  # payer, payee, amount, contract
    failed: bool

    def coins(self):
        """The payments of the coin that took place."""
        own = [(self.signer, self.to, self.value)] * bool(self.value)
        return [] if self.failed else own + [call for call in self.calls if len(call) == 3]

    def wraps(self):
        """WETH's events, as Blockscout lists them: mints and burns."""
        minted = [(ZERO, payer, wei, WETH) for payer, payee, wei in self.coins() if payee == WETH]
        return minted + [(to, ZERO, wei, WETH) for payer, to, wei in self.coins() if payer == WETH]


class Accounts:
    def __init__(self):
        self.transactions, self.block = [], 0

    def send(self, signer, to, value=0, *, calls=(), tokens=(), failed=False, same_block=False):
        self.block += not same_block
        is_transfer = not calls and [(t[0], t[3]) for t in tokens] == [(signer, to)]
        input = "0xa9059cbb00" if is_transfer else "0x12345678" if calls or tokens else "0x"
        hash = f"0x{len(self.transactions) + 1:064x}"
        made = Tx(hash, self.block, signer, to, value, input, calls, tokens, failed)
        self.transactions.append(made)
        return hash

    def pay_token(self, payer, payee, amount, token=USDT, **more):
        return self.send(payer, token, tokens=[(payer, payee, amount, token)], **more)


def _word(value):
    return f"0x{int(value, 16) if isinstance(value, str) else value:064x}"


class EtherscanServer(Server):
    """Version 2. It gives `most` rows to a request, and `window` for one range of blocks."""

    path, nothing = (
        "/v2/api",
        dict.fromkeys(("txlist", "txlistinternal", "tokentx"), "transactions"),
    )

    def __init__(self, chain, most=1000, window=10_000):
        super().__init__()
        self.chain, self.most, self.window = chain, most, window
        self.url = f"{self.url}{self.path}?chainid=1&apikey={KEY}"
        self.refusal = lambda number, query: None  # may give the words of an error

    def answer(self, path, *_):
        url = urlsplit(path)
        query = dict(parse_qsl(url.query))
        if url.path != self.path:
            return 404, b"<h1>Not found</h1>"
        if said := self.refusal(len(self.requests), query) or self.objection(query):
            return 200, self.error(said)
        if query["module"] != "account":
            found = [it for it in self.chain.transactions if it.hash == query["txhash"]]
            return self.about_transaction(query, found[0] if found else None)
        rows = [row for it in self.chain.transactions for row in self.rows(query["action"], it)]
        if "txhash" in query:
            rows = [row for row in rows if query["txhash"] in row.values()]
            return 200, self.listing(query, [{**row, "hash": ""} for row in rows])
        page, size = int(query["page"]), int(query["offset"])
        if page * size > self.window:
            return 200, self.error("Result window is too large, PageNo x Offset size must be less")
        blocks = range(int(query["startblock"]), int(query.get("endblock", 10**9)) + 1)
        rows = [row for row in rows if query["address"] in (row["from"], row["to"])]
        rows = [row for row in rows if int(row["blockNumber"]) in blocks]
        rows, size = rows if query.get("sort") == "asc" else rows[::-1], min(size, self.most)
        return 200, self.listing(query, rows[(page - 1) * size : page * size])

    def objection(self, query):
        if "chainid" not in query:
            return "Missing or unsupported chainid parameter (required for v2 api)"
        return query.get("apikey") != KEY and f"Invalid API Key ({query.get('apikey')})"

    def error(self, said):
        return {"status": "0", "message": "NOTOK", "result": said}

    def listing(self, query, rows):
        if not rows:
            return {
                "status": "0",
                "message": f"No {self.nothing[query['action']]} found",
                "result": [],
            }
        return {"status": "1", "message": "OK", "result": rows}

    def rows(self, action, it):
        def row(payer, payee, amount, **more):
            place = {"blockNumber": str(it.block), "timeStamp": str(NOON + 12 * it.block)}
            ends = {"from": payer, "to": payee, "value": str(amount), "contractAddress": ""}
            return {**place, "hash": it.hash, **ends, **more}

        index = {"transactionIndex": str(int(it.hash, 16))}
        if action == "txlist":
            status = {"isError": str(int(it.failed)), "txreceipt_status": str(int(not it.failed))}
            return [row(it.signer, it.to, it.value, input=it.input, **index, **status)]
        if action == "txlistinternal":
            rows = (
                row(*call[:3], type="call", isError=str(int(it.failed or "failed" in call)))
                for call in it.calls
            )
            return [*filter(None, map(self.internal, rows, it.calls))]
        claims = {USDT: ("USDT", "6"), WETH: ("WETH", "18")}
        return [
            row(*transfer, **index, contractAddress=token, input="deprecated")
            | dict(
                zip(("tokenSymbol", "tokenDecimal"), claims.get(token, ("OAK", "2")), strict=True)
            )
            for *transfer, token in self.token_transfers(it)
        ]

    def internal(self, row, call):
        return "delegatecall" not in call and row | {"traceId": "0_1"}

    def token_transfers(self, it):
        return it.tokens

    def logs(self, it):
        events = [(token, [TRANSFER, payer, to], amount) for payer, to, amount, token in it.tokens]
        for payer, payee, wei, _ in it.wraps():
            events.append((WETH, [DEPOSIT, payee] if payer == ZERO else [WITHDRAWAL, payer], wei))
        return [
            {"address": token, "topics": [*map(_word, topics)], "data": _word(amount)}
            for token, topics, amount in events
        ]

    def about_transaction(self, query, it):
        if query["action"] != "eth_getTransactionReceipt":
            return 200, self.error("Error! Missing Or invalid Action name")
        receipt = it and {"from": it.signer, "blockNumber": hex(it.block), "logs": self.logs(it)}
        return 200, {"jsonrpc": "2.0", "id": 1, "result": receipt}


class BlockscoutServer(EtherscanServer):
    """It needs no key, has no module `proxy`, lists delegate calls, and gives logs in pages."""

    path = "/api"
    nothing = EtherscanServer.nothing | {"tokentx": "token transfers"}

    def __init__(self, chain, **limits):
        super().__init__(chain, **limits)
        self.url, self.is_indexed = self.url.partition("?")[0], True

    def objection(self, query):
        return None

    def error(self, said):
        return {"status": "0", "message": said, "result": None}

    def listing(self, query, rows):
        if query["action"] == "txlistinternal" and not self.is_indexed:
            said = "Some internal transactions within this block range have not yet been processed"
            return {"status": "2", "message": said, "result": rows}
        return super().listing(query, rows)

    def internal(self, row, call):
        kind = "delegatecall" if "delegatecall" in call else "call"
        return {"transactionHash": row.pop("hash"), "callType": kind, **row}

    def token_transfers(self, it):
        return [*it.tokens, *it.wraps()]

    def about_transaction(self, query, it):
        if query["action"] != "gettxinfo":
            return 400, self.error("Unknown action")
        if it is None:
            return 200, self.error("Transaction not found")
        start, logs = int(query.get("index", -1)) + 1, self.logs(it)
        page = [log | {"topics": [*log["topics"], None]} for log in logs[start : start + 2]]
        more = {"action": "gettxinfo", "index": start + 1} if logs[start + 2 :] else None
        info = {"from": it.signer, "blockNumber": str(it.block), "logs": page}
        return 200, {"status": "1", "message": "OK", "result": info | {"next_page_params": more}}
