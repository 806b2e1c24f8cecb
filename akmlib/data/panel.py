"""A checked worker-firm panel, and its samples."""

from collections.abc import Hashable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from akmlib.arguments import checked
from akmlib.arrays import Floats, Mask
from akmlib.data import check_ids, check_pay
from akmlib.data.blocks import Block, Blocks
from akmlib.data.capped import IMPUTED, Capped, share_imputed
from akmlib.data.careers import changing, clocks, with_margins
from akmlib.data.ceilings import at_ceiling, refuse_observed
from akmlib.data.controls import ControlFit, Controls
from akmlib.data.design import design_at, truth_of
from akmlib.data.expressions import parse_expression, uses_of
from akmlib.data.imputation import imputed
from akmlib.data.missing import Codes
from akmlib.data.out_of_core import formulas, partitions
from akmlib.data.out_of_core.chunks import Spread
from akmlib.data.out_of_core.store import fetched
from akmlib.data.periods import period_means
from akmlib.data.roles import Names, Roles
from akmlib.data.rows import Rows, added
from akmlib.data.source import FrameSource, Source, Table
from akmlib.data.stored import rows_needed
from akmlib.data.variables import Uses, Variables
from akmlib.errors import InputError
from akmlib.linalg import Solver
from akmlib.linalg.control_equations import Equations
from akmlib.linalg.control_regression import MOST_DENSE
from akmlib.network import MatchOutcomes
from akmlib.notices import Notice, log
from akmlib.runtime.spilling import RowCluster

OUTSIDE_LARGEST = "outside the largest component"
OUTSIDE_LEAVE_OUT = "outside the leave-out set"


