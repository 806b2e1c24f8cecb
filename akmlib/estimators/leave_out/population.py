"""What a sum of effects varies by because other firms and workers could have been drawn.

KSS's standard errors hold the true effects fixed. To speak of firms in general, a slope needs a
second variance. With a_j its weight on firm j, and r_j the part of that firm's effect which the
covariates leave, it is the clustered one

    Σ_j a_j² r_j² / d_j

The fit pulls a large firm's r_j towards zero. d_j is the share of its variance that is left if all
effects vary alike. The estimated r_j also hold noise, which KSS's variance has already counted. So
the same sum is taken for pure noise, and subtracted.
"""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse

from akmlib.arrays import Floats, Integers, column_blocks
from akmlib.estimators.leave_out.estimate import MatchOut
from akmlib.estimators.leave_out.variance import LOOSE
from akmlib.estimators.workspace import Workspace
from akmlib.linalg.cells import indicator
from akmlib.runtime.parallel import run_all

# Rows times draws of noise. A large sample's sum is over many firms, and needs few.
BUDGET = 3_000_000
FEWEST_DRAWS = 2
MOST_DRAWS = 48
NOTHING_LEFT = 1e-9
CHANCE = 3  # standard errors


def sums_by(member: Integers) -> sparse.csc_array:
    """The matrix that adds matches up by their cluster."""
    return indicator(member[:, None], int(member.max()) + 1).T


def two_way(worker: Integers, firm: Integers) -> list[sparse.csc_array]:
    """Add the first two, and subtract the last, which both count (Cameron, Gelbach and Miller)."""
    return [sums_by(firm), sums_by(worker), sums_by(np.arange(len(worker), dtype=np.int32))]


class ClusteredMean(NamedTuple):
    """A mean over matches, each with its `share`. A cluster's score is its a_j r_j / √d_j."""

    sums: sparse.csc_array
    share: Floats
    firm_share: Floats
    by_firm: sparse.csr_array  # each cluster's share at each firm
    factor: Floats

    @classmethod
    def of(cls, sums: sparse.csc_array, share: Floats, firm: Integers) -> "ClusteredMean":
        matches = np.flatnonzero(share)
        places = sums.indices[matches], firm[matches]
        by_firm = sparse.csr_array((share[matches], places), (sums.shape[0], firm.max() + 1))
        own = sums @ share
        factor = np.sqrt(_inverse(1 - 2 * own + own @ own))
        return cls(sums, share, np.bincount(firm, share), by_firm, factor)

    def scores(self, values: Floats) -> Floats:
        """From a value for each match."""
        return self.factor * (self.sums @ (self.share * (values - self.share @ values)))

    def scores_by_firm(self, values: Floats) -> Floats:
        """From columns with a value for each firm."""
        return self.factor[:, None] * (self.by_firm @ (values - self.firm_share @ values))


def is_bunched(weights: Floats, firm: Integers) -> bool:
    """Whether a sum's weights on matches go together within firms, beyond chance.

    If not, nothing that co-workers share can enter the sum, and clusters of workers are enough.
    """
    squares = np.bincount(firm, weights**2)
    is_in = squares > 1e-12 * squares.max()
    ratios = np.bincount(firm, weights)[is_in] ** 2 / squares[is_in]  # each has the mean 1
    return bool(np.sum(ratios - 1) > CHANCE * np.sqrt(2 * len(ratios)))


def inflation(totals: sparse.csr_array, inverse: Floats) -> Floats:
    """1 / d for each cluster, or 0 if it is fitted exactly.

    `totals` has the clusters' weighted sums of the covariates, of which the first is the constant.
    `inverse` is that of the covariates' cross-products.
    """
    weight = totals[:, [0]].toarray()[:, 0]
    weight[weight == 0] = np.inf
    spread = inverse @ (totals.T @ totals).toarray() @ inverse
    left = np.empty(len(weight))
    for block in column_blocks(totals.shape[1], len(weight)):
        own = slice(block.start, block.stop)
        rows = totals[own].toarray()
        means = rows / weight[own, None]
        left[own] = 1 + np.sum((means @ spread - 2 * rows @ inverse) * means, axis=1)
    return _inverse(left)


def _inverse(left: Floats) -> Floats:
    return np.divide(1, left, out=np.zeros(len(left)), where=left > NOTHING_LEFT)


def for_pure_noise(workspaces: list[Workspace], measure: Callable[..., Floats]) -> Floats:
    """The mean of a `measure` of each workspace's effects, where these are nothing but noise."""
    shared = [workspace.once(MatchOut) for workspace in workspaces]
    smooth = [each.smooth for each in shared]  # made before the threads ask for it
    rows = sum(workspace.panel.observations for workspace in workspaces)
    draws = int(np.clip(BUDGET // rows, FEWEST_DRAWS, MOST_DRAWS))

    def of_block(block: range) -> Floats:
        generator = np.random.default_rng([6, block.start])
        effects = []
        for each, noise in zip(shared, smooth, strict=True):
            regression = each.regression
            fit = regression.fit if regression.controls_matter else regression.two_way.fit
            effects.append(fit(noise.draw(generator, len(block)), LOOSE).effects.T)
        return reduce(np.add, map(measure, *effects))

    found = run_all(of_block, column_blocks(rows, draws), "Population", threads=True)
    return reduce(np.add, found) / draws
