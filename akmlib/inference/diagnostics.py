"""Does  y = μ_i + φ_j + u  fit?  Four checks after Card, Heining and Kline (2013), as frames.

All use the outcome net of any controls, and any weights. A cell that holds nobody has no row.
Standard errors take moves, or matches, as independent.
"""

from functools import cached_property

import numpy as np
import pandas as pd

from akmlib.arguments import checked
from akmlib.arrays import Floats, Integers
from akmlib.data import Panel
from akmlib.errors import InputError
from akmlib.estimators.correlated.comparison import model_check_in
from akmlib.estimators.least_squares import ols
from akmlib.estimators.results import Fit
from akmlib.inference.samples import as_result, on_leave_out_set, remarks_on, which_sample
from akmlib.linalg import Accuracy, FirmSystem

__all__ = ["compare_with_kss", "event_study", "match_model", "residual_cells", "symmetry"]

EVENT_TIMES = {"-2": -2, "-1": -1, "0": 0, "+1": 1}


@checked
def event_study(panel: Panel) -> pd.DataFrame:
    """Mean outcomes around a move, by the quartile of co-workers' pay at origin and destination.

    If the model holds, pay is flat before and after a move. A move counts if it has two consecutive
    periods at each end.

    Parameters
    ----------
    panel : Panel
        Any sample with four periods or more. Its outcome is taken net of any controls.

    Returns
    -------
    pandas.DataFrame
        A row for each `origin` and `destination`, from 1 (lowest paid) to 4. The columns "-2" to
        "+1" are mean outcomes, with "0" the first period at the new firm. `trend_before` is the
        change from −2 to −1 and `trend_after` that from 0 to +1, each less the mean growth within
        jobs in the same period. Both should be near zero, beside `se_before` and `se_after`.
        `moves` and `workers` are counts.

    Examples
    --------
    >>> table = akm.diagnostics.event_study(akm.datasets.baseball_panel())
    >>> table.loc[[(1, 4), (4, 1)], ["-2", "-1", "0", "+1", "moves"]].round(2)
                           -2     -1      0     +1  moves
    origin destination
    1      4            11.76  11.94  11.94  11.94    124
    4      1            11.74  11.74  11.55  11.55     97
    """
    return Diagnostics(panel).event_study()


@checked
def symmetry(panel: Panel) -> pd.DataFrame:
    """Whether moving down between two quartiles of firms loses what moving up gains.

    Firms are ranked by co-workers' pay. Changes are from the last period at one firm to the first
    at the next, less the mean growth within jobs in that period.

    Parameters
    ----------
    panel : Panel
        Any sample with a time column. Its outcome is taken net of any controls.

    Returns
    -------
    pandas.DataFrame
        A row for each `lower` and `higher` quartile, with the mean changes `up` and `down`, their
        standard errors and their counts. If the model holds, their sum, the `asymmetry`, is near
        zero beside its `se`, unless movers also climb within quartiles. `unexplained` allows for
        that: it is the asymmetry less that of the changes in OLS's firm effects.

    Examples
    --------
    Baseball fails this check, as players lose pay when they move either way.

    >>> table = akm.diagnostics.symmetry(akm.datasets.baseball_panel())
    >>> table.loc[[(1, 4)], ["up", "down", "unexplained", "se"]].round(2)
                   up  down  unexplained    se
    lower higher
    1     4      -0.2 -0.43        -0.63  0.05
    """
    return Diagnostics(panel).symmetry()


@checked
def residual_cells(panel: Panel) -> pd.DataFrame:
    """Movers' mean OLS residual, by the deciles of their worker effect and firm effect.

    A pattern in the cells means that the two effects do not simply add up. Stayers are left out,
    because their residuals average zero whatever the truth.

    Parameters
    ----------
    panel : Panel
        Any sample. Its largest component is used.

    Returns
    -------
    pandas.DataFrame
        A row for each `worker_decile` and `firm_decile`, from 1 to 10, with the mean `residual`,
        its `se` and the number of `workers`.

    Examples
    --------
    >>> table = akm.diagnostics.residual_cells(akm.datasets.baseball_panel())
    >>> table.loc[[(1, 1), (10, 10)]].round(2)
                               residual    se  workers
    worker_decile firm_decile
    1             1                0.01  0.04      148
    10            10               0.05  0.07       46
    """
    return Diagnostics(panel).residual_cells()


