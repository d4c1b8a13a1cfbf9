"""The means by which `benchmarks/sensitivity.py` moves a threshold."""

import subprocess
import sys
from pathlib import Path

import pytest

from benchmarks.sensitivity import neighbours

# It changes how numba compiles, so it has a process of its own.
_TURNING = """
from benchmarks import dials
from streamd.detectors.screen import least_fan
dials.install()
usual = least_fan(10, 10)
with dials.turned("FAN_FACTOR", 9):
    turned = least_fan(10, 10)
print(usual, turned, least_fan(10, 10), len(least_fan.signatures))
"""


def test_a_kernel_follows_a_turned_threshold_without_compiling_again():
    printed = subprocess.check_output(
        [sys.executable, "-c", _TURNING], cwd=Path(__file__).parents[2], text=True
    )
    assert printed.split() == ["4", "9", "4", "1"]  # with one edge a node, the factor itself


@pytest.mark.parametrize(
    ("value", "expected"),
    [(4, (2, 8)), (3.0, (1.5, 6)), (0.5, (1 / 3, 2 / 3)), (0.8, (2 / 3, 8 / 9))],
)
def test_a_number_is_halved_and_doubled_and_so_are_the_odds_of_a_share(value, expected):
    assert neighbours(value) == pytest.approx(expected)
