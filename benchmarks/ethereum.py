"""A day of Ethereum from a local stand-in into the real daemon, beside the chain's own rate.

Each block is two real ones together, with their receipts and call trees. In every copy the hashes
are new, the amounts are scaled, and the users and the unknown tokens are drawn from skewed
populations. Contracts and busy senders stay, and are the hubs. A hundred users are watched.
"""

from __future__ import annotations

import gzip
import json
import random
import re
import tempfile
import time
from collections import Counter
from collections.abc import Iterator
from functools import lru_cache
from hashlib import sha1
from pathlib import Path
from typing import Any

from benchmarks.catch_up import apart
from benchmarks.harness import DATA, Row, main
from connectors.known_tokens import known_token
from tests.support.daemon import Daemon
from tests.support.evm import TRANSFER, word
from tests.support.evm_server import SYMBOL, EvmServer, abi_string

_BLOCK_SECONDS, _DAY_BLOCKS = 12, 7200
_REAL = (16899757, 17053184)
_USERS, _TOKENS, _WATCHED = 1_000_000, 10_000, 100
_BUSY = 3  # transactions of one sender in the real blocks
_ANSWERS = {"block": "eth_getBlockByNumber", "receipts": "eth_getBlockReceipts"}
_ANSWERS |= {"calls": "debug_traceBlockByNumber"}
_AMOUNT = '(?<="value":"0x)[0-9a-f]+|(?<="data":"0x)0{16}[0-9a-f]{48}(?=")'


def measure(scale: float = 1.0) -> Iterator[Row]:
    blocks = max(int(_DAY_BLOCKS * scale), 20)
    _catch_up(10)  # so that the kernels are compiled
    seconds, processor_seconds, peak_bytes, transfers = _catch_up(blocks)
    work = f"`run --evm`, {blocks:,} blocks with {transfers:,.0f} transfers"
    yield Row(
        f"{work}, default analysis",
        f"{blocks / seconds:.1f} blocks/s; {1000 * processor_seconds / blocks:.0f} ms of CPU each",
        f"Ethereum: one in {_BLOCK_SECONDS} s",
        f"{blocks * _BLOCK_SECONDS / seconds:.0f} times",
    )
    yield Row(f"{work}, peak memory", f"{peak_bytes / 1e6:,.0f} MB", "", "")


def _catch_up(blocks: int) -> tuple[float, float, int, float]:
    """From the daemon's first answer to the tip: wall and processor seconds, memory, transfers."""
    with tempfile.TemporaryDirectory() as name, apart(_Copies(blocks)) as url:
        watched = Path(name, "watched.txt")
        users = range(0, _USERS, _USERS // _WATCHED)
        watched.write_text("".join(f"0x{_drawn('user', user + 1000)}\n" for user in users))
        arguments = "--evm", url, "--from-height", 1, "--watch", watched
        with Daemon(Path(name), "run", *arguments) as daemon:
            start, used = time.perf_counter(), daemon.metric("process_cpu_seconds_total")
            while not (daemon.metric("streamd_chain_height") or 0) >= blocks:
                daemon.wait_for(lambda: time.sleep(0.5) is None, "the next look")
            seconds = time.perf_counter() - start
            used = daemon.metric("process_cpu_seconds_total") - used
            status = Path(f"/proc/{daemon.process.pid}/status").read_text()
            peak_bytes = int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) * 1024
            return seconds, used, peak_bytes, daemon.metric("streamd_events_total")


def _drawn(kind: str, number: int) -> str:
    return sha1(f"{kind} {number}".encode(), usedforsecurity=False).hexdigest()


def _load(answer: str) -> list[Any]:
    files = (DATA / f"ethereum/blocks/{height}.{answer}.json.gz" for height in _REAL)
    found = (json.loads(gzip.decompress(file.read_bytes())) for file in files)
    return [each for it in found for each in (it["transactions"] if answer == "block" else it)]


