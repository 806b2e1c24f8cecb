"""The variance of a projection's slopes from which firms and workers were drawn.

Firm effects are clustered by firm. Worker effects are clustered by worker, and by firm too for a
term that co-workers tend to share. `leave_out.population` has the formula.
"""

from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np
from scipy import sparse

from akmlib.arrays import Floats, Mask, column_blocks
from akmlib.estimators.leave_out import population
from akmlib.estimators.leave_out.population import Clusters
from akmlib.estimators.leave_out.regression import Regression
from akmlib.estimators.workspace import Workspace
from akmlib.inference.regressors import Regressors


@dataclass(frozen=True, eq=False)
class Drawn:
    """The slopes' further `covariance`, which is zero for those that rest on one cluster `alone`.

    A cluster's weights on the slopes are its row of `totals`, times the `design`'s bread.
    """

    covariance: Floats
    alone: Mask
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
            return [cls._of(workspace, design, effect, [Clusters.of(network.firm)])] * len(terms)
        weights = [design.by_match @ design.bread[:, slopes].sum(axis=1) for slopes in terms]
        by_firm = [population.is_bunched(each, network.firm) for each in weights]
        found = {}
        if any(by_firm):
            both = population.two_way(network.worker, network.firm)
            found[True] = cls._of(workspace, design, effect, both)
        if not all(by_firm):
            found[False] = cls._of(workspace, design, effect, [Clusters.of(network.worker)])
        return [found[each] for each in by_firm]

    @classmethod
    def _of(
        cls, workspace: Workspace, design: Regressors, effect: str, clusterings: list[Clusters]
    ) -> Self:
        network = workspace.network
        node = network.worker if effect == "worker" else network.workers + network.firm
        share = network.match_weight / network.total
        by_match = design.by_match
        sums = [each.sums.tocsr() for each in clusterings]
        totals = [own @ by_match for own in sums]
        inflations = [population.inflation(own, design.inverse) for own in totals]
        weight = by_match[:, [0]].toarray()[:, 0]  # of the rows that have every covariate
        weights = [(own @ weight).clip(1e-300) for own in sums]

        def centred_and_slopes(effects: Floats) -> tuple[Floats, Floats]:
            centred = effects[node] - share @ effects[node]
            return centred, design.inverse @ (by_match.T @ centred)

        def squared_residuals(effects: Floats) -> Floats:
            """Of each cluster's mean. For noise, its mean covariates stand for its rows'."""
            centred, slopes = centred_and_slopes(effects)
            residual = weight * centred - by_match @ slopes
            return np.concatenate([own @ residual for own in sums]) ** 2

        of_noise = (
            population.for_pure_noise([workspace], squared_residuals) / np.concatenate(weights) ** 2
        )
        of_noise_each = np.split(of_noise, np.cumsum([len(own) for own in weights]))
        centred, slopes = centred_and_slopes(workspace.once(Regression).fitted.effects)
        scores = design.match_totals(network.on_rows(centred) - design.columns @ slopes)

        # The constant is less the mean effect, whose score is a last column.
        bread = np.vstack([design.bread, -np.eye(1, len(design.bread))])
        meat = np.zeros((len(bread), len(bread)))
        for k, own in enumerate(sums):
            inflation = clusterings[k].sign * inflations[k]
            meat += _products(own @ scores, own @ (share * centred), inflation)
            meat -= _products(totals[k], own @ share, inflation * of_noise_each[k])
        covariance = bread.T @ meat @ bread

        # A slope rests on a cluster if the covariates fit that exactly, and it has weight there.
        exact = totals[0][np.flatnonzero(inflations[0] == 0)] @ design.bread
        of_all = np.sum(design.bread * ((totals[0].T @ totals[0]) @ design.bread), axis=0)
        alone = np.sum(exact**2, axis=0) > population.NOTHING_LEFT * of_all
        return cls(covariance * np.outer(~alone, ~alone), alone, design, totals[0], inflations[0])

    @property
    def variances(self) -> Floats:
        return self.covariance.diagonal().clip(0)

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
        crossed = (self.totals.T @ self.totals) @ to_slopes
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
    both = sparse.hstack([columns, sparse.csr_array(last[:, None])], "csr")
    return (both.T @ (sparse.diags_array(weights) @ both)).toarray()
