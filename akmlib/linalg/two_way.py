"""OLS on the two sets of dummies,  X = [W F],  as maps between outcomes and effects.

A row of weight w has the outcome √w y and the design row √w x, so weights need no further thought.
Effects are stacked as β = (μ, φ). Every map takes a vector, or a block with one in each column.

X is the same for all the rows of a match, so the work is done on matches: U *collapses* a match's
rows to √d times their mean, and X = UᵀX̄, where X̄ has the row √d x for each match.
"""

from typing import NamedTuple, Self

import numpy as np

from akmlib.arrays import Floats, scaled
from akmlib.linalg.blocks import Entries, Product
from akmlib.linalg.conjugate_gradients import TIGHT
from akmlib.linalg.matches import MatchSums, OneEach
from akmlib.linalg.solver import Solver
from akmlib.linalg.system import like_adjacency
from akmlib.network import Network


class Fitted(NamedTuple):
    effects: Floats
    residual: Floats


def loadings(network: Network, weights: Floats | None) -> Floats:
    """U's entries, √(w / d), by row."""
    root = np.sqrt(network.match_weight)
    return (
        network.on_rows(1 / root) if weights is None else np.sqrt(weights) / network.on_rows(root)
    )


class TwoWay:
    """`collapse` is U, and `design` is X̄."""

    def __init__(self, solver: Solver, collapse: MatchSums) -> None:
        self.solver = solver
        self.network = network = solver.network
        self.collapse = collapse
        self.loading = collapse.loading
        root = np.sqrt(network.match_weight)
        matches = np.arange(network.matches, dtype=np.int32)
        self.design = Product(
            (network.matches, network.workers + network.firms),
            Entries(matches, network.worker, root),
            Entries(matches, network.workers + network.firm, root),
        )

    @classmethod
    def of_rows(cls, solver: Solver, weights: Floats | None) -> Self:
        return cls(solver, MatchSums(solver.network.count, loadings(solver.network, weights)))

    @classmethod
    def of_means(cls, solver: Solver) -> Self:
        """For outcomes that are collapsed already, so that each match is one row."""
        return cls(solver, OneEach.of(solver.network.matches))

    def solve(self, totals: Floats, tolerance: float = TIGHT) -> Floats:
        """S⁻ `totals`, where S = XᵀX."""
        of_workers, of_firms = np.split(totals, [self.network.workers])
        return np.concatenate(self.solver.system.effects(of_workers, of_firms, tolerance))

    def totals(self, outcome: Floats) -> Floats:
        """Xᵀy."""
        return self.design.T @ (self.collapse @ outcome)

    def predict(self, effects: Floats) -> Floats:
        """Xβ."""
        return self.collapse.expand(self.design @ effects)

    def fit(self, outcome: Floats, tolerance: float = TIGHT) -> Fitted:
        """β̂ = S⁻Xᵀy, and the residual My = y − Xβ̂."""
        effects = self.solve(self.totals(outcome), tolerance)
        fitted = self.predict(effects)
        return Fitted(effects, np.subtract(outcome, fitted, out=fitted))

    def adjoint(self, weights: Floats, tolerance: float = TIGHT) -> Floats:
        """XS⁻a: the weights on outcomes that give aᵀβ̂, for `weights` a on the effects."""
        return self.predict(self.solve(weights, tolerance))

    def within_matches(self, outcome: Floats) -> Floats:
        """What is left of an outcome once each match's mean is taken out."""
        return outcome - self.collapse.expand(self.collapse @ outcome)

    def worker_means(self, totals: Floats) -> Floats:
        """The effects that these `totals` would give in a regression on the workers alone."""
        inverse = np.append(1 / self.network.worker_degree, np.zeros(self.network.firms))
        return scaled(inverse, totals)

    def moved_by_firms(self, firm: Floats) -> Floats:
        """The effects (μ, φ) at which φ is `firm`, and each worker's mean fitted value is zero."""
        network = self.network
        return np.concatenate([like_adjacency(network, network.time_share) @ -firm, firm])
