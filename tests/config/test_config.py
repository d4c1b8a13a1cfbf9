import math
import re
import tomllib

import pytest

from connectors.duration import Duration
from connectors.errors import InputError
from streamd.config import Config
from streamd.config_loader import load_config, setting_types
from tests.support.environment import ROOT, run_streamd

EXAMPLE = ROOT / "config" / "streamd.toml"


def written(tmp_path, text):
    (tmp_path / "c.toml").write_text(text)
    return tmp_path / "c.toml"


def test_flags_beat_variables_which_beat_the_file(tmp_path):
    path = written(tmp_path, "seed = 1\nthreads = 1\n[walker]\nmax_size = 10\n")
    variables = {"STREAMD_SEED": "2", "STREAMD_WALKER_MAX_SIZE": "20"}
    config = load_config(path, {"seed": "3"}, variables)
    assert (config.seed, config.walker.max_size, config.threads) == (3, 20, 1)


@pytest.mark.parametrize("text", ["a:1,b:2", '["a:1", "b:2"]'])
def test_a_list_may_be_written_with_commas_or_as_toml(text):
    assert list(load_config(None, {"kafka.brokers": text}).kafka.brokers) == ["a:1", "b:2"]


@pytest.mark.parametrize(
    ("text", "seconds"), [("90m", 5400), ("1.5h", 5400), (45, 45), ("all", math.inf)]
)
def test_durations(text, seconds):
    assert Duration.parse(text) == Duration.parse(str(Duration.parse(text))) == seconds


def test_check_config_names_every_wrong_key(tmp_path):
    text = 'window = "soon"\n[walker]\ntour_lenght = 9\nmin_cohesion = 2\n[wlaker]\n'
    errors = run_streamd("check-config", written(tmp_path, text), status=2).stderr.splitlines()
    keys = [line.split(": ")[2] for line in errors]
    assert keys == ["window", "walker.tour_lenght", "walker.min_cohesion", "wlaker"]
    assert "did you mean walker.tour_length?" in errors[1]


@pytest.mark.parametrize(
    ("overrides", "variables", "message"),
    [
        ({}, {"STREAMD_WINDWO": "1d"}, "did you mean STREAMD_WINDOW"),
        ({"walker.min_size": "9", "walker.max_size": "4"}, {}, "min_size 9 is above max_size 4"),
        ({"walker.bias": "luck"}, {}, "choose from amount, count, twist"),
        ({"walker.theta": "nan"}, {}, "walker.theta"),
        ({"tick": "all"}, {}, "tick must be finite"),
    ],
)
def test_a_bad_setting_is_named(overrides, variables, message):
    with pytest.raises(InputError, match=message):
        load_config(None, overrides, variables)


def test_a_file_that_is_not_toml_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"not valid TOML.*line 2"):
        load_config(written(tmp_path, "seed = 1\nwindow 30d\n"))


def keys_of(table, prefix=""):
    for name, value in table.items():
        yield from (
            keys_of(value, f"{prefix}{name}.")
            if value and isinstance(value, dict)
            else [prefix + name]
        )


def test_the_example_shows_every_setting_with_its_default():
    """Settings that have no value by default appear there commented out."""
    assert load_config(EXAMPLE) == Config()
    everything = tomllib.loads(re.sub(r"(?m)^# (\w+ = )", r"\1", EXAMPLE.read_text()))
    assert set(keys_of(everything)) == set(dict(setting_types()))
