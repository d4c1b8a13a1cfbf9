import pytest

from streamd.config.drivers import DaemonSettings
from streamd.daemon.source_watch import Overload


def verdicts(*thousands):
    """One observation of the lag every ten seconds."""
    overload = Overload(DaemonSettings())
    return [overload.observe(1000 * lag, 10.0 * at) for at, lag in enumerate(thousands)]


def test_a_large_growing_lag_sheds_until_it_has_halved():
    assert verdicts(100, 200, 300, 400, 90, 50, 49) == [False] * 3 + [True] * 3 + [False]


@pytest.mark.parametrize(
    "lags", [(9000, 8000, 7000, 6000, 5000), (10, 20, 30, 40, 50), (200, 300, 400, 350, 360, 370)]
)
def test_a_shrinking_backlog_a_small_lag_and_a_spike_are_analysed_in_full(lags):
    assert not any(verdicts(*lags))
