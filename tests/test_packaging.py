"""The package as a user installs it. Its dependencies come from the environment of the tests."""

import json
import os
import subprocess
import sys

from streamd.compute.cache import cache_folder
from tests.support.environment import ROOT, program

LOG = "source,target,weight,time\na,b,10,1\nb,c,9.9,2\nc,a,9.8,3\n"


def run(*command, **options):
    result = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout


def installed(what, folder):
    """A function that runs Python beside, and only with, a fresh installation."""
    pip = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-build-isolation",
        "--no-index",
    ]
    run(*pip, "--target", folder / "site", what)
    (folder / "log.csv").write_text(LOG)
    kernels = str(cache_folder().parent)  # the same code, so it need not be compiled again
    variables = os.environ | {"PYTHONPATH": str(folder / "site"), "NUMBA_CACHE_DIR": kernels}

    def python(*arguments):
        return run(sys.executable, *arguments, cwd=folder, env=variables)

    places = python(
        "-c", "import streamd, connectors; print(streamd.__file__, connectors.__file__)"
    )
    assert places.count(str(folder / "site")) == 2
    return python


def test_a_wheel_replays_a_log(tmp_path):
    run(sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT)
    python = installed(next(tmp_path.glob("*.whl")), tmp_path)
    python("site/bin/streamd", "replay", "log.csv", "--out", "out")
    community = json.loads((tmp_path / "out" / "communities.jsonl").read_text())
    assert community["members"] == ["a", "b", "c"]
    assert community["id"] in (tmp_path / "out" / "report.html").read_text()
    assert (tmp_path / "site" / "streamd" / "web" / "static" / "index.html").exists()


def test_an_installation_from_git_replays_a_log(tmp_path):
    program("git")
    python = installed(f"git+{ROOT.as_uri()}", tmp_path)
    python("site/bin/streamd", "replay", "log.csv", "--out", "out", "--no-analysis")
    assert json.loads((tmp_path / "out" / "summary.json").read_text())["edges"] == 3


def test_help_loads_no_heavy_library():
    code = (
        "import sys; from streamd.cli.main import build_app; build_app();"
        "print(*{'numpy', 'numba', 'pyarrow', 'scipy', 'fastapi', 'kafka'} & set(sys.modules))"
    )
    assert run(sys.executable, "-c", code).split() == []
