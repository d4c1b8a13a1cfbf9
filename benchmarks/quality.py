"""What streamd finds, beside Leiden, Infomap, label propagation and strongly connected components.

python -m benchmarks.quality [planted] [quiet] [otc] [amazon] [--set KEY=VALUE]
"""

from __future__ import annotations

import argparse
import random
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence

import igraph
import numpy as np

from benchmarks import laundering, planting
from benchmarks.harness import DATA, Row
from benchmarks.planting import JACCARD, Sets, read
from connectors.events import RELAY_PREFIX, EventBatch
from connectors.watchlists import load_labels
from streamd.cli.options import configure
from streamd.communities.search import find_communities
from streamd.config import Config
from streamd.graph.window import Graph

Groups = list[frozenset[str]]

NOT_PAYMENTS = ["walker.min_cohesion=0.8"]  # the documented setting for other graphs
_COMPONENTS = "strong components"
PEERS: dict[str, Callable[[igraph.Graph], igraph.VertexClustering]] = {
    "Leiden": lambda graph: graph.community_leiden("modularity", "weight", n_iterations=2),
    "Infomap": lambda graph: graph.community_infomap("weight", trials=1),
    "label propagation": lambda graph: graph.community_label_propagation("weight"),
}


def peer_groups(events: EventBatch, seed: int, sizes: range) -> dict[str, Groups]:
    """Each peer's parts of the whole undirected graph, weighted as the walker's: by event count."""
    edges = zip(events.source.to_pylist(), events.target.to_pylist(), events.weight, strict=True)
    pairs = Counter((min(a, b), max(a, b)) for a, b, weight in edges if a != b and weight >= 0)
    graph = igraph.Graph.TupleList(((*pair, count) for pair, count in pairs.items()), weights=True)
    names, found = graph.vs["name"], {}
    for peer, method in PEERS.items():
        igraph.set_random_number_generator(random.Random(seed))
        parts = ([names[node] for node in part] for part in method(graph))
        groups = (frozenset(n for n in part if not n.startswith(RELAY_PREFIX)) for part in parts)
        found[peer] = [group for group in groups if len(group) in sizes]
    parts = laundering.strong_components(events)
    return found | {_COMPONENTS: [frozenset(part) for part in parts if len(part) in sizes]}


def our_groups(events: EventBatch, config: Config) -> Groups:
    """What `streamd communities` prints."""
    graph = Graph()
    graph.apply(events)
    return [frozenset(community.members) for community in find_communities(graph, config.detection)]


def compared(work: str, ours: float, peers: Mapping[str, float], form: str, more: str = "") -> Row:
    figures = ", ".join(f"{peer} {value:{form}}" for peer, value in peers.items())
    best = max(peers.values())
    return Row(work, f"{ours:{form}}{more}", figures, f"{ours / best:.2f}" if best else "")


def planted(settings: list[str], seeds: range, scale: float) -> Iterator[Row]:
    """streamd sees the stream as it comes; the peers see the whole graph afterwards."""
    for name, make in planting.BACKGROUNDS.items():
        ours, theirs = [], {peer: [] for peer in (*PEERS, _COMPONENTS)}
        for seed in seeds:
            # Infomap needs minutes for the synthetic stream at its full length.
            trial = make(seed, scale * (0.25 if name == "synthetic" else 1))
            outcomes = planting.run(trial, configure(None, settings, {})).outcomes
            ours += outcomes
            for peer, groups in peer_groups(trial.events, seed, range(3, 31)).items():
                sets = Sets(groups)
                theirs[peer] += [sets.closest(each.group.members)[0] for each in outcomes]
        for kind, title in planting.KIND_NAMES.items():
            chosen = np.array([outcome.group.kind == kind for outcome in ours])
            recall = np.mean(np.array([outcome.found for outcome in ours])[chosen])
            peers = {p: np.mean(np.array(j)[chosen] >= JACCARD) for p, j in theirs.items()}
            yield compared(f"recall of {chosen.sum()} {title} in {name}", recall, peers, ".1%")


