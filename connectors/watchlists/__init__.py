"""Files that say something about addresses: watchlists, and labels for a backtest."""

from __future__ import annotations

import hashlib
import re
from collections import Counter
from collections.abc import Callable, Iterable, Set
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
from msgspec.structs import replace

from connectors.addresses import addresses_in, kind_of, same_owner
from connectors.errors import InputError
from connectors.events import ATTRIBUTE_PREFIX, RELAY_PREFIX, EventBatch
from connectors.formats.text import read_text
from connectors.own import MOST_WITH_TWINS, NO_ADDRESSES, OwnAddresses
from connectors.tags import Tag
from connectors.watchlists import documents, ofac, tables
from connectors.watchlists.own import own_addresses
from connectors.wording import counted

_SUFFIXES = (".txt", ".csv", ".tsv", ".yaml", ".yml", ".json", ".jsonl", ".xml")
_OF_A_CLONE = ("actors", "config.yaml", ".git")
_MOST_SHOWN, _SAMPLE = 20, 2000
_NO_ADDRESSES = (RELAY_PREFIX, ATTRIBUTE_PREFIX, "script:", "contract:")
_WEB_PAGE = re.compile(
    r"\s*(?:<\?xml[^>]*>\s*)?(?:<!--.*?-->\s*)?<(?:!doctype html|html|head|body|h1)", re.I | re.S
)
_ERROR_TEXT = re.compile(
    r"(?:http\S* )?[45]\d\d:? [a-z]|not found|access denied|forbidden|unauthori[sz]ed|bad gateway"
    r"|too many requests|rate limit|unavailable|server error|error code|connect error|timed out"
    r"|version https://git-lfs",
    re.IGNORECASE,
)
# The first form that recognises a file's text reads it.
_FORMS: tuple[tuple[Callable[[str], object], Callable[[Path, str], Iterable[Tag]]], ...] = (
    (ofac.is_xml, ofac.xml_tags),
    (documents.is_document, documents.tags_of),
    (ofac.is_table, ofac.table_tags),
    (bool, tables.tags_of),
)


Paths = Iterable[str | Path]


class _TagList(NamedTuple):
    path: Path
    tags: tuple[Tag, ...]
    kinds: Counter[str]  # of its distinct addresses
    is_cut: bool
    is_watched: bool = True
    digest: bytes = b""  # of its text
    has_twins: bool = True  # whether an entry also stands for its other form: see `same_owner`

    def twin_kinds(self) -> set[str]:
        """The kinds of the other forms that its entries have, going by a sample."""
        return {kind_of(it) for tag in self.tags[:_SAMPLE] for it in same_owner(tag.address)[1:]}

    def may_match(self, kinds: Set[str]) -> bool:
        """Whether any entry can name an address of these kinds, as a legacy one can on a fork."""
        return not (kinds.isdisjoint(self.kinds) and kinds.isdisjoint(self.twin_kinds()))


