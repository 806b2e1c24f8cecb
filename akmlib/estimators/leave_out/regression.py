"""The regression behind every leave-out number:  y = Wμ + Fφ + Zγ + e.

The controls Z are part of X. By Frisch and Waugh, γ̂ = G⁻ZᵀMy, where M takes out the two sets of
effects and G = ZᵀMZ. The effects are then those of the *net* outcome

    Ty = y − Zγ̂,      T = I − ZG⁻ZᵀM

so a result is first written for the net outcome, and then turned by Tᵀ into one for y. That step is
what lets the error in γ̂ reach it. With no controls, T = I.

The controls add to the regression's fit as  P = P_effects + Σ qqᵀ.
The *directions* q are an orthonormal basis of the controls, net of both sets of effects. Each
takes a pass over the rows. Where that is too dear, a few random directions stand in for them all,
with the same sum of qqᵀ on average.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, NamedTuple, Self, TypeVar

import numpy as np

from akmlib.arrays import Floats, column_blocks, inner, random_signs
from akmlib.estimators import effort
from akmlib.estimators.workspace import Workspace
from akmlib.linalg.conjugate_gradients import TIGHT
from akmlib.linalg.control_equations import ControlError, Equations, FewControls
from akmlib.linalg.influence import Influences
from akmlib.linalg.two_way import Fitted, TwoWay
from akmlib.runtime.parallel import dealt_out, side_by_side

# A bias of this many standard errors takes a 95% interval's coverage down to 94.5%.
NEGLIGIBLE = 0.2
# Up to this many rows times controls, their bias is removed however small it is.
ALWAYS_AFFORDABLE = 5_000_000
# Joint equations lose some digits to the controls' conditioning, and cannot reach `TIGHT`.
TIGHTEST_WITH_CONTROLS = 1e-10
# Rows times directions. This many take about ten seconds on two cores.
AFFORDABLE = 200_000_000

Result = TypeVar("Result")


class Direction(NamedTuple):
    """A block of directions:  `controls` = Zγ = X `effects` + `residual`,  with q the residual."""

    controls: Floats
    effects: Floats
    residual: Floats


@dataclass(frozen=True, eq=False)
class Directions:
    """`coefficients` has each direction's γ in a column."""

    equations: Equations
    two_way: TwoWay
    coefficients: Floats
    is_exact: bool

    @classmethod
    def of(cls, equations: Equations, two_way: TwoWay) -> Self:
        accuracy = two_way.solver.accuracy
        rows = two_way.network.observations
        count = effort.CONTROLS.draws(rows)
        is_affordable = equations.columns.width <= max(AFFORDABLE // rows, count)
        if isinstance(equations, FewControls) and (is_affordable or accuracy.exact):
            return cls(equations, two_way, equations.basis(), is_exact=True)

        # The controls' fit to pure noise z is q = Σ qqᵀz.
        generator = np.random.default_rng([accuracy.seed, 2])
        totals = np.empty((equations.columns.width, count))
        for block in column_blocks(rows, count):
            noise = random_signs(generator, rows, len(block)) / np.sqrt(count)
            totals[:, block] = equations.columns.totals(
                two_way.fit(noise, effort.FOR_DRAWS**2).residual
            )
        coefficients = np.hstack(
            [
                equations.solve(totals[:, block], effort.FOR_DRAWS)
                for block in column_blocks(rows, count)
            ]
        )
        return cls(equations, two_way, coefficients, is_exact=False)

    @property
    def count(self) -> int:
        return self.coefficients.shape[1]

    def in_parts(self, task: Callable[[Iterator[Direction]], Result]) -> list[Result]:
        """`task` of each part of the directions, which it gets a block at a time to save memory."""
        blocks = column_blocks(self.two_way.network.observations, self.count)
        parts = dealt_out(blocks)
        return side_by_side(*(partial(task, map(self._block, part)) for part in parts))

    def along(self, coefficients: Floats, tolerance: float = TIGHT) -> Direction:
        controls = self.equations.columns.times(coefficients)
        return Direction(controls, *self.two_way.fit(controls, tolerance))

    def _block(self, columns: range) -> Direction:
        return self.along(self.coefficients[:, columns])


def centred(values: Floats, weights: Floats | None) -> Floats:
    """√w (y − ȳ)."""
    values = values - np.average(values, weights=weights)
    if weights is not None:
        values *= np.sqrt(weights)
    return values


class Regression:
    """`outcome` is √w (y − ȳ), net of the controls, and `fitted` has its effects and residual.

    Effects are stacked as (μ, φ). Every map takes a vector, or a block with one in each column.
    With `controls_known`, or a first step, γ̂ is taken for γ.
    """

    def __init__(self, workspace: Workspace, controls_known: bool = False) -> None:
        self.panel = workspace.panel
        self.solver = workspace.solver
        self.network = workspace.network
        self.equations = None if controls_known else workspace.equations
        self.variance = workspace.outcomes.variance
        self.blocks = self.panel.net
        self.two_way, self.outcome, self.within = self._outcome(workspace)
        self.fitted = self.two_way.fit(self.outcome)

    def _outcome(self, workspace: Workspace) -> tuple[TwoWay, Floats, float]:
        """The effects' maps, the outcome, and any sum of squares that it leaves out."""
        return workspace.two_way, centred(self.panel.outcome, self.panel.weights), 0.0

    @property
    def means(self) -> Floats:
        """The outcome collapsed to matches."""
        return self.two_way.collapse @ self.outcome

    @property
    def roots(self) -> Floats:
        """√w, for each entry of the `outcome`."""
        weights = self.panel.weights
        return np.broadcast_to(1.0, self.outcome.shape) if weights is None else np.sqrt(weights)

    @cached_property
    def squares(self) -> float:
        """Of the rows' residuals."""
        return float(inner(self.fitted.residual, self.fitted.residual)) + self.within

    @classmethod
    def with_leverages(cls, workspace: Workspace) -> Self:
        """The workspace's own. Matches' leverages need the most memory, and so come first."""
        _ = workspace.solver.influences
        return workspace.once(cls)

    @property
    def controls(self) -> Floats:
        """The part of y beside `outcome`. It is zero here, since only the net outcome is split."""
        return np.broadcast_to(0.0, self.outcome.shape)

    @property
    def influences(self) -> Influences:
        return self.solver.influences

    def fit(self, outcome: Floats, tolerance: float = TIGHT) -> Fitted:
        """The effects and the residual of another outcome, with the controls fitted afresh."""
        return self.two_way.fit(self.net(outcome, tolerance), tolerance)

    def adjoint(self, weights: Floats, tolerance: float = TIGHT) -> Floats:
        """The weights a on the outcome for which aᵀy is the sum of the effects by `weights`."""
        return self.net_adjoint(self.two_way.adjoint(weights, tolerance), tolerance)

    def joint_adjoint(self, on_effects: Floats, on_controls: Floats, tolerance: float) -> Floats:
        """As `adjoint`, with weights on the controls' part too, which is y − Ty."""
        on_net = self.two_way.adjoint(on_effects, tolerance) - on_controls
        return on_controls + self.net_adjoint(on_net, tolerance)

    def net(self, outcome: Floats, tolerance: float = TIGHT) -> Floats:
        """Ty."""
        if self.equations is None:
            return outcome
        residual = self.two_way.fit(outcome, tolerance).residual
        return outcome - self._through_controls(residual, tolerance)

    def net_adjoint(self, weights: Floats, tolerance: float = TIGHT) -> Floats:
        """Tᵀa: from weights on the net outcome to weights on y."""
        if self.equations is None:
            return weights
        through = self._through_controls(weights, tolerance)
        return weights - self.two_way.fit(through, tolerance).residual

    def _through_controls(self, values: Floats, tolerance: float) -> Floats:
        """ZG⁻Zᵀ `values`."""
        assert self.equations is not None
        totals = self.equations.columns.totals(values)
        if self.directions is not None and self.directions.is_exact:
            basis = self.directions.coefficients
            coefficients = basis @ (basis.T @ totals)
        else:
            coefficients = self.equations.solve(totals, max(tolerance, TIGHTEST_WITH_CONTROLS))
        return self.equations.columns.times(coefficients)

    @cached_property
    def directions(self) -> Directions | None:
        if self.equations is None or not self.needs_directions:
            return None
        return Directions.of(self.equations, self.two_way)

    @property
    def needs_directions(self) -> bool:
        """The bias from γ̂'s error is removed, unless that is negligible and dear."""
        if self.equations is None:
            return False
        is_cheap = self.network.observations * self.equations.columns.width <= ALWAYS_AFFORDABLE
        return bool(is_cheap or self.solver.accuracy.exact or self.controls_matter)

    @cached_property
    def controls_matter(self) -> bool:
        """Whether γ̂'s error may bias a variance by over `NEGLIGIBLE` standard errors."""
        error = self.panel.control_fit.error
        if self.equations is None or error is None:
            return False
        network = self.network
        controls = self.equations.columns.width

        # Shocks that a match's rows share make its mean noisier than a row.
        of_matches = self.two_way.collapse @ self.fitted.residual
        movers_freedom = max(network.matches - network.workers - network.firms + 1, 1)
        freedom = max(network.observations - network.workers - network.firms + 1, 1)
        noise = max(self.squares / freedom, of_matches @ of_matches / movers_freedom)

        # The error adds σ² K / N to a variance V, whose standard error is at least 2σ √(V / N).
        for added, variance in self._exposed(error, controls):
            if noise * added > NEGLIGIBLE * 2 * np.sqrt(noise * variance * network.total):
                return True
        # Controls also take up to k of the movers' degrees of freedom, and so shrink the whole
        # correction by that share. The correction is at most √(p / 2) standard errors.
        return controls / movers_freedom * np.sqrt(network.firms / 2) > NEGLIGIBLE

    def _exposed(self, error: ControlError, controls: int) -> list[tuple[float, Any]]:
        """K and V for each variance that γ̂'s error reaches."""
        network = self.network
        worker, firm = np.split(self.fitted.effects, [network.workers])
        return [
            (error.worker + controls, np.cov(worker, aweights=network.worker_degree, ddof=0)),
            (error.firm, np.cov(firm, aweights=network.firm_degree, ddof=0)),
        ]


class MeanRegression(Regression):
    """The same regression with each match collapsed to one row, so that no row need be at hand.

    That serves unless it `needs_directions`. `within` and `within_variance` add the rows' part.
    """

    def _outcome(self, workspace: Workspace) -> tuple[TwoWay, Floats, float]:
        outcomes = workspace.outcomes
        return TwoWay.of_means(self.solver), self.roots * outcomes.mean, outcomes.within.sum()

    @property
    def roots(self) -> Floats:
        return np.sqrt(self.network.match_weight)


class RawRegression(Regression):
    """The same regression, where the raw outcome is split, and so var Zγ must be right too."""

    @cached_property
    def controls(self) -> Floats:
        """All that the panel takes out of y, in the units of `outcome`."""
        return centred(self.panel.raw_outcome - self.panel.outcome, self.panel.weights)

    def _exposed(self, error: ControlError, controls: int) -> list[tuple[float, Any]]:
        variance = inner(self.controls, self.controls) / self.network.total
        return [*super()._exposed(error, controls), (error.worker + controls, variance)]
