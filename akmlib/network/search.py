"""One depth-first search finds a graph's components, and the nodes that hold them together."""

from typing import NamedTuple

import numpy as np

from akmlib.arrays import Integers, Mask
from akmlib.runtime.compiled import kernel

# What the search remembers of each node on its path, in the columns of one array.
NODE, NEXT_EDGE, LOWEST = range(3)


class Graph(NamedTuple):
    """Node v's neighbours are `neighbour[start[v] : start[v + 1]]`."""

    start: Integers
    neighbour: Integers


class Search(NamedTuple):
    """Each node's component, named by its lowest node, and whether removing it would split that."""

    component: Integers
    is_cut: Mask


def depth_first_search(graph: Graph, present: Mask) -> Search:
    """Search among the nodes that are `present`. The others get the component −1.

    A search's root is never called a cut: callers number the firms first and ask about workers.
    """
    nodes = len(present)
    found = Search(np.full(nodes, -1, np.int32), np.zeros(nodes, bool))
    # An absent node looks like one that was seen already, too deep to matter.
    depth = np.where(present, np.int32(-1), np.int32(nodes))
    path = np.empty((nodes, 3), np.int32)
    _search(graph.start, graph.neighbour, depth, path, found.component, found.is_cut)
    return found


@kernel
def _search(
    start: Integers,
    neighbour: Integers,
    depth: Integers,
    path: Integers,
    component: Integers,
    is_cut: Mask,
) -> None:
    """Hopcroft and Tarjan's search. In place of recursion, `path` has a row for each ancestor.

    `lowest` is the least depth that the nodes below this one reach by a single further edge. A
    node is a cut if those below one of its children reach no higher than the node itself.
    """
    for root in range(len(depth)):
        if depth[root] >= 0:
            continue
        depth[root] = 0
        component[root] = root
        node = root
        edge = start[root]
        level = 0
        lowest = 0
        while True:
            if edge < start[node + 1]:
                other = neighbour[edge]
                edge += 1
                reached = depth[other]
                if reached < 0:  # a new node: go down to it
                    path[level, NODE] = node
                    path[level, NEXT_EDGE] = edge
                    path[level, LOWEST] = lowest
                    level += 1
                    node = other
                    edge = start[other]
                    depth[node] = level
                    component[node] = root
                    lowest = reached = level
            elif level > 0:  # no edge is left: go back up
                level -= 1
                node = path[level, NODE]
                edge = path[level, NEXT_EDGE]
                if lowest >= level > 0:
                    is_cut[node] = True
                reached = path[level, LOWEST]
            else:
                break
            if reached < lowest:
                lowest = reached
