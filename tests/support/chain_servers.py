"""A made-up chain, and loopback servers that give it out as Bitcoin Core and Esplora do."""

import hashlib
import json
import threading
from base64 import b64encode
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import count

START = 1_700_000_000


def digest(*parts):
    return hashlib.sha256(repr(parts).encode()).hexdigest()


class Chain:
    """Transactions are kept as Esplora's. `best` lists the blocks of the best chain."""

    def __init__(self):
        self.best, self.blocks, self.transactions, self.mempool = [], {}, {}, []
        self._numbers = count()
        self.mine()

    def pay(self, coins, *outputs):
        """Spend `(id, index)` coins to `(address, satoshi)` outputs. Returns the id."""
        id = digest("transaction", next(self._numbers))
        vin = [
            {"txid": parent, "vout": index, "prevout": self.transactions[parent]["vout"][index]}
            for parent, index in coins
        ]
        vout = [
            {"scriptpubkey": "51", "value": value} | ({"scriptpubkey_address": to} if to else {})
            for to, value in outputs
        ]
        self.transactions[id] = {"txid": id, "vin": vin or [{"is_coinbase": True}], "vout": vout}
        self.mempool.append(id)
        return id

    def mine(self, miner="miner", ids=None):
        """A block of `ids`, or of the whole mempool. Returns its reward as a coin."""
        ids = list(self.mempool) if ids is None else ids
        ids = [self.pay([], (miner, 5_000_000_000)), *ids]
        self.mempool = [id for id in self.mempool if id not in ids]
        block = {
            "id": digest("block", next(self._numbers)),
            "height": len(self.best),
            "timestamp": START + 600 * len(self.best),
            "tx_count": len(ids),
            "previousblockhash": self.best[-1]["id"] if self.best else None,
        }
        self.blocks[block["id"]] = block, ids
        self.best = [*self.best, block]
        return ids[0], 0

    def undo(self, blocks):
        """Take blocks off the top. Their payments go back to the mempool."""
        self.best, left = self.best[:-blocks], self.best[-blocks:]
        self.mempool += [id for block in left for id in self.blocks[block["id"]][1][1:]]

    def confirmed(self):
        """The best chain's transactions in order, each with its status."""
        return [
            self.transactions[id] | {"status": _status(block)}
            for block in self.best
            for id in self.blocks[block["id"]][1]
        ]


def _status(block):
    return {
        "confirmed": True,
        "block_height": block["height"],
        "block_hash": block["id"],
        "block_time": block["timestamp"],
    }


