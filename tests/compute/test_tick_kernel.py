"""A kernel that is called directly must give what numba's own dispatch would."""

from typing import NamedTuple

import numpy as np

from streamd.compute.kernels import tick_kernel

MANY = 2000


class Scale(NamedTuple):
    factor: float
    offset: int


def summing():
    @tick_kernel
    def total(values, scale):
        result = 0.0
        for value in values:
            result += value * scale.factor + scale.offset
        return result

    return total


def test_other_arrays_still_get_their_own_version_after_many_calls():
    total, values = summing(), np.arange(6)
    assert [total(values, Scale(0.5, n)) for n in range(MANY)] == [7.5 + 6 * n for n in range(MANY)]
    assert total(values[::2], Scale(1.0, 0)) == 6
    assert total(values / 2, Scale(1.0, 0)) == 7.5


def test_a_field_whose_type_has_varied_is_never_taken_on_trust():
    total, values = summing(), np.ones(2)
    factors = [1, 0.25] * MANY
    assert [total(values, Scale(factor, 0)) for factor in factors] == [2, 0.5] * MANY