def quiet(settings: list[str], seeds: range, scale: float) -> Iterator[Row]:
    events, runs = read(planting.MAINNET), []
    for seed in seeds:
        runs.append(planting.run(planting.Trial(events, []), _config(settings, seed)))
    communities = np.mean([run.communities for run in runs])
    pages = max(run.other_pages for run in runs)
    peers = peer_groups(events, seeds[0], range(3, 31))
    yield Row(
        "groups of 3 to 30 in the mainnet file alone",
        f"{communities:,.0f}, and at most {pages} pages",
        ", ".join(f"{peer} {len(groups):,}" for peer, groups in peers.items()),
        "",
    )


def otc(settings: list[str], seeds: range, scale: float) -> Iterator[Row]:
    events, labels = (
        read(DATA / "trust/soc-sign-bitcoinotc.csv"),
        load_labels(DATA / "trust/otc_gt.csv"),
    )

    def flagged(runs: Sequence[Groups]) -> str:
        verdicts = [Counter(map(labels.get, frozenset().union(*groups))) for groups in runs]
        counts = [(each.total(), each[True], each[False]) for each in verdicts]
        return " / ".join(f"{count:,.0f}" for count in np.mean(counts, axis=0))

    peers = [peer_groups(events, seed, range(3, 31)) for seed in seeds]
    yield Row(
        "Bitcoin OTC: nodes flagged / labelled fraudulent / labelled benign",
        flagged([our_groups(events, _config(settings, seed)) for seed in seeds]),
        ", ".join(
            f"{peer} {flagged([run[peer] for run in peers])}" for peer in (*PEERS, _COMPONENTS)
        ),
        "",
    )


def amazon(settings: list[str], seeds: range, scale: float) -> Iterator[Row]:
    events = read(DATA / "benchmarks/amazon-1.90.ungraph.txt")
    lines = (DATA / "benchmarks/amazon-1.90.cmty.txt").read_text().splitlines()
    truth = [frozenset(line.split()) for line in lines]
    runs = [peer_groups(events, seed, range(3, 31)) for seed in seeds]
    peers = {
        peer: np.mean([best_match_f1(run[peer], truth) for run in runs])
        for peer in (*PEERS, _COMPONENTS)
    }
    sizes = ["walker.min_size=3", "walker.max_size=30"]
    for title, extra in (("defaults", []), (", ".join(NOT_PAYMENTS), NOT_PAYMENTS)):
        configs = (_config([*sizes, *extra, *settings], seed) for seed in seeds)
        ours = np.mean([best_match_f1(our_groups(events, config), truth) for config in configs])
        yield compared(f"Amazon, best-match F1, {title}", ours, peers, ".3f")


def best_match_f1(found: Groups, truth: Groups) -> float:
    """The mean F1 of each set with its best match, averaged over both directions."""

    def one_way(sets: Groups, others: Sets) -> float:
        jaccard = np.array([others.closest(members)[0] for members in sets] or [0.0])
        return float(np.mean(2 * jaccard / (1 + jaccard)))

    return (one_way(found, Sets(truth)) + one_way(truth, Sets(found))) / 2


def _config(settings: list[str], seed: int) -> Config:
    return configure(None, settings, {"seed": seed})


PARTS = {"planted": planted, "quiet": quiet, "otc": otc, "amazon": amazon}


def main() -> None:
    parser = argparse.ArgumentParser()
    parser.add_argument("parts", nargs="*", metavar="|".join(PARTS))
    parser.add_argument("--scale", type=float, default=1.0, help="shrinks the data, for a trial")
    parser.add_argument("--seeds", type=int)
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    given = parser.parse_args()
    for name in given.parts or PARTS:
        seeds = given.seeds or (1 if name == "planted" else 3)  # Infomap is slow
        for row in PARTS[name](given.set, range(seeds), given.scale):
            print(row, flush=True)


if __name__ == "__main__":
    main()
