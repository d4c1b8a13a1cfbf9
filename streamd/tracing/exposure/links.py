"""Which watched addresses are one case."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

from streamd.graph.layout import SERVICE
from streamd.graph.window import Graph
from streamd.tracing.exposure.holders import Holders
from streamd.tracing.exposure.journal import Move
from streamd.tracing.propagation.layout import OPEN

LINKING_SHARE = 0.1  # dust must not join two cases, or anyone could silence a page with it
_PRIVATE_TRANSFERS = 24  # an address with more may well take the money of strangers


class Links:
    """Origins are one case once they spend together, one passes on another's money, or it meets."""

    def __init__(self, graph: Graph, holders: Holders) -> None:
        self._graph, self._holders = graph, holders
        self._origins: dict[str, tuple[str, ...]] = {}  # of each case with several, by origin

    def origins_with(self, origin: str) -> tuple[str, ...]:
        """The origins of its case, sorted."""
        return self._origins.get(origin, (origin,))

    def joined(self) -> list[tuple[str, ...]]:
        """The origins of each case that has several."""
        return sorted(set(self._origins.values()))

    def join(self, origins: Iterable[str]) -> None:
        """Make their cases one."""
        cases = {case[0]: case for case in map(self.origins_with, origins)}
        if len(cases) > 1:
            joined = tuple(sorted(origin for case in cases.values() for origin in case))
            self._origins.update(dict.fromkeys(joined, joined))

    def forget_others(self) -> None:
        """Leave out the origins that are no longer followed, or no longer linked by any money."""
        holders, cases, self._origins = self._holders, self.joined(), {}
        for case in cases:
            known = (name for name in case if name in holders.of)
            self.join(n for n in known if len(holders.of[n]) > 1 or len(holders.at[n]) > 1)

    def link(self, moves: Sequence[Move]) -> None:
        """Join the cases that these moves have brought together."""
        holders, table = self._holders, self._holders.records
        for name in {move.origin for move in moves if move.taken_over}:
            least = LINKING_SHARE * table["received"][holders.of[name][0]]
            parts = holders.at[name].items()
            self.join([name, *(origin for origin, n in parts if table["passed"][n] >= least)])
        spenders: dict[int, set[str]] = {}  # by transaction; a CoinJoin pays only its relay
        for move in moves:
            is_own = move.by_coins and move.transfer.source == move.origin
            if is_own and move.output >= 0:
                spenders.setdefault(move.serial, set()).add(move.origin)
        for origins in spenders.values():
            self.join(origins)
        for name in {name for m in moves for name in (m.transfer.source, m.transfer.target)}:
            if len({self.origins_with(origin)[0] for origin in holders.at.get(name, ())}) > 1:
                self.join(self._meeting_at(name))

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
            is_source = own["received"] > 0 and not self._graph.flags([own["node"]])[0] & SERVICE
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
