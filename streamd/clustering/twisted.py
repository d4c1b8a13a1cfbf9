"""Clusters of a twisted sample of a snapshot: by distance, by cohesion, or by a path measure."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import dijkstra

from connectors.errors import InputError
from streamd.centrality.options import Options
from streamd.centrality.settings import Measure, TwistedSettings
from streamd.centrality.twisted.centrality import twisted_sample
from streamd.centrality.twisted.paths import PathSample, Twist, base_sample
from streamd.clustering import distance
from streamd.compute.kernels import Array
from streamd.findings.results import Clusters
from streamd.graph.snapshot import Snapshot
from streamd.graph.view import Direction

MAX_PATHS = 6_000_000  # of two legs


def twisted_clusters(snapshot: Snapshot, settings: TwistedSettings, options: Options) -> Clusters:
    """(n,) labels from 0 that maximise the modularity of a twisted sample; -1 for a relay."""
    if len(snapshot) == 0:
        return Clusters(np.zeros(0, np.int64))
    by, listed = settings.cluster_by, ~snapshot.relay
    if by != "distance" and by != "cohesion":
        return _path_clusters(snapshot, settings, None if by == "sample" else by, options)
    if settings.points:
        columns = [_attribute(snapshot, "node", name)[listed] for name in settings.points]
        matrix = distance.squared_distances(np.column_stack(columns))
    elif by == "cohesion":
        distance.check_all_pairs(len(snapshot))
        matrix = dijkstra(_distances(snapshot, settings, "undirected"))[listed][:, listed]
    else:
        edges = _distances(snapshot, settings, options.direction)
        return distance.edge_clusters(edges, snapshot.relay, settings, options.seed)
    found = distance.matrix_clusters(matrix, settings, options.seed)
    place = np.where(listed, np.cumsum(listed) - 1, -1)
    *levels, labels = (np.append(level, -1)[place] for level in (*found.levels, found.labels))
    return replace(found, labels=labels, levels=tuple(levels))


def _path_clusters(
    snapshot: Snapshot, settings: TwistedSettings, measure: Measure | None, options: Options
) -> Clusters:
    direction, seed = options.direction, options.seed
    if measure:
        legs, twist, figures = twisted_sample(snapshot, settings, measure, direction)
    else:
        legs, twist, figures = base_sample(snapshot, settings, (), direction), Twist(), {}
    pairs, drawn = sampled_pairs(legs, twist, len(snapshot), seed)
    del legs  # as large as the pairs, and the search needs room
    found = distance.clusters_of(pairs, snapshot.relay, seed, figures)
    note = (
        f"There are too many two-step paths to list: {drawn:,} first steps go on by random draws."
    )
    return replace(found, truncated=True, notes=(note,)) if drawn else found


def _distances(snapshot: Snapshot, settings: TwistedSettings, direction: Direction) -> csr_array:
    """1 / weight, or an attribute. Undirected, weights add up and the shorter attribute counts."""
    if not settings.distance:
        edges = snapshot.matrix(direction, "amount")
        edges.data = 1 / np.maximum(edges.data, 1e-300)
        return edges
    named = settings.distance
    lengths = snapshot.weight if named == "weight" else _attribute(snapshot, "edge", named)
    if (lengths < 0).any():
        raise InputError(f"twisted.distance: some edges have a negative {named}; a distance cannot")
    known = np.isfinite(lengths) & (snapshot.weight >= 0)
    lengths, source, target = lengths[known], snapshot.sources()[known], snapshot.indices[known]
    if direction == "reversed":
        source, target = target, source
    elif direction == "undirected":
        lengths, source, target = np.tile(lengths, 2), np.r_[source, target], np.r_[target, source]
    n, order = len(snapshot), np.argsort(lengths, kind="stable")
    kept = order[np.unique((source.astype(np.int64) * n + target)[order], return_index=True)[1]]
    indptr = np.searchsorted(source[kept], np.arange(n + 1)).astype(np.int32)
    return csr_array((lengths[kept], target[kept], indptr), shape=(n, n))


def _attribute(snapshot: Snapshot, owner: str, name: str) -> Array:
    columns = snapshot.node_attributes if owner == "node" else snapshot.edge_attributes
    if name not in columns:
        known = ", ".join(map(repr, sorted(columns)[:20])) or "none"
        raise InputError(f"no {owner} has the attribute {name!r}; those in this graph: {known}")
    return columns[name]


def sampled_pairs(
    legs: PathSample, twist: Twist, nodes: int, seed: int, max_paths: int = MAX_PATHS
) -> tuple[csr_array, int]:
    """How often each pair of nodes ends a path (equation 7), up to a common factor.

    Also returns how many legs had their next leg drawn at random, as there were too many to list.
    """
    firsts, seconds, mass, drawn = _two_leg_paths(legs, nodes, seed, max_paths)
    single = np.flatnonzero(legs.alone)
    with np.errstate(divide="ignore"):
        logs = np.log(np.r_[legs.alone[single], mass])
    logs[: len(single)] += twist.of_signs(legs.sign[single])
    logs[len(single) :] += twist.of_signs(legs.sign[firsts], legs.sign[seconds])
    level = np.r_[legs.level[single], np.minimum(legs.level[firsts], legs.level[seconds])]
    logs += twist.topic * legs.affinities[level]
    ends = legs.source[np.r_[single, firsts]], legs.target[np.r_[single, seconds]]
    return csr_array((np.exp(logs - logs.max()), ends), shape=(nodes, nodes)), drawn


def _two_leg_paths(
    legs: PathSample, nodes: int, seed: int, max_paths: int
) -> tuple[Array, Array, Array, int]:
    """First leg, second leg and probability. Past a hub a few draws stand for all second legs."""
    firsts, nexts = np.flatnonzero(legs.first), np.flatnonzero(legs.second)
    nexts = nexts[np.argsort(legs.source[nexts], kind="stable")]
    bounds = np.searchsorted(legs.source[nexts], np.arange(nodes + 2))
    choices = np.diff(bounds)[legs.target[firsts]]
    width = _widest(choices, max_paths)
    counts = np.minimum(choices, width)
    turn = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
    firsts, wide = np.repeat(firsts, counts), np.repeat(choices > width, counts)
    middle = legs.target[firsts]
    place = bounds[middle] + turn
    # One draw from each of `width` equally likely stretches of the middle node's legs.
    reach = np.append(0.0, np.cumsum(legs.second[nexts]))
    low, high = bounds[middle[wide]], bounds[middle[wide] + 1]
    point = reach[low] + (turn[wide] + np.random.default_rng(seed).random(len(low))) / width
    place[wide] = np.clip(np.searchsorted(reach, point, side="right") - 1, low, high - 1)
    seconds = nexts[place]
    mass = legs.first[firsts] * np.where(wide, 1 / width, legs.second[seconds])
    return firsts, seconds, mass, int(np.count_nonzero(choices > width))


def _widest(choices: Array, max_paths: int) -> int:
    """The most second legs that any first leg may have, for `max_paths` in all; at least 1."""
    with_more = np.cumsum(np.bincount(choices)[::-1])[::-1][1:]
    return max(int(np.searchsorted(np.cumsum(with_more), max_paths, side="right")), 1)