class ListLoader:
    """Loads watchlists, says what each holds, and compares that with the stream."""

    def __init__(
        self, note: Callable[[str], None], warn: Callable[[str], None] | None = None
    ) -> None:
        self._note, self._warn = note, warn or (lambda text: note(f"warning: {text}"))
        self._unchecked: list[_TagList] = []
        self._last: dict[tuple[Path, bool], _TagList] = {}  # a reload parses only what has changed

    def load(self, paths: Paths, unwatched: Paths = ()) -> tuple[Tag, ...]:
        """Each distinct tag once. Raises `InputError` if any list cannot be read.

        The lists among `unwatched` give labels and categories, and watch nothing.
        """
        lists = [
            _load(file, is_watched, self._last.get((file, is_watched)))
            for given, is_watched in ((paths, True), (unwatched, False))
            for file in _all_files(given)
        ]
        self._last = {(each.path, each.is_watched): each for each in lists}
        for each in lists[:_MOST_SHOWN]:
            self._note(f"{each.path}: {_counted(each.kinds)}")
        if rest := lists[_MOST_SHOWN:]:
            kinds = sum((each.kinds for each in rest), Counter[str]())
            self._note(f"{len(rest):,} more lists: {_counted(kinds)}")
        for each in lists:
            if each.is_cut:
                self._warn(
                    f"{each.path} cuts long remarks short, and so lacks wallets of some parties; "
                    "use OFAC's XML, or put its sdn_comments.csv beside it"
                )
        self._unchecked = lists
        return tuple(dict.fromkeys(tag for each in lists for tag in each.tags))

    def load_own(self, paths: Paths) -> OwnAddresses:
        """Our addresses. Call it after `load`. Raises `InputError` if any file cannot be read."""
        own = NO_ADDRESSES
        for file in _all_files(paths):
            read = own_addresses(file, _text_of(file))
            named = f"{read.count_with_customer():,} with a customer"
            self._note(f"{file}: {counted(len(read), 'address', 'addresses')} of ours, {named}")
            sample = tuple(map(Tag, read.addresses[:: len(read) // _SAMPLE + 1].to_pylist()))
            kinds = Counter(kind_of(tag.address) for tag in sample)
            listed = _TagList(file, sample, kinds, False, has_twins=len(read) <= MOST_WITH_TWINS)
            self._unchecked = [*self._unchecked, listed]
            own = own.joined(read)
            pa.default_memory_pool().release_unused()  # sorting took several times their size
        return own

    def check_batch(self, batch: EventBatch) -> None:
        """`check` with the batch's names. It costs nothing once that has been done."""
        if self._unchecked:
            step = len(batch.source) // _SAMPLE + 1
            self.check([*batch.source[::step].to_pylist(), *batch.target[::step].to_pylist()])

    def check(self, names: Iterable[str]) -> None:
        """Warn, once after each load, of a list with no address like these of the stream."""
        kinds = Counter(kind_of(name) for name in names if not name.startswith(_NO_ADDRESSES))
        if not kinds:
            return
        lists, self._unchecked = self._unchecked, []
        for each in (each for each in lists if not each.has_twins):
            if missed := sorted(each.twin_kinds() & kinds.keys()):
                self._warn(
                    f"{each.path} has over {MOST_WITH_TWINS:,} addresses, so each is matched only "
                    f"as it is written, and payments to its {missed[0]} form are missed; "
                    "write them in the stream's form"
                )
        for each in [each for each in lists if not each.may_match(kinds.keys())][:_MOST_SHOWN]:
            self._warn(
                f"nothing in {each.path} looks like the stream's addresses "
                f"({', '.join(kind for kind, _ in kinds.most_common(3))}); is it the right list?"
            )


def load_tags(paths: Paths, *, watch: bool = True) -> tuple[Tag, ...]:
    """Read watchlists in any of the forms that they are published in, and folders of them.

    With `watch` off they give labels and categories alone, as `--tags` does.
    """
    loader = ListLoader(lambda _: None)
    return loader.load(paths) if watch else loader.load((), paths)


def load_own(paths: Paths) -> OwnAddresses:
    """Read our own addresses, as `--own` does: plain lists, or CSV `address,customer`."""
    return ListLoader(lambda _: None).load_own(paths)


def load_labels(path: str | Path) -> dict[str, bool]:
    """Whether each node is illicit. A list with no verdicts names illicit nodes only."""
    path = Path(path)
    text = _text_of(path)
    if any(recognises(text) for recognises, _ in _FORMS[:-1]):
        return {tag.address: True for tag in _load(path).tags}
    return tables.labels_of(path, text)


def _load(path: Path, is_watched: bool = True, last: _TagList | None = None) -> _TagList:
    text = _text_of(path)
    if (comments := ofac.comments_of(path)) and ofac.is_table(text):
        text = ofac.with_comments(text, _text_of(comments), comments)
    digest = hashlib.sha256(text.encode()).digest()
    if last and last.digest == digest and "header" not in text:  # which is another file
        return last
    read = next(read for recognises, read in _FORMS if recognises(text))
    given = read(path, text)
    tags = tuple(dict.fromkeys(given if is_watched else (replace(it, watch=False) for it in given)))
    kinds = Counter(map(kind_of, dict.fromkeys(tag.address for tag in tags)))
    is_cut = read is ofac.table_tags and not comments and ofac.is_cut(text)
    return _TagList(path, tags, kinds, is_cut, is_watched, digest)


def _counted(kinds: Counter[str]) -> str:
    total, each = kinds.total(), (f"{count:,} {kind}" for kind, count in kinds.most_common())
    return f"{total:,} address{'es' * (total != 1)}" + f" ({', '.join(each)})" * bool(total)


def _text_of(path: Path) -> str:
    text = read_text(path)
    first = text.strip().partition("\n")[0]
    is_message = len(text) < 500 and not addresses_in(text) and not re.search("^#|[,;\t|]", first)
    if _WEB_PAGE.match(text[:4096]) or (is_message and _ERROR_TEXT.search(first)):
        raise InputError(f"{path} is a web page or an error message, not a list; download it again")
    return text


def _all_files(paths: Paths) -> list[Path]:
    paths = [paths] if isinstance(paths, str | Path) else paths
    files = [file for given in paths for file in _files(Path(given))]
    beside = ((file, ofac.comments_of(file)) for file in files)
    joined = {it.resolve() for file, it in beside if it and ofac.is_table(_text_of(file))}
    return [file for file in files if file.resolve() not in joined]


def _files(path: Path) -> list[Path]:
    if not path.is_dir():
        return [path]
    if (
        path / "packs"
    ).is_dir():  # a clone of GraphSense's repository, which also holds other files
        path = path / "packs" if any((path / it).exists() for it in _OF_A_CLONE) else path
    files = sorted(
        file
        for file in path.rglob("*")
        if file.suffix.lower() in _SUFFIXES
        and file.stem != "header"
        and not any(part.startswith(".") for part in file.relative_to(path).parts)
    )
    if not files:
        raise InputError(f"{path} holds no watchlist; they end in {', '.join(_SUFFIXES)}")
    return files
