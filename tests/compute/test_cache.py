"""Compiled kernels on disk, each in a new process as after an upgrade."""

import os
import shutil
import subprocess
import sys

from tests.support.environment import ROOT

STEPS = """
from streamd.compute.kernels import step

RATE = {rate}

@step
def scaled(value):
    return {formula}
"""
MAIN = """
from steps import scaled
from streamd.compute.kernels import kernel

@kernel
def total(value):
    return scaled(value) + 1

print(total(10), sum(total.stats.cache_hits.values()))
"""


def run(folder, variables, rate=2, formula="value * RATE"):
    """The kernel's result, and whether it came from the cache."""
    (folder / "steps.py").write_text(STEPS.format(rate=rate, formula=formula))
    if not (folder / "main.py").exists():  # its date is all that numba's own cache goes by
        (folder / "main.py").write_text(MAIN)
    command = [sys.executable, "-B", "main.py"]
    result = subprocess.run(command, cwd=folder, env=variables, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return tuple(map(int, result.stdout.split()))


def test_a_changed_step_constant_or_setting_is_compiled_again_and_nothing_else_is(tmp_path):
    variables = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache"), "PYTHONPATH": str(ROOT)}
    assert run(tmp_path, variables) == (21, 0)
    assert run(tmp_path, variables) == (21, 1)
    assert run(tmp_path, variables, rate=3) == (31, 0)
    assert run(tmp_path, variables, formula="value - RATE") == (9, 0)
    assert run(tmp_path, variables | {"NUMBA_OPT": "1"}) == (21, 0)
    for path in (tmp_path / "cache").rglob("*.nbc"):
        path.write_bytes(path.read_bytes()[:100])
    assert run(tmp_path, variables) == (21, 0)


def test_an_installation_with_nowhere_to_write_starts(tmp_path):
    """Files stand where folders are wanted, since no permission stops root."""
    without_caches = shutil.ignore_patterns("__pycache__")
    for package in ("streamd", "connectors"):
        shutil.copytree(ROOT / package, tmp_path / package, ignore=without_caches)
    for folder in {path.parent for path in tmp_path.rglob("*.py")} | {tmp_path}:
        (folder / "__pycache__").touch()
    variables = {"HOME": str(tmp_path / "__pycache__" / "home"), "PATH": os.environ["PATH"]}
    assert run(tmp_path, variables) == (21, 0)
    command = [sys.executable, "-B", "-c", "import streamd.daemon.service"]
    subprocess.run(command, cwd=tmp_path, env=variables, check=True)
    assert not list(tmp_path.rglob("*.nbc"))
