"""The figures of §6: estimated effects, the tuning surface, and Monte Carlo results by method."""

from collections.abc import Mapping, Sequence
from textwrap import fill

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.interpolate import RectBivariateSpline

from akmlib.data import Panel
from akmlib.estimators.decomposition import SHARES
from akmlib.estimators.tuning import Validation
from akmlib.exhibits.style import STYLES, add_legend, new_figure, styled
from akmlib.exhibits.text import for_plot
from akmlib.paper.printed import TABLE_3
from akmlib.paper.tables import LABELS
from akmlib.penalties import Penalties
from akmlib.simulation.monte_carlo import errors

# Each function takes a mapping from titles to data, and gives each entry a panel or a row of them.
Frames = Mapping[str, pd.DataFrame]


@styled
def effects_against_truth(effects: Frames, name: str) -> Figure:
    """Figures 1 and 2, from a column of effects per method and one called `truth`.

    Each method has equal axes of its own, since OLS's spread would flatten ridge's cloud.
    """
    figure, axes = new_figure(len(effects), next(iter(effects.values())).shape[1], height=2.35)
    for (title, frame), row in zip(effects.items(), axes.reshape(len(effects), -1), strict=True):
        frame = frame - frame.mean()  # only the sum of the two sides' levels is identified
        _densities(row[0], frame)
        row[0].set(title=f"{title}: densities", xlabel=name.capitalize())
        for method, panel in zip(frame.columns.drop("truth"), row[1:], strict=True):
            style, reach = STYLES[method], 1.05 * frame[["truth", method]].abs().to_numpy().max()
            dots = {"color": style.color, "marker": style.marker, "ls": "none", "zorder": 0}
            panel.plot(frame["truth"], frame[method], **dots, ms=1.8, mew=0, alpha=0.3)
            panel.set_rasterization_zorder(1)
            panel.axline((0, 0), slope=1, color="black", linewidth=1)
            panel.set(xlim=(-reach, reach), ylim=(-reach, reach), aspect="equal")
            panel.set(title=f"{title}: {style.label}", xlabel=f"True {name}", ylabel="Estimate")
            panel.locator_params(nbins=5)
    add_legend(figure)
    return figure


@styled
def effect_densities(effects: Frames) -> Figure:
    """Figure 3, from a column of effects per method."""
    figure, axes = new_figure(1, len(effects))
    for (title, frame), panel in zip(effects.items(), axes, strict=True):
        _densities(panel, frame - frame.mean())
        panel.set(title=title, xlabel="Effect")
    add_legend(figure)
    return figure


@styled
def ridge_against_ols(effects: Frames, minimum_count: int = 1) -> Figure:
    """Figure 4, in hexagonal bins. Those with fewer than `minimum_count` nodes stay blank."""
    figure, axes = new_figure(1, len(effects), height=2.9)
    for (title, frame), panel in zip(effects.items(), axes, strict=True):
        frame = frame - frame.mean()
        look = {"gridsize": 45, "cmap": "viridis_r", "linewidths": 0.1, "bins": "log"}
        bins = panel.hexbin(frame["ols"], frame["ridge"], mincnt=minimum_count, **look)
        if np.size(bins.get_array()):
            figure.colorbar(bins, ax=panel, label="Count")
        panel.axline((0, 0), slope=1, color="black", linewidth=1)
        panel.set(title=title, xlabel="OLS", ylabel="Ridge")
    return figure


def _densities(axes: Axes, effects: pd.DataFrame) -> None:
    from statsmodels.nonparametric.kde import KDEUnivariate

    for method, values in effects.items():
        kernel = KDEUnivariate(values.to_numpy(copy=True)).fit()
        axes.plot(kernel.support, kernel.density, **STYLES[str(method)].line)
    reach = 3.5 * effects.std().max()
    axes.set(xlim=(-reach, reach), ylim=(0, None), ylabel="Density")


@styled
def tuning_surfaces(validations: Mapping[str, Validation]) -> Figure:
    """Root MSE on the test sample, in percent above its least, for penalties around the best."""
    figure, axes = new_figure(1, len(validations), height=3)
    coarse, fine = np.linspace(-3, 3, 11), np.linspace(-3, 3, 101)  # ln(λ / best λ)
    for (title, validation), panel in zip(validations.items(), axes, strict=True):
        best = validation.best()
        worker, firm = best.worker * np.exp(coarse), best.firm * np.exp(coarse)
        mse = np.array([[validation.error(Penalties(w, f)) for w in worker] for f in firm])
        excess = 100 * (np.sqrt(mse / validation.error(best)) - 1)
        smooth = RectBivariateSpline(coarse, coarse, excess)(fine, fine)
        grid = best.worker * np.exp(fine), best.firm * np.exp(fine)
        lines = panel.contour(*grid, smooth, [0.2, 1, 2, 5, 10, 20], colors="0.3", linewidths=0.8)
        panel.set(xscale="log", yscale="log", xlabel=r"$\lambda_w$", ylabel=r"$\lambda_f$")
        for label in panel.clabel(lines, fmt="+%g%%", fontsize=8):
            label.set(clip_on=False, in_layout=False)
        panel.plot(best.worker, best.firm, **STYLES["ridge"].points)
        panel.set_title(title)
    return figure


