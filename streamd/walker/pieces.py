"""The connected pieces of a small set of nodes, without the trees that hang from them."""

from streamd.compiled import Array, lean_kernel

LOOSE = -1


@lean_kernel
def label_pieces(links: Array, size: int, min_degree: int, labels: Array) -> None:
    """Give the nodes of each piece one label, which is below `size`; the rest get LOOSE.

    `links[:size, :size]` is symmetric, and positive between neighbours. Nodes with fewer than
    `min_degree` neighbours are peeled off first.
    """
    for node in range(size):
        labels[node] = node
    changed = True
    while changed:
        changed = False
        for node in range(size):
            if labels[node] == LOOSE:
                continue
            degree, least = 0, labels[node]
            for other in range(size):
                if links[node, other] > 0 and labels[other] != LOOSE:
                    degree += 1
                    least = min(least, labels[other])
            label = least if degree >= min_degree else LOOSE
            changed |= label != labels[node]
            labels[node] = label
