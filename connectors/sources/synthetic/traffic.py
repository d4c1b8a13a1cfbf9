"""The ordinary traffic of the synthetic stream: coins that are withdrawn, spent and swept.

Time is counted in epochs. The coins of an epoch enter during it and are spent, generation after
generation, until the end of the next one. So any stretch of the stream can be made on its own.
"""

from __future__ import annotations

import numpy as np

from connectors.arrays import Array, offsets_of
from connectors.events import Kind
from connectors.sources.synthetic.transactions import (
    COIN,
    OUTSIDE,
    Transactions,
    coins_of,
    some_hubs,
    some_regulars,
)

EPOCH_TRANSACTIONS = 16_384

_FIELDS = COIN.names or ()
_COIN = np.dtype([*COIN.descr, ("time", "f8"), ("peeling", "?")])
_WITHDRAWALS = 700  # an epoch, each to one or many customers
_SAVINGS = 3_000  # coins that regulars bring in
_PEEL_CHAINS = 80
_FEE = 0.0005
_MIX_SIZE = 5
_SWEEP_SIZE = 12
# What becomes of a coin: it pays alone, pays with another, is swept into a hub, is mixed, rests.
_FATES = (0.60, 0.15, 0.06, 0.01, 0.18)


def ordinary_traffic(seed: int, epoch: int) -> Transactions:
    """The transactions that descend from the coins of one epoch."""
    return _Epoch(seed, epoch).play()


