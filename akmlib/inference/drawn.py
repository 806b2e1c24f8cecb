"""The variance of a projection's slopes from which firms and workers were drawn.

Firm effects are clustered by firm. Worker effects are clustered by worker, and by firm too for a
term that co-workers tend to share. `leave_out.sums` has the formula.
"""

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, Self

import numpy as np
from scipy import sparse

from akmlib.arrays import Floats, Mask, column_blocks
from akmlib.estimators.leave_out.regression import Regression
from akmlib.estimators.leave_out.sums import (
    NOTHING_LEFT,
    for_pure_noise,
    inflation,
    is_bunched,
    sums_by,
    two_way,
)
from akmlib.estimators.workspace import Workspace
from akmlib.inference.regressors import Regressors
from akmlib.runtime.parallel import run_all


@dataclass(frozen=True, eq=False)
class Drawn:
    """The slopes' further `covariance`, which does not count for those that are `alone`.

    A cluster's weights on the slopes are its row of `totals`, times the `design`'s bread.
    """

    covariance: Floats
    design: Regressors
    totals: sparse.csr_array
    inflation: Floats

    @classmethod
    def by_term(
        cls, workspace: Workspace, design: Regressors, effect: str, terms: list[list[int]]
    ) -> list[Self]:
        """For each of the `terms`, which list their slopes. Most terms get the very same."""
        network = workspace.network
        if effect == "firm":
            return cls._each(workspace, design, effect, [sums_by(network.firm)]) * len(terms)
        weights = [design.by_match @ design.bread[:, slopes].sum(axis=1) for slopes in terms]
        bunched = [is_bunched(each, network.firm) for each in weights]
        if not any(bunched):
            return cls._each(workspace, design, effect, [sums_by(network.worker)]) * len(terms)
        clusterings = two_way(network.worker, network.firm)
        by_firm, by_worker, by_match = cls._each(workspace, design, effect, clusterings)
        both = by_firm.covariance + by_worker.covariance - by_match.covariance
        return [replace(by_firm, covariance=both) if each else by_worker for each in bunched]

    @classmethod
    def _each(
        cls,
        workspace: Workspace,
        design: Regressors,
        effect: str,
        clusterings: list[sparse.csc_array],
    ) -> list[Self]:
        network = workspace.network
        node = network.worker if effect == "worker" else network.workers + network.firm
        share = network.match_weight / network.total
        by_match = design.by_match
        weight = by_match[:, [0]].toarray()[:, 0]  # of the rows that have every covariate

        def centred_and_slopes(effects: Floats) -> tuple[Floats, Floats]:
            centred = effects[node] - share @ effects[node]
            return centred, design.inverse @ (by_match.T @ centred)

        def squared_residuals(effects: Floats) -> Floats:
            """Of each cluster's total. For noise, its mean covariates stand for its rows'."""
            centred, slopes = centred_and_slopes(effects)
            residual = weight * centred - by_match @ slopes
            return np.concatenate([each @ residual for each in clusterings]) ** 2

        ends = np.cumsum([each.shape[0] for each in clusterings])
        of_noise = np.split(for_pure_noise([workspace], squared_residuals), ends)
        centred, slopes = centred_and_slopes(workspace.once(Regression).fitted.effects)
        scores = design.match_totals(network.on_rows(centred) - design.columns @ slopes)
        # The constant is less the mean effect, whose score is a last column.
        bread = np.vstack([design.bread, -np.eye(1, len(design.bread))])

        def clustered(k: int) -> Any:
            sums = clusterings[k].tocsr()
            totals = sums @ by_match
            inflated = inflation(totals, design.inverse)
            of_mean = of_noise[k] / (sums @ weight).clip(1e-150) ** 2
            meat = _products(sums @ scores, sums @ (share * centred), inflated)
            meat -= _products(totals, sums @ share, inflated * of_mean)
            return cls(bread.T @ meat @ bread, design, totals, inflated)

        return run_all(clustered, range(len(clusterings)), "Clusters", threads=True)

    @cached_property
    def alone(self) -> Mask:
        """The slopes that have weight on a cluster which the covariates fit exactly."""
        bread = self.design.bread
        exact = self.totals[np.flatnonzero(self.inflation == 0)] @ bread
        of_all = np.sum(bread * (self._crossed @ bread), axis=0)
        return np.sum(exact**2, axis=0) > NOTHING_LEFT * of_all

    @property
    def variances(self) -> Floats:
        return self.covariance.diagonal().clip(0) * ~self.alone

    @cached_property
    def _crossed(self) -> sparse.csr_array:
        return self.totals.T @ self.totals

    def for_joint_test(self, slopes: list[int]) -> tuple:
        """The last arguments of `joint_test`. Slopes that are alone count only if all are."""
        tested = [place for place in slopes if not self.alone[place]]
        if not tested:
            return (slopes,)
        return tested, self._among(tested), partial(self._unsteadiness, tested)

    def _among(self, slopes: list[int]) -> Floats:
        """The covariance of these slopes, floored at zero in every direction."""
        block = self.covariance[np.ix_(slopes, slopes)]
        scale = np.sqrt(np.abs(block.diagonal())).clip(1e-150)
        values, vectors = np.linalg.eigh(block / scale / scale[:, None])
        return (vectors * values.clip(0)) @ vectors.T * scale * scale[:, None]

    def _unsteadiness(self, slopes: list[int], whitening: Floats) -> float:
        """Σ of the variances of that covariance's entries, once whitened, for normal effects.

        A large firm's effect moves the slopes and their variance together, which steadies their
        ratio. So only what is independent of the slopes counts.
        """
        clusters, terms = self.totals.shape
        to_slopes = self.design.bread[:, slopes] @ whitening
        crossed = self._crossed @ to_slopes
        metric = np.linalg.pinv(to_slopes.T @ crossed, hermitian=True)
        to_fitted = self.design.inverse @ crossed
        weight = self.totals[:, [0]].toarray().clip(1e-300)
        independent = 0.0
        for block in column_blocks(len(slopes), clusters):
            own = slice(block.start, block.stop)
            on_slopes = self.totals[own] @ to_slopes
            with_residual = on_slopes - self.totals[own] @ to_fitted / weight[own]
            scaled = on_slopes @ metric
            part = np.sum(scaled * on_slopes, axis=1)
            shared = np.sum(scaled * with_residual, axis=1)
            independent += np.sum(part**2 - self.inflation[own] * shared**2)
        return 2 * max(independent, 0) * clusters / max(clusters - terms, 1)


def _products(columns: sparse.csr_array, last: Floats, weights: Floats) -> Floats:
    """The weighted cross-products of these columns and one more."""
    square = (columns.T @ (sparse.diags_array(weights) @ columns)).toarray()
    edge = columns.T @ (weights * last)
    return np.block([[square, edge[:, None]], [edge, weights @ last**2]])
