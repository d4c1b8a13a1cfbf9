"""A real litecoind in regtest on loopback: a fork of Bitcoin Core 0.21, with the same RPC."""

import json
import subprocess

import httpx

from tests.support.daemon import eventually
from tests.support.environment import free_port, program

_ALONE = ("-listen=0", "-connect=0", "-dnsseed=0", "-rpcbind=127.0.0.1", "-rpcallowip=127.0.0.1")


class Regtest:
    """It has a wallet with coins to spend. Each start writes a new cookie."""

    def __init__(self, folder, txindex=True):
        folder.mkdir(parents=True, exist_ok=True)
        port = free_port()
        self.url, self.cookie = f"http://127.0.0.1:{port}", folder / "regtest" / ".cookie"
        self._command = [program("litecoind"), "-regtest", f"-datadir={folder}", *_ALONE]
        self._command += [f"-rpcport={port}", f"-txindex={txindex:d}", "-fallbackfee=0.0001"]
        self._command += ["-mempoolreplacement=1", "-keypool=5", "-dbcache=4", "-maxsigcachesize=1"]
        # An open connection would hold up its shutdown for half a minute.
        closing = {"Connection": "close"}
        self._client = httpx.Client(headers=closing, trust_env=False, timeout=120, verify=False)

    def __enter__(self):
        try:
            self.start()
            self.call("createwallet", "test")
            self._miner = self.address()
            self.mine(110)  # a reward can be spent after 100 blocks
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self._process.kill()
        self._process.wait()
        self._client.close()

    def start(self):
        self._process = subprocess.Popen(self._command, stdout=subprocess.DEVNULL)

        def answers():
            assert self._process.poll() is None, "litecoind has exited"
            try:
                return self.call("getblockchaininfo")
            except (OSError, httpx.TransportError, AssertionError):
                return None

        if eventually(answers, "litecoind")["blocks"]:
            self.call("loadwallet", "test")

    def stop(self):
        self._process.terminate()
        self._process.wait()

    def call(self, method, *parameters):
        request = {"id": 0, "method": method, "params": parameters}
        login = tuple(self.cookie.read_text().split(":"))
        reply = self._client.post(self.url, json=request, auth=login).json()
        assert reply["error"] is None, reply["error"]
        return reply["result"]

    @property
    def height(self):
        return self.call("getblockcount")

    def address(self):
        return self.call("getnewaddress")

    def pay(self, address, amount):
        return self.call("sendtoaddress", address, amount)

    def spend(self, id, address, to, amount):
        """Spend the one coin that transaction `id` paid to `address`. The rest is the fee."""
        outputs = self.call("decoderawtransaction", self.call("gettransaction", id)["hex"])["vout"]
        (index,) = (o["n"] for o in outputs if address in o["scriptPubKey"].get("addresses", ()))
        coin = {"txid": id, "vout": index}
        raw = self.call("createrawtransaction", [coin], {to: amount}, 0, True)
        return self.call(
            "sendrawtransaction", self.call("signrawtransactionwithwallet", raw)["hex"]
        )

    def mine(self, blocks=1):
        self.call("generatetoaddress", blocks, self._miner)

    def mine_only(self, *ids):
        # A new address, or the block could be the very one that was just invalidated.
        self.call("generateblock", self.address(), ids)

    def undo(self, blocks):
        """Returns the hash of the lowest block undone."""
        lowest = self.call("getblockhash", self.height - blocks + 1)
        self.call("invalidateblock", lowest)
        return lowest

    def export(self, path):
        """The best chain from its first block on, as JSON lines without `prevout`."""
        hashes = (self.call("getblockhash", height) for height in range(1, self.height + 1))
        path.write_text("".join(json.dumps(self.call("getblock", it, 2)) + "\n" for it in hashes))
        return path
