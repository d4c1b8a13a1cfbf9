"""One connected piece of money moving on, with all its transfers. It outlives the window."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable
from typing import Literal

import msgspec

from streamd.findings.records import Community, Shape, Transfer

MAX_ADDRESSES, MAX_TRANSFERS = 10_000, 100_000

# A flow has the first of these that any of its patterns had. Other detectors' shapes come last.
_PRECEDENCE: tuple[Shape, ...] = (
    *("layering", "scatter-gather", "gather-scatter"),
    *("fan-out", "fan-in", "chain"),
)


def side_of(paid: float, received: float) -> Literal["source", "between", "end"]:
    """Where an address stands in a flow. The sentence and the drawing both count by this."""
    return "source" if paid > 2 * received else "end" if received > 2 * paid else "between"


class FlowState(msgspec.Struct):
    """What a checkpoint holds of a flow."""

    id: str
    shape: Shape
    first_seen: float
    transfers: list[Transfer] = []  # in the order in which they joined
    ends: list[str] = []  # services and relays: the flow stops there, and they join it to no other
    centres: list[str] = []
    followed: dict[str, int] = {}  # members whose other transfers it has taken in; see growth.py
    unvisited: list[str] = []  # members that growth has yet to look at
    hits: int = 0
    is_cut: bool = False  # it reached a limit
    record: Community | None = None  # as last published
    published: int = 0  # how many of `transfers` that covers
    due: float = math.inf  # when the record must be brought up to date
    absorbed: list[str] = []  # the flows that merged into it since
    # A flow is in one asset. What its members swap goes on as another flow of the same case.
    swapped_into: dict[str, str] = {}  # the id of that flow, by its asset
    swapped_from: list[str] = []
    # Money that ended flows left to rest, and that has moved again; see resting.py.
    resumes: list[str] = []  # the ids of those flows
    rested: dict[str, float] = {}  # how much lay at each address


class Flow:
    def __init__(self, state: FlowState) -> None:
        self.state = state
        self._recount()

    def __bool__(self) -> bool:
        return True

    def __len__(self) -> int:
        return len(self.state.transfers)

    @property
    def grows(self) -> bool:
        """Whether it follows its money."""
        return self.state.shape == "layering"

    @property
    def joint_count(self) -> int:
        return len(self.paid) - len(self.ends)

    def holds(self, transfer: Transfer) -> bool:
        return transfer in self._held

    def joints(self) -> list[str]:
        """The addresses through which other patterns connect to it."""
        return [name for name in self.paid if name not in self.ends]

    def take_shape(self, shape: Shape) -> None:
        def rank(each: Shape) -> int:
            return _PRECEDENCE.index(each) if each in _PRECEDENCE else len(_PRECEDENCE)

        self.state.shape = min(self.state.shape, shape, key=rank)

    def add(self, transfers: Iterable[Transfer], ends: Iterable[str]) -> list[Transfer]:
        """Take in those that it lacks, and return them. Equal ones count if they come at once."""
        state, added = self.state, []
        for transfer, count in Counter(transfers).items():
            for _ in range(count - self._held[transfer]):
                newcomers = (transfer.source not in self.paid) + (transfer.target not in self.paid)
                if len(self) == MAX_TRANSFERS or len(self.paid) + newcomers > MAX_ADDRESSES:
                    state.is_cut = True
                    continue
                state.transfers.append(transfer)
                self._count(transfer)
                added.append(transfer)
        for name in ends:
            if name in self.paid and name not in self.ends:
                self.ends.add(name)
                state.ends.append(name)
        return added

    def remove(self, transfers: Iterable[Transfer]) -> list[Transfer]:
        """Forget those of these that it has, and return them."""
        gone = {transfer for transfer in transfers if self._held[transfer]}
        state = self.state
        removed = [transfer for transfer in state.transfers if transfer in gone]
        if removed:
            state.published -= sum(each in gone for each in state.transfers[: state.published])
            state.transfers = [transfer for transfer in state.transfers if transfer not in gone]
            self._recount()
        return removed

    def _recount(self) -> None:
        self.paid: dict[str, float] = {}  # every address is a key of both
        self.received: dict[str, float] = {}
        self.receipts: dict[str, list[Transfer]] = {}
        self.payments: dict[str, list[Transfer]] = {}
        self.latest, self.largest_payment = -math.inf, 0.0  # a time; the most that one has paid
        self.volume = 0.0  # the sum of its transfers
        self._held: Counter[Transfer] = Counter()
        for transfer in self.state.transfers:
            self._count(transfer)
        self.state.ends = [name for name in self.state.ends if name in self.paid]
        self.ends = set(self.state.ends)

    def _count(self, transfer: Transfer) -> None:
        payer, payee, amount = transfer.source, transfer.target, transfer.weight
        self.paid[payer] = self.paid.get(payer, 0.0) + amount
        self.received[payee] = self.received.get(payee, 0.0) + amount
        self.paid.setdefault(payee, 0.0)
        self.received.setdefault(payer, 0.0)
        self.payments.setdefault(payer, []).append(transfer)
        self.receipts.setdefault(payee, []).append(transfer)
        self.latest = max(self.latest, transfer.time)
        self.largest_payment = max(self.largest_payment, self.paid[payer])
        self.volume += amount
        self._held[transfer] += 1


def seniority(flow: Flow) -> tuple[int, str]:
    """A sort key that puts the largest flow first."""
    return -len(flow), flow.state.id
