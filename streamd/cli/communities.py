"""`streamd communities`."""

import sys
from typing import Annotated

from typer import Option

from connectors.errors import InputError
from streamd.cli.options import ANALYSIS, CONFIG, INPUT, FilesOrReplay, Shared, taking
from streamd.cli.reading import note, read_tagged


@taking(*ANALYSIS, "scheduler", *INPUT, *CONFIG)
def communities(
    shared: Shared,
    files: FilesOrReplay,
    min_size: Annotated[int | None, Option(help="The fewest members; 3 by default.")] = None,
    max_size: Annotated[int | None, Option(help="The most members; 30 by default.")] = None,
    around: Annotated[
        str | None, Option(metavar="NODE", help="Only the circles around this node.")
    ] = None,
    cycles: Annotated[bool, Option("--cycles", help="Also search for round trips.")] = False,
    bridges: Annotated[
        int | None, Option(min=1, metavar="N", help="List the N tours of highest entropy instead.")
    ] = None,
) -> None:
    """List small groups that keep to themselves, as JSON lines, best first."""
    if bridges and (around is not None or cycles):
        raise InputError("--bridges lists tours, not groups; leave out --around and --cycles")
    chosen = shared.config({"walker.min_size": min_size, "walker.max_size": max_size})

    import msgspec

    from streamd.communities import search
    from streamd.compute.dask_pool import open_pool
    from streamd.walker.explore import bridges as find_bridges

    graph, _ = read_tagged(files, chosen)
    found: list[msgspec.Struct] = []
    if bridges:
        found += find_bridges(graph, chosen.walker, bridges, chosen.seed)
    elif around is not None:
        found += search.circles_around(graph, around, chosen.detection, cycles=cycles)
    else:
        with open_pool(chosen.recompute.scheduler, chosen.threads, note) as pool:
            found += search.find_communities(graph, chosen.detection, cycles=cycles, pool=pool)
    if not found:
        note("No group was found; a lower walker.min_cohesion admits looser ones.")
    for record in found:
        sys.stdout.buffer.write(msgspec.json.encode(record) + b"\n")
    sys.stdout.flush()
