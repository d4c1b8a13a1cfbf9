"""Import every module of the installed streamd, and render its metrics once."""

import importlib
import pkgutil

from prometheus_client import generate_latest

import connectors
import streamd
from streamd.web.metrics import Metrics

for package in (connectors, streamd):
    for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
        importlib.import_module(module.name)

assert b"streamd_build_info" in generate_latest(Metrics().registry)
