"""`streamd fetch`."""

from __future__ import annotations

import re
import threading
import time
from collections.abc import Callable, Iterator, Sized
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

from typer import Argument, Exit, Option

from connectors.errors import InputError
from connectors.wording import counted, printable
from streamd.cli.options import CONFIG, Shared, taking
from streamd.cli.reading import load_lists, note

if TYPE_CHECKING:
    from connectors.sources.chain.accounts.download import AccountsDownload
    from connectors.sources.chain.download import Download
    from connectors.sources.chain.fetching import Limits, Report
    from streamd.config import Config

_ATTEMPTS = 12  # about three minutes of waiting for one request
_PROGRESS_SECONDS = 2.0
_INTERRUPTED = 130


class _Fetcher(NamedTuple):
    """A fetch from one kind of server, ready to run."""

    download: Download | AccountsDownload
    run: Callable[[], Report]


@taking("esplora", "etherscan", "watch", "tags", *CONFIG)
def fetch(
    shared: Shared,
    addresses: Annotated[
        list[str],
        Argument(metavar="ADDRESS...", help="Whose histories; with --etherscan also hashes."),
    ],
    hops: Annotated[
        int, Option(min=0, max=1000, metavar="N", help="Follow what they spent this far on.")
    ] = 0,
    out: Annotated[
        Path | None,
        Option("--out", "-o", metavar="FILE", help="Write here, going on from what it holds."),
    ] = None,
    max_transactions: Annotated[
        int, Option(min=1, metavar="N", help="Stop at this many transactions.")
    ] = 50_000,
    busy: Annotated[
        int, Option(min=1, metavar="N", help="Follow into no address with more transactions.")
    ] = 1000,
) -> None:
    """Download whole histories from an explorer, as JSON lines for `replay`."""
    from connectors.sources.chain.fetching import Limits
    from connectors.sources.chain.server import RefusedError

    config = shared.config()
    prepare = _choose_server(shared, config)
    limits = Limits(hops, max_transactions, busy, _tagged_services(config))
    again = "run the same command to go on" if out else "with --out FILE a fetch can be resumed"
    with ExitStack() as opened:
        download, run = prepare(opened, config, addresses, out, limits)
        if download.resumed:
            note(f"{out} holds {counted(download.resumed, 'transaction')}; going on from there")
        try:
            report = run()
        except KeyboardInterrupt:
            note(f"interrupted after {counted(len(download), 'transaction')}; {again}")
            raise Exit(_INTERRUPTED) from None
        except BrokenPipeError:
            raise
        except OSError as error:
            so_far = f"\nstopped after {counted(len(download), 'transaction')}; {again}"
            kind = InputError if isinstance(error, RefusedError) else OSError
            raise kind(f"{error}{so_far * bool(len(download))}") from None
        download.finish(complete=not report.stopped)
    for line in _left_out(report, limits):
        note(line)
    note(f"fetched {_done(download, report)}")
    if report.short:
        raise OSError("\n".join(f"{a} is incomplete: {why}" for a, why in report.short.items()))


def _choose_server(shared: Shared, config: Config) -> Callable[..., _Fetcher]:
    """An option outranks the config, which may name a server for the daemon."""
    kinds = {"esplora": _from_esplora, "etherscan": _from_etherscan}
    named = [name for name in kinds if shared[name]]
    named = named or [name for name in kinds if getattr(config, name).url]
    if len(named) != 1:
        raise InputError(
            "name a server with --esplora URL or with --etherscan URL; there is no default, since "
            "asking tells the server which addresses you investigate"
        )
    return kinds[named[0]]


def _tagged_services(config: Config) -> Callable[[str], str]:
    from connectors.watchlists import ListLoader
    from streamd.tracing.watchlist import Watchlist

    lists = load_lists(ListLoader(note), config)
    watchlist = Watchlist(lists.settings, lists.tags)

    def service(address: str) -> str:
        if not watchlist.is_service(address):
            return ""
        label = next((f" ({tag.label})" for tag in watchlist.tags_of(address) if tag.label), "")
        return printable(f"it is tagged as a service{label}")

    return service


