"""Lists in JSON and YAML: TagPacks, Ransomwhere, OpenSanctions' entities, label maps."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import msgspec
from msgspec.structs import replace

from connectors.addresses import is_address
from connectors.errors import InputError
from connectors.formats.text import read_text
from connectors.tags import Tag
from connectors.watchlists.fields import FIELDS, details_in, field_name, tags_for, trimmed
from connectors.watchlists.meanings import SANCTION, meaning_of_labels, speaks_of_sanctions

_STRUCTURED = re.compile(
    r"^(tags\s*:|- |\w+:\n\s+[-\w\"']|[\"']?\w{26,}[\"']?: )|\A\s*[\[{]", re.MULTILINE
)
_ADDRESS_KEYS = tuple(name for name in FIELDS["address"] if name not in ("id", "txid"))
_WRAPPERS = ("result", "results", "data", "items", "entries", "list", "records", "wallets")
_NULLS = ("", "~", "null")
_DEPTH = 12
_WATCH = re.compile(r'\{\s*"watch":\s*(true|false)\s*\}')

_Details = Mapping[str, str]


def is_document(text: str) -> bool:
    """Whether it is JSON or YAML."""
    return bool(_STRUCTURED.search(text))


def tags_of(path: Path, text: str) -> list[Tag]:
    """An address has the label and category of the entries around it, unless it has its own."""
    document = _parsed(path, text)
    if isinstance(document, dict) and isinstance(document.get("tags"), list):
        return [*_pack_tags(path, document)]
    if isinstance(document, dict) and "actors" in document:  # GraphSense's, which name no address
        return []
    if isinstance(document, dict) and any(map(_is_labelled, document.items())):
        return _explorer_tags(path, document)
    if isinstance(document, list) and any(_is_entity(entry) for entry in document[:10]):
        return [*_entity_tags(path, [entry for entry in document if _is_entity(entry)])]
    tags = [*_walk(document, {}, path, vouched=isinstance(document, list))]
    if not tags and document != []:
        raise InputError(
            f"{path} holds no address and no list called tags; it may be an error message"
        )
    return tags


def _pack_tags(path: Path, pack: dict[str, Any]) -> Iterator[Tag]:
    """A GraphSense TagPack's tags inherit the fields of its header."""
    header = _included(path, pack.get("header")) | pack
    about = (_text(header.get(name)) for name in ("title", "description"))
    if not _text(header.get("abuse")) and speaks_of_sanctions(" ".join(about)):
        header["abuse"] = SANCTION
    for number, entry in enumerate(pack["tags"], 1):
        fields = header | (entry if isinstance(entry, dict) else {"address": entry})
        texts = {name: _text(fields.get(name)) for name in FIELDS}
        if not (address := texts.pop("address")):
            raise InputError(f"{path} tag {number} has no address; add one or remove it")
        # The packs that streamd exports say whether each label watches its address.
        said = _WATCH.fullmatch(_text(fields.get("context")))
        tags = tags_for(address, texts, path, said[1] == "true" if said else None)
        yield from (replace(tag, abuse=texts["abuse"]) for tag in tags) if said else tags


def _is_labelled(item: tuple[Any, Any]) -> bool:
    address, entry = item
    has_labels = isinstance(entry, dict) and isinstance(entry.get("labels"), list)
    return has_labels and is_address(trimmed(str(address)))


def _explorer_tags(path: Path, document: dict[Any, Any]) -> list[Tag]:
    """A map from addresses to their names and lists of labels, as in dumps of Etherscan's.

    One that names services is a directory, of which only the accused are watched.
    """
    tags, is_directory = [], False
    for address, entry in document.items():
        if _is_labelled((address, entry)):
            meaning = meaning_of_labels(_text(entry.get("name")), [*map(_text, entry["labels"])])
            is_directory |= meaning.get("category") not in (None, "mixing_service")
            tags += tags_for(trimmed(str(address)), meaning | _details(entry), path)
        else:
            tags += _entry({address: entry}, {}, path, 1)
    if not is_directory:
        return tags
    return [tag if tag.category or tag.abuse else replace(tag, watch=False) for tag in tags]


def _is_entity(entry: Any) -> bool:
    return (
        isinstance(entry, dict) and "schema" in entry and isinstance(entry.get("properties"), dict)
    )


