"""Density-based entropy centrality and clique centrality, on the simple undirected graph.

Zalik and Zalik, "Density-Based Entropy Centrality for Community Detection in Complex Networks".
"""

from __future__ import annotations

import numpy as np
from scipy.sparse import csr_array
from scipy.special import entr

from connectors.errors import InputError
from streamd.centrality.cliques import clique_sums
from streamd.centrality.options import Options
from streamd.centrality.settings import DensitySettings
from streamd.compute.kernels import Array
from streamd.findings.results import Scores
from streamd.graph.snapshot import Snapshot


def link_strengths(
    snapshot: Snapshot, settings: DensitySettings, *, exact: bool = False
) -> tuple[csr_array, tuple[str, ...]]:
    """An (n, n) symmetric matrix of clique-weighted links (equation 8), and a note if the budget
    ran out. `exact` refuses to truncate.
    """
    strength, cut_short = clique_sums(snapshot.matrix("undirected"), settings.budget)
    if not cut_short:
        return strength, ()
    if exact:
        raise InputError(
            "this graph has too many maximal cliques to list within density.budget; "
            "raise it, or leave out --exact to count those that it allows"
        )
    note = (
        f"density.budget ran out: only some of the maximal cliques around {cut_short:,} nodes "
        "were counted, so link strengths there are too low."
    )
    return strength, (note,)


def strength_entropy(strength: csr_array) -> Array:
    """Equation 9, in base 10. Rounded, so that nodes with the same links in any order tie."""
    nodes = np.repeat(np.arange(strength.shape[0]), np.diff(strength.indptr))
    terms = entr(strength.data / strength.sum(axis=1)[nodes])
    return (np.bincount(nodes, terms, strength.shape[0]) / np.log(10)).round(12)


def density_centrality(snapshot: Snapshot, settings: DensitySettings, options: Options) -> Scores:
    """(n,) the base-10 entropy of each node's link strengths; NaN for a relay."""
    strength, notes = link_strengths(snapshot, settings, exact=options.exact)
    return Scores(np.where(snapshot.relay, np.nan, strength_entropy(strength)), bool(notes), notes)


def clique_centrality(snapshot: Snapshot, settings: DensitySettings, options: Options) -> Scores:
    """(n,) the sum of each node's link strengths (equation 11); NaN for a relay."""
    strength, notes = link_strengths(snapshot, settings, exact=options.exact)
    return Scores(np.where(snapshot.relay, np.nan, strength.sum(axis=1)), bool(notes), notes)
