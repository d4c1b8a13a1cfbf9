"""Extending a watch from an address to its wallet, as the window moves."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

import msgspec
import numpy as np

from connectors.tags import Tag
from connectors.wording import clipped
from streamd.compute.kernels import Array, kernel, lean_kernel
from streamd.compute.serialization import pack, unpack
from streamd.graph.coins import Coins, input_count, input_node, with_serial
from streamd.graph.reading import Role, is_watched
from streamd.graph.wallets import joins_addresses, wallet_of
from streamd.graph.window import Graph
from streamd.tracing.watchlist import Watchlist


class _Wallet(msgspec.Struct, frozen=True):
    """A listed address's wallet. It is looked up again when a link expires or a member spends."""

    others: tuple[str, ...]  # its other addresses; none if it is too large or a service's
    links: tuple[int, ...]  # the serials of the transactions in which its addresses spent together


class WalletCover:
    """With `watch.wallets`, tags for the addresses that spent together with a watched one.

    One wrong link can join two large services. So a wallet of more than `watch.max_wallet_size`
    addresses is not covered at all, and nor is one that holds a service.
    """

    def __init__(self, graph: Graph, watchlist: Watchlist) -> None:
        """It holds until the watchlist's files are next read."""
        self._graph, self._most = graph, watchlist.settings.max_wallet_size
        self._listed = watchlist.without_wallets() if watchlist.settings.wallets else None
        self._wallets: dict[str, _Wallet] = {}
        self._index()
        self._is_current = False

    @property
    def is_on(self) -> bool:
        return self._listed is not None

    def tags(self) -> tuple[Tag, ...]:
        """One for each covered address and each listed address in its wallet."""
        if not (listed := self._listed):
            return ()
        return tuple(
            _tag(other, name, listed.tags_of(name), len(wallet.others) + 1)
            for name, wallet in sorted(self._wallets.items())
            for other in wallet.others
            if not listed.is_watched(other)
        )

    def advance(self, first_row: int) -> bool:
        """Take in the log from `first_row` on. Returns whether `tags` may have changed."""
        graph, listed = self._graph, self._listed
        if not listed or not graph.has_coins:
            return False
        with graph.lock:
            if self._is_current:
                nodes = graph.adjacency.nodes
                payers = graph.names(_joint_payers(graph.coins, nodes, first_row, graph.log_end))
                names = {name for payer in payers for name in self._listed_with.get(payer, ())}
                names.update(filter(listed.is_watched, payers))
                if not _all_stand(graph.coins, self._links):
                    names.update(name for name in self._wallets if not self._stands(name))
            else:
                names = {*graph.in_every_asset(listed.watched), *self._wallets}
            self._is_current = True
            return bool(names) and self._look_up(sorted(names), listed)

    def look_again(self, names: Iterable[str]) -> bool:
        """These names have other roles now. Returns whether `tags` may have changed."""
        graph, listed = self._graph, self._listed
        if not listed or not graph.has_coins:
            return False
        with graph.lock:
            known = {*graph.in_every_asset(names), *self._wallets}
            self._wallets = {n: it for n, it in self._wallets.items() if listed.is_watched(n)}
            self._look_up(sorted(filter(listed.is_watched, known)), listed)
        return True

    def saved(self) -> Array:
        """A record for `load`."""
        return pack(self._wallets)

    def load(self, saved: Array | None) -> bool:
        """Restore the saved wallets, and say if there were any. `advance` then checks them all."""
        if self._listed and saved is not None:
            wallets = unpack(saved, dict[str, _Wallet]).items()
            self._wallets = {name: each for name, each in wallets if self._listed.is_watched(name)}
            self._index()
        return bool(self._wallets)

    def _look_up(self, names: list[str], listed: Watchlist) -> bool:
        graph, changed = self._graph, False
        for name, node in zip(names, graph.find_all(names).tolist(), strict=True):
            before = self._wallets.pop(name, None)
            others: tuple[str, ...] = ()
            if node >= 0 and len((wallet := wallet_of(graph, node, self._most)).links):
                members = graph.names(wallet.nodes)
                has_service = graph.has_role(wallet.nodes, Role.SERVICE).any()
                if not (wallet.truncated or has_service or any(map(listed.is_service, members))):
                    others = tuple(sorted(members[1:]))
                links = tuple(graph.coins.serial[wallet.links].tolist())
                self._wallets[name] = _Wallet(others, links)
            changed |= others != (before.others if before else ())
        self._index()
        return changed

    def _stands(self, name: str) -> bool:
        return _all_stand(self._graph.coins, np.array(self._wallets[name].links, np.int64))

    def _index(self) -> None:
        self._listed_with: dict[str, list[str]] = defaultdict(list)
        for name, wallet in self._wallets.items():
            for other in wallet.others:
                self._listed_with[other].append(name)
        links = {link for wallet in self._wallets.values() for link in wallet.links}
        self._links = np.array([*links], np.int64)


def _tag(address: str, listed: str, tags: tuple[Tag, ...], size: int) -> Tag:
    label, category, abuse = (
        next(filter(None, (getattr(tag, field) for tag in tags)), "")
        for field in ("label", "category", "abuse")
    )
    source = f"in one wallet of {size:,} addresses with {listed}"
    return Tag(address, f"wallet of {label or clipped(listed)}", category, abuse, source, True)


@kernel
def _joint_payers(coins: Coins, nodes: Array, first_row: int, end: int) -> Array:
    """The watched nodes that spend together with others in these rows of the log."""
    payers, last = [], -1
    for tx in coins.log.payment[first_row:end]:
        for index in range(
            input_count(coins, tx) if tx != last and joins_addresses(coins, tx) else 0
        ):
            payer = input_node(coins, tx, index)
            if payer >= 0 and is_watched(nodes[payer]):
                payers.append(payer)
        last = tx
    return np.array(payers)


@lean_kernel
def _all_stand(coins: Coins, serials: Array) -> bool:
    """Whether all these transactions are still in the window."""
    standing = 0
    for serial in serials:
        standing += with_serial(coins, serial) >= 0
    return standing == len(serials)