@checked
def match_model(panel: Panel) -> pd.DataFrame:
    """The fit of worker and firm effects, against that of one effect for each match.

    The gain in `adjusted_r2` is about the share of variance that adding up the two effects misses.
    Both fits have the same coefficients for any controls.

    Parameters
    ----------
    panel : Panel
        Any sample in which workers are seen twice at one firm. Its largest component is used.

    Returns
    -------
    pandas.DataFrame
        The rows "additive" and "match", with the numbers of `observations` and `effects`, the
        `root_mse` of the residuals, and `adjusted_r2`.

    Examples
    --------
    >>> akm.diagnostics.match_model(akm.datasets.baseball_panel()).round(2)
              observations  effects  root_mse  adjusted_r2
    model
    additive         26426     5183      0.63         0.45
    match            26426    11526      0.48         0.68
    """
    return Diagnostics(panel).match_model()


@checked
def compare_with_kss(
    panel: Panel, *, exact: bool | None = None, draws: int | None = None, seed: int = 0
) -> pd.DataFrame:
    """Test correlated ridge's model, by whether it differs from KSS by more than chance.

    KSS assumes far less, so such a difference counts against the model. Chance is measured by
    drawing outcomes from the fitted model. The test errs towards silence: if the model holds, it
    raises a false alarm in about 1% of samples or fewer.

    Parameters
    ----------
    panel : Panel
        Any sample. Its leave-out set is used.
    exact, draws, seed : optional
        As for `kss`. The `seed` also draws the outcomes.

    Returns
    -------
    pandas.DataFrame
        For each component: the estimates of `kss` and `correlated_ridge`, their `difference`, its
        `expected_difference` and `standard_error`, and whether it `differs`. The expected
        difference is not zero even if the model holds, as KSS counts a stayer's match effect as the
        worker's.

    Examples
    --------
    On a synthetic register:

    >>> from akmlib.simulation import Register
    >>> rows = Register(workers=1000, firms=40, years=6).draw()
    >>> panel = akm.Panel.from_frame(rows, worker="worker", firm="firm", outcome="log_wage")
    >>> table = akm.diagnostics.compare_with_kss(panel)
    >>> table.loc[["var_worker", "var_firm"], ["kss", "correlated_ridge", "differs"]].round(3)
                  kss  correlated_ridge  differs
    var_worker  0.091             0.088    False
    var_firm    0.024             0.025    False
    """
    workspace = on_leave_out_set(panel, Accuracy(exact, draws, seed))
    remarks = [which_sample(workspace.panel), *_remarks_on(panel)]
    return as_result(model_check_in(workspace), "model_check", remarks=remarks)


def _remarks_on(panel: Panel) -> list[str]:
    remarks = remarks_on(panel)
    if panel.capped is not None:
        remarks.append("Imputed pay follows the model, so only the other rows can fail a check.")
    return remarks


