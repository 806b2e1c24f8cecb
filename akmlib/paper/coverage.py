"""Figures of what intervals cover, from the frames of `akmlib.simulation.coverage`."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from akmlib.estimators.leave_out.bottlenecks import LEVEL, NORMAL
from akmlib.exhibits.style import STYLES, add_legend, new_figure, styled

TITLES = {"var_worker": "Worker variance", "var_firm": "Firm variance", "cov": "Covariance"}


@styled
def plot_sampling_errors(runs: pd.DataFrame) -> Figure:
    """A histogram of estimate less truth for each case, under the normal curve of its spread."""
    cases = (runs["estimate"] - runs["truth"]).groupby(runs["case"], sort=False)
    figure, panels = new_figure(1, cases.ngroups, height=2.6)
    for axes, (case, error) in zip(panels, cases, strict=True):
        spread, z = error.std(), np.linspace(-3.5, 3.5, 200)
        axes.hist(error, 30, density=True, color=STYLES["kss"].color, alpha=0.6, label="KSS")
        density = np.exp(-(z**2) / 2) / np.sqrt(2 * np.pi) / spread
        axes.plot(spread * z, density, color="black", label="Normal curve of the same spread")
        axes.set(title=str(case), xlabel="Estimate less truth", yticks=[])
        axes.locator_params("x", nbins=5)
    panels[0].set_ylabel("Density")
    add_legend(figure)
    return figure


@styled
def plot_coverage(table: pd.DataFrame, draws: int) -> Figure:
    """From `coverage` by case and component. The band is where chance alone would put 95%."""
    figure, panels = new_figure(1, 3, height=2.9, sharex=True, sharey=True)
    margin = 100 * NORMAL * np.sqrt(LEVEL * (1 - LEVEL) / draws)
    for axes, (component, title) in zip(panels, TITLES.items(), strict=True):
        rows = table.xs(component, level="component")
        band = 100 * LEVEL - margin, min(100 * LEVEL + margin, 100)
        axes.axvspan(*band, color="0.88", label="95%, give or take chance")
        given = STYLES["kss"].points | {"label": "The interval given", "markersize": 6}
        axes.plot(100 * rows["coverage"], rows.index, **given)
        weak = rows[rows["interval"] != "normal"]
        label = "Estimate ± 1.96 s.e., if different"
        axes.plot(100 * weak["normal coverage"], weak.index, "x", color="black", label=label)
        axes.set(title=title, xlabel="Coverage, %", ylim=(len(rows) - 0.5, -0.5))
    add_legend(figure)
    return figure
