"""What tests need from the machine. A missing piece skips a test, except in CI, where it fails."""

import fcntl
import hashlib
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
DATA = Path(os.environ.get("TEST_DATA_DIR", ROOT.parent / "shared" / "data"))
_CACHE = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "streamd-tests"
STREAMD = [sys.executable, "-m", "streamd"]


def missing(reason):
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def data_file(name):
    if not (DATA / name).exists():
        missing(f"the public data file {name} is not in {DATA}; set TEST_DATA_DIR")
    return DATA / name


def program(name):
    return shutil.which(name) or missing(f"{name} is not installed")


def fetched(packages, fetch):
    """The folder of these packages in the user's cache. Other processes that ask for it wait.

    The first time, `fetch(packages, folder)` must put them in `folder / "partial"`.
    """
    folder = _CACHE / hashlib.sha256(" ".join(packages).encode()).hexdigest()[:16]
    folder.mkdir(parents=True, exist_ok=True)
    with (folder / "lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        if not (folder / "whole").exists():
            shutil.rmtree(folder / "partial", ignore_errors=True)
            fetch(packages, folder)
            (folder / "partial").rename(folder / "whole")
    return folder / "whole"


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def run_streamd(*arguments, status=0, **options):
    """Run the real command and check its exit status."""
    command = [*STREAMD, *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, check=False, **options)
    assert result.returncode == status, result.stderr
    return result