def _from_esplora(
    opened: ExitStack, config: Config, addresses: list[str], out: Path | None, limits: Limits
) -> _Fetcher:
    from connectors.sources.chain.download import Download
    from connectors.sources.chain.explorer import Explorer
    from connectors.sources.chain.histories import Histories

    wanted = _checked(addresses, "[0-9A-Za-z:]{1,200}", "it has more than letters and digits")
    server = Explorer(config.esplora, _ATTEMPTS, _waiting, threading.Event())
    opened.callback(server.close)
    download = opened.enter_context(closing(Download(out)))
    histories = Histories(server, download, limits, _Progress(download).show)
    return _Fetcher(download, lambda: histories.fetch(wanted))


def _from_etherscan(
    opened: ExitStack, config: Config, addresses: list[str], out: Path | None, limits: Limits
) -> _Fetcher:
    from connectors.known_tokens import WRAPPERS
    from connectors.sources.chain.accounts.download import AccountsDownload
    from connectors.sources.chain.accounts.etherscan import Etherscan
    from connectors.sources.chain.accounts.histories import AccountHistories

    rule = "that is 0x and 40 hex digits, and a transaction's hash has 64"
    wanted = _checked(addresses, "0x[0-9a-f]{40}|0x[0-9a-f]{64}", rule)
    server = Etherscan(config.etherscan, _ATTEMPTS, _waiting, threading.Event())
    opened.callback(server.close)
    wrapper = WRAPPERS.get(server.chain)
    coin = config.input.coin or (wrapper.wraps if wrapper else "")
    if server.chain_is_assumed:
        note("the URL names no chain, so Ethereum is read; name another with ?chainid=N")
    elif not coin:
        note("the chain's coin is taken to be ETH; name another with --set input.coin=SYMBOL")
    download = AccountsDownload(out, server.chain, coin or "ETH", server.claims)
    opened.callback(download.close)
    histories = AccountHistories(server, download, limits, _Progress(download).show)
    return _Fetcher(download, lambda: histories.fetch(wanted))


def _checked(addresses: list[str], pattern: str, rule: str) -> list[str]:
    from connectors.addresses import spelled

    for address in addresses:
        if not re.fullmatch(pattern, spelled(address)):
            raise InputError(f"{address[:80]!r} is no address: {rule}")
    return [*map(spelled, addresses)]


def _waiting(reason: str, seconds: float) -> None:
    if seconds >= 1:
        note(f"{reason}; trying again in {seconds:.0f} s")


def _done(download: Sized, report: Report) -> str:
    histories = counted(report.whole, "whole history", "whole histories")
    return f"{counted(len(download), 'transaction')}, {histories}"


def _left_out(report: Report, limits: Limits) -> Iterator[str]:
    for address, reason in report.left_out.items():
        yield f"left out {address}: {reason}"
    if report.forged:
        yield f"did not follow {counted(report.forged, 'transfer')} of tokens that look forged"
    if report.dust:
        yield f"did not follow {counted(report.dust, 'transfer')} of dust"
    if report.beyond:
        beyond = counted(report.beyond, "more address", "more addresses")
        yield f"stopped after hop {report.hop}; --hops {report.hop + 1} would go on to {beyond}"
    for address in report.over_budget:
        yield f"left {address} unfinished"
    if report.stopped:
        yield (
            f"stopped in hop {report.hop} at the budget of {limits.transactions:,} transactions; "
            "raise --max-transactions to go on"
        )
    if report.orphans:
        yield f"dropped {counted(report.orphans, 'transaction')} of blocks that left the chain"
    if report.unconfirmed_left:
        waiting = counted(report.unconfirmed_left, "unconfirmed transaction")
        yield f"the server did not list {waiting}"


class _Progress:
    """A line every few seconds, which reads as well in a log as on a terminal."""

    def __init__(self, download: Sized) -> None:
        self._download, self._due = download, time.monotonic() + _PROGRESS_SECONDS

    def show(self, report: Report) -> None:
        if time.monotonic() >= self._due:
            self._due = time.monotonic() + _PROGRESS_SECONDS
            note(f"hop {report.hop}: {_done(self._download, report)}")
