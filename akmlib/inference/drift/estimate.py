"""`drift`: the sample of firm-periods, and the tables of what is estimated on it."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from akmlib.arguments import checked
from akmlib.data import Panel
from akmlib.data.firm_periods import by_firm_period, firm_and_period
from akmlib.disclosure import OutputCheck
from akmlib.disclosure.check import REFUSED
from akmlib.errors import InputError
from akmlib.estimators.decomposition import table_of
from akmlib.estimators.leave_out.estimate import BOTTLENECK, has_bottleneck
from akmlib.estimators.leave_out.standard_errors import KSSDecomposition
from akmlib.estimators.requirements import require_movers, require_one_large_part
from akmlib.estimators.workspace import Workspace
from akmlib.inference.drift.moments import Moments, noise_of
from akmlib.inference.drift.release import allows_lag, periods_allowed
from akmlib.inference.drift.result import Drift
from akmlib.inference.samples import already_narrowed, as_result, ols_effects, remarks_on
from akmlib.linalg import Accuracy, Solver
from akmlib.notices import Notice, log, once_each
from akmlib.runtime.parallel import side_by_side

MOST_PERIODS = 120
SAMPLE = (
    "The sample is the leave-out set of workers and firm-periods. It holds {rows} of the "
    "{all_rows} rows ({of_rows:.0%}), and {firms} of the {all_firms} firm-periods ({of_firms:.0%})."
)
OUTSIDE = "Under two of its firms are in the leave-out set."
WITHHELD = Notice(
    "groups_withheld", f"Some periods or lags are withheld, since each rests on {REFUSED}."
)


@checked
def drift(
    panel: Panel,
    *,
    exact: bool | None = None,
    draws: int | None = None,
    seed: int = 0,
    minimum_count: int = 1,
) -> Drift:
    """Give each firm an effect in each period, and measure how its premium drifts.

    After Lachowska, Mas, Saggio and Woodbury (2023), the model is::

        y = μ_i + ψ_jt + noise

    where μ_i is the effect of worker i, and ψ_jt that of firm j in period t, centred over that
    period's rows. The correction leaves out a whole worker, so a career's noise may be correlated
    in any way. The worker variance is an upper bound.

    Parameters
    ----------
    panel : Panel
        The whole panel, with a time column of 2 to 120 periods. Its leave-out set of workers and
        firm-periods is used.
    exact, draws, seed : optional
        As for `kss`.
    minimum_count : int, default 1
        Above 1, the result goes through the output check, for export from a secure data centre:
        each number must rest on so many workers and firms, and is rounded. 10 is usual.

    Returns
    -------
    Drift
        The components in each period as `levels`, and the premiums' autocorrelations as `lags`,
        all with standard errors. A period that is outside the leave-out set is named in a notice,
        and the others are still given.

    Raises
    ------
    InputError
        If there are not two periods, or no worker stays at a firm from one to another.

    See Also
    --------
    compare : Windows of periods, each with its own worker effects too.

    Examples
    --------
    In this synthetic register each premium takes a random step every year.

    >>> from akmlib.simulation import Register
    >>> rows = Register(workers=2000, firms=30, years=4, drift_sd=0.05).draw()
    >>> panel = akm.Panel.from_frame(
    ...     rows, worker="worker", firm="firm", outcome="log_wage", time="year"
    ... )
    >>> akm.drift(panel).lags["correlation"].round(2).to_dict()
    {0: 1.0, 1: 0.92, 2: 0.89, 3: 0.86}
    """
    accuracy = Accuracy(exact, draws, seed)
    check = OutputCheck(panel, minimum_count)
    sample, used = _sample(panel)
    periods, skipped = _periods(panel, sample)
    _, employer = np.unique(firm_and_period(sample)[0], return_inverse=True)
    solver = Solver(sample.network, accuracy, employer)
    side_by_side(lambda: solver.system, lambda: solver.spectrum)
    workspace = Workspace(sample, solver)
    periods, splits, lags, withheld = _released(workspace, periods, check)

    assert panel.period_labels is not None
    levels = table_of(splits).set_axis(panel.period_labels[periods].rename("period"))
    template = "There is no result for {period}. {why}"
    notices = [Notice("period_skipped", template, period=str(k), why=v) for k, v in skipped.items()]
    log(notices)
    notices += [*withheld, *already_narrowed(panel), *workspace.panel.control_fit.notices]
    notices += workspace.once(noise_of).notices
    by_period = zip(levels.index, splits, strict=True)
    notices += once_each(("", period, each) for period, own in by_period for each in own.notices)
    if has_bottleneck(workspace):
        notices.append(BOTTLENECK)

    remarks = [used, *remarks_on(panel)]
    levels = check.released(as_result(levels, "drift", notices, remarks))
    lags = check.released(as_result(lags, "lags", notices, remarks))
    return Drift(levels, lags, [levels.attrs["remarks"][0], *levels.attrs["notices"]], skipped)


def _sample(panel: Panel) -> tuple[Panel, Notice]:
    """The leave-out set of firm-periods, and how much of the panel that is."""
    if panel.period_labels is None:
        raise InputError("Drift needs a time column. Name one with --time, or time= in Python.")
    periods = np.count_nonzero(np.bincount(panel.period))
    if not 2 <= periods <= MOST_PERIODS:
        raise InputError(
            f"The number of periods is {periods:,}, and drift needs 2 to {MOST_PERIODS}. Check the "
            "time column, or choose how its dates are counted with --period."
        )
    require_movers(panel)
    require_one_large_part(panel)
    cells = by_firm_period(panel)
    if cells.network.matches == panel.network.matches:
        raise InputError(
            "No worker stays at a firm from one period to another, so there is no stayer to link "
            "a firm's years. Check that workers and firms keep their IDs over time."
        )
    try:
        sample = cells.leave_out_set()
    except InputError:
        raise InputError(
            "There is no leave-out set of firm-periods: no two stay linked once any one worker is "
            "removed. Each firm needs stayers and movers. Use longer periods, or compare windows."
        ) from None
    facts = {
        "rows": sample.observations,
        "all_rows": cells.observations,
        "of_rows": sample.observations / cells.observations,
        "firms": sample.firms,
        "all_firms": cells.firms,
        "of_firms": sample.firms / cells.firms,
    }
    return sample, Notice("sample_used", SAMPLE, **facts)


def _periods(panel: Panel, sample: Panel) -> tuple[list[int], dict[Hashable, str]]:
    """The numbers of those that have a result, and the reason for each of the others."""
    assert panel.period_labels is not None
    _, period = firm_and_period(sample)
    is_in = np.bincount(period, minlength=len(panel.period_labels)) > 1
    if is_in.sum() < 2:
        raise InputError(
            "Under two periods have two firms in the leave-out set of firm-periods. Each firm "
            "needs stayers to link its years, and movers to link it to others. Use longer periods, "
            "or compare windows."
        )
    is_skipped = ~is_in & (np.bincount(panel.period, minlength=len(is_in)) > 0)
    skipped = dict.fromkeys(panel.period_labels[is_skipped].tolist(), OUTSIDE)
    return np.flatnonzero(is_in).tolist(), skipped


def _released(
    workspace: Workspace, periods: list[int], check: OutputCheck
) -> tuple[list[int], list[KSSDecomposition], pd.DataFrame, list[Notice]]:
    """A withheld period is left out of the lags too, from which it could be had by subtracting."""
    moments = Moments(workspace, periods)
    splits, lags = moments.estimated()
    if check.rules.are_off:
        return periods, splits, lags, []

    sample = workspace.panel
    pairs = zip(periods, splits, strict=True)
    effects = {period: ols_effects(workspace, split.var_firm) for period, split in pairs}
    allowed = periods_allowed(check.rules, sample, effects)
    check.require(allowed, "Every period")
    if allowed != periods:
        moments = Moments(workspace, allowed)
        splits, lags = moments.estimated()
    premiums = ols_effects(workspace).firm
    shown = [allows_lag(check.rules, sample, own, premiums) for own in moments.pairs.values()]
    check.require(any(shown), "Every lag")
    is_whole = allowed == periods and all(shown)
    return allowed, splits, lags[shown], [] if is_whole else [WITHHELD]
