"""A checked worker-firm panel, and its samples."""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa

from akmlib.arrays import Floats, Integers, Mask
from akmlib.errors import InputError
from akmlib.linalg import Solver
from akmlib.linalg.system import firm_links, nearby_order
from akmlib.network import MatchOutcomes, Network
from akmlib.notices import Notice
from akmlib.panel.cells.columns import Intake, Table, to_pandas
from akmlib.panel.cells.labels import stands_for_none
from akmlib.panel.controls import ControlFit, Controls
from akmlib.panel.controls.equations import Equations
from akmlib.panel.door import Codes, Names, Roles, Rows, check_variation

NO_EMPLOYER = Notice(
    "no_employer",
    "The largest firm is called 0 or a negative number, which registers often use for "
    '"no employer". If it is not a firm, give its code in --missing.',
)


@dataclass(frozen=True, eq=False, repr=False)
class Panel:
    """Rows sorted by worker, firm and time. Build one with `from_frame` or `read_panel`.

    `position` is each row's place in the source, and `dropped` counts the rows lost, by reason.
    Any `weights` average one in every sample. `notices` say what a user should know of the reading.
    """

    network: Network
    worker_ids: pd.Index
    firm_ids: pd.Index
    position: Integers
    dropped: dict[str, int]
    source_index: pd.Index
    raw_outcome: Floats
    period: Integers
    period_labels: pd.Index | None
    weights: Floats | None = None
    notices: tuple[Notice, ...] = ()
    controls: Controls | None = None
    first_step: ControlFit | None = None
    control_types: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def from_frame(
        cls,
        frame: Any,
        *,
        worker: Names,
        firm: Names,
        outcome: Hashable,
        time: Hashable | None = None,
        log: bool = False,
        controls: str | None = None,
        control_fit: str = "joint",
        weights: Hashable | None = None,
        missing: Codes = None,
        period: str | None = None,
    ) -> Self:
        """Check and encode the named columns of a pandas, Polars or Arrow frame, left as it was.

        A list of columns makes a composite ID. `missing` lists codes that stand for "none" in an
        ID or the outcome. Dates in `time` count by `period`: year, quarter, month or day.

        `controls` is a formula such as "C(year) + I((age-40)**2) + I((age-40)**3)". With
        `control_fit="joint"` each sample fits it together with both sets of effects; with
        "first-step" it is fitted once, without them. Every estimator then works on y − Xγ.
        """
        roles = Roles(
            worker=worker,
            firm=firm,
            outcome=outcome,
            time=time,
            log=log,
            controls=controls,
            control_fit=control_fit,
            weights=weights,
            missing=missing,
            period=period,
        )
        return cls.from_table(Table.of(frame, roles.columns), roles)

    @classmethod
    def from_table(cls, table: Table, roles: Roles) -> Self:
        """The door that files and frames share."""
        intake = Intake(roles.codes, list(table.notices))
        rows, variables = Rows.admit(table, roles, intake)
        types = {str(name): column.dtype for name, column in variables.items()}
        controls = roles.controls and Controls.build(roles.controls, variables, rows.position)
        del variables
        pa.default_memory_pool().release_unused()
        rows = rows.sorted()
        pa.default_memory_pool().release_unused()

        workers, firms = rows.worker.labels, rows.firm.labels
        network = Network.from_sorted_links(
            rows.worker.codes, rows.firm.codes, len(workers), len(firms)
        )
        doubt = [NO_EMPLOYER] if stands_for_none(firms[int(network.firm_rows.argmax())]) else []
        # Where workers too are numbered from 0, as in a simulation, a firm 0 is not logged.
        if not str(workers[0]) == str(firms[0]) == "0":
            intake.notices += doubt
        intake.log()
        panel = cls(
            network,
            workers,
            firms,
            rows.position,
            rows.dropped,
            table.index,
            rows.outcome,
            rows.time.codes,
            None if roles.time is None else rows.time.labels,
            notices=tuple(dict.fromkeys(intake.notices + doubt)),
            control_types=types,
        )
        if rows.weights is not None:
            panel = panel.with_weights(rows.weights[rows.position])
        if controls:
            panel = panel._with_controls(controls, roles.control_fit)
        check_variation(panel.raw_outcome, f"The outcome {roles.outcome!r}")
        return panel

    def _with_controls(self, controls: Controls, control_fit: str) -> Self:
        finite = controls.usable(self.position)
        panel = replace(self, controls=controls).select(finite, "infinite or undefined control")
        if control_fit == "joint":
            return panel
        first_step, _ = controls.fit(
            Solver(panel.network), panel.position, panel.raw_outcome, panel.weights, joint=False
        )
        return replace(panel, first_step=first_step)

    def __repr__(self) -> str:
        return f"Panel({self.observations:,} rows, {self.workers:,} workers, {self.firms:,} firms)"

    @property
    def observations(self) -> int:
        return self.network.observations

    @property
    def workers(self) -> int:
        return self.network.workers

    @property
    def firms(self) -> int:
        return self.network.firms

    @cached_property
    def control_fit(self) -> ControlFit:
        if self.controls is None:
            return ControlFit(pd.Series(dtype=float, name="coefficient"), {})
        if self.first_step is not None:
            return self.first_step
        self.fit_controls(Solver(self.network))
        return self.control_fit

    @property
    def awaits_control_fit(self) -> bool:
        return "control_fit" not in vars(self)

    def fit_controls(self, solver: Solver) -> Equations | None:
        """Fit any joint controls. The panel keeps γ, and the caller gets the equations."""
        if self.controls is None or self.first_step is not None:
            return None
        fit, equations = self.controls.fit(
            solver, self.position, self.raw_outcome, self.weights, joint=True
        )
        vars(self).setdefault("control_fit", fit)
        return equations

    @property
    def coefficients(self) -> pd.Series:
        """γ, for the controls that could be fitted."""
        return self.control_fit.coefficients

    @property
    def dropped_controls(self) -> dict[str, str]:
        """The other controls, each with the reason."""
        return self.control_fit.dropped

    @cached_property
    def outcome(self) -> Floats:
        """y, or y − Xγ if there are controls."""
        if self.controls is None:
            return self.raw_outcome
        return self.raw_outcome - self.controls.part(self.control_fit, self.position)

    @property
    def variance_parts(self) -> pd.Series:
        """var y = var Xγ + 2 cov(Xγ, y − Xγ) + var (y − Xγ), under any weights."""
        both = np.array([self.raw_outcome, self.outcome])
        both[0] -= both[1]
        both -= np.average(both, axis=1, weights=self.weights)[:, None]
        weighted = both if self.weights is None else both * self.weights
        moments = np.einsum("ir,jr->ij", weighted, both) / self.observations
        parts = {
            "raw outcome variance": moments.sum(),
            "variance of the controls' part": moments[0, 0],
            "twice its covariance with the net outcome": 2 * moments[0, 1],
            "net outcome variance": moments[1, 1],
        }
        return pd.Series(parts, name="variance")

    def require_variation(self) -> None:
        subject = "In this sample, net of any controls, the outcome"
        check_variation(self.outcome, subject, 1e-9 * float(np.ptp(self.raw_outcome)))

    @cached_property
    def by_match(self) -> MatchOutcomes:
        self.require_variation()
        return MatchOutcomes.of(self.network, self.outcome, self.weights)

    def largest_component(self) -> Self:
        """The connected component with most firms, or on a tie most observations."""
        kept = self.network.largest_component()
        return self._select_workers(kept, "outside the largest component", "connected")

    def leave_out_set(self) -> Self:
        """The sample that KSS needs: it stays connected when any one worker is left out."""
        largest = self.network.largest_component()
        kept = self.network.leave_out_set()
        if not (kept & self.network.is_mover).any():
            raise InputError(
                "There is no leave-out set: no two firms stay linked once any one worker is "
                "removed. Add years to see more movers, or use ridge or correlated_ridge."
            )
        sample = self._select_workers(kept, "outside the leave-out set", "leave-out")
        # Counted in two steps, so that both routes to this sample tell the same story.
        outside = int(self.network.worker_rows[~largest].sum())
        inside = self.observations - outside - sample.observations
        counts = {"outside the largest component": outside, "outside the leave-out set": inside}
        return replace(sample, dropped=_add_counts(self.dropped, counts)) if outside else sample

    def _select_workers(self, kept: Mask, reason: str, known: Any) -> Self:
        if kept.all():
            return self
        sample = self.select(np.repeat(kept, self.network.worker_rows), reason)
        return replace(sample, network=replace(sample.network, known=known))

    def select(self, rows: Mask, reason: str) -> Self:
        """The panel of the rows marked True. The others are counted under `reason`."""
        if rows.all():
            return self
        if not rows.any():
            raise InputError(f"Every row was dropped ({reason}). Check the data and the options.")
        network, workers, firms = self.network.recounted(self.network.sum_by_match(rows)).compact()
        weights = None if self.weights is None else self.weights[rows] / self.weights[rows].mean()
        return replace(
            self,
            network=network.weighted(weights),
            weights=weights,
            worker_ids=self.worker_ids[workers],
            firm_ids=self.firm_ids[firms],
            position=self.position[rows],
            dropped=_add_counts(self.dropped, {reason: self.observations - network.observations}),
            raw_outcome=self.raw_outcome[rows],
            period=self.period[rows],
        )

    def renumbered(self) -> tuple[Self, Integers, Integers]:
        """The net outcome with linked firms, and their workers, side by side in memory.

        Algebra on a large panel is then far faster. Also the old number of each worker and firm.
        """
        old = self.network
        firms = nearby_order(firm_links(old.movers, np.ones(old.movers.workers)))
        network, workers, matches = old.renumbered(firms)
        shift = np.cumsum(old.count)[matches] - np.cumsum(network.count)
        rows = np.repeat(shift.astype(np.int32), network.count)
        rows += np.arange(len(rows), dtype=np.int32)
        panel = replace(
            self,
            network=network,
            worker_ids=self.worker_ids[workers],
            firm_ids=self.firm_ids[firms],
            position=self.position[rows],
            raw_outcome=self.outcome[rows],
            period=self.period[rows],
            weights=None if self.weights is None else self.weights[rows],
            controls=None,
            first_step=None,
        )
        return panel, workers, firms

    def with_outcome(self, outcome: Floats) -> Self:
        """The same rows, with no controls and another outcome, given in this panel's row order."""
        outcome = np.array(outcome, float)
        if outcome.shape != (self.observations,) or not np.isfinite(outcome).all():
            raise InputError(f"Give one finite outcome for each of the {self.observations:,} rows.")
        return replace(self, raw_outcome=outcome, controls=None, first_step=None)

    def with_weights(self, weights: Floats) -> Self:
        """The same rows with positive analytic weights, given in this panel's row order."""
        weights = weights / weights.max()
        weights /= weights.mean()
        return replace(self, network=self.network.weighted(weights), weights=weights)

    def aligned(self, values: Any, subject: str) -> Any:
        """A series or frame with a row for each of the source's, in this panel's row order."""
        labelled = isinstance(values, pd.Series | pd.DataFrame)
        values, source = to_pandas(values), self.source_index
        reordered = labelled and not values.index.equals(source)
        if reordered and values.index.is_unique and source.isin(values.index).all():
            values = values.reindex(source)
        if len(values) != len(source):
            raise InputError(
                f"There are {len(values):,} {subject} for {len(source):,} source rows. "
                "Pass whole columns of the frame that the panel was built from."
            )
        return values.iloc[self.position].reset_index(drop=True)

    def to_frame(self) -> pd.DataFrame:
        """The columns worker, firm, outcome and, if there are any, time and weight."""
        network = self.network
        columns = {
            "worker": self.worker_ids[np.repeat(network.worker, network.count)],
            "firm": self.firm_ids[np.repeat(network.firm, network.count)],
            "outcome": self.outcome,
        }
        if self.period_labels is not None:
            columns["time"] = self.period_labels[self.period]
        if self.weights is not None:
            columns["weight"] = self.weights
        return pd.DataFrame(columns)

    @cached_property
    def repeated_rows(self) -> int:
        """Rows beyond a worker's first in a period. They are kept."""
        if self.period_labels is None:
            return 0
        worker = np.repeat(self.network.worker.astype(np.int64), self.network.count)
        worker *= len(self.period_labels)
        worker += self.period
        worker.sort(kind="stable")
        return int(np.count_nonzero(worker[1:] == worker[:-1]))

    def describe(self) -> pd.Series:
        """The size and connectedness of the network, and what was dropped on the way to it."""
        network, mean = self.network, float(np.average(self.outcome, weights=self.weights))
        facts = {
            "observations": self.observations,
            "workers": self.workers,
            "firms": self.firms,
            "matches": network.matches,
            "movers": network.movers.workers,
            "components": network.components,
            "mean worker degree": self.observations / self.workers,
            "mean firm degree": self.observations / self.firms,
            "observations per match": self.observations / network.matches,
            "outcome mean": mean,
            "outcome variance": float(np.average((self.outcome - mean) ** 2, weights=self.weights)),
            "repeated worker-period rows": self.repeated_rows,
        }
        if self.controls is not None:
            facts |= {str(name): value for name, value in self.variance_parts.items()}
        dropped = {f"dropped: {reason}": rows for reason, rows in self.dropped.items()}
        return pd.Series(facts | dropped, dtype=object, name="panel")


def _add_counts(before: dict[str, int], more: dict[str, int]) -> dict[str, int]:
    return before | {reason: before.get(reason, 0) + rows for reason, rows in more.items() if rows}
