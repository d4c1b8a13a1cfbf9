"""The twist under which a sample's measures have given means (equation 20)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq, minimize
from scipy.special import logsumexp, softmax

from connectors.errors import InputError
from streamd.compute.kernels import Array

_MAX_EXPONENT = 1e300
_TOLERANCE = 1e-6  # of a measure's range


class MeasureDistribution(NamedTuple):
    """The `k` values that `L` measures take together, and their base probabilities."""

    values: Array  # (k, L)
    log_mass: Array  # (k,)

    def twisted(self, theta: Array) -> Array:
        """(k,) the probabilities under the twist `theta`, (L,)."""
        return softmax(self.log_mass + self.values @ theta)

    def mean(self, theta: Array) -> Array:
        """(L,) each measure's mean under the twist."""
        return self.twisted(theta) @ self.values


def checked_theta(
    outcomes: MeasureDistribution, theta: Sequence[float], names: Sequence[str]
) -> Array:
    """(L,) `theta`, unless it has the wrong length or would overflow."""
    _check_length("theta", theta, names)
    if max(map(abs, theta)) * float(np.abs(outcomes.values).max()) > _MAX_EXPONENT:
        raise InputError("twisted.theta is too large for these measures; bring it nearer to 0")
    return np.array(theta, np.float64)


def solve_theta(
    outcomes: MeasureDistribution, target: Sequence[float], names: Sequence[str]
) -> Array:
    """(L,) the twist under which the measures have the means `target`."""
    _check_length("target", target, names)
    low, high = outcomes.values.min(axis=0), outcomes.values.max(axis=0)
    for name, wanted, least, most in zip(names, target, low, high, strict=True):
        if not least < wanted < most:
            raise InputError(
                f"twisted.target: no twist gives {name} a mean of {wanted:g}; "
                f"choose one strictly between {least:g} and {most:g}"
            )
    centred = MeasureDistribution(
        (outcomes.values - np.array(target)) / (high - low), outcomes.log_mass
    )
    theta = _root(centred) if len(names) == 1 else _minimum(centred)
    if not np.abs(centred.mean(theta)).max() < _TOLERANCE:
        raise InputError(
            f"twisted.target: no twist gives {' and '.join(names)} those means together; "
            "bring them nearer to the untwisted means, which theta = 0 reports"
        )
    return theta / (high - low)


def _check_length(setting: str, values: Sequence[float], names: Sequence[str]) -> None:
    if len(values) != len(names):
        raise InputError(
            f"twisted.{setting} has {len(values)} values; give one for each of: {', '.join(names)}"
        )


def _root(centred: MeasureDistribution) -> Array:
    """The mean rises with theta, so widen a bracket until it holds the root."""

    def mean(theta: float) -> float:
        return float(centred.mean(np.array([theta]))[0])

    near, far = 0.0, -1.0 if mean(0.0) > 0 else 1.0
    while mean(far) * np.sign(far) < 0:
        if abs(far) > _MAX_EXPONENT:
            return np.array([far])
        near, far = far, far * 16
    return np.array([brentq(mean, near, far, xtol=1e-14)])


def _minimum(centred: MeasureDistribution) -> Array:
    """The free energy is convex; its gradient is the mean, and its Hessian the covariance."""

    def energy(theta: Array) -> float:
        return logsumexp(centred.log_mass + centred.values @ theta)

    def covariance(theta: Array) -> Array:
        return np.cov(centred.values.T, aweights=centred.twisted(theta), ddof=0)

    start, options = np.zeros(centred.values.shape[1]), {"gtol": 1e-10, "maxiter": 200}
    return minimize(
        energy, start, method="trust-ncg", jac=centred.mean, hess=covariance, options=options
    ).x