class _Epoch:
    def __init__(self, seed: int, epoch: int) -> None:
        self._random = np.random.default_rng([seed, 0, epoch])
        self._epoch = epoch
        self._numbered = (epoch + 1) << 24
        self._parts: list[Transactions] = []

    def play(self) -> Transactions:
        random = self._random
        coins = np.concatenate([self._withdrawals(), self._savings()])
        while len(coins) and sum(len(part.time) for part in self._parts) < EPOCH_TRANSACTIONS:
            wait = random.exponential(np.where(coins["peeling"], 0.02, 0.12))
            coins["time"] += wait + 1e-4
            coins = coins[(coins["time"] < self._epoch + 2) & (coins["value"] > 1e-5)]
            coins = coins[np.argsort(coins["time"], kind="stable")]
            fate = random.choice(len(_FATES), len(coins), p=_FATES)
            peels = coins["peeling"] & (random.random(len(coins)) < 0.95)
            fate[peels] = -1
            self._sweep(_together(coins[fate == 2], _SWEEP_SIZE))
            coins = np.concatenate(
                [
                    self._peel(coins[peels]),
                    self._pay(_together(coins[fate == 0], 1)),
                    self._pay(_together(coins[fate == 1], 2)),
                    self._mix(_together(coins[fate == 3], _MIX_SIZE)),
                ]
            )
        transactions = Transactions.concat(self._parts)
        return transactions.take(np.arange(min(len(transactions.time), EPOCH_TRANSACTIONS)))

    def _withdrawals(self) -> Array:
        random = self._random
        sizes = np.minimum(random.zipf(1.9, _WITHDRAWALS), 150)
        time = self._epoch + random.random(_WITHDRAWALS)
        count = int(sizes.sum())
        coins = _coins(self._fresh(count), random.lognormal(-4.5, 1.8, count), time.repeat(sizes))
        coins["peeling"][:_PEEL_CHAINS] = True
        coins["value"][:_PEEL_CHAINS] *= 200
        total = np.add.reduceat(coins["value"], offsets_of(sizes)[:-1]) / (1 - _FEE)
        hubs = _coins(some_hubs(random, _WITHDRAWALS), total, time)
        hubs["parent"] = OUTSIDE + self._numbered + np.arange(_WITHDRAWALS)
        self._record(hubs[:, None], coins, sizes)
        return coins

    def _savings(self) -> Array:
        random = self._random
        time = self._epoch + random.random(_SAVINGS)
        coins = _coins(some_regulars(random, _SAVINGS), random.lognormal(-4.5, 1.8, _SAVINGS), time)
        coins["parent"] = OUTSIDE + self._numbered + np.arange(_SAVINGS)
        return coins

    def _pay(self, inputs: Array) -> Array:
        """A payment and its change, which a quarter of wallets send back to the paying address."""
        random, count = self._random, len(inputs)
        change = np.where(random.random(count) < 0.25, inputs["owner"][:, 0], self._fresh(count))
        payee, is_new = self._payees(count)
        outputs = self._spend(inputs, payee, change, random.beta(1.2, 1.8, count))
        return np.concatenate([outputs[is_new, 0], outputs[:, 1]])

    def _peel(self, coins: Array) -> Array:
        count = len(coins)
        share = self._random.uniform(0.01, 0.08, count)
        rest = self._spend(coins[:, None], self._payees(count)[0], self._fresh(count), share)[:, 1]
        rest["peeling"] = True
        return rest

    def _spend(self, inputs: Array, payee: Array, change: Array, share: Array) -> Array:
        """Record transactions of (n, k) inputs and two outputs. Returns the (n, 2) outputs."""
        shares = np.stack([share, 1 - share], axis=1)
        return self._split(inputs, np.stack([payee, change], axis=1), shares)

    def _sweep(self, inputs: Array) -> None:
        self._split(inputs, some_hubs(self._random, len(inputs))[:, None], 1.0)

    def _mix(self, inputs: Array) -> Array:
        owners = self._fresh(inputs.size).reshape(inputs.shape)
        return self._split(inputs, owners, 1 / _MIX_SIZE, Kind.COINJOIN).ravel()

    def _split(
        self, inputs: Array, owners: Array, shares: Array | float, kind: Kind = Kind.TRANSACTION
    ) -> Array:
        """Record transactions that pay their inputs, less the fee, to (n, j) owners in shares."""
        value = inputs["value"].sum(axis=1, keepdims=True) * (1 - _FEE) * shares
        outputs = _coins(owners, value, inputs["time"].max(axis=1, keepdims=True))
        self._record(inputs, outputs.reshape(-1), np.full(len(inputs), owners.shape[1]), kind)
        return outputs

    def _payees(self, count: int) -> tuple[Array, Array]:
        """Hubs, regulars and one-time addresses, and which are the last."""
        random = self._random
        sort = random.choice(3, count, p=(0.2, 0.25, 0.55))
        choices = some_hubs(random, count), some_regulars(random, count), self._fresh(count)
        return np.choose(sort, choices), sort == 2

    def _fresh(self, count: int) -> Array:
        self._numbered += count
        return np.arange(self._numbered - count, self._numbered, dtype=np.int64)

    def _record(
        self, inputs: Array, outputs: Array, sizes: Array, kind: Kind = Kind.TRANSACTION
    ) -> None:
        """Transactions of (n, k) inputs and (n,) `sizes` outputs, which get their outpoints."""
        count, number = len(inputs), self._fresh(len(inputs))
        outputs["parent"] = number.repeat(sizes)
        outputs["vout"] = np.arange(len(outputs)) - offsets_of(sizes)[:-1].repeat(sizes)
        spent, paid = (coins_of(*(c[name] for name in _FIELDS)) for c in (inputs.ravel(), outputs))
        time, widths = inputs["time"].max(axis=1), np.full(count, inputs.shape[1])
        self._parts.append(
            Transactions(number, time, np.full(count, kind), widths, sizes, spent, paid)
        )


def _coins(owner: Array, value: Array, time: Array) -> Array:
    coins = np.zeros(owner.shape, _COIN)
    coins["owner"], coins["value"], coins["time"] = owner, value, time
    return coins


def _together(coins: Array, size: int) -> Array:
    """Neighbours in time as rows of `size`; those left over rest."""
    return coins[: len(coins) - len(coins) % size].reshape(-1, size)
