"""Foundry's anvil on loopback, with Uniswap's own contracts. All come from npm, for tests alone."""

import json
import subprocess

import httpx

from tests.support.daemon import eventually
from tests.support.environment import fetched, free_port, program
from tests.support.evm import ETHER, word

PACKAGES = (
    "@foundry-rs/anvil@1.7.1",
    "@uniswap/v2-core@1.0.1",
    "@uniswap/v2-periphery@1.1.0-beta.0",
)
NEVER = 2**64  # as a deadline


def _install(packages, folder):
    options = ["--no-package-lock", "--ignore-scripts", "--no-audit", "--no-fund"]
    command = [program("npm"), "install", "--prefix", folder / "partial", *options, *packages]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr


def _encoded(arguments):
    """Numbers, addresses, and lists of them, as a call's data."""
    heads, tail = [], []
    for each in arguments:
        if isinstance(each, list):
            heads.append(32 * (len(arguments) + len(tail)))
            tail += [len(each), *each]
        else:
            heads.append(each)
    return "".join(map(word, heads + tail))


def forger(symbol):
    """The code of a token that gives this symbol, and logs whatever event it is sent.

    Its call data is the amount, then two or three topics.
    """
    steps = (
        "36 6004 14 602e 57",  # 0x00: data of four bytes is a question
        "6000 35 6000 52",  # 0x07: the amount goes to memory
        "6060 35 6040 35 6020 35 6020 6000",  # 0x0d: the topics, and where the amount is
        "36 6060 14 6026 57 a3 00 000000",  # 0x1a: LOG3 unless there are two topics
        "5b a2 00 0000000000",  # 0x26: LOG2
        f"5b 7f{symbol.encode().hex():0<64} 6000 52 6020 6000 f3",  # 0x2e: return the symbol
    )
    return "0x" + "".join(steps).replace(" ", "")


class Anvil:
    """Each transaction is mined at once, in a block of its own. `accounts` have coins."""

    def __init__(self):
        self._modules = fetched(PACKAGES, _install) / "node_modules"
        self._port = free_port()
        self.url = f"http://127.0.0.1:{self._port}"
        self._client = httpx.Client(trust_env=False, timeout=120, verify=False)

    def __enter__(self):
        [binary] = self._modules.glob("@foundry-rs/anvil-*/bin/anvil")
        binary.chmod(0o755)
        command = [binary, "--host", "127.0.0.1", "--port", str(self._port), "--silent"]
        self._process = subprocess.Popen(command)

        def answers():
            assert self._process.poll() is None, "anvil has exited"
            try:
                return self.ask("eth_accounts")
            except httpx.TransportError:
                return None

        try:
            self.accounts = eventually(answers, "anvil to start")
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self._process.kill()
        self._process.wait()
        self._client.close()

    def ask(self, method, *parameters):
        request = {"jsonrpc": "2.0", "id": 1, "method": method, "params": parameters}
        reply = self._client.post(self.url, json=request).json()
        assert "error" not in reply, reply
        return reply["result"]

    @property
    def height(self):
        return int(self.ask("eth_blockNumber"), 16)

    def data(self, signature, *arguments):
        return self.ask("web3_sha3", "0x" + signature.encode().hex())[:10] + _encoded(arguments)

    def send(self, signer, to, data="0x", wei=0, succeeds=True):
        """Returns the receipt."""
        fields = {"from": signer, "to": to, "data": data, "value": hex(wei), "gas": hex(8_000_000)}
        hash = self.ask("eth_sendTransaction", fields)
        receipt = eventually(lambda: self.ask("eth_getTransactionReceipt", hash), "a receipt")
        assert receipt["status"] == hex(succeeds), receipt
        return receipt

    def call(self, signer, contract, signature, *arguments, **more):
        return self.send(signer, contract, self.data(signature, *arguments), **more)

    def read(self, contract, signature, *arguments):
        call = {"to": contract, "data": self.data(signature, *arguments)}
        return int(self.ask("eth_call", call, "latest"), 16)

    def deploy(self, signer, build, *arguments):
        """`build` is such as "v2-core/build/ERC20". Returns the contract's address."""
        code = json.loads((self._modules / "@uniswap" / f"{build}.json").read_text())["bytecode"]
        return self.send(signer, None, f"0x{code}{_encoded(arguments)}")["contractAddress"]


class Uniswap:
    """A pool of a million of a new token, TT, and a thousand ETH. `maker` keeps a million more."""

    def __init__(self, node, maker):
        million = 1_000_000 * ETHER
        self.wrapper = node.deploy(maker, "v2-periphery/build/WETH9")
        factory = node.deploy(maker, "v2-core/build/UniswapV2Factory", maker)
        router = node.deploy(maker, "v2-periphery/build/UniswapV2Router02", factory, self.wrapper)
        self.router, self.token = (
            router,
            node.deploy(maker, "v2-periphery/build/ERC20", 2 * million),
        )
        node.call(maker, self.token, "approve(address,uint256)", router, million)
        adding = "addLiquidityETH(address,uint256,uint256,uint256,address,uint256)"
        node.call(maker, router, adding, self.token, million, 0, 0, maker, NEVER, wei=1000 * ETHER)
        pool = node.read(factory, "getPair(address,address)", self.token, self.wrapper)
        self.pool, self._node = f"0x{pool:040x}", node

    def sell(self, seller, amount, at_least=0, **more):
        """The token for the coin. Returns the receipt."""
        self._node.call(seller, self.token, "approve(address,uint256)", self.router, amount)
        selling = "swapExactTokensForETH(uint256,uint256,address[],address,uint256)"
        terms = amount, at_least, [self.token, self.wrapper], seller, NEVER
        return self._node.call(seller, self.router, selling, *terms, **more)
