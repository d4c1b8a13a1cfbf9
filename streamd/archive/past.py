"""Asking a question of everything that was kept, wherever the window ends.

A question is a function of a graph, and is the same for the window and for the archive. For the
archive it is asked of a scratch graph that holds the histories of a few addresses. It tells that
graph whose histories it has come to depend on (`Graph.need`), and is asked again with those, until
it needs no more. Following money does that by itself.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Generic, NamedTuple, Protocol, TypeVar

from connectors.addresses import spelled
from connectors.archive.layout import Manifest
from connectors.assets import split
from connectors.errors import InputError
from connectors.events import RELAY_PREFIX, UNSEEN
from connectors.span import Span
from connectors.wording import clipped, counted
from streamd.archive.coverage import Coverage, of_archive, of_view, of_window
from streamd.archive.excerpt import Bounds, Excerpt
from streamd.archive.mirror import Mirror
from streamd.archive.progress import Progress
from streamd.archive.recent import RecentGroups
from streamd.archive.view import View
from streamd.config.drivers import ArchiveSettings
from streamd.engine import Engine
from streamd.graph.spam import ForgeryJudge
from streamd.graph.window import Graph

T = TypeVar("T")

PAGE = Bounds(groups=400, rows=200_000, rounds=10)  # for what a page waits for
SEARCH = Bounds(groups=1400, rows=500_000, rounds=250)  # for a trace that a person asks for
COMMAND = Bounds(groups=200_000, rows=5_000_000, rounds=5000)  # with no daemon to protect
DEFAULTS = ArchiveSettings()

_AT_ONCE = 4  # questions; further ones wait
_ALL_TIME = Span()


class Answer(NamedTuple, Generic[T]):
    value: T
    coverage: Coverage


class Kept(Protocol):
    """An archive: one that is being written, or one at rest."""

    @property
    def manifest(self) -> Manifest:
        """What its files hold."""

    @property
    def first_time(self) -> float | None:
        """The earliest time in it, be that in a file or not."""

    @property
    def horizon(self) -> float:
        """See `Progress`."""

    def view(self) -> View:
        """It as it stands."""

    def note_damage(self, view: View) -> None:
        """Hear of the damaged files that a reader has found."""


class Finished:
    """An archive that this process does not write: a replay's that has ended, or an input."""

    def __init__(self, folder: Path, progress: Progress) -> None:
        self._folder, self._progress = folder, progress
        self.manifest, self.horizon = progress.manifest, progress.horizon
        self.first_time = progress.manifest.first_time

    def view(self) -> View:
        return View(self._folder, self._progress.manifest, edits=self._progress.edits)

    def note_damage(self, view: View) -> None:
        """Each answer says so itself."""


