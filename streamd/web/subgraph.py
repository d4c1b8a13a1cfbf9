"""What is drawn, listed, exported and reported: some addresses and the transfers among them."""

from __future__ import annotations

import math
import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import compress, repeat
from typing import Literal

import msgspec

from connectors.wording import counted, moment
from streamd.findings.records import Transfer

SPREAD = "The amount counted once is spread in proportion over the transfers that bring money in."


class AssetTotal(msgspec.Struct, frozen=True):
    """What the transfers in one asset add up to."""

    unit: str
    transfers: int
    amount: float


class Totals(msgspec.Struct, frozen=True):
    """What some transfers add up to, and what they leave out."""

    transfers: int
    amount: float  # the sum of those in `unit`, which counts money again at each hop
    principal: float | None  # the money counted once, where that is less and can be told by row
    unit: str
    limits: tuple[str, ...]  # a sentence for each way in which they are not all
    remarks: tuple[str, ...]  # on how they relate to the finding's sentence
    assets: tuple[AssetTotal, ...]  # the one in `unit` first


@dataclass(frozen=True)
class Subgraph:
    """Its transfers are in one asset, unless the money went through a swap: see `with_units`."""

    kind: Literal["case", "community", "alert", "cluster", "address", "trace", "paths"]
    name: str
    record: msgspec.Struct  # as its own route returns it
    members: Sequence[str]
    transfers: Sequence[Transfer]  # oldest first
    sources: Sequence[str] = ()  # of a case: where its money starts
    principals: Sequence[float] | None = None  # each transfer's part of the principal
    limits: tuple[str, ...] = ()
    remarks: tuple[str, ...] = ()
    destinations: Sequence[str] = ()  # of a flow: where its money rests
    units: Sequence[str] | None = None  # each transfer's, where they differ
    traced: Sequence[float] | None = None  # of a trace: each transfer's part that was traced
    unit_of: Callable[[str], str] = lambda name: ""  # of a node's amounts

    def names(self) -> list[str]:
        """The members, then every other end of a transfer, once each."""
        ends = (name for row in self.transfers for name in (row.source, row.target))
        return list(dict.fromkeys((*self.members, *ends)))

    def any_name(self) -> str:
        """A node in the asset that its sentence speaks of."""
        paying = (row.source for row in compress(self.transfers, self.principals or repeat(1)))
        return next(paying, None) or next(iter(self.names()), "")

    def with_units(self, unit_of: Callable[[str], str]) -> Subgraph:
        """Ready to be summed and written out. Two assets are never added, nor netted."""
        by_payer = {name: unit_of(name) for name in {row.source for row in self.transfers}}
        if len({*by_payer.values()}) <= 1:
            return replace(self, unit_of=unit_of)
        units = [by_payer[row.source] for row in self.transfers]
        if len({*compress(units, self.principals or ())}) <= 1:
            return replace(self, unit_of=unit_of, units=units)
        remarks = tuple(remark for remark in self.remarks if remark != SPREAD)
        return replace(self, unit_of=unit_of, units=units, principals=None, remarks=remarks)

    def units_or(self, unit: str) -> Sequence[str]:
        """Each transfer's unit, which is this one unless they differ."""
        return self.units or [unit] * len(self.transfers)

    def totals(self, unit: str) -> Totals:
        principal = None if self.principals is None else math.fsum(self.principals)
        weights = defaultdict[str, list[float]](list, {unit: []})
        for row, own in zip(self.transfers, self.units_or(unit), strict=True):
            weights[own].append(row.weight)
        assets = tuple(AssetTotal(own, len(each), math.fsum(each)) for own, each in weights.items())
        said = self.limits, self.remarks
        return Totals(len(self.transfers), assets[0].amount, principal, unit, *said, assets)

    def between(self, since: float | None, until: float | None) -> Subgraph:
        """With only the transfers of a span of time, both ends included."""
        first, last = -math.inf if since is None else since, math.inf if until is None else until
        kept = [at for at, row in enumerate(self.transfers) if first <= row.time <= last]
        if len(kept) == len(self.transfers):
            return self
        ends = (("from", since), ("until", until))
        span = " ".join(f"{word} {moment(time)}" for word, time in ends if time is not None)
        limit = f"Only {span}: {len(kept):,} of {counted(len(self.transfers), 'transfer')}."
        return replace(
            self,
            transfers=[self.transfers[at] for at in kept],
            principals=self.principals and [self.principals[at] for at in kept],
            limits=(*self.limits, limit),
        )

    def file_stem(self) -> str:
        """A file name that is safe in a header and on any disk."""
        return f"streamd-{self.kind}-{re.sub('[^A-Za-z0-9]+', '-', self.name)[:64]}".rstrip("-")