def _entity_tags(path: Path, entities: list[dict[str, Any]]) -> Iterator[Tag]:
    """In FollowTheMoney's form, a wallet is an entity that names its holder, or lies inside it."""
    captions = {_text(entity.get("id")): _text(entity.get("caption")) for entity in entities}
    for entity in entities:
        properties = entity["properties"]
        if entity["schema"] == "CryptoWallet":
            holder = _first(properties.get("holder"))
            holder = (
                holder.get("caption") if isinstance(holder, dict) else captions.get(_text(holder))
            )
            details = {"label": _text(holder)} if holder else _details(properties)
            keys = properties.get("publicKey") or entity.get("caption")
            yield from _walk(keys, details, path, vouched=True)
        for wallet in filter(_is_entity, properties.get("cryptoWallets") or ()):
            details = {"label": _text(entity.get("caption"))}
            yield from _walk(wallet["properties"].get("publicKey"), details, path, vouched=True)


def _walk(
    value: Any, details: _Details, path: Path, *, vouched: bool, depth: int = 0
) -> Iterator[Tag]:
    """Where no key has `vouched` that a text is an address, it must look like one."""
    if depth > _DEPTH:
        raise InputError(f"{path} is nested more than {_DEPTH} deep")
    if isinstance(value, list):
        for entry in value:
            yield from _walk(entry, details, path, vouched=vouched, depth=depth + 1)
    elif isinstance(value, dict):
        yield from _entry(value, details, path, depth + 1)
    elif (text := _text(value)) and (vouched or is_address(text)):
        yield from tags_for(text, details, path)


def _entry(entry: dict[Any, Any], outer: _Details, path: Path, depth: int) -> Iterator[Tag]:
    fields = {field_name(str(key)): value for key, value in entry.items() if len(str(key)) < 25}
    own = _details(fields)
    details = {**outer, **own}
    if key := next((key for key in _ADDRESS_KEYS if fields.get(key)), None):
        named = fields[key]
        by_chain = isinstance(named, dict) and all(isinstance(v, list) for v in named.values())
        named = [*named.values()] if by_chain else named
        yield from _walk(named, details, path, vouched=True, depth=depth)
        return
    for key, value in entry.items():
        name = trimmed(str(key))
        if is_address(name):  # a map from addresses to their labels
            said = _details(value) if isinstance(value, dict) else {"label": _text(_first(value))}
            yield from tags_for(name, {**details, **said}, path)
        else:  # perhaps one from labels to their addresses
            is_label = not own and isinstance(value, list) and name.lower() not in _WRAPPERS
            inner = {**details, "label": name} if is_label else details
            yield from _walk(value, inner, path, vouched=False, depth=depth)


def _details(entry: Mapping[Any, Any]) -> dict[str, str]:
    fields = {field_name(str(key)): _text(_first(value)) for key, value in entry.items()}
    return details_in(lambda names: (fields.get(name, "") for name in names))


def _first(value: Any) -> Any:
    return value[0] if isinstance(value, list) and value else value


def _text(value: Any) -> str:
    return trimmed(str(value)) if type(value) in (str, int) and value not in _NULLS else ""


def _included(path: Path, header: Any) -> dict[str, Any]:
    """The fields that `header: !include header.yaml` brings, from this folder or one above."""
    if isinstance(header, str):
        files = (folder / Path(header).name for folder in path.absolute().parents)
        file = next((file for file in files if file.is_file()), None)
        if file is None:
            raise InputError(f"{path} includes {header!r}, which is missing; put it beside it")
        header = _parsed(file, read_text(file))
    return header if isinstance(header, dict) else {}


def _parsed(path: Path, text: str) -> Any:
    try:
        documents = msgspec.json.Decoder().decode_lines(text)
        return documents[0] if len(documents) == 1 and not _is_entity(documents[0]) else documents
    except (msgspec.DecodeError, RecursionError):
        pass
    import yaml

    if re.match(r"[\s\[{]{1000}", text):
        raise InputError(f"{path} is nested more than {_DEPTH} deep")
    try:
        # The base loader keeps every value as text: 0x1f and 007 are addresses, not numbers.
        return yaml.load(text, getattr(yaml, "CBaseLoader", yaml.BaseLoader))
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from error
