"""The package of docs/plugins.md, installed in a folder of its own."""

import json
import os
import re
import subprocess
import sys
from importlib.metadata import EntryPoint, EntryPoints

import pytest

from connectors import plugins
from connectors.errors import InputError
from connectors.sinks.settings import with_installed_sinks
from streamd.plugins import BaseSinkSettings, Detector, Rule
from tests.support.environment import ROOT, run_streamd

PAGE = (ROOT / "docs" / "plugins.md").read_text()


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    source, site = tmp_path_factory.mktemp("acme"), tmp_path_factory.mktemp("site")
    for name, language in (("pyproject.toml", "toml"), ("acme.py", "python")):
        (source / name).write_text(re.search(f"```{language}\n(.+?)```", PAGE, re.S)[1])
    offline = ["--no-deps", "--no-build-isolation", "--no-index"]
    pip = [sys.executable, "-m", "pip", "install", "-q", *offline, "--target", site, source]
    subprocess.run(pip, check=True)
    return site


def beside(*folders):
    return os.environ | {"PYTHONPATH": os.pathsep.join(map(str, (*folders, ROOT)))}


def test_an_installed_rule_pages_an_installed_sink_and_a_detector_finds_a_group(site, tmp_path):
    log = "source,target,amount,time\na,b,1500,1\nc,d,7,2\nd,c,7,3\ne,f,0,4\n"
    (tmp_path / "log.csv").write_text(log)
    command = re.search(r"\$ streamd (.+)", PAGE)[1].split()
    lines = run_streamd(*command, cwd=tmp_path, env=beside(site)).stdout.splitlines()
    pages = [line for line in lines if line.startswith("fraud: ")]
    assert pages == ["fraud: warning: a paid the round sum of 1,500."]
    assert json.loads((tmp_path / "out/communities.jsonl").read_text())["members"] == ["c", "d"]


def test_a_name_that_is_taken_stops_a_command(site, tmp_path):
    code = (site / "acme.py").read_text()
    (tmp_path / "acme.py").write_text(code.replace('"round_sum"', '"round_trip"'))
    config = ROOT / "config" / "streamd.toml"
    error = run_streamd("check-config", config, status=2, env=beside(tmp_path, site)).stderr
    assert error.startswith("streamd: cannot use the plug-in")
    assert error in PAGE


class Nameless(Detector):
    pass


class Twin(Detector):
    name = "twin"


class SecondWebhook(BaseSinkSettings, frozen=True):
    webhook: str = ""

    def sinks(self, kafka):
        return []


def announce(monkeypatch, group, *values):
    points = EntryPoints(EntryPoint(str(n), value, group) for n, value in enumerate(values))
    monkeypatch.setattr(plugins, "_entry_points", lambda: points)


@pytest.mark.parametrize(
    ("values", "reason"),
    [
        (["no_such_module:Thing"], "ModuleNotFoundError: No module named 'no_such_module'"),
        ([f"{Rule.__module__}:Rule"], "not a subclass of streamd.plugins.Detector"),
        ([f"{__name__}:Nameless"], "needs a `name`"),
        ([f"{__name__}:Twin"] * 2, 'the name "twin" is taken by the package'),
    ],
)
def test_a_broken_plugin_is_named_with_the_reason(monkeypatch, values, reason):
    announce(monkeypatch, "streamd.detectors", *values)
    with pytest.raises(InputError, match=f"{values[0]} .*{reason}"):
        plugins.installed("streamd.detectors", Detector, [], plugins.table_name)


def test_a_sink_cannot_take_the_key_of_another(monkeypatch):
    announce(monkeypatch, "streamd.sinks", f"{__name__}:SecondWebhook")
    with pytest.raises(InputError, match='the name "webhook" is taken by streamd'):
        with_installed_sinks(__name__)