@dataclass(frozen=True, eq=False, repr=False)
class Panel(Rows):
    """Checked worker-firm data, which every estimator takes.

    Build one with `Panel.from_frame` or `read_panel`. Its rows are sorted by worker, firm and time.
    It never changes: a method that selects rows returns another panel.

    Attributes
    ----------
    worker_ids : pandas.Index
        Your own IDs of its workers.
    firm_ids : pandas.Index
        Those of its firms.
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

    notices: tuple[Notice, ...] = ()
    controls: Controls | None = None
    first_step: ControlFit | None = None  # γ, if it is taken as known
    joint_fit: ControlFit | None = None  # γ, if a workspace has fitted it on these very rows
    conditions: tuple[str, ...] = ()

    @classmethod
    @checked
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
            works too. A Dask frame's rows stay out of core, as with `read_panel`.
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
        top_coded : str, optional
            For pay that is capped at a ceiling, which by default is refused. "impute" finds each
            period's cap, and draws pay above it from a normal two-way model. A condition such as
            `"wage >= 180"` marks the rows to impute. "keep" uses pay as it is.

        Returns
        -------
        Panel
            All the usable rows, connected or not.

        Raises
        ------
        InputError
            If a column is not there, its values cannot be used, or the rows could mean two things.
            The message names the option that settles it.
        ConvergenceError
            If an imputation does not settle.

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
        if hasattr(frame, "__dask_graph__") and hasattr(frame, "columns"):
            return cls.out_of_core(Spread.of_frame(frame), roles, where)
        source = FrameSource.of(frame)
        asked = roles.asking(roles.uses(where, roles.capped_where), roles.columns)
        return cls.from_table(roles.read(source, asked), source, roles, where)

    @classmethod
    def from_table(cls, table: Table, source: Source, roles: Roles, where: str | None) -> Self:
        """The steps that files and frames share. `table` has all the columns that are needed."""
        roles.check(source.names)
        uses = roles.uses(where, roles.capped_where)
        further = Table({name: table[name] for name in uses}, table.notices)
        panel = cls.admit(table, source, roles)._main_jobs()
        if where is not None:
            panel = panel._meeting(where, *panel.truth_of(where, further))
        panel = panel.on_its_own()._with_capped_rows(further)
        return panel._checked_and_netted(panel.control_variables(further), further.notices)

    @classmethod
    def out_of_core(cls, spread: Spread, roles: Roles, where: str | None) -> Self:
        """The same steps, on rows that stay on Dask."""
        if roles.imputes:
            raise rows_needed("Imputing top-coded pay")
        with RowCluster.start(of_frame=spread.frame is not None).closed_on_error() as cluster:
            rows, outline = partitions.admit(cluster, spread, roles, where)
            panel = cls(**vars(rows))._main_jobs()
            if where is not None:
                panel = panel._meeting(
                    where, *formulas.meeting(where, panel.blocks, outline, roles)
                )
            variables = formulas.checked(panel.blocks, outline, roles)
            return panel._checked_and_netted(variables, outline.notices)

    def _main_jobs(self) -> Self:
        if self.roles.second_jobs != "drop":
            return self
        return self.select(self.blocks.collect(check_pay.is_best_paid), "second job")

    @checked
    def where(self, condition: str) -> "Panel":
        """The rows that meet a condition.

        Parameters
        ----------
        condition : str
            A Python expression of the source's columns, such as `"year >= 2005 and age < 60"`.

        Returns
        -------
        Panel
            The panel of those rows alone, so the periods' means, any controls and any imputed pay
            are fitted afresh. The other rows are counted in `dropped`, as are those for which a
            missing value leaves the condition open.

        Examples
        --------
        >>> akm.datasets.baseball_panel().where("year >= 2005 and experience < 15")
        Panel(9,566 rows, 2,578 workers, 31 firms)
        """
        self.require_rows("A condition that was not given when the panel was read")
        table = self.source.read(self.roles.asking(self.roles.uses(condition)))
        panel = (
            self._meeting(condition, *self.truth_of(condition, table)).on_its_own()._as_recorded()
        )
        return panel._checked_and_netted(panel.control_variables(table), table.notices)

    def _meeting(self, condition: str, is_known: Mask, is_true: Mask) -> Self:
        panel = self.select(is_known, "missing value in the condition")
        panel = panel.select(is_true[is_known], "outside the condition")
        return replace(panel, conditions=(*self.conditions, condition))

    def _with_capped_rows(self, table: Table) -> Self:
        """With the rows to impute marked, and nothing drawn yet."""
        if self.roles.top_coded == "impute":
            return replace(self, capped=Capped.of(at_ceiling(self), self.raw_outcome))
        if self.roles.capped_where is None:
            return self
        # A row with no flag, or no ceiling, is not capped. A pile that this leaves is refused.
        _, is_capped = self.truth_of(self.roles.capped_where, table)
        if self.roles.marks_caps_by_pay:
            refuse_observed(self, is_capped)
        return replace(self, capped=Capped.of(is_capped, self.raw_outcome))

    def _as_recorded(self) -> Self:
        if self.capped is None:
            return self
        return self.holding(outcome=self.capped.filled(self.raw_outcome, 0))

    def _checked_and_netted(self, variables: Variables | None, read: list[Notice]) -> Self:
        """It is refused if these very rows would give a wrong answer."""
        ends = check_pay.ends_of(self.blocks)
        check_pay.check_variation(ends, f"The outcome {self.roles.outcome!r}")
        check_ids.refuse_nobody(self)
        check_ids.refuse_split_firms(self)
        check_pay.refuse_piles(self, ends)
        check_pay.refuse_copies(self)
        panel = self.netted(variables)
        check_pay.refuse_part_periods(panel)
        earlier = [notice for notice in self.notices if notice.code != IMPUTED]
        notices = dict.fromkeys([*earlier, *read, *panel.on_imputing])
        log(notice for notice in notices if notice not in self.notices)
        return replace(panel, notices=tuple(notices))

    @property
    def on_imputing(self) -> list[Notice]:
        """What share of these rows is imputed, if imputing was asked for."""
        if not self.roles.imputes:
            return []
        return [share_imputed(self.capped)]

    def variables(self, uses: Uses, table: Table | None = None) -> Variables:
        """Further columns, for all of the source's rows. They are read unless `table` has them."""
        self.require_rows("An analysis of further columns")
        table = table or self.source.read(self.roles.asking(uses))
        variables = Variables.of(table, uses)
        variables.require_settled(self.roles.codes, self.position)
        return variables

    def truth_of(
        self, condition: str, table: Table | None = None, all_held: bool = False
    ) -> tuple[Mask, Mask]:
        """The rows for which a condition is known, and those for which it is true."""
        factor = parse_expression(condition)
        variables = self.variables(uses_of([factor]), table).at(self.position)
        return truth_of(factor, variables, {}, all_held)

    def control_variables(self, table: Table | None = None) -> Variables | None:
        """The columns that any controls read. `table` is emptied, to save memory."""
        if not (uses := self.roles.uses()):
            return None
        variables = self.variables(uses, table)
        variables.require_true_years(uses, self.roles.codes, self.position)
        if table:
            table.columns.clear()
        return variables

    def netted(self, variables: Variables | None) -> Self:
        """The rows that have every control, and all that is fitted on them alone.

        That is the design, any imputed pay, the periods' means and any first step.
        """
        roles = self.roles
        panel = self if variables is None else self._with_design(variables)
        if panel.capped is not None:
            outcome, capped = imputed(panel, panel.blocks.whole.design if panel.controls else None)
            panel = replace(panel.holding(outcome=outcome), capped=capped)
        if roles.removes_period_means:
            panel = replace(panel, period_means=period_means(panel, panel.controls))
        if panel.controls is None or roles.control_fit == "joint":
            return panel
        first_step, _ = panel.controls.fit(Solver(panel.network), panel.deflated, joint=False)
        return replace(panel, first_step=first_step)

    def _with_design(self, variables: Variables) -> Self:
        uses = self.roles.uses()
        panel = self.without_controls()
        if is_in_memory := panel.selection.is_in_memory:
            panel = panel.holding(variables=variables.frame)
        lacks = panel.blocks.collect(lambda block: Variables(block.variables()).lacking(uses))
        panel = panel.select(~lacks, "missing control")
        formula = str(self.roles.controls)
        if self.roles.control_fit == "joint":
            formula = with_margins(formula, panel.blocks, variables.frame)
        changes = changing(panel.blocks)
        if is_in_memory:
            design = design_at(formula, variables, panel.position)
            selection = panel.selection.holding(variables=None, design=design)
        else:
            selection, design = formulas.with_design(formula, panel.blocks, variables)
        as_read = Variables(variables.frame.iloc[:0].copy(), variables.labels)
        columns = replace(design, cells=design.cells[:, :0])
        controls = Controls(columns, clocks(design, changes), as_read)
        panel = replace(panel, selection=selection, controls=controls)
        is_defined = panel.blocks.collect(lambda block: block.design.defined())
        panel = panel.select(is_defined, "infinite or undefined control")
        if len(design.names) + np.count_nonzero(panel.rows_by_period) <= MOST_DENSE:
            return panel
        return panel.in_memory(f"Over {MOST_DENSE:,} controls are fitted row by row, which")

    def __repr__(self) -> str:
        return f"Panel({self.observations:,} rows, {self.workers:,} workers, {self.firms:,} firms)"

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
        fit, equations = self.controls.fit(solver, self.deflated, joint=True)
        return replace(self, joint_fit=fit), equations

    @property
    def coefficients(self) -> pd.Series:
        """The coefficients γ of the controls that could be fitted, as a series."""
        coefficients = self.control_fit.coefficients.copy()
        if self.on_imputing:
            coefficients.attrs["remarks"] = self.on_imputing
        return coefficients

    @property
    def dropped_controls(self) -> dict[str, str]:
        """The controls that were left out, such as collinear ones, each with the reason."""
        return self.control_fit.dropped

    @property
    def deflated(self) -> Blocks:
        """Its blocks, with the outcome less its period's mean if that is removed."""
        return self.blocks.netted(period_means=self.period_means)

    @property
    def net(self) -> Blocks:
        """Its blocks, with the outcome net of any controls too."""
        if self.controls is None:
            return self.deflated
        return self.deflated.netted(coefficients=self.controls.all_coefficients(self.control_fit))

    @property
    def outcome(self) -> Floats:
        """Each row's outcome y, net of periods' means and controls, in the panel's row order."""
        return self.net.whole.outcome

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
        weights, means, squares = self.net.collect(_moments)
        means -= np.average(means, axis=0, weights=weights)
        moments = (squares.sum(axis=0) + (means.T * weights) @ means) / self.observations
        moments[np.abs(moments) < 1e-13 * moments.sum()] = 0  # which is rounding
        parts = {
            "raw outcome variance": moments.sum(),
            "variance of the controls' part": moments[0, 0],
            "twice its covariance with the net outcome": 2 * moments[0, 1],
            "net outcome variance": moments[1, 1],
        }
        return pd.Series(parts, name="variance")

    def by_match(self) -> MatchOutcomes:
        """The `outcome`, unless nothing is left of it to split."""
        outcomes = self.net.by_match()
        check_pay.check_net_variation(outcomes, self.blocks)
        return outcomes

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
        return self._select_workers(kept, OUTSIDE_LARGEST, "connected")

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
        sample = self._select_workers(kept, OUTSIDE_LEAVE_OUT, "leave-out")
        # Counted in two steps, so that both routes to this sample tell the same story.
        outside = int(self.network.worker_rows[~largest].sum())
        inside = self.observations - outside - sample.observations
        counts = {OUTSIDE_LARGEST: outside, OUTSIDE_LEAVE_OUT: inside}
        return replace(sample, dropped=added(self.dropped, counts)) if outside else sample

    def _select_workers(self, kept: Mask, reason: str, known: Any) -> Self:
        if kept.all():
            return self
        sample = self.select(np.repeat(kept, self.network.worker_rows), reason)
        return replace(sample, network=replace(sample.network, known=known))

    def select(self, rows: Mask, reason: str) -> Self:
        sample = super().select(rows, reason)
        return self if sample is self else replace(sample, joint_fit=None)

    def in_memory(self, work: str) -> Self:
        """With its rows fetched if they are out of core, for some `work` on the controls."""
        if self.selection.is_in_memory:
            return self
        return replace(self, selection=fetched(self.blocks, work))

    def without_controls(self) -> Self:
        return replace(self, controls=None, first_step=None, joint_fit=None)

    def with_outcome(self, outcome: Floats) -> Self:
        """The same rows, with no controls and another outcome, given in this panel's row order."""
        outcome = np.array(outcome, float)
        if outcome.shape != (self.observations,) or not np.isfinite(outcome).all():
            raise InputError(f"Give one finite outcome for each of the {self.observations:,} rows.")
        return replace(
            self.without_controls().holding(outcome=outcome), period_means=None, capped=None
        )

    def completions(self) -> Iterator[Self]:
        """The same rows under each further draw of any imputed pay, which is then taken as true.

        The periods' means move with the draw. A first step's γ stays, since it counts as known.
        """
        if self.capped is None:
            return
        for excess in self.capped.further:
            outcome = self.capped.filled(self.raw_outcome, excess)
            means = self.period_means
            if means is not None:
                change = self.holding(outcome=outcome - self.raw_outcome)
                means = means + period_means(change, None)
            drawn = self.holding(outcome=outcome)
            yield replace(drawn, period_means=means, joint_fit=None, capped=None)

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
        outcomes = self.net.by_match()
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
            "outcome mean": outcomes.level,
            "outcome variance": outcomes.variance,
            "repeated worker-period rows": self.repeated_rows,
        }
        if self.net_of:
            facts |= {str(name): value for name, value in self.variance_parts.items()}
        dropped = {f"dropped: {reason}": rows for reason, rows in self.dropped.items()}
        return pd.Series(facts | dropped, dtype=object, name="panel")


def _moments(block: Block) -> tuple[Floats, Floats, Floats]:
    """A block's weight, and the means and cross-products of what is taken out and what is left."""
    both = np.array([block.stored.outcome - block.outcome, block.outcome])
    means = np.average(both, axis=1, weights=block.weights)
    both -= means[:, None]
    squares = np.einsum("ir,jr->ij", both if block.weights is None else both * block.weights, both)
    return np.array([block.network.total]), means[None], squares[None]