class Past:
    """Any thread may ask. It takes the window's lock only when the window holds everything."""

    def __init__(
        self,
        window: Graph,
        archive: Kept | None = None,
        prepare: Callable[[Graph], None] = lambda _: None,
        began: Callable[[], float | None] = lambda: None,
        settings: ArchiveSettings = DEFAULTS,
    ) -> None:
        """`prepare` gives a scratch graph its roles. `began` gives the stream's first time."""
        self.window = window
        self._archive, self._prepare, self._began = archive, prepare, began
        self._turns = threading.BoundedSemaphore(_AT_ONCE)
        self._mirror = Mirror(window, prepare, settings.max_rows_in_memory)

    @classmethod
    def of(cls, engine: Engine, archive: Kept | None = None) -> Past:
        """With the engine's watchlists, as they are at each question."""
        prepare, settings = engine.watchlist.mark_present, engine.config.archive
        return cls(engine.graph, archive, prepare, lambda: engine.first_time, settings)

    @property
    def reaches_beyond(self) -> bool:
        """Whether answers come from the archive, and not from the window."""
        archive, horizon = self._archive, self.window.horizon
        if archive is None or archive.first_time is None:
            return False
        if (dropped := archive.manifest.dropped) and dropped.until > horizon:
            return False  # the window holds more
        return archive.first_time <= max(horizon, archive.horizon)

    def window_coverage(self, time: float | None = None) -> Coverage:
        """For what stays with the window by design, such as centrality: now, or as at `time`."""
        return of_window(self.window, self._began(), self.window.clock if time is None else time)

    def coverage(self) -> Coverage:
        """Of an answer that meets no damage and no bound. It is quick."""
        if self._archive is None or not self.reaches_beyond:
            return self.without_archive()
        return of_archive(self._archive.manifest, self._archive.first_time, self.window.clock)

    def answer(
        self,
        addresses: Iterable[str],
        question: Callable[[Graph], T],
        *,
        transactions: Iterable[str] = (),
        span: Span = _ALL_TIME,
        bounds: Bounds = SEARCH,
        is_frequent: bool = False,
    ) -> Answer[T]:
        """What `question` says of a graph with all that it needs, and what that covers.

        It starts from the whole histories of `addresses` (or nodes), in all their assets, and from
        the `transactions` with these ids. Of an address that is too busy for the `bounds`, the
        rows within `span` come first. The question may be asked many times, and what it raises
        passes through. It must return names, not node numbers.

        One that `is_frequent` may get a graph that others share, so it must be brief and leave the
        graph as it is: see `Mirror`.
        """
        if not self.reaches_beyond:
            with self.window.lock:
                return Answer(question(self.window), self.without_archive())
        if is_frequent:
            with self._mirror.lock, self.reading() as view:
                if (graph := self._mirror.graph_for(view)) is not None:
                    return Answer(_asked(question, graph, view), of_view(view))
        with self.reading() as view:
            shared = self._mirror.reader_for(view) if is_frequent else RecentGroups()
            excerpt = Excerpt(view, bounds, shared)
            answer = self._in_rounds(view, excerpt, addresses, question, transactions, span, bounds)
            self._mirror.reads += view.reads * is_frequent
            return answer

    def whole(self, most_transfers: int) -> Answer[Graph]:
        """Everything as one graph; or the window, if the archive has more transfers than that."""
        if not self.reaches_beyond:
            return Answer(self.window, self.without_archive())
        with self.reading() as view:
            if view.manifest.transfers > most_transfers:
                reason = f"the archive's {view.manifest.transfers:,} transfers exceed max_edges"
                return Answer(self.window, self.window_coverage().lacking(reason))
            graph = self.window.empty_like()
            for batch in view.batches(view.groups_of(view.manifest.parts)):
                graph.apply(batch)
            self._prepare(graph)
            return Answer(graph, of_view(view))

    def unit_of(self, name: str) -> str:
        """As `Graph.unit_of`, also for an asset that the window has forgotten."""
        assets = self._archive.manifest.assets if self._archive else {}
        asset = split(name, assets)[1]
        if asset in assets and asset and asset not in self.window.assets:
            return assets[asset].unit
        return self.window.unit_of(name)

    def known(self, addresses: Sequence[str]) -> list[str]:
        """Those of the addresses that the archive's index has. Very rarely it has one too many."""
        if not self.reaches_beyond:
            return []
        with self.reading() as view:
            found = view.groups_with([*map(self._stored, addresses)])
        return [address for address, groups in zip(addresses, found, strict=True) if groups]

    @contextmanager
    def reading(self) -> Iterator[View]:
        """The archive as it stands, for a reader of its own. Check `reaches_beyond` first."""
        assert self._archive is not None
        with self._turns:
            view = self._archive.view()
            try:
                yield view
            finally:
                self._archive.note_damage(view)

    def without_archive(self) -> Coverage:
        """For an answer from the window that ought to cover everything."""
        began, coverage = self._began(), self.window_coverage()
        has_lost_any = began is not None and began <= self.window.horizon > -math.inf
        if has_lost_any or self.window.counters.late:
            return coverage.lacking("no archive holds what is older")
        return coverage

    def _in_rounds(
        self,
        view: View,
        excerpt: Excerpt,
        addresses: Iterable[str],
        question: Callable[[Graph], T],
        transactions: Iterable[str],
        span: Span,
        bounds: Bounds,
    ) -> Answer[T]:
        assets = view.manifest.assets
        origins = list(dict.fromkeys(self._stored(split(it, assets)[0]) for it in addresses))
        excerpt.add_origins(origins, *span)
        excerpt.add_transactions(transactions)
        for rounds in range(1, bounds.rounds + 1):
            graph = self._scratch(excerpt, view.manifest)
            value = _asked(question, graph, view)
            lacking = self._needed(graph, excerpt, origins, optional=False)
            wanted = lacking or self._needed(graph, excerpt, origins, optional=True)
            if rounds == bounds.rounds or not excerpt.add_more(wanted, optional=not lacking):
                break
        reasons = [
            f"only the latest part of the history of {clipped(it)} was read, as it is so long"
            for it in origins
            if excerpt.lacks(it)
        ]
        if lacking:
            count = counted(len(lacking), "address", "addresses")
            reasons.append(f"the search reached its limit, with {count} not read in full")
        return Answer(value, of_view(view).lacking(*reasons))

    def _stored(self, address: str) -> str:
        """The archive has one spelling of each address, where the window may keep a former one."""
        return spelled(address) if self.window.former_names else address

    def _scratch(self, excerpt: Excerpt, manifest: Manifest) -> Graph:
        graph = self.window.empty_like()
        graph.apply(excerpt.batch())
        # That the input lacks call traces casts doubt on all addresses, whichever rows show it.
        if manifest.has_unseen or UNSEEN in self.window.attribute_names:
            graph.edge_attribute(UNSEEN)
        ForgeryJudge(graph).judge(0)  # the engine's verdicts come after the archive has the rows
        self._prepare(graph)
        graph.needs = []
        return graph

    def _needed(
        self, graph: Graph, excerpt: Excerpt, origins: Sequence[str], *, optional: bool
    ) -> dict[str, float]:
        """The addresses of which the question needs more, with their shares; the largest first."""
        shares: dict[str, float] = {}
        needs = (it for it in graph.needs or () if it.is_optional == optional)
        for nodes, own_shares, only_a_sample, _ in () if excerpt.is_whole else needs:
            for name, share in zip(graph.names(nodes), own_shares.tolist(), strict=True):
                address = self._stored(graph.address_of(name))
                is_done = address in origins or name.startswith(
                    RELAY_PREFIX
                )  # a relay has one record
                if not is_done and excerpt.lacks(address, only_a_sample=only_a_sample):
                    shares[address] = max(share, shares.get(address, 0.0))
        return dict(sorted(shares.items(), key=lambda each: (-each[1], each[0])))


def _asked(question: Callable[[Graph], T], graph: Graph, view: View) -> T:
    """A refusal, such as of an unknown name, says so if the archive is incomplete."""
    try:
        return question(graph)
    except InputError as error:
        if (coverage := of_view(view)).incomplete:
            raise InputError(f"{error}. {coverage.summary}") from error
        raise
