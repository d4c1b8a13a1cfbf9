"""Whose money connects: watched addresses with each other, and with flows and groups."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain

from streamd.cases.casebook import Casebook
from streamd.cases.finding import LINKING_SHARE, Finding, Stake
from streamd.graph.reading import Role
from streamd.graph.window import Graph
from streamd.tracing.exposure.holders import Holders
from streamd.tracing.exposure.journal import Move
from streamd.tracing.exposure.tracker import Followed
from streamd.tracing.origins import is_unproven
from streamd.tracing.propagation.layout import OPEN

_PRIVATE_TRANSFERS = 24  # an address with more may well take the money of strangers


class Links:
    """Reads off the exposure where watched money is. An origin is a watched address."""

    def __init__(self, graph: Graph, holders: Holders, cases: Casebook) -> None:
        self._graph, self._holders, self._cases = graph, holders, cases

    def origins_with(self, origin: str) -> tuple[str, ...]:
        """The origins of its case whose money is being followed, sorted."""
        return tuple(
            sorted(filter(self._holders.of.__contains__, self._cases.watched_with(origin)))
        )

    def by_case(self, origins: Iterable[str]) -> list[tuple[str, ...]]:
        """`origins_with` for each of their cases, in order."""
        one_each = {self._case_of(origin): origin for origin in origins}
        return sorted(filter(None, map(self.origins_with, one_each.values())))

    def join(self, followed: Followed, now: float) -> None:
        """Join the origins that spend together, pass on each other's money, or pool it.

        The nodes of one address are joined too, so that a theft is one case in all its assets.
        """
        moves = [move for moves in followed.moves.values() for move in moves]
        first_at, address_of = self._holders.first_at, self._graph.address_of
        nodes = ({name, first_at.get(address_of(name), name)} for name in followed.started)
        connected = (
            {origin for origin in origins if not is_unproven(self._graph, origin)}
            for origins in self._connected(moves)
        )
        for origins in chain(nodes, connected):
            if len(set(map(self._case_of, origins))) > 1:
                self._cases.file(Finding(is_serious=True, watched=sorted(origins)), now)

    def origins_behind(self, stakes: Mapping[str, Stake]) -> list[str]:
        """The origins of each case whose money is a tenth of what a finding's payers handle."""
        holders = self._holders
        received, traced = holders.records["received"], defaultdict[str, float](float)
        payers, origins = {name: it.amount for name, it in stakes.items() if it.pays}, {}
        for name, handled in payers.items():
            for origin, number in holders.at.get(name, {}).items():
                traced[case := self._case_of(origin)] += min(handled, received[number])
                origins[case] = origin
        least = LINKING_SHARE * sum(payers.values())
        found = sorted(origins[case] for case in traced if traced[case] >= least)
        # A pattern in forged money may be filed in a case, but must not join two.
        return found[:1] if found and is_unproven(self._graph, found[0]) else found

    def _case_of(self, origin: str) -> str:
        """An origin that has no case yet stands for the one that it would have."""
        return self._cases.of_watched(origin) or origin

    def _connected(self, moves: Sequence[Move]) -> Iterator[set[str]]:
        holders, table = self._holders, self._holders.records
        for name in sorted({move.origin for move in moves if move.taken_over}):
            least = LINKING_SHARE * table["received"][holders.of[name][0]]
            parts = holders.at[name].items()
            yield {name, *(origin for origin, n in parts if table["passed"][n] >= least)}
        spenders: dict[int, set[str]] = {}  # by transaction; a CoinJoin pays only its relay
        for move in moves:
            is_own = move.by_coins and move.transfer.source == move.origin
            if is_own and move.output >= 0:
                spenders.setdefault(move.serial, set()).add(move.origin)
        yield from spenders.values()
        for name in sorted(
            {name for m in moves for name in (m.transfer.source, m.transfer.target)}
        ):
            if len(set(map(self._case_of, holders.at.get(name, ())))) > 1:
                yield set(self._meeting_at(name))

    def _meeting_at(self, name: str) -> Iterator[str]:
        """The origins that have much of their money at an address that shows who controls it.

        That is a direct payee, or an address that passes the money on. A far end that keeps it may
        be a mixer that is not recognised as one. Paying another case's own address links too.
        """
        holders = self._holders
        parts = {origin: holders.records[number] for origin, number in holders.at[name].items()}
        own = parts.pop(name, None)
        if any(part["relay"] or (part["end"] != OPEN and own is None) for part in parts.values()):
            return
        much = {
            o: p
            for o, p in parts.items()
            if p["received"] >= LINKING_SHARE * holders.money_of(o) > 0
        }
        direct = [origin for origin, part in much.items() if part["depth"] == 1]
        if own is not None:
            is_service = self._graph.has_role(self._graph.find_all([name]), Role.SERVICE)[0]
            is_source = own["received"] > 0 and not is_service
            yield from (name, *direct) if is_source else ()
            return
        yield from direct
        yield from (o for o, p in much.items() if p["held"] + p["in_coins"] < p["received"] / 2)
        mules = {origin: part for origin, part in parts.items() if part["is_mule"]}
        if direct and (others := [origin for origin in mules if origin not in direct]):
            largest = max(others, key=lambda origin: mules[origin]["received"])
            is_private = self._graph.degree(mules[largest]["node"]) <= _PRIVATE_TRANSFERS
            total = sum(part["received"] for part in parts.values())
            if is_private and mules[largest]["received"] >= LINKING_SHARE * total:
                yield largest
