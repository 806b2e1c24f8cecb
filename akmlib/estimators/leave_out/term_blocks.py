"""The diagonal blocks B_gg of a term, which its standard error needs and its estimate does not.

A covariance is A = E[a bᵀ], for the weights a and b that random signs give its two parts. Their
adjoints then have the mean product B, at a solve or two for each probe.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from akmlib.arrays import Floats, column_blocks, probe_columns
from akmlib.estimators.leave_out.forms import Covariance
from akmlib.estimators.leave_out.left_out import LeftOut

# Small samples get more probes, as their errors average out over fewer units.
BUDGET = 400_000
FEWEST_PROBES = 16
MOST_PROBES = 256
LOOSE = 3e-3


class Blocks(NamedTuple):
    """B_gg: the effects' B_ii for each match, and what the controls add, if they matter."""

    diagonal: Floats
    added: sparse.csr_array | None


class Probed(NamedTuple):
    """A term's `blocks` and, if they come from random probes, one draw of their `error`."""

    blocks: Blocks
    error: Blocks | None = None


def blocks_of_term(left_out: LeftOut, term: Covariance, generator: np.random.Generator) -> Probed:
    """The probes come in two halves: their sum is the estimate, and their difference its error."""
    regression = left_out.regression
    network = left_out.network
    layout = left_out.blocks if left_out.needs_control_blocks else None
    known = None if term.diagonal is None else term.diagonal.at(regression.influences.mean, network)
    if known is not None and layout is None:
        return Probed(Blocks(known, None))

    two_way = regression.two_way
    size = network.matches if layout is None else network.observations
    most = 2 * int(np.clip(BUDGET // size, FEWEST_PROBES, MOST_PROBES) // 2)
    is_exact = len(term.share) <= most
    probes = probe_columns(generator, len(term.share), most)

    def adjoint(part: sparse.csr_array, columns: Floats) -> Floats:
        return two_way.design @ two_way.solve(term.root(part, columns), LOOSE)

    def summed(half: Floats) -> tuple[Floats, Floats]:
        diagonal = added = np.zeros(1)
        for block in column_blocks(size, half.shape[1]):
            left = adjoint(term.left, half[:, block])
            right = left if term.left is term.right else adjoint(term.right, half[:, block])
            diagonal = diagonal + np.einsum("mk,mk->m", left, right)
            if layout is not None:
                added = added + _added_by_controls(left_out, left, right)
        return diagonal, added

    def blocks(diagonal: Floats, added: Floats) -> Blocks:
        return Blocks(diagonal, None if layout is None else layout.matrix(added))

    (diagonal, added), (other_diagonal, other_added) = map(summed, np.array_split(probes, 2, 1))
    mean = blocks(diagonal + other_diagonal if known is None else known, added + other_added)
    if is_exact:
        return Probed(mean)
    difference = diagonal - other_diagonal if known is None else np.zeros(network.matches)
    return Probed(mean, blocks(difference, added - other_added))


def _added_by_controls(left_out: LeftOut, left: Floats, right: Floats) -> Floats:
    """What carrying two collapsed adjoints through γ̂ adds to the blocks of their product."""
    regression = left_out.regression
    layout = left_out.blocks
    assert layout is not None
    before = [regression.two_way.collapse.expand(left)]
    if right is not left:
        before.append(regression.two_way.collapse.expand(right))
    after = [regression.carry(values, LOOSE) for values in before]
    return layout.outer(after[0], after[-1]) - layout.outer(before[0], before[-1])
