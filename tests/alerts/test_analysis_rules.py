"""The rules that compare one recompute with those before."""

import numpy as np
from pytest import approx

from connectors.arrays import strings
from streamd.config_loader import load_config
from streamd.engine import Engine
from streamd.findings.results import Scores
from streamd.graph.name_text import NameList
from streamd.recompute.analysis import Analysis, Merge, Partition
from tests.alerts.scenes import Scene, batch_of, brief


def analysis(scores, centralization=0.3, merges=()):
    values = np.array(list(scores.values()), np.float64)
    markov = Scores(values, figures={"centralization": centralization})
    clusters = Partition(np.ones(len(values), np.int64), merges, False, (), {})
    return Analysis(0.0, NameList.of(strings(scores)), {"markov": markov}, {"absorption": clusters})


def fired(scene, analyses):
    """What each recompute raises. The monitor is restarted after each."""
    news = []
    for time, each in enumerate(analyses):
        news.append(scene.monitor.on_analysis(each, 600 * time))
        scene.restart(each)
    return news


def test_a_surge_is_judged_against_the_nodes_own_past():
    steady, restless = [1, 1, 1, 1, 1, 3.5, 3.6], [2, 3.9, 1, 3.5, 0.5, 4.5, 1]
    scores = ({"steady": a, "restless": b, "hub": 9} for a, b in zip(steady, restless, strict=True))
    news = fired(Scene(), map(analysis, scores))
    assert [brief(alerts) for alerts in news if alerts] == [
        [("centrality_surge", "info", "steady")]
    ]
    assert news[5][0].figures == {"centrality": 3.5, "usual": 1}


def test_a_first_payment_is_no_surge():
    assert fired(Scene(), [analysis({"a": 0}), analysis({"a": 6, "new": 6})]) == [[], []]


def test_a_node_that_rises_from_far_down_or_is_watched_is_noticed():
    scene = Scene({"rules.centrality_surge.top": 1, "watch.addresses": ["w"]})
    crowd = {f"n{n}": 4 for n in range(30)}
    before, after = {"low": 1, "w": 0.5, "minor": 0.5}, {"low": 8, "w": 3, "minor": 3}
    _, alerts = fired(scene, [analysis(crowd | before), analysis(crowd | after)])
    assert [alert.node for alert in alerts] == ["low", "w"]


def test_a_shift_in_centralization_is_one_alert():
    nodes = {f"n{n}": 1 for n in range(100)}
    news = fired(Scene(), [analysis(nodes, value) for value in (0.3, 0.34, 0.6, 0.6)])
    assert [len(alerts) for alerts in news] == [0, 0, 1, 0]
    assert news[2][0].figures == approx({"centralization": 0.6, "usual": 0.31})
    assert fired(Scene(), [analysis({"a": 1}, value) for value in (0.1, 0.9)]) == [[], []]


def test_only_a_merge_of_two_large_clusters_alerts():
    merges = Merge(1, 900, (1, 2), (800, 99)), Merge(3, 420, (3, 4, 5), (300, 100, 20))
    ((alert,),) = fired(Scene(), [analysis({"a": 1}, merges=merges)])
    assert (alert.name, alert.figures) == ("cluster_merge", {"cluster": 3, "size": 420, "parts": 2})


def test_the_engine_reports_an_address_that_starts_to_scatter_even_across_a_restart():
    config = load_config(None, {"rules.centrality_surge.top": 1})
    crowd = [(f"n{n}", f"n{n}-{m}", 1, 0) for n in range(20) for m in range(3)]
    engine = Engine(config)
    engine.ingest(batch_of([("a", "b", 1, 0), *crowd]))
    engine.finish()
    engine = Engine.restore(engine.freeze()(), config)
    engine.ingest(batch_of([("a", f"mule{n}", 1, 3600) for n in range(40)]))
    alert = engine.finish().alerts[-1]
    assert (alert.name, alert.node, len(alert.evidence)) == ("centrality_surge", "a", 41)
