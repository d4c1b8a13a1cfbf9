"""Our own addresses and their customers, as columns: there may be millions."""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterable, Mapping
from functools import cached_property

import numpy as np
import pyarrow as pa

from connectors.addresses import spelled, spelled_column
from connectors.arrays import byte_lengths, string_buffers, strings, to_arrow, to_numpy

# A legacy address of Bitcoin Cash or Litecoin also stands for the chain's own form of it. That
# takes a checksum in Python for each, so a longer list must be in the stream's form.
MOST_WITH_TWINS = 10_000
_MOST_CUSTOMERS_NAMED = 3  # of one address


class OwnAddresses:
    """Distinct addresses in their one spelling, sorted, each with a customer or "". Immutable."""

    def __init__(self, addresses: pa.LargeStringArray, customers: pa.LargeStringArray) -> None:
        """The columns must be in that form already; `from_columns` brings them into it."""
        self.addresses, self.customers = addresses, customers
        offsets, text = string_buffers(addresses)
        self._offsets, self._text = offsets.data, text.data

    @classmethod
    def of(cls, own: Mapping[str, str] | Iterable[str]) -> OwnAddresses:
        """From addresses, or from a mapping of addresses to customers."""
        own = own if isinstance(own, Mapping) else dict.fromkeys(own, "")
        return cls.from_columns(strings([*map(spelled, own)]), strings([*own.values()]))

    @classmethod
    def from_columns(
        cls, addresses: pa.LargeStringArray, customers: pa.LargeStringArray
    ) -> OwnAddresses:
        """In any order and spelling. An address that is given several customers names them all."""
        if not len(addresses):
            return cls(addresses, customers)
        import pyarrow.compute as pc

        addresses = spelled_column(addresses)
        order = pc.sort_indices(addresses)
        addresses, customers = addresses.take(order), customers.take(order)
        is_first = np.append(True, to_numpy(pc.not_equal(addresses[1:], addresses[:-1]), np.bool_))
        if is_first.all():
            return cls(addresses, customers)
        return cls(addresses.filter(to_arrow(is_first)), _one_for_each(customers, is_first))

    def __len__(self) -> int:
        return len(self.addresses)

    def equals(self, other: OwnAddresses) -> bool:
        return self.addresses.equals(other.addresses) and self.customers.equals(other.customers)

    def customer_of(self, address: str) -> str | None:
        """None if the address is not among these, and "" if it has no customer."""
        wanted = address.encode(errors="surrogatepass")
        at = self._place(wanted)
        return self.customers[at].as_py() if at < len(self) and self._at(at) == wanted else None

    def in_one_asset(self, address: str) -> list[str]:
        """The entries that name this address as `ADDRESS@ASSET`."""
        if not self.names_assets:
            return []
        start, stop = (self._place(f"{address}{sign}".encode()) for sign in "@A")  # A follows @
        return self.addresses[start:stop].to_pylist()

    def not_in(self, other: OwnAddresses) -> pa.LargeStringArray:
        """The addresses that `other` lacks."""
        if not (len(self) and len(other)):
            return self.addresses
        import pyarrow.compute as pc

        return self.addresses.filter(pc.invert(pc.is_in(self.addresses, other.addresses)))

    def joined(self, other: OwnAddresses) -> OwnAddresses:
        """The addresses of both."""
        if not (len(self) and len(other)):
            return self if len(self) else other
        return self.from_columns(
            pa.concat_arrays([self.addresses, other.addresses]),
            pa.concat_arrays([self.customers, other.customers]),
        )

    def count_with_customer(self) -> int:
        return int(np.count_nonzero(byte_lengths(self.customers)))

    def __reduce__(self) -> tuple[object, ...]:
        """For the workers of a split replay."""
        return OwnAddresses, (self.addresses, self.customers)

    @cached_property
    def names_assets(self) -> bool:
        return names_assets(self.addresses)

    def _place(self, wanted: bytes) -> int:
        return bisect_left(range(len(self)), wanted, key=self._at)

    def _at(self, place: int) -> bytes:
        return self._text[self._offsets[place] : self._offsets[place + 1]].tobytes()


NO_ADDRESSES = OwnAddresses(strings([]), strings([]))


def names_assets(addresses: pa.LargeStringArray) -> bool:
    """Whether any of them may be `ADDRESS@ASSET`."""
    return ord("@") in string_buffers(addresses)[1]


def _one_for_each(customers: pa.LargeStringArray, is_first: np.ndarray) -> pa.LargeStringArray:
    """One text for each run of rows; `is_first` marks where a run begins."""
    import pyarrow.compute as pc

    bounds = np.flatnonzero(np.append(is_first, True))
    changes = np.append(False, to_numpy(pc.not_equal(customers[1:], customers[:-1]), np.bool_))
    is_mixed = np.logical_or.reduceat(changes & ~is_first, bounds[:-1])
    texts = []
    for run in np.flatnonzero(is_mixed).tolist():
        given = customers[bounds[run] : bounds[run + 1]].to_pylist()
        names = [*dict.fromkeys(filter(None, given))]
        more = len(names) - _MOST_CUSTOMERS_NAMED
        texts.append("; ".join(names[:_MOST_CUSTOMERS_NAMED]) + f" and {more:,} more" * (more > 0))
    first = customers.filter(to_arrow(is_first))
    return pc.replace_with_mask(first, to_arrow(is_mixed), strings(texts))
