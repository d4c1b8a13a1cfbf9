"""Columns that are kept in the names of folders, as in `currency=EUR/part-0.parquet`.

pandas, Spark and DuckDB write a partitioned table so, and leave those columns out of its files.
"""

from __future__ import annotations

import re
from collections.abc import Collection
from urllib.parse import unquote

from connectors.formats.context import InputContext
from connectors.formats.problems import quoted
from connectors.formats.roles import STATUSES, usual_roles

_FOLDER = re.compile(r"(?:^|/)([^/=]+)=([^/]*)(?=/)")
_NULL = "__HIVE_DEFAULT_PARTITION__"


def columns_in_path(path: str, own: Collection[str]) -> dict[str, str]:
    """Each such column's value for the file at `path`, unless it is among the file's `own`."""
    found = {unquote(name): unquote(value) for name, value in _FOLDER.findall(path)}
    return {name: "" if it == _NULL else it for name, it in found.items() if name not in own}


def warn_of_partitions(own: Collection[str], context: InputContext) -> None:
    """For a reader that does not use such columns: warn of those that would change the sums."""
    for name in columns_in_path(context.name, own):
        if usual_roles((name,)).keys() & {"asset", "symbol", "decimals", *STATUSES}:
            context.warn(
                f"the column {quoted(name)} is only in the name of its folder, and is not used; "
                "write it into the files too, or export the table as Parquet"
            )
