"""The algebra that the methods share on one sample."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, Self, TypeVar

from akmlib.arrays import Floats
from akmlib.data import Panel
from akmlib.linalg import Accuracy, Solver
from akmlib.linalg.control_equations import Equations
from akmlib.linalg.two_way import TwoWay
from akmlib.network import MatchOutcomes

Part = TypeVar("Part")


class Workspace:
    """A sample, and what has been solved on it so far.

    A panel holds data only. Factors and leverages live here, so they are computed once for all the
    methods that share a workspace, and their memory is given back when it is dropped. Its `panel`
    is the one given, with the γ of any joint controls, whose `equations` it keeps too.
    """

    def __init__(self, panel: Panel, solver: Solver) -> None:
        self.panel, self.equations = panel.fitted_by(solver)
        self.solver = solver
        self.network = solver.network
        self.accuracy = solver.accuracy
        self._parts: dict[Callable, Any] = {}

    def forget(self) -> None:
        """Make room for long work that needs nothing solved here. Later work solves it again."""
        self.solver = Solver(self.panel.network, self.accuracy, self.solver.employer)
        self.network = self.solver.network
        self._parts = {}
        for name in ("equations", "two_way", "outcomes"):
            vars(self).pop(name, None)

    @cached_property
    def equations(self) -> Equations | None:
        return self.panel.fitted_by(self.solver)[1]

    @classmethod
    def of(
        cls, panel: Panel, exact: bool | None = None, draws: int | None = None, seed: int = 0
    ) -> Self:
        return cls(panel, Solver(panel.network, Accuracy(exact, draws, seed)))

    def with_outcome(self, outcome: Floats) -> "Workspace":
        """For another outcome and no controls. No outcome changes the solver, so it is shared."""
        return Workspace(self.panel.with_outcome(outcome), self.solver)

    @property
    def with_rows(self) -> "Workspace":
        """Itself or, out of core, the same with the rows fetched."""
        return self if self.panel.selection.is_in_memory else self.once(_fetched)

    def once(self, build: Callable[["Workspace"], Part]) -> Part:
        """`build` of this workspace, made at the first call and kept for later ones."""
        if build not in self._parts:
            self._parts[build] = build(self)
        return self._parts[build]

    @cached_property
    def two_way(self) -> TwoWay:
        return TwoWay.of_rows(self.solver, self.panel.weights)

    @cached_property
    def outcomes(self) -> MatchOutcomes:
        """The net outcome by match."""
        return self.panel.by_match()


def _fetched(workspace: Workspace) -> Workspace:
    work = "The error in the controls' coefficients must be removed row by row, which"
    return Workspace(workspace.panel.in_memory(work), workspace.solver)