def holdout_surface(panel: Panel, title: str, seed: int = 0) -> Figure:
    """`tuning_surfaces` for the rows of `panel` that hold-out tuning predicts."""
    return tuning_surfaces({title: Validation.held_out(panel, seed)})


@styled
def methods_against(
    runs: Frames, x: str, xlabel: str, columns: Sequence[str] = tuple(SHARES[:3])
) -> Figure:
    """Each method's median over replications against `x`, in a band from quartile to quartile."""
    figure, axes = new_figure(len(runs), len(columns), height=3 if len(runs) == 1 else 2.4)
    for (title, frame), row in zip(runs.items(), axes.reshape(len(runs), -1), strict=True):
        for column, panel in zip(columns, row, strict=True):
            for method, rows in frame.dropna(subset=column).groupby("method", sort=False):
                _median_in_band(panel, rows, x, column, str(method))
            panel.set(xlabel=xlabel, ylabel=_name(column))
        row[0].set_title(for_plot(title))
    add_legend(figure, columns=3)
    return figure


@styled
def each_method_against(
    runs: pd.DataFrame, x: str, xlabel: str, title: str = "", less_truth: bool = False
) -> Figure:
    """A column of panels for each method and a row for each share, so that no bands overlap.

    With `less_truth`, the panels show estimated less true shares, around a line at zero.
    """
    methods = runs["method"].unique()
    shares = errors(runs) if less_truth else runs
    figure, axes = new_figure(3, len(methods), height=1.6, sharex=True, sharey="row")
    for share, row in zip(SHARES[:3], axes.reshape(3, -1), strict=True):
        for method, panel in zip(methods, row, strict=True):
            rows = shares[shares["method"] == method].dropna(subset=share)
            _median_in_band(panel, rows, x, share, method)
            panel.grid(axis="y", color="0.9", linewidth=0.6)
            if less_truth:
                panel.axhline(0, color="black", linewidth=0.8)
        row[0].set_ylabel(f"Error in\n{_name(share).lower()}" if less_truth else _name(share))
    for method, panel in zip(methods, axes, strict=False):
        panel.set_title(fill(_name(method), width=16), loc="center", size=9)
    axes[0].locator_params(axis="x", nbins=2, min_n_ticks=1)
    figure.align_ylabels()
    figure.supxlabel(xlabel, size="medium")
    if title:
        figure.suptitle(for_plot(title), size="medium")
    return figure


def _median_in_band(axes: Axes, rows: pd.DataFrame, x: str, column: str, method: str) -> None:
    style = STYLES[method]
    values = rows.groupby(x)[column]
    low, middle, high = (values.quantile(q) for q in (0.25, 0.5, 0.75))
    axes.plot(middle, **style.marked)
    axes.fill_between(middle.index, low, high, color=style.color, alpha=0.15, lw=0)


def _name(key: str) -> str:
    """What a figure calls a method or a column."""
    return LABELS.get(key, key)


@styled
def sorting_against_segregation(means: Frames) -> Figure:
    """Each method's sorting share against `segregation`, beside the truth and Table 3's."""
    figure, axes = new_figure(1, len(means), height=3.3, sharey=True)
    for (title, frame), panel in zip(means.items(), axes, strict=True):
        for method, rows in frame.groupby("method", sort=False):
            panel.plot(rows["segregation"], rows["share_2cov"], **STYLES[str(method)].marked)
        # The published values have no known segregation, so they stand in a margin.
        most = frame["segregation"].max()
        panel.axvline(1.08 * most, color="0.6", linewidth=0.6)
        for method, value in TABLE_3["share_2cov"]["leave-out"].items():
            panel.plot(1.16 * most, value, **STYLES[method].points | {"label": None}, mfc="white")
        panel.set(title=title, xlabel="True segregation (share of var $y$)", xlim=(0, None))
    axes[0].plot([], [], "o", color="black", mfc="white", label="In the margin: published (DADS)")
    axes[0].set_ylabel("Reported sorting share")
    add_legend(figure, columns=3)
    return figure


@styled
def error_ranges(runs: Frames, height: float = 1.9) -> Figure:
    """Estimated less true shares: each method's mean error, and its 5th to 95th percentile."""
    figure, axes = new_figure(len(runs), 3, height=height, sharex="col", sharey="row")
    for (title, frame), row in zip(runs.items(), axes.reshape(-1, 3), strict=True):
        for share, panel in zip(SHARES[:3], row, strict=True):
            panel.axvline(0, color="black", linewidth=0.8)
            for method, rows in frame.groupby("method", sort=False):
                style, error = STYLES[str(method)], errors(rows)[share]
                name = style.label
                panel.plot(error.quantile([0.05, 0.95]), [name] * 2, color=style.color)
                panel.plot([error.mean()], [name], **style.points)
        row[0].set(title=for_plot(title), ylim=(frame["method"].nunique() - 0.5, -0.5))
    for share, panel in zip(SHARES[:3], axes[-3:], strict=True):
        panel.set_xlabel(f"Error in {_name(share).lower()}")
    return figure
