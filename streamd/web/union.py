"""Joining the transfers of several findings, so that no money is counted twice."""

import math
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import count, groupby

from connectors.events import RELAY_PREFIX
from streamd.findings.records import Transfer
from streamd.tracing.records import FEES, NO_ADDRESS

_NO_EDGES = (FEES, NO_ADDRESS)  # only findings that follow coins tell of these
_Payment = tuple[str, str, float, str]  # a transfer without its amount


def union(*lists: Sequence[Transfer]) -> list[Transfer]:
    """Oldest first; a transfer as often as the list that has it most often.

    Within one moment each list keeps its order. Where lists disagree, the earlier one stands.
    """
    told, numbers = _Told(), count()
    # For each copy of a transfer: its time, the number of the transfer that it stands before (or
    # its own), how far before that one, and its own number.
    places: dict[tuple[Transfer, int], tuple[float, int, int, int]] = {}
    for rows in lists:
        copies, added = Counter[Transfer](), []
        for time, moment in groupby(told.without_retellings(rows), key=lambda row: row.time):
            waiting: list[tuple[Transfer, int]] = []
            for row in moment:
                copies[row] += 1
                if known := places.get(key := (row, copies[row])):
                    places |= {it: (time, known[1], known[2] - 1, next(numbers)) for it in waiting}
                    waiting = []
                else:
                    waiting.append(key)
                    added.append(row)
            places |= {it: (time, next(numbers), 0, 0) for it in waiting}
        told.add(added)
    return [row for row, _ in sorted(places, key=places.__getitem__)]


class _Told:
    """What earlier lists have said of each transaction.

    Findings that follow coins tell a Bitcoin transaction otherwise than those that read edges:
    output by output, rounded differently, and with or without a relay in the middle.
    """

    def __init__(self) -> None:
        self._rows: set[Transfer] = set()
        self._amounts: defaultdict[_Payment, float] = defaultdict(float)
        self._ends: set[tuple[str, str, bool]] = set()  # id, address, and whether by a relay

    def add(self, rows: Sequence[Transfer]) -> None:
        self._rows.update(rows)
        for row in rows:
            if row.id:
                self._amounts[_payment(row)] += row.weight
                if row.target not in _NO_EDGES:
                    self._ends.update((row.id, end, _is_relayed(row)) for end in _ends(row))

    def without_retellings(self, rows: Sequence[Transfer]) -> Sequence[Transfer]:
        """Without those that are known already, in another form."""
        if not self._amounts:
            return rows
        amounts = defaultdict[_Payment, float](float)
        for row in rows:
            amounts[_payment(row)] += row.weight
        return [row for row in rows if row in self._rows or not self._has(row, amounts)]

    def _has(self, row: Transfer, amounts: dict[_Payment, float]) -> bool:
        payment, is_relayed = _payment(row), _is_relayed(row)
        if payment in self._amounts:
            return is_relayed or math.isclose(self._amounts[payment], amounts[payment])
        in_other_form = ((row.id, end, not is_relayed) in self._ends for end in _ends(row))
        return row.target not in _NO_EDGES and any(in_other_form)


def _payment(row: Transfer) -> _Payment:
    return row.source, row.target, row.time, row.id


def _ends(row: Transfer) -> tuple[str, str]:
    return f"from {row.source}", f"to {row.target}"


def _is_relayed(row: Transfer) -> bool:
    return row.source.startswith(RELAY_PREFIX) or row.target.startswith(RELAY_PREFIX)
