"""Where an archive keeps what: its tables, their columns, and the manifest that lists the files.

Rows are numbered as they arrive, and a record has the number of its first row. That number says
where the record lies for good: 4,096 numbers are a group, which is a row group of Parquet, and 64
groups are a part, which is a file in each table's folder.
"""

from __future__ import annotations

from pathlib import Path

import msgspec
import pyarrow as pa

from connectors.assets import AssetRecord
from connectors.errors import InputError
from connectors.wording import counted, moment

VERSION = 1
FOLDER = "archive"  # in the state folder
MANIFEST = "manifest.json"
TRANSFERS, ATTRIBUTES, COINS = "transfers", "attributes", "coins"
INDEX = "index"  # the folder beside those of the tables

GROUP_NUMBERS = 4096  # a look-up reads a whole group, so it is small
PART_GROUPS = 64  # a change writes a whole part again, so that is small too

TEXT = pa.large_string()
TIME = pa.timestamp("us")  # in UTC; with a zone, most tools would show it in the reader's own
# What the rows of one record share.
RECORD_FIELDS = [
    pa.field("tx", TEXT, False),
    pa.field("id_suffix", TEXT, False),
    pa.field("other_id", TEXT),
    pa.field("kind", pa.uint8(), False),
    pa.field("seconds", pa.float64(), False),
    pa.field("height", pa.int64()),
    pa.field("block", pa.uint64(), False),
    pa.field("block_hash", TEXT),
    pa.field("record", pa.int64(), False),
]
INPUT = pa.struct([("node", TEXT), ("satoshi", pa.int64()), ("txid", TEXT), ("vout", pa.int64())])
OUTPUT = pa.struct([("node", TEXT), ("satoshi", pa.int64())])
_ROWS = pa.schema(
    [
        pa.field("time", TIME),
        pa.field("source", TEXT, False),
        pa.field("target", TEXT, False),
        pa.field("amount", pa.float64(), False),
        pa.field("asset", TEXT, False),
        *RECORD_FIELDS,
        pa.field("row", pa.int64(), False),
        pa.field("source_asset", TEXT, False),
        pa.field("target_asset", TEXT, False),
        pa.field("attributes", pa.map_(pa.string(), pa.float64())),
    ]
)
_COINS = pa.schema(
    [
        pa.field("time", TIME),
        *RECORD_FIELDS,
        pa.field("row", pa.int64(), False),
        pa.field("inputs", pa.large_list(INPUT)),
        pa.field("outputs", pa.large_list(OUTPUT)),
        pa.field("per_unit", pa.float64(), False),
    ]
)
SCHEMAS = {TRANSFERS: _ROWS, ATTRIBUTES: _ROWS, COINS: _COINS}


class Part(msgspec.Struct, frozen=True):
    """What the files with one number hold."""

    number: int
    rows: dict[str, int]  # by table; a table without rows has no file
    first_time: float
    last_time: float
    heights: tuple[int, int] | None = None  # of its lowest and its highest block


class Dropped(msgspec.Struct, frozen=True):
    """What the archive's limits have cost so far."""

    transfers: int
    until: float  # none of them is later
    setting: str  # the limit that last dropped any


class Gap(msgspec.Struct, frozen=True):
    """A span of time in which transfers left the window while no archive was kept."""

    since: float | None  # None: from the stream's start
    until: float


class Manifest(msgspec.Struct, frozen=True):
    """An archive's table of contents."""

    version: int = VERSION
    next_row: int = 0
    unit: str = ""  # of the main asset
    dropped: Dropped | None = None
    gaps: tuple[Gap, ...] = ()
    parts: tuple[Part, ...] = ()  # by number
    assets: dict[str, AssetRecord] = {}  # less the tokens of which the name tells all
    has_unseen: bool = False  # whether any row has had the attribute `UNSEEN`

    @property
    def transfers(self) -> int:
        return sum(part.rows.get(TRANSFERS, 0) for part in self.parts)

    @property
    def rows(self) -> int:
        """In all tables."""
        return sum(sum(part.rows.values()) for part in self.parts)

    @property
    def first_time(self) -> float | None:
        return min((part.first_time for part in self.parts), default=None)

    @property
    def last_time(self) -> float | None:
        return max((part.last_time for part in self.parts), default=None)

    def losses(self) -> list[str]:
        """A clause for what its limits have dropped, and for each span that it never had."""
        clauses = []
        if dropped := self.dropped:
            clauses.append(
                f"{counted(dropped.transfers, 'transfer')} from {moment(dropped.until)} and "
                f"earlier went, to stay within {dropped.setting}"
            )
        for gap in self.gaps:
            start = "before" if gap.since is None else f"from {moment(gap.since)} to"
            clauses.append(f"no archive was kept {start} {moment(gap.until)}")
        return clauses


class DamagedFileError(InputError):
    """A file of the archive is missing, or is not what was written."""

    def __init__(self, path: Path, cause: object) -> None:
        what = "is missing" if isinstance(cause, FileNotFoundError) else "is damaged"
        super().__init__(f"the archive's file {path.parent.name}/{path.name} {what}")
        self.path = path

    def __reduce__(self) -> tuple[type[InputError], tuple[str]]:
        """So that it can come back from another process."""
        return InputError, (str(self),)


class _Versioned(msgspec.Struct):
    version: int


def read_manifest(folder: Path) -> Manifest:
    """Raises `DamagedFileError`, or a plain `InputError` for a later version."""
    path = folder / MANIFEST
    try:
        text = path.read_bytes()
        if (version := msgspec.json.decode(text, type=_Versioned).version) > VERSION:
            raise InputError(
                f"{folder} has format version {version}, and this streamd reads up to version "
                f"{VERSION}; run the release that wrote it, or a later one. Nothing was changed."
            )
        return msgspec.json.decode(text, type=Manifest)
    except (OSError, msgspec.DecodeError, UnicodeDecodeError) as error:
        raise DamagedFileError(path, error) from error


def find_archive(path: Path) -> Path | None:
    """The archive that a folder is or holds: it may be a state folder, or a replay's output."""
    places = (path, path / FOLDER, path / "state" / FOLDER)
    return next((it for it in places if (it / MANIFEST).is_file() and _has_tables(it)), None)


def _has_tables(folder: Path) -> bool:
    return (folder / TRANSFERS).is_dir()


def path_of(folder: Path, table: str, part: int) -> Path:
    """A part's file in one table."""
    return folder / table / f"{part:08}.parquet"
