"""A checked worker-firm panel, and its samples."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import pyarrow as pa

from akmlib.arrays import Floats, Integers, Mask
from akmlib.data import finishing, jobs
from akmlib.data.columns import Table, match_names
from akmlib.data.controls import ControlFit, Controls
from akmlib.data.door import Names, Roles, Rows, check_variation
from akmlib.data.equations import Equations
from akmlib.data.missing import Codes, parse_codes
from akmlib.data.source import FrameSource, Source
from akmlib.data.variables import Use
from akmlib.errors import InputError
from akmlib.linalg import Solver
from akmlib.network import MatchOutcomes, Network
from akmlib.notices import Notice


@dataclass(frozen=True, eq=False, repr=False)
class Panel:
    """Checked worker-firm data, which every estimator takes.

    Build one with `Panel.from_frame` or `read_panel`. Its rows are sorted by worker, firm and time.
    It never changes: a method that selects rows returns another panel.

    Attributes
    ----------
    worker_ids : pandas.Index
        Your own IDs of its workers.
    firm_ids : pandas.Index
        Those of its firms.
    position : numpy.ndarray
        Each row's place in the *source*: the frame or the files that it came from.
    weights : numpy.ndarray or None
        Each row's weight, scaled to average one in every sample.
    dropped : dict
        The number of rows lost on the way to this sample, by reason.
    notices : tuple of Notice
        Remarks on how the data were read.

    Examples
    --------
    >>> panel = akm.datasets.baseball_panel()
    >>> panel
    Panel(26,426 rows, 5,149 workers, 35 firms)
    >>> panel.dropped
    {'outcome not positive': 2}
    >>> round(float(panel.variance_parts["net outcome variance"]), 2)
    0.73
    """

    network: Network
    worker_ids: pd.Index
    firm_ids: pd.Index
    position: Integers
    dropped: dict[str, int]
    source: Source
    roles: Roles
    raw_outcome: Floats
    period: Integers
    period_labels: pd.Index | None
    weights: Floats | None = None
    notices: tuple[Notice, ...] = ()
    controls: Controls | None = None
    first_step: ControlFit | None = None  # γ, if it is taken as known
    joint_fit: ControlFit | None = None  # γ, if a workspace has fitted it on these very rows
    conditions: tuple[str, ...] = ()
    period_means: Floats | None = None  # less the mean of all rows, if they are removed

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
        where: str | None = None,
        period_effects: bool = True,
        second_jobs: str | None = None,
        top_coded: str | None = None,
    ) -> "Panel":
        """Make a panel from the named columns of a frame, which is left as it was.

        The rows need not be sorted or cleaned. Those with a missing or infinite value are dropped,
        and counted in `dropped`. The panel keeps the frame as it is now, so that its other columns
        can be named later.

        Parameters
        ----------
        frame : pandas.DataFrame
            A row for each worker and period, or for each job and period. A Polars or Arrow frame
            works too.
        worker, firm : str or list of str
            The column of IDs. A list of columns makes a composite ID. IDs are labels, so the texts
            "007" and "7" differ.
        outcome : str
            The column of pay, or of another number.
        time : str, optional
            The column of periods or dates. Each period's mean is then removed from the outcome.
            Windows, the event study and tuning on the last period need it too.
        log : bool, default False
            Whether to take the outcome's log. Rows where it is not positive are then dropped.
        controls : str, optional
            A formula such as `"C(year) + I((age-40)**2) + I((age-40)**3)"`, in which `C()` makes
            dummies and `I()` holds arithmetic. Every estimator then works on the net outcome
            y − Xγ, where X holds the controls and γ their coefficients.
        control_fit : {"joint", "first-step"}, default "joint"
            "joint" fits γ together with both sets of effects, afresh in each sample. "first-step"
            fits it once, on all rows and without the effects, as the paper does.
        weights : str, optional
            A column such as hours. A row counts in proportion to it in every fit and variance, and
            a zero drops the row. By default all rows count alike.
        missing : list or dict, optional
            Codes that stand for "none". A list such as `[-9, 0]` is for the IDs and the outcome,
            and `{"hours": [99]}` gives each column its own. An empty list says that there are none.
            Empty cells are always missing.
        period : {"year", "quarter", "month", "day"}, optional
            How dates in `time` are counted. By default, by their year.
        where : str, optional
            A condition that rows must meet, as for `Panel.where`.
        period_effects : bool, default True
            Whether to remove each period's mean. That is left to the controls if they name `time`.
        second_jobs : {"drop", "keep"}, optional
            "drop" keeps each worker's best-paid row in each period, and "keep" every row. By
            default all are kept, unless they are copies or their pay is for part of a period.
        top_coded : {"keep"}, optional
            Use pay that is capped at a ceiling as it is. By default it is refused.

        Returns
        -------
        Panel
            All the usable rows, connected or not.

        Raises
        ------
        InputError
            If a column is not there, its values cannot be used, or the rows could mean two things.
            The message names the option that settles it.

        Examples
        --------
        >>> akm.Panel.from_frame(
        ...     akm.datasets.baseball_salaries(),
        ...     worker="player",
        ...     firm="team",
        ...     outcome="salary",
        ...     time="year",
        ...     log=True,
        ... )
        Panel(26,426 rows, 5,149 workers, 35 firms)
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
            period_effects=period_effects,
            second_jobs=second_jobs,
            top_coded=top_coded,
        )
        source = FrameSource.of(frame)
        return cls.from_table(
            source.table([*roles.columns, *roles.uses(where)]), source, roles, where
        )

    @classmethod
    def from_table(cls, table: Table, source: Source, roles: Roles, where: str | None) -> "Panel":
        """The door that files and frames share. `table` has all the columns that are needed."""
        roles.check(table)
        with_codes = [name for name in parse_codes(roles.missing) if name is not None]
        match_names(source.names, with_codes, "the data")
        intake = roles.intake(table.notices)
        variables = replace(
            table, columns={name: [*table.parts(name)] for name in roles.uses(where)}
        )
        rows = Rows.admit(table, roles, intake)
        pa.default_memory_pool().release_unused()
        rows = rows.sorted()
        pa.default_memory_pool().release_unused()

        workers, firms = rows.worker.labels, rows.firm.labels
        panel: Panel = cls(
            Network.from_sorted_links(rows.worker.codes, rows.firm.codes, len(workers), len(firms)),
            workers,
            firms,
            rows.position,
            rows.dropped,
            source,
            roles,
            rows.outcome,
            rows.time.codes,
            None if roles.time is None else rows.time.labels,
        )
        if rows.weights is not None:
            panel = panel.with_weights(rows.weights[rows.position])
        del rows
        if roles.second_jobs == "drop":
            panel = panel.select(jobs.is_best_paid(panel), "second job")
        if where is not None:
            panel = finishing.meeting(panel, where, variables, intake)
        return finishing.finished(panel, variables, intake)

    def where(self, condition: str) -> "Panel":
        """The rows that meet a condition.

        Parameters
        ----------
        condition : str
            A Python expression of the source's columns, such as `"year >= 2005 and age < 60"`.

        Returns
        -------
        Panel
            The panel of those rows alone, so the periods' means and any controls are fitted
            afresh. The other rows are counted in `dropped`, as are those for which a missing value
            leaves the condition open.

        Examples
        --------
        >>> akm.datasets.baseball_panel().where("year >= 2005 and experience < 15")
        Panel(9,566 rows, 2,578 workers, 31 firms)
        """
        table = self.columns(self.roles.uses(condition))
        intake = self.roles.intake(table.notices)
        panel = finishing.meeting(self, condition, table, intake)
        return finishing.finished(panel, table, intake)

    def __repr__(self) -> str:
        return f"Panel({self.observations:,} rows, {self.workers:,} workers, {self.firms:,} firms)"

    @property
    def observations(self) -> int:
        """The number of rows, N."""
        return self.network.observations

    @property
    def workers(self) -> int:
        """The number of workers, n."""
        return self.network.workers

    @property
    def firms(self) -> int:
        """The number of firms, p."""
        return self.network.firms

    @property
    def has_uneven_weights(self) -> bool:
        return self.weights is not None and np.ptp(self.weights) > 1e-9

    @cached_property
    def control_fit(self) -> ControlFit:
        """The fit of any controls. Its `notices` hold remarks on them."""
        if self.controls is None:
            return ControlFit(pd.Series(dtype=float, name="coefficient"), {})
        known = self.first_step or self.joint_fit
        return known or self.fitted_by(Solver(self.network))[0].control_fit

    def fitted_by(self, solver: Solver) -> tuple[Self, Equations | None]:
        """The panel with the γ of any joint controls, and the equations that gave it."""
        if self.controls is None or self.first_step is not None:
            return self, None
        fit, equations = self.controls.fit(
            solver, self.position, self.deflated, self.weights, joint=True
        )
        return replace(self, joint_fit=fit), equations

    @property
    def coefficients(self) -> pd.Series:
        """The coefficients γ of the controls that could be fitted, as a series."""
        return self.control_fit.coefficients

    @property
    def dropped_controls(self) -> dict[str, str]:
        """The controls that were left out, such as collinear ones, each with the reason."""
        return self.control_fit.dropped

    @property
    def deflated(self) -> Floats:
        """The outcome less its period's mean, if that is removed, but before any controls."""
        if self.period_means is None:
            return self.raw_outcome
        return self.raw_outcome - self.period_means[self.period]

    @property
    def outcome(self) -> Floats:
        """Each row's outcome y, net of periods' means and controls, in the panel's row order."""
        if self.controls is None:
            return self.deflated
        return self.deflated - self.controls.part(self.control_fit, self.position)

    @property
    def net_of(self) -> str:
        """What is taken out of the raw outcome, in words. It is empty if nothing is."""
        parts = {"each period's mean": self.period_means, "the controls": self.controls}
        return " and ".join(name for name, part in parts.items() if part is not None)

    @property
    def variance_parts(self) -> pd.Series:
        """How much of the outcome's variance the controls take, as a series.

        It has the four terms of var y = var Xγ + 2 cov(Xγ, y − Xγ) + var(y − Xγ), under any
        weights. Xγ includes the periods' means. The estimators split the last term.
        """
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

    def varying_outcome(self) -> Floats:
        """The `outcome`, unless nothing is left of it to split."""
        outcome = self.outcome
        subject = "In this sample, net of any controls, the outcome"
        check_variation(outcome, subject, 1e-9 * float(np.ptp(self.raw_outcome)))
        return outcome

    def by_match(self) -> MatchOutcomes:
        return MatchOutcomes.of(self.network, self.varying_outcome(), self.weights)

    def largest_component(self) -> Self:
        """The sample that OLS needs: the largest set of firms that movers link, with their workers.

        Returns
        -------
        Panel
            The connected component with most firms or, on a tie, most rows. The other rows are
            counted in `dropped`.

        Examples
        --------
        In this synthetic toy, only worker 7 links the last of four firms to the others.

        >>> from akmlib.simulation import toy_panel
        >>> toy_panel().where("worker != 7").largest_component()
        Panel(12 rows, 6 workers, 3 firms)
        """
        kept = self.network.largest_component()
        return self._select_workers(kept, "outside the largest component", "connected")

    def leave_out_set(self) -> Self:
        """The sample that KSS needs: it stays connected when any one worker is left out.

        From the largest component, each worker whose removal would disconnect it is dropped, until
        there is none. So are the workers who are seen only once.

        Returns
        -------
        Panel
            The other rows are counted in `dropped`.

        Raises
        ------
        InputError
            If there are too few movers for any such sample.

        Examples
        --------
        In this synthetic toy, one of four firms hangs on a single mover.

        >>> from akmlib.simulation import toy_panel
        >>> toy_panel().leave_out_set()
        Panel(12 rows, 6 workers, 3 firms)
        """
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
            joint_fit=None,
        )

    def places_of(self, sample: "Panel") -> Integers:
        """Where each row of one of this panel's samples stands in this panel."""
        of_source = np.zeros(self.position.max() + 1, np.int32)
        of_source[self.position] = np.arange(self.observations, dtype=np.int32)
        return of_source[sample.position]

    def rows_of(self, sample: "Panel") -> Mask:
        """Which of this panel's rows are in one of its samples."""
        of_source = np.zeros(self.position.max() + 1, bool)
        of_source[sample.position] = True
        return of_source[self.position]

    def with_outcome(self, outcome: Floats) -> Self:
        """The same rows, with no controls and another outcome, given in this panel's row order."""
        outcome = np.array(outcome, float)
        if outcome.shape != (self.observations,) or not np.isfinite(outcome).all():
            raise InputError(f"Give one finite outcome for each of the {self.observations:,} rows.")
        return replace(
            self,
            raw_outcome=outcome,
            controls=None,
            first_step=None,
            joint_fit=None,
            period_means=None,
        )

    def with_weights(self, weights: Floats) -> Self:
        """The same rows with positive analytic weights, given in this panel's row order."""
        weights = weights / weights.max()
        weights /= weights.mean()
        return replace(
            self, network=self.network.weighted(weights), weights=weights, joint_fit=None
        )

    def columns(self, uses: Mapping[str, Use]) -> Table:
        """Columns of the source, with all of its rows."""
        return self.source.table(list(uses), self.roles.numeric(uses))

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
        cell = jobs.worker_periods(self)
        cell.sort(kind="stable")
        return int(np.count_nonzero(cell[1:] == cell[:-1]))

    def describe(self) -> pd.Series:
        """The size and connectedness of the network, and what was dropped on the way to it.

        Returns
        -------
        pandas.Series
            Counts of rows, workers, firms, matches, movers and components; the mean *degrees*, or
            rows for each worker and firm; the outcome's mean and variance; and the rows dropped.

        Examples
        --------
        >>> facts = akm.datasets.baseball_panel().describe()
        >>> facts[["matches", "movers", "components"]].to_dict()
        {'matches': 11526, 'movers': 2892, 'components': 1}
        """
        network = self.network
        outcome = self.outcome
        mean = float(np.average(outcome, weights=self.weights))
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
            "outcome variance": float(np.average((outcome - mean) ** 2, weights=self.weights)),
            "repeated worker-period rows": self.repeated_rows,
        }
        if self.net_of:
            facts |= {str(name): value for name, value in self.variance_parts.items()}
        dropped = {f"dropped: {reason}": rows for reason, rows in self.dropped.items()}
        return pd.Series(facts | dropped, dtype=object, name="panel")


def _add_counts(before: dict[str, int], more: dict[str, int]) -> dict[str, int]:
    return before | {reason: before.get(reason, 0) + rows for reason, rows in more.items() if rows}
