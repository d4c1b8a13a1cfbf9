"""`streamd fetch`."""

from __future__ import annotations

import re
import threading
import time
from collections.abc import Iterator
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Exit, Option

from connectors.errors import InputError
from connectors.wording import counted
from streamd.cli.options import CONFIG, Shared, taking
from streamd.cli.reading import note

if TYPE_CHECKING:
    from connectors.sources.chain.download import Download
    from connectors.sources.chain.histories import Limits, Report

_ATTEMPTS = 12  # about three minutes of waiting for one request
_PROGRESS_SECONDS = 2.0
_INTERRUPTED = 130


@taking("esplora", *CONFIG)
def fetch(
    shared: Shared,
    addresses: Annotated[list[str], Argument(metavar="ADDRESS...", help="Whose histories.")],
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
    """Download whole histories from an Esplora server, as JSON lines for `replay`."""
    from connectors.sources.chain.download import Download
    from connectors.sources.chain.explorer import Explorer
    from connectors.sources.chain.histories import Histories, Limits
    from connectors.sources.chain.server import RefusedError

    server = shared.config().esplora
    if not server.url:
        raise InputError(
            "name a server with --esplora URL; there is no default, since asking tells the server "
            "which addresses you investigate"
        )
    wanted, limits = [*map(_checked, addresses)], Limits(hops, max_transactions, busy)
    again = "run the same command to go on" if out else "with --out FILE a fetch can be resumed"
    with (
        closing(Explorer(server, _ATTEMPTS, _waiting, threading.Event())) as explorer,
        closing(Download(out)) as download,
    ):
        if download.resumed:
            note(f"{out} holds {counted(download.resumed, 'transaction')}; going on from there")
        try:
            report = Histories(explorer, download, limits, _Progress(download).show).fetch(wanted)
        except KeyboardInterrupt:
            note(f"interrupted after {counted(len(download), 'transaction')}; {again}")
            raise Exit(_INTERRUPTED) from None
        except RefusedError as error:
            raise InputError(str(error)) from None
        except OSError as error:
            if isinstance(error, BrokenPipeError) or not len(download):
                raise
            so_far = counted(len(download), "transaction")
            raise OSError(f"{error}\nstopped after {so_far}; {again}") from None
        download.finish(complete=not report.stopped)
    for line in _left_out(report, limits):
        note(line)
    note(f"fetched {_done(download, report)}")
    if report.short:
        raise OSError("\n".join(f"{a} is incomplete: {why}" for a, why in report.short.items()))


def _checked(address: str) -> str:
    from connectors.addresses import spelled

    if not re.fullmatch(r"[0-9A-Za-z:]{1,200}", name := spelled(address)):
        raise InputError(f"{address[:80]!r} is no address: it has more than letters and digits")
    return name


def _waiting(reason: str, seconds: float) -> None:
    if seconds >= 1:
        note(f"{reason}; trying again in {seconds:.0f} s")


def _done(download: Download, report: Report) -> str:
    histories = counted(report.whole, "whole history", "whole histories")
    return f"{counted(len(download), 'transaction')}, {histories}"


def _left_out(report: Report, limits: Limits) -> Iterator[str]:
    for address, count in report.busy.items():
        yield f"left out {address}: its {count:,} transactions are more than --busy {limits.busy}"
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

    def __init__(self, download: Download) -> None:
        self._download, self._due = download, time.monotonic() + _PROGRESS_SECONDS

    def show(self, report: Report) -> None:
        if time.monotonic() >= self._due:
            self._due = time.monotonic() + _PROGRESS_SECONDS
            note(f"hop {report.hop}: {_done(self._download, report)}")
