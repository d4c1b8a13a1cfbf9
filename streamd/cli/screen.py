"""`streamd screen`."""

from __future__ import annotations

import sys
from typing import Annotated

from typer import Option

from connectors.errors import InputError
from streamd.cli.options import CONFIG, INPUT, LISTS, FilesOrReplay, Links, Shared, taking
from streamd.cli.reading import link_bridges, note, read_past


@taking(*LISTS, *INPUT, *CONFIG)
def screen(
    shared: Shared,
    files: FilesOrReplay,
    address: Annotated[str, Option(metavar="A", help="Screen all that it received and paid.")] = "",
    transaction: Annotated[str, Option(metavar="ID", help="Screen this payment alone.")] = "",
    addresses: Annotated[
        str, Option(metavar="FILE", help="Screen each address of a list, as a line of JSON.")
    ] = "",
    link: Links = None,
) -> None:
    """Say whether an address or a payment is exposed, clear or incomplete, as JSON.

    The dates choose among the address's own transfers. The search from them has no date.
    """
    if bool(addresses) == bool(address or transaction):
        raise InputError("give --address or --transaction, or else --addresses FILE")
    dated = shared.config()

    from collections import Counter

    import msgspec

    from connectors.watchlists import ListLoader
    from streamd.archive.screening import Screenings

    tags = ListLoader(note).load([addresses]) if addresses else ()
    undated = msgspec.structs.replace(dated.input, since="", until="")
    past, watchlist = read_past(files, msgspec.structs.replace(dated, input=undated))
    link_bridges(past, link)
    screenings, verdicts = Screenings(past, watchlist), Counter[str]()
    for name in dict.fromkeys(tag.address for tag in tags) if addresses else [address]:
        found = screenings.of(name, transaction, dated.input.span)
        sys.stdout.write(f"{msgspec.json.encode(found).decode()}\n")
        verdicts[found.verdict] += 1
        if not addresses:
            note(" ".join([f"{found.verdict.title()}.", *(found.reasons or [found.summary])]))
    if addresses:
        note(", ".join(f"{verdicts[it]:,} {it}" for it in ("exposed", "incomplete", "clear")))