class Server:
    """`trouble(number, path)` may give a status to answer a request with, or to end the
    connection: "drop" before the answer, "cut" amid it, "cut unseen" amid one that has no length.
    """

    def __init__(self):
        self.requests, self.trouble = [], lambda number, path: None
        self.retry_after = "0"
        server = self

        class Handler(BaseHTTPRequestHandler):
            protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

            def do_GET(self):
                body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
                server.requests.append(self.path)
                trouble = server.trouble(len(server.requests), self.path)
                self.close_connection = isinstance(trouble, str)
                if trouble == "drop":
                    return
                if isinstance(trouble, int):
                    status, answer = trouble, b"<h1>Trouble</h1>"
                else:
                    status, answer = server.answer(self.path, body, self.headers)
                answer = answer if isinstance(answer, bytes) else json.dumps(answer).encode()
                self.send_response(status)
                self.send_header("Retry-After", server.retry_after)
                if trouble != "cut unseen":
                    self.send_header("Content-Length", str(len(answer)))
                self.end_headers()
                self.wfile.write(answer[: len(answer) // 2] if self.close_connection else answer)

            do_POST = do_GET  # noqa: N815

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self._server.handle_error = lambda *_: None  # a client that was stopped midway
        self.address = f"127.0.0.1:{self._server.server_port}"
        self.url = f"http://{self.address}"

    def serve(self):
        self._server.serve_forever(0.01)

    def __enter__(self):
        threading.Thread(target=self.serve, daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()


def unreliable(number, _):
    """Throttles, fails and drops connections."""
    return {3: 429, 9: "drop", 14: 503, 17: "cut unseen", 20: "cut"}.get(number % 23)


class EsploraServer(Server):
    """Written from Esplora's API.md, and served under /api."""

    def __init__(self, chain, page=25):
        super().__init__()
        self.chain, self.page, self.url = chain, page, f"{self.url}/api"
        self.withheld = set()  # ids that an address's count includes and its pages do not

    def answer(self, path, *_):
        try:
            return 200, self._route(path.split("/")[1:])
        except LookupError:
            return 404, b"Not found"
        except ValueError as error:
            return 400, str(error).encode()

    def _route(self, parts):
        chain = self.chain
        match parts:
            case ["api", "blocks", "tip", "hash"]:
                return chain.best[-1]["id"].encode()
            case ["api", "block-height", height]:
                return chain.best[int(height)]["id"].encode()
            case ["api", "block", id]:
                return chain.blocks[id][0]
            case ["api", "block", id, "txs", start]:
                if int(start) % self.page:
                    raise ValueError(f"start index must be a multiple of {self.page}")
                ids = chain.blocks[id][1][int(start) : int(start) + self.page]
                return [chain.transactions[id] for id in ids]
            case ["api", "mempool", "txids"]:
                return chain.mempool
            case ["api", "tx", id]:
                return {each["txid"]: each for each in self._all()}[id]
            case ["api", "tx", id, "outspends"]:
                spenders = {
                    (spend.get("txid"), spend.get("vout")): {"spent": True, "txid": each["txid"]}
                    for each in self._all()
                    for spend in each["vin"]
                }
                indices = range(len(chain.transactions[id]["vout"]))
                return [spenders.get((id, index), {"spent": False}) for index in indices]
            case ["api", "address", address, *rest]:
                return self._address(address, rest)
        raise LookupError

    def _all(self):
        waiting = [self.chain.transactions[id] for id in self.chain.mempool]
        return self.chain.confirmed() + [it | {"status": {"confirmed": False}} for it in waiting]

    def _address(self, address, rest):
        if address.startswith("0x"):
            raise ValueError("Invalid Bitcoin address")
        own = [each for each in reversed(self._all()) if address in addresses_of(each)]
        confirmed = [each for each in own if each["status"]["confirmed"]]
        waiting = [each for each in own if not each["status"]["confirmed"]]
        match rest:
            case []:
                counts = {"chain_stats": confirmed, "mempool_stats": waiting}
                return {name: {"tx_count": len(listed)} for name, listed in counts.items()}
            case ["txs", "mempool"]:
                return waiting[:50]
            case ["txs", "chain", *last]:
                given = [each for each in confirmed if each["txid"] not in self.withheld]
                start = [each["txid"] for each in given].index(last[0]) + 1 if last else 0
                return given[start : start + self.page]
        raise LookupError


class MempoolServer(EsploraServer):
    """A self-hosted mempool on its `electrum` backend: pages of ten, which name 13 payers."""

    def __init__(self, chain):
        super().__init__(chain, page=10)
        self.knows_transactions = True

    def _route(self, parts):
        match parts:
            case ["api", "block", _, "txs", _]:
                return [*map(_with_13_payers, super()._route(parts))]
            case ["api", "address", address, rest] if rest.partition("?")[0] == "txs":
                own = [each for each in reversed(self._all()) if address in addresses_of(each)]
                last = rest.partition("?after_txid=")[2]
                start = [each["txid"] for each in own].index(last) + 1 if last else 0
                return [*map(_with_13_payers, own[start : start + self.page])]
            case ["api", "address", _, "txs", *_]:
                raise LookupError
            case ["api", "tx", _, "outspends"]:
                return [{"spent": each["spent"]} for each in super()._route(parts)]
            case ["api", "tx", _] if not self.knows_transactions:
                raise LookupError
        return super()._route(parts)


def _with_13_payers(transaction):
    spends = transaction["vin"]
    return transaction | {"vin": spends[:13] + [it | {"prevout": None} for it in spends[13:]]}


def addresses_of(transaction):
    coins = [*transaction["vout"], *(spend.get("prevout", {}) for spend in transaction["vin"])]
    return {coin.get("scriptpubkey_address") for coin in coins}


class CoreServer(Server):
    """Answers RPC calls from `blocks`: the JSON text of `getblock HASH 3`, by height."""

    def __init__(self, blocks, login="alice:s3cret"):
        super().__init__()
        self.login, self.calls = login, []
        self.info, self.error, self.takes_batches = {}, None, True
        self._texts, self._hashes = {}, {}
        for height, text in blocks.items():
            self._hashes[height] = json.loads(text)["hash"]
            self._texts[self._hashes[height]] = height, text

    def answer(self, _, body, headers):
        if headers.get("Authorization") != f"Basic {b64encode(self.login.encode()).decode()}":
            return 401, b""
        request = json.loads(body)
        if isinstance(request, list) and self.takes_batches:
            return 200, b"[%s]" % b",".join(self._reply(each)[1] for each in request)
        return self._reply(request if isinstance(request, dict) else {"method": "", "params": []})

    def _reply(self, request):
        self.calls.append((request["method"], *request["params"]))
        result = self.error or self._result(request["method"], *request["params"])
        id = json.dumps(request.get("id")).encode()
        if isinstance(result, tuple):
            error = json.dumps({"code": result[0], "message": result[1]}).encode()
            return 500, b'{"result":null,"error":%s,"id":%s}' % (error, id)
        text = result if isinstance(result, bytes) else json.dumps(result).encode()
        return 200, b'{"result":%s,"error":null,"id":%s}' % (text, id)

    def _result(self, method, *parameters):
        top = max(self._hashes)
        if method == "getblockchaininfo":
            return {"blocks": top, "headers": top, "bestblockhash": self._hashes[top], **self.info}
        if method == "getblockhash":
            return self._hashes.get(parameters[0], (-8, "Block height out of range"))
        if method == "getblock":
            height, text = self._texts[parameters[0]]
            is_pruned = height < self.info.get("pruneheight", 0)
            return (-1, "Block not available (pruned data)") if is_pruned else text
        return -32601, "Method not found"