class Diagnostics:
    """The four checks, and the moves and matches behind their cells.

    `fit` is OLS on the panel's largest component, if that is at hand.
    """

    def __init__(self, panel: Panel, fit: Fit | None = None) -> None:
        self.panel = panel
        self._given = fit

    def event_study(self) -> pd.DataFrame:
        moves = self.long_moves
        cells = ["origin", "destination"]
        table = pd.DataFrame({time: _mean(moves, cells, time)["mean"] for time in EVENT_TIMES})
        for side in ("before", "after"):
            table[[f"trend_{side}", f"se_{side}"]] = _mean(moves, cells, f"trend_{side}")
        table = table.join(moves.groupby(cells).worker.agg(moves="size", workers="nunique"))
        return as_result(table, "event_study", remarks=_remarks_on(self.panel))

    def symmetry(self) -> pd.DataFrame:
        moves = self.moves
        cells = ["origin", "destination"]
        counts = moves.groupby(cells).worker.agg(moves="size", workers="nunique")
        changes = _mean(moves, cells, "change").join(counts)
        changes["fitted"] = _mean(moves, cells, "fitted")["mean"]
        up = changes.query("origin < destination").rename_axis(["lower", "higher"])
        down = changes.query("origin > destination").rename_axis(["higher", "lower"]).swaplevel()
        table = up.add_suffix("_up").join(down.add_suffix("_down"), how="inner").sort_index()
        if table.empty:
            raise InputError(
                "The symmetry check needs moves in both directions between two quartiles of firms, "
                "and there are none. Add years to see more movers."
            )
        table = table.rename(columns={"mean_up": "up", "mean_down": "down"})
        table["asymmetry"] = table.up + table.down
        table["unexplained"] = table.asymmetry - table.pop("fitted_up") - table.pop("fitted_down")
        table["se"] = np.hypot(table.se_up, table.se_down)
        return as_result(table, "symmetry", remarks=_remarks_on(self.panel))

    def residual_cells(self) -> pd.DataFrame:
        matches = self.movers_matches
        cells = ["worker_decile", "firm_decile"]
        table = _mean(matches, cells, "residual").rename(columns={"mean": "residual"})
        table["workers"] = matches.groupby(cells).worker.nunique()
        return self._on_largest(table, "residual_cells")

    def match_model(self) -> pd.DataFrame:
        sample = self.fit.panel
        network = sample.network
        outcomes = sample.by_match()
        matches = self.matches
        rows = sample.observations
        controls = sample.control_fit.rank
        if rows <= network.matches + controls:
            raise InputError(
                "The match model fits every row exactly, since too few workers are seen twice at "
                "one firm. Add years, or use residual_cells, which needs no repeats."
            )
        effects = pd.Series(
            {"additive": network.workers + network.firms - 1, "match": network.matches}
        )
        squares = outcomes.within.sum() + np.array([matches.weight @ matches.residual**2, 0])
        mean_square = squares / (rows - controls - effects)
        columns = {
            "observations": rows,
            "effects": effects,
            "root_mse": np.sqrt(mean_square),
            "adjusted_r2": 1 - mean_square / (outcomes.variance * rows / (rows - controls - 1)),
        }
        return self._on_largest(pd.DataFrame(columns).rename_axis("model"), "match_model")

    def _on_largest(self, table: pd.DataFrame, kind: str) -> pd.DataFrame:
        sample = self.fit.panel
        remarks = [which_sample(sample, "largest component"), *_remarks_on(sample)]
        return as_result(table, kind, remarks=remarks)

    @cached_property
    def fit(self) -> Fit:
        return self._given or ols(self.panel.largest_component())

    @cached_property
    def matches(self) -> pd.DataFrame:
        """Those of the largest component, with their effects and mean residual."""
        sample = self.fit.panel
        network = sample.network
        worker = self.fit.worker_effects.to_numpy()[network.worker]
        firm = self.fit.firm_effects.to_numpy()[network.firm]
        columns = {"worker": network.worker, "firm": network.firm, "weight": network.match_weight}
        columns |= {"worker_effect": worker, "firm_effect": firm}
        return pd.DataFrame(columns | {"residual": sample.by_match().mean - worker - firm})

    @cached_property
    def movers_matches(self) -> pd.DataFrame:
        matches = self.matches.iloc[self.fit.panel.network.mover_matches].reset_index(drop=True)
        for side in ("worker", "firm"):
            matches[f"{side}_decile"] = _classes(matches[f"{side}_effect"], matches.weight, 10)
        return matches

    @cached_property
    def long_moves(self) -> pd.DataFrame:
        """The moves with two consecutive periods at each end."""
        return self._moves("The event study", periods=2)

    @cached_property
    def moves(self) -> pd.DataFrame:
        """Every move between consecutive periods, with the change in OLS's firm effect."""
        moves = self._moves("The symmetry check", periods=1)
        is_connected = self.panel.network.components == 1
        firm = self.fit.firm_effects.to_numpy() if is_connected else _firm_effects(self.panel)
        return moves.assign(fitted=firm[moves["firm"]] - firm[moves["old_firm"]])

    @cached_property
    def _jobs(self) -> tuple[Integers, Integers, Floats, Floats]:
        return _main_jobs(self.panel)

    def _moves(self, check: str, periods: int) -> pd.DataFrame:
        """A row for each move with this many consecutive `periods` at both ends, and co-workers."""
        panel = self.panel
        if panel.period_labels is None:
            raise InputError(f"{check} follows workers over time. Name the time column (--time).")
        if (seen := np.count_nonzero(np.bincount(panel.period))) < 2 * periods:
            raise InputError(
                f"{check} needs {2 * periods} periods and the data have {seen}. Add years, or "
                "count dates by quarter or month (--period)."
            )
        match, period, weight, outcome = self._jobs
        worker, quartile = panel.network.worker[match], _coworker_quartile(panel)[match]
        follows = np.append(False, (np.diff(worker) == 0) & (np.diff(period) == 1))
        stays = follows & (match == np.roll(match, 1))
        change = outcome - np.roll(outcome, 1)
        mass = np.bincount(period, weight * stays)
        change -= (np.bincount(period, weight * stays * change) / np.where(mass > 0, mass, 1))[
            period
        ]

        arrives = follows & ~stays & (quartile > 0) & (np.roll(quartile, 1) > 0)
        if periods == 2:
            arrives &= np.roll(stays, 1) & np.roll(stays, -1)
        if not (at := np.flatnonzero(arrives)).size:
            raise InputError(
                f"{check} needs workers seen in {2 * periods} consecutive periods who change firm "
                "halfway, with co-workers at both firms, and there are none. Add years, and check "
                "that the time column counts periods that workers share (--period)."
            )
        moves = {"worker": worker[at], "origin": quartile[at - 1], "destination": quartile[at]}
        # One weight for the whole window, so that the same people stand behind each of its means.
        moves["weight"] = np.mean([weight[at + k] for k in range(-periods, periods)], axis=0)
        moves["firm"] = panel.network.firm[match[at]]
        moves["old_firm"] = panel.network.firm[match[at - 1]]
        moves["change"] = change[at]
        if periods == 2:
            moves |= {time: outcome[at + k] for time, k in EVENT_TIMES.items()}
            moves |= {"trend_before": change[at - 1], "trend_after": change[at + 1]}
        return pd.DataFrame(moves, at)


