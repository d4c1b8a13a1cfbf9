"""Run benchmarks and print one table: `python -m benchmarks [NAME...] [--scale 0.1]`."""

import argparse
import os
import platform
import subprocess
import sys

NAMES = (
    "ingest",
    "replay",
    "patterns",
    "tours",
    "decoding",
    "kafka",
    "latency",
    "ticks",
    "markov",
    "month",
    "methods",
    "large_files",
    "api",
    "soak",
    "planting",
    "quality",
    "papers",
    "laundering",
    "thefts",
    "real_cases",
    "ablation",
    "exposure",
    "lists",
    "screening",
    "broken_json",
    "intrinsics",
    "catch_up",
    "ethereum",
    "coins",
    "custom_rules",
    "archive",
)


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks")
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)}")
    parser.add_argument("--scale", default="1", help="shrinks the data, for a trial")
    given = parser.parse_args()
    if unknown := set(given.names) - set(NAMES):
        parser.error(f"there is no benchmark {min(unknown)}; choose from {', '.join(NAMES)}")
    print(f"{platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}\n")
    print("| Work | streamd | Peer | Ratio |\n| --- | --- | --- | --- |", flush=True)
    # Each in a process of its own, so that none inherits another's memory.
    failed = [
        name
        for name in given.names or NAMES
        if subprocess.call([sys.executable, "-m", f"benchmarks.{name}", "--scale", given.scale])
    ]
    if failed:
        print(f"failed: {', '.join(failed)}", file=sys.stderr)
    return bool(failed)


if __name__ == "__main__":
    sys.exit(main())
