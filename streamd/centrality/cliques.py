"""For each edge, the summed sizes of the maximal cliques of three or more nodes that hold it.

Bron-Kerbosch with pivots, in degeneracy order (Eppstein and Strash, "Listing all maximal cliques
in large sparse real-world graphs"). Each clique is found from its earliest node, among that node's
later neighbours, who are few even beside a hub; sets of them are bit masks.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, triu

from streamd.compute.kernels import Array, lean_kernel, step
from streamd.compute.sparse import Rows

_ONE = np.uint64(1)


class _Search(NamedTuple):
    """The neighbourhood of one node. Its `d` later neighbours are numbered first, from 0."""

    local: Array  # (n,) each later neighbour's number, else -1
    adjacent: Array  # `words` for each neighbour: which later neighbours it touches
    earlier: Array  # the earlier neighbours; the first `outside[depth]` touch the whole clique
    outside: Array  # (d + 1,)
    clique: Array  # (d + 1,)
    candidates: Array  # (d + 1, words) who may still join, at each depth
    tried: Array  # (d + 1, words) who could join, but has been searched already
    branches: Array  # (d + 1, words) the candidates that the pivot does not cover
    below: Array  # (d + 2,) summed sizes of the cliques found under each depth
    sums: Array  # (d, d) the answer for pairs; on the diagonal, for edges to the node itself


def clique_sums(links: csr_array, budget: int) -> tuple[csr_array, int]:
    """1 + that sum on each edge of a symmetric matrix, and how many searches were cut short."""
    order = _degeneracy_order(Rows.of(links))
    ordered = links[order][:, order]
    later = csr_array(triu(ordered, format="csr"))
    earlier = later.T.tocsr()
    most = int(np.diff(later.indptr).max(initial=0))
    words = (np.diff(later.indptr) + 63) // 64
    bitsets = np.zeros((3, most + 1, (most + 63) // 64), np.uint64)
    search = _Search(
        np.full(len(order), -1, np.int64),
        np.zeros(int((np.diff(ordered.indptr) * words).max(initial=0)), np.uint64),
        np.zeros(int(np.diff(earlier.indptr).max(initial=0)), np.int64),
        np.zeros(most + 1, np.int64),
        np.zeros(most + 1, np.int64),
        bitsets[0],
        bitsets[1],
        bitsets[2],
        np.zeros(most + 2),
        np.zeros((most, most)),
    )
    later.data = np.ones(later.nnz)
    cut_short = _search_all(Rows.of(later), Rows.of(earlier), search, budget)
    place = np.argsort(order)
    strength = (later + later.T).tocsr()[place][:, place]
    strength.sort_indices()
    return strength, cut_short


def _degeneracy_order(links: Rows) -> Array:
    degree = np.diff(links.indptr)
    order = np.argsort(degree, kind="stable")
    starts = np.searchsorted(degree[order], np.arange(degree.max(initial=0) + 1))
    _peel(links, degree, order, np.argsort(order), starts)
    return order


@lean_kernel
def _peel(rows: Rows, degree: Array, order: Array, place: Array, starts: Array) -> None:
    """Keep `order` sorted by degree while removing its nodes one by one."""
    for at in range(len(order)):
        node = order[at]
        for edge in range(rows.indptr[node], rows.indptr[node + 1]):
            other = rows.indices[edge]
            if degree[other] > degree[node]:
                front = starts[degree[other]]
                displaced = order[front]
                order[place[other]], place[displaced] = displaced, place[other]
                order[front], place[other] = other, front
                starts[degree[other]] += 1
                degree[other] -= 1


@step
def _bit_count(word: np.uint64) -> int:
    count = 0
    while word:  # the compiler knows this loop, and emits one instruction
        word &= word - _ONE
        count += 1
    return count


@step
def _bit(member: int) -> np.uint64:
    return _ONE << np.uint64(member & 63)


@step
def _gather(later: Rows, earlier: Rows, search: _Search, node: int, words: int) -> None:
    """Number the node's neighbours and fill `adjacent`, `earlier` and the root's sets."""
    first, size = later.indptr[node], later.indptr[node + 1] - later.indptr[node]
    for at in range(size * words):
        search.adjacent[at] = 0
    for word in range(words):
        search.candidates[0, word] = search.tried[0, word] = 0
    for member in range(size):
        search.local[later.indices[first + member]] = member
        search.candidates[0, member >> 6] |= _bit(member)
    for member in range(size):
        neighbour = later.indices[first + member]
        for edge in range(later.indptr[neighbour], later.indptr[neighbour + 1]):
            other = search.local[later.indices[edge]]
            if other >= 0:
                search.adjacent[member * words + (other >> 6)] |= _bit(other)
                search.adjacent[other * words + (member >> 6)] |= _bit(member)
    count = 0
    for at in range(earlier.indptr[node], earlier.indptr[node + 1]):
        neighbour, row, touches = earlier.indices[at], (size + count) * words, False
        for word in range(words):
            search.adjacent[row + word] = 0
        for edge in range(later.indptr[neighbour], later.indptr[neighbour + 1]):
            other = search.local[later.indices[edge]]
            if other >= 0:
                search.adjacent[row + (other >> 6)] |= _bit(other)
                touches = True
        search.earlier[count] = size + count
        count += touches
    search.outside[0] = count


@step
def _covered(search: _Search, depth: int, member: int, words: int) -> int:
    count = 0
    for word in range(words):
        count += _bit_count(search.candidates[depth, word] & search.adjacent[member * words + word])
    return count


@step
def _open(search: _Search, depth: int, words: int) -> int:
    """Count the clique if it is maximal, else choose its branches. Returns the steps taken."""
    pivot, most, looked = -1, -1, search.outside[depth]
    for at in range(search.outside[depth]):
        covered = _covered(search, depth, search.earlier[at], words)
        if covered > most:
            pivot, most = search.earlier[at], covered
    for word in range(words):
        rest = search.candidates[depth, word] | search.tried[depth, word]
        while rest:
            member = 64 * word + _bit_count(~rest & (rest - _ONE))
            rest &= rest - _ONE
            covered = _covered(search, depth, member, words)
            looked += 1
            if covered > most:
                pivot, most = member, covered
    search.below[depth] = depth + 1 if pivot < 0 and depth >= 2 else 0
    for word in range(words):
        covers = search.adjacent[max(pivot, 0) * words + word]
        search.branches[depth, word] = search.candidates[depth, word] & ~covers
    return (looked + 1) * words + depth


@step
def _next_branch(search: _Search, depth: int, words: int) -> int:
    for word in range(words):
        rest = search.branches[depth, word]
        if rest:
            search.branches[depth, word] = rest & (rest - _ONE)
            return 64 * word + _bit_count(~rest & (rest - _ONE))
    return -1


@step
def _extend(search: _Search, depth: int, member: int, words: int) -> None:
    search.clique[depth] = member
    for word in range(words):
        touches = search.adjacent[member * words + word]
        search.candidates[depth + 1, word] = search.candidates[depth, word] & touches
        search.tried[depth + 1, word] = search.tried[depth, word] & touches
    search.candidates[depth, member >> 6] &= ~_bit(member)
    search.tried[depth, member >> 6] |= _bit(member)
    kept = 0
    for at in range(search.outside[depth]):
        other = search.earlier[at]
        if search.adjacent[other * words + (member >> 6)] & _bit(member):
            search.earlier[at], search.earlier[kept] = search.earlier[kept], other
            kept += 1
    search.outside[depth + 1] = kept


@step
def _search_node(search: _Search, words: int, allowance: int) -> int:
    depth, steps, fresh = 0, 0, True
    while True:
        if fresh:
            steps += _open(search, depth, words)
        member = _next_branch(search, depth, words) if steps <= allowance else -1
        fresh = member >= 0
        if fresh:
            _extend(search, depth, member, words)
            steps += search.outside[depth]
            depth += 1
        elif depth == 0:
            return steps
        else:
            # Credit a whole subtree at once to the edges that its last member brought.
            depth -= 1
            found = search.below[depth + 1]
            search.below[depth] += found
            for at in range(depth + 1):
                search.sums[search.clique[depth], search.clique[at]] += found


@step
def _credit(later: Rows, search: _Search, node: int) -> None:
    """Move `sums` onto the edges, and clear what `_gather` set."""
    first, sums = later.indptr[node], search.sums
    for member in range(later.indptr[node + 1] - first):
        neighbour = later.indices[first + member]
        later.data[first + member] += sums[member, member]
        if sums[member, member] > 0:
            for edge in range(later.indptr[neighbour], later.indptr[neighbour + 1]):
                other = search.local[later.indices[edge]]
                if other >= 0:
                    later.data[edge] += sums[member, other] + sums[other, member]
                    sums[member, other] = sums[other, member] = 0.0
        sums[member, member] = 0.0
    for edge in range(first, later.indptr[node + 1]):
        search.local[later.indices[edge]] = -1


@lean_kernel
def _search_all(later: Rows, earlier: Rows, search: _Search, budget: int) -> int:
    """The densest nodes come last, and each may take half of what is left of the budget."""
    nodes = len(later.indptr) - 1
    left, cut_short = budget, 0
    for node in range(nodes):
        size = later.indptr[node + 1] - later.indptr[node]
        if size >= 2:
            words, allowance = (size + 63) // 64, max(left // 2, budget // (4 * nodes))
            _gather(later, earlier, search, node, words)
            steps = _search_node(search, words, allowance)
            _credit(later, search, node)
            left -= steps
            cut_short += steps > allowance
    return cut_short