class _Copies(EvmServer):
    """Each answer is kept as pieces of text, of which every second one is replaced in a copy."""

    def __init__(self, blocks: int) -> None:
        super().__init__(lacks=["trace_block"])
        self._tip, self._start = blocks, int(time.time()) - _BLOCK_SECONDS * blocks
        real = {answer: _load(answer) for answer in _ANSWERS}
        self._kinds = _varying(real["block"], real["receipts"])
        varying = re.compile(f'({_AMOUNT}|(?<=0x)[0-9a-f]{{64}}(?=")|[0-9a-f]{{40}}(?="))')
        self._pieces = {}
        for answer, method in _ANSWERS.items():
            text = json.dumps(real[answer], separators=(",", ":"))
            text = re.sub(',?"(blockNumber|transactionIndex)":"0x[0-9a-f]+"', "", text)
            self._pieces[method] = _cut(text.replace("{,", "{"), varying, self._kinds)
        self._copy = lru_cache(64)(self._replacements)

    def answer(self, path: str, body: bytes, headers: Any) -> tuple[int, bytes]:
        request = json.loads(body)
        if not isinstance(request, list):
            return 200, self._text(request).encode()
        return 200, f"[{','.join(map(self._text, request))}]".encode()

    def result(self, method: str, first: Any = None, second: Any = None) -> Any:
        if method == "eth_call":
            is_symbol = first["data"] == SYMBOL
            return abi_string(f"T{first['to'][2:8]}") if is_symbol else f"0x{word(18)}"
        if method != "eth_getBlockByNumber":
            return super().result(method, first, second)
        height = self._tip if first == "latest" else int(first, 16)
        hashes = {"hash": f"0x{word(height)}", "parentHash": f"0x{word(max(height - 1, 0))}"}
        return hashes | {"number": hex(height), "timestamp": self._start + _BLOCK_SECONDS * height}

    def _text(self, call: dict[str, Any]) -> str:
        method, parameters = call["method"], call["params"]
        if method not in self._pieces or False in parameters:
            return json.dumps(self._reply(call))
        pieces = list(self._pieces[method])
        replaced, thousandths = self._copy(int(parameters[0], 16))
        pieces[1::2] = [
            replaced.get(old) or f"{int(old, 16) * thousandths // 1000:0{len(old)}x}"
            for old in pieces[1::2]
        ]
        text = "".join(pieces)
        if method == "eth_getBlockByNumber":
            text = f'{json.dumps(self.result(method, parameters[0]))[:-1]},"transactions":{text}}}'
        return f'{{"jsonrpc":"2.0","id":{call["id"]},"result":{text}}}'

    def _replacements(self, height: int) -> tuple[dict[str, str], int]:
        rng = random.Random(height)
        make = {
            "user": lambda: _drawn("user", int(_USERS * rng.random() ** 2)),
            "token": lambda: _drawn("token", int(_TOKENS * rng.random() ** 3)),
            "transaction": lambda: rng.randbytes(32).hex(),
            "block": lambda: word(height),
        }
        return {old: make[kind]() for old, kind in self._kinds.items()}, rng.randrange(200, 5000)


def _varying(transactions: list[Any], receipts: list[Any]) -> dict[str, str]:
    """The kind of each hash and address that differs between copies, by its hex digits."""
    logs = [log for receipt in receipts for log in receipt["logs"]]
    transfers = [log for log in logs if log["topics"][:1] == [TRANSFER]]
    sent = Counter(each["from"] for each in transactions)
    hubs = {log["address"] for log in logs} | {it["to"] for it in transactions if it["input"][2:]}
    hubs |= {sender for sender, count in sent.items() if count >= _BUSY} | {None, f"0x{0:040x}"}
    users = [end for each in transactions for end in (each["from"], each["to"])]
    users += [f"0x{topic[-40:]}" for log in transfers for topic in log["topics"][1:3]]
    kinds = {user: "user" for user in users if user not in hubs}
    kinds |= {log["address"]: "token" for log in transfers if not known_token(log["address"])}
    kinds |= {each["hash"]: "transaction" for each in transactions}
    kinds |= {each["blockHash"]: "block" for each in transactions}
    return {text[2:]: kind for text, kind in kinds.items()}


def _cut(text: str, varying: re.Pattern[str], kinds: dict[str, str]) -> list[str]:
    pieces, done = [], 0
    for found in varying.finditer(text):
        start, stop = found.span()
        is_amount = text.endswith(('"value":"0x', '"data":"0x'), 0, start) and stop - start <= 64
        if not is_amount and found[0] not in kinds:
            start = stop - 40  # an address may be the end of a word
        if is_amount or text[start:stop] in kinds:
            pieces += [text[done:start], text[start:stop]]
            done = stop
    return [*pieces, text[done:]]


if __name__ == "__main__":
    main(measure)
