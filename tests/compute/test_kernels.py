import numba
import numpy as np

from streamd.compute.kernels import step


@step
def doubled(value, is_negated):
    return -2 * value if is_negated else 2 * value


def test_a_step_is_compiled_once_for_narrow_wide_and_constant_arguments():
    @numba.njit
    def total(narrow, wide):
        return doubled(narrow[0], False) + doubled(wide[0], wide[0] < 0) + doubled(7, True)

    assert total(np.array([2**31 - 1], np.int32), np.array([5])) == (2**32 - 2) + 10 - 14
    assert len(doubled.signatures) == 1
