"""Markets: groups of firms that movers link, whose members share a part of their effects.

Nobody knows how large true markets are, so there are two clusterings of the movers' graph, a fine
one and a coarse one. A clustering also draws borders where real markets have none, and a border
says that two linked firms differ. So the groups are blurred: each firm takes on its neighbours'.
"""

import numpy as np
from pandas.util import hash_array
from scipy import sparse

from akmlib.arrays import Integers
from akmlib.linalg.communities import communities
from akmlib.linalg.system import firm_links
from akmlib.network import Network

# The levels of the clustering that are used. Each level merges the groups of the one before.
LEVELS = {"markets": 0, "regions": 2}
BLURS = 4
# Fainter loadings than this are dropped, which keeps the matrix sparse.
FAINTEST = 0.1
# A layer's Σ needs this many groups of two firms or more.
FEWEST_GROUPS = 8


def market_loadings(network: Network) -> dict[str, sparse.csr_array]:
    """Firms by groups, for each level that has enough of them.

    Each row has length one, and a firm with no mover is a group alone.
    """
    movers = network.movers
    once = np.ones_like(movers.count)
    jobs = Network(movers.worker, movers.firm, once, movers.workers, movers.firms)
    other_jobs = np.diff(movers.worker_start) - 1
    links = firm_links(jobs, 1 / other_jobs)

    order = _nameless_order(links, network.firm_rows)
    levels = communities(links[order][:, order].sorted_indices(), max(LEVELS.values()) + 1)
    walk = links + sparse.eye_array(network.firms) / 2
    walk = sparse.diags_array(1 / walk.sum(axis=1)) @ walk

    found = {}
    for name, level in LEVELS.items():
        loadings = _blurred(levels[level][np.argsort(order)], walk)
        if np.count_nonzero(np.bincount(loadings.indices) > 1) >= FEWEST_GROUPS:
            found[name] = loadings
    return found


def _nameless_order(links: sparse.csr_array, rows: Integers) -> Integers:
    """A clustering depends on the firms' order, so take one from the graph, not from their IDs."""
    is_linked = (links > 0).astype(np.uint64)
    key = hash_array(rows.astype(np.uint64))
    for _ in range(3):
        key = hash_array(hash_array(key) + is_linked @ key)
    return np.argsort(key, kind="stable")  # the default breaks ties differently on each processor


def _blurred(groups: sparse.csr_array, walk: sparse.csr_array) -> sparse.csr_array:
    """`walk` averages over each firm's neighbours."""
    loadings = groups
    for _ in range(BLURS):
        loadings = _unit_rows(loadings + walk @ loadings)
        loadings.data[loadings.data < FAINTEST] = 0
        loadings.eliminate_zeros()
    # Numbered by their first firm, groups lie in memory as their firms do.
    groups_seen, first_seen = np.unique(loadings.indices, return_index=True)
    return _unit_rows(loadings[:, groups_seen[np.argsort(first_seen)]])


def _unit_rows(matrix: sparse.csr_array) -> sparse.csr_array:
    length = np.sqrt(matrix.power(2).sum(axis=1))
    matrix.data /= np.repeat(length, np.diff(matrix.indptr))
    return matrix
