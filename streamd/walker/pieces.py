"""The pieces of a small set of nodes that hold together."""

from streamd.compute.kernels import Array, lean_kernel, root_of, step

# Rows of the scratch array.
LABEL, _PARENT, _DEPTH, _QUEUE = range(4)
ROWS = 4


@step
def _span(links: Array, size: int, forest: Array) -> None:
    """A breadth-first spanning forest."""
    for node in range(size):
        forest[LABEL, node], forest[_DEPTH, node] = node, -1
    done = queued = 0
    for root in range(size):
        if forest[_DEPTH, root] < 0:
            forest[_PARENT, root], forest[_DEPTH, root], forest[_QUEUE, queued] = root, 0, root
            queued += 1
        while done < queued:
            node = forest[_QUEUE, done]
            done += 1
            for other in range(size):
                if links[node, other] > 0 and forest[_DEPTH, other] < 0:
                    forest[_PARENT, other], forest[_QUEUE, queued] = node, other
                    forest[_DEPTH, other] = forest[_DEPTH, node] + 1
                    queued += 1


@lean_kernel
def label_pieces(links: Array, size: int, cut_bridges: bool, forest: Array) -> None:
    """Give the nodes of each connected piece one label below `size`, in `forest[LABEL]`.

    `links[:size, :size]` is symmetric, and positive between neighbours. With `cut_bridges`, a link
    that lies on no cycle joins nothing: a tree falls apart, and so do groups that one pair ties.
    """
    _span(links, size, forest)
    labels, parent, depth = forest[LABEL], forest[_PARENT], forest[_DEPTH]
    for node in range(size):
        for other in range(node):
            in_forest = parent[node] == other or parent[other] == node
            if links[node, other] == 0 or (cut_bridges and in_forest):
                continue
            a, b = root_of(labels, node), root_of(labels, other)
            while a != b:  # join all of the forest's path between them
                a, b = (a, b) if depth[a] >= depth[b] else (b, a)
                labels[a] = parent[a]
                a = root_of(labels, a)
    for node in range(size):
        labels[node] = root_of(labels, node)
