"""Approximate Cholesky factors of a graph Laplacian plus a non-negative diagonal.

Eliminating a node joins all its neighbours to each other. Kyng and Sachdeva (2016), as refined
by Gao, Kyng and Spielman (2023), keep a random tree with the same expectation, so the factor
stays about as sparse as the graph. The approx-chol package does this for one vector at a time;
sweeping a block of vectors through the factor is several times faster, hence these kernels.
"""

import numpy as np
from scipy import sparse

from akmlib.arrays import Floats, Integers
from akmlib.linalg.blocks import add_rows, as_block
from akmlib.network.graph import inverse_of
from akmlib.runtime.compiled import kernel

# Multiples of this fall evenly on [0, 1), and serve as random numbers that need no state.
GOLDEN = (5**0.5 - 1) / 2
NO_ROOM = -1


class ApproximateCholesky:
    """Applies an approximate inverse of diag(`links` 1 + `excess`) − `links`."""

    def __init__(self, links: sparse.csr_array, excess: Floats) -> None:
        nodes = len(excess)
        # Nodes go in order of their number of links, and an edge is listed at its earlier end.
        order = np.argsort(np.diff(links.indptr), kind="stable").astype(np.int32)
        turn = inverse_of(order)
        edges = links.tocoo()
        near = turn[edges.row]
        far = turn[edges.col]
        once = np.flatnonzero((near < far) & (edges.data > 0))

        room = len(once) + nodes
        filled = NO_ROOM
        while filled == NO_ROOM:
            room *= 2
            pairs = np.empty((2, room), np.int32)
            share = np.empty(room)
            pivot = excess[order]
            scratch = *np.full((3, nodes), -1, np.int32), *np.zeros((2, nodes + 1))
            filled = _eliminate(
                near[once], far[once], edges.data[once], pivot, *scratch, pairs, share
            )

        source, target = order.astype(np.uint32)[pairs[:, :filled]]
        share = share[:filled]
        self._forward = target.copy(), share.copy(), source.copy()
        self._backward = source[::-1].copy(), share[::-1].copy(), target[::-1].copy()
        self._scale = 1 / pivot[turn, None]

    def __call__(self, residual: Floats, out: Floats) -> None:
        out[:] = residual
        block = as_block(out)
        add_rows(*self._forward, block, block)
        block *= self._scale
        add_rows(*self._backward, block, block)


@kernel
def _eliminate(
    next_edge: Integers,
    far_end: Integers,
    weight: Floats,
    pivot: Floats,
    first_edge: Integers,
    neighbours: Integers,
    free_edges: Integers,
    tie: Floats,
    remaining: Floats,
    pairs: Integers,
    share: Floats,
) -> int:
    """Eliminate nodes 0, 1, 2…, and count the factor's entries, which fill `pairs` and `share`.

    On entry `next_edge` holds each edge's earlier end, and `pivot` each node's excess. The five
    arrays after those are scratch space.
    """
    # Each edge joins a linked list at its earlier end.
    for edge in range(len(next_edge)):
        node = next_edge[edge]
        next_edge[edge] = first_edge[node]
        first_edge[node] = edge

    filled = 0
    for node in range(len(pivot)):
        # Gather the node's neighbours, and its total `tie` to each.
        degree = 0
        edge = first_edge[node]
        while edge >= 0:
            other = far_end[edge]
            if tie[other] == 0 and weight[edge] > 0:
                neighbours[degree] = other
                free_edges[degree] = edge
                degree += 1
            tie[other] += weight[edge]
            edge = next_edge[edge]
        if filled + degree > len(share):
            return NO_ROOM

        # Shell sort, lightest first. Numba's own sort takes seconds to compile.
        gap = degree
        while gap > 1:
            gap = (gap + 1) // 3
            for place in range(gap, degree):
                other = neighbours[place]
                k = place
                while k >= gap and tie[neighbours[k - gap]] > tie[other]:
                    neighbours[k] = neighbours[k - gap]
                    k -= gap
                neighbours[k] = other
        remaining[degree] = 0
        for k in range(degree - 1, -1, -1):
            remaining[k] = remaining[k + 1] + tie[neighbours[k]]

        excess = pivot[node]
        pivot[node] += remaining[0]
        for k in range(degree):
            other = neighbours[k]
            part = tie[other] / pivot[node]
            pairs[0, filled] = node
            pairs[1, filled] = other
            share[filled] = part
            filled += 1
            tie[other] = 0
            pivot[other] += part * excess
            if k == degree - 1:
                break

            # One edge stands for all that `other` gains. Draw its far end by weight, by bisection.
            target = (filled * GOLDEN - int(filled * GOLDEN)) * remaining[k + 1]
            low = k + 1
            high = degree
            while high - low > 1:
                middle = (low + high) // 2
                if remaining[middle] > target:
                    low = middle
                else:
                    high = middle
            far = neighbours[low]
            if other > far:
                other, far = far, other
            edge = free_edges[k]
            far_end[edge] = far
            weight[edge] = part * remaining[k + 1]
            next_edge[edge] = first_edge[other]
            first_edge[other] = edge
    return filled
