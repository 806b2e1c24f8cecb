"""The numbers behind the report's figures of the effects and of ridge's tuning."""

from itertools import product

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from akmlib.arrays import Floats
from akmlib.data import Panel
from akmlib.errors import attempt
from akmlib.estimators.results import Fit
from akmlib.estimators.tuning import Validation
from akmlib.penalties import Penalties
from akmlib.report.disclosure import merged_bins
from akmlib.report.rules import Records, Rules
from akmlib.runtime.parallel import run_all

PENALTY_GRID = np.logspace(-3, 5, 9)
MOVER_CLASSES = np.array([0, 1, 2, 5, 10, 20, 50, 100, 200, 500, np.inf])
MOST_GROUPS = 20


def movers_per_firm(panel: Panel, rules: Rules) -> pd.DataFrame:
    network = panel.network
    movers = np.bincount(network.movers.firm, minlength=network.firms).astype(float)
    bins = merged_bins(movers, MOVER_CLASSES, rules.minimum)
    labels = pd.Index(list(map(_class_of_movers, bins.low, bins.high)), name="Movers")
    return pd.DataFrame({"Firms": bins["count"].to_numpy()}, labels)


def _class_of_movers(low: float, high: float) -> str:
    if np.isinf(high):
        return f"{low:.0f} or more"
    return f"{low:.0f} to {high - 1:.0f}" if high > low + 1 else f"{low:.0f}"


def tuning(fit: Fit | None, rules: Rules, seed: int) -> pd.DataFrame:
    """Ridge's error on held-out rows, as each penalty moves and the other stays as used.

    `excess` is its share above the lowest, which rounding would hide in the error itself.
    """
    table = pd.DataFrame(columns=["side", "penalty", "root_mse", "used", "excess"])
    if fit is None or fit.penalties is None:
        return table
    used = vars(fit.penalties)
    points = [(side, x) for side in used for x in np.unique([*PENALTY_GRID, used[side] or 1.0])]
    with attempt():
        validation = Validation.held_out(fit.panel, seed)
        if validation.held_workers >= rules.minimum:
            penalties = [Penalties(**used | {side: x}) for side, x in points]
            errors = np.sqrt(run_all(validation.error, penalties, "Ridge's errors", threads=True))
            table = pd.DataFrame(points, columns=["side", "penalty"]).assign(root_mse=errors)
            table["used"] = table["penalty"] == table["side"].map(used)
            table["excess"] = errors / errors.min() - 1
    return table


def distributions(fits: dict[tuple[str, str], Fit], rules: Rules) -> pd.DataFrame:
    """Workers and firms by their effect, between round edges that are no one's own value."""
    parts = []
    for ((sample, method), fit), side in product(fits.items(), ("worker", "firm")):
        values = _centred(fit, side)
        edges = round_edges(values.mean(), values.std(), len(values))
        bins = merged_bins(values, edges, rules.minimum)
        parts.append(bins.assign(side=side, sample=sample, method=method))
    return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()


def round_edges(mean: float, sd: float, count: int) -> Floats:
    """About as far as that many normal draws would reach, and not where the data end."""
    reach = sd * min(np.sqrt(np.log(count) + 1), 3.5)
    most = int(np.clip(2 * np.sqrt(count), 20, 45))
    locator = MaxNLocator(most, steps=[1, 2, 2.5, 5, 10])
    return np.asarray(locator.tick_values(mean - reach, mean + reach))


def sorting(fits: dict[tuple[str, str], Fit], rules: Rules) -> pd.DataFrame:
    """Firms in equal groups by their effect: its mean, and that of their workers' effects."""
    rows = []
    for (sample, method), fit in fits.items():
        network = fit.panel.network
        firm = _centred(fit, "firm")[network.firm]
        worker = _centred(fit, "worker")[network.worker]
        groups = min(MOST_GROUPS, network.firms // max(rules.minimum, 2))
        rank = fit.firm_effects.to_numpy().argsort(kind="stable").argsort()
        group = (rank * groups // network.firms)[network.firm]
        # Each firm counts once, and shares that weight among its matches.
        weight = network.match_weight / network.firm_degree[network.firm]
        matches = Records(network.worker, network.firm, weight, [firm, worker], is_variance=False)
        for own in (matches[group == k] for k in range(groups) if groups > 1):
            if rules.allow(own):
                means = np.average(own.values, axis=1, weights=own.weight)
                counts = [len(pd.unique(units)) for units in (own.firm, own.worker)]
                rows.append([*means, *counts, sample, method])
    columns = ["firm_effect", "worker_effect", "firms", "workers", "sample", "method"]
    return pd.DataFrame(rows, columns=columns)


def _centred(fit: Fit, side: str) -> Floats:
    """Effects that average zero over the rows, as those of OLS do, so that methods compare."""
    effects = getattr(fit, f"{side}_effects").to_numpy()
    return effects - np.average(effects, weights=getattr(fit.panel.network, f"{side}_degree"))