def _firm_effects(panel: Panel) -> Floats:
    """OLS's, up to a constant in each component."""
    network, total = panel.network, panel.network.match_weight * panel.by_match().mean
    return FirmSystem(network).effects(network.sum_by_worker(total), network.sum_by_firm(total))[1]


def _main_jobs(panel: Panel) -> tuple[Integers, Integers, Floats, Floats]:
    """The match, period, weight and mean outcome of each worker's main job in each period.

    That is the job with most weight in the period or, on a tie, in the whole panel.
    """
    network = panel.network
    match = np.repeat(np.arange(network.matches), network.count)
    first = np.flatnonzero(np.diff(match, prepend=-1) | np.diff(panel.period, prepend=-1))
    weights = np.ones(len(match)) if panel.weights is None else panel.weights
    weight = np.add.reduceat(weights, first)
    outcome = np.add.reduceat(weights * panel.outcome, first) / weight
    match, period = match[first], panel.period[first]
    key = network.worker[match].astype(np.int64) * (int(period.max()) + 1) + period
    order = np.lexsort((-network.match_weight[match], -weight, key))
    main = order[np.diff(key[order], prepend=-1) > 0]
    return match[main], period[main], weight[main], outcome[main]


def _coworker_quartile(panel: Panel) -> Integers:
    """For each match, the quartile of the others' mean outcome at the firm, or 0 if it has none.

    Classes by φ̂ would hold the mover's own noise, and so make a trend out of nothing.
    """
    network, total = panel.network, panel.network.match_weight * panel.by_match().mean
    shared = np.bincount(network.firm)[network.firm] > 1
    others = (network.firm_degree[network.firm] - network.match_weight)[shared]
    quartile = np.zeros(network.matches, np.int8)
    if shared.any():
        mean = (network.sum_by_firm(total)[network.firm] - total)[shared] / others
        quartile[shared] = _classes(mean, network.match_weight[shared], 4)
    return quartile


def _classes(values: Floats | pd.Series, weights: Floats | pd.Series, classes: int) -> Integers:
    """Classes of about equal weight, numbered from 1. Equal values stay together."""
    levels = np.arange(1, classes) / classes - 1e-10  # so that rounding cannot move a cut
    cuts = np.quantile(np.array(values), levels, weights=np.array(weights), method="inverted_cdf")
    return np.searchsorted(cuts, values) + 1


def _mean(rows: pd.DataFrame, cells: list[str], column: str) -> pd.DataFrame:
    """The weighted mean in each cell, and its standard error where there are two rows or more."""
    keys = [rows[name] for name in cells]
    share = rows.weight / rows.weight.groupby(keys).transform("sum")
    parts = (share * rows[column]).groupby(keys)
    squares = ((share * (rows[column] - parts.transform("sum"))) ** 2).groupby(keys).sum()
    count = parts.size().where(parts.size() > 1)
    return pd.DataFrame({"mean": parts.sum(), "se": np.sqrt(squares * count / (count - 1))})
