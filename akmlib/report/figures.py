"""The report's figures, each drawn from a table that has passed the output check."""

from itertools import product

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from akmlib.estimators.decomposition import SHARES
from akmlib.exhibits.style import STYLES, add_legend, new_figure, styled
from akmlib.report.answer import percent
from akmlib.report.titles import TITLES


@styled
def plot_answer(table: pd.DataFrame, quoted: tuple[str, str]) -> Figure:
    """The shares of the `quoted` row of `Report.table`, beside OLS and the rows with intervals."""
    sample, _ = quoted
    others = [(sample, "ols"), ("largest", "ols")]
    keys = [quoted, *(key for key in table.index if key[1] in ("kss", "correlated_ridge"))]
    keys = list(dict.fromkeys(keys + [key for key in others if key in table.index][:1]))
    figure, (axes,) = new_figure(height=2.6)
    axes.axvline(0, color="0.6", linewidth=0.6)
    for place, key in enumerate(keys):
        row, style = table.xs(key), STYLES[key[1]]
        value, low, high = ([row[s + end] for s in SHARES] for end in ("", "_low", "_high"))
        height = np.arange(4) + 0.22 * (place - (len(keys) - 1) / 2)
        label = f"{style.label}: {key[0]}"
        if key == quoted:
            label += " (quote this)"
        look = {"label": label, "markersize": 7 if key == quoted else 5}
        axes.hlines(height, low, high, color=style.color, linewidth=2.2 if key == quoted else 1.2)
        axes.plot(value, height, **style.points | look)
        for x, right, y in zip(value, np.fmax(value, high), height, strict=True):
            if key == quoted:
                axes.annotate(
                    percent(x), (right, y), (7, 0), textcoords="offset points", va="center"
                )
    labels = ["Workers", "Firms", "Sorting", "Residual"]
    axes.set(yticks=range(4), yticklabels=labels, ylim=(3.5, -0.5))
    axes.set_yticks(np.arange(3) + 0.5, minor=True)
    axes.tick_params(axis="y", which="both", length=0)
    axes.grid(axis="y", which="minor", color="0.9")
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.set_xlabel("Share of the outcome's variance, with 95% intervals where there are any")
    axes.margins(x=0.1)
    add_legend(figure, 2)
    return figure


@styled
def plot_shares(table: pd.DataFrame) -> Figure:
    """One row for each sample and method of `Report.table`, with any interval."""
    figure, panels = new_figure(1, 3, height=0.9 + 0.24 * len(table), sharey=True)
    for axes, share in zip(panels, SHARES, strict=False):
        axes.axvline(0, color="0.6", linewidth=0.6)
        for row, (_, method) in enumerate(table.index):
            value, low, high = table[[share, f"{share}_low", f"{share}_high"]].iloc[row]
            axes.plot([low, high], [row, row], color=STYLES[method].color)
            axes.plot(value, row, **STYLES[method].points, markersize=6)
        axes.set(title=TITLES[share], xlabel="Share of variance")
        axes.grid(axis="y", color="0.92")
        axes.margins(x=0.1)
    labels = [f"{STYLES[method].label}: {sample}" for sample, method in table.index]
    panels[0].set(yticks=range(len(table)), yticklabels=labels, ylim=(len(table) - 0.5, -0.5))
    return figure


@styled
def plot_tuning(errors: pd.DataFrame) -> Figure:
    figure, panels = new_figure(1, 2)
    for axes, side in zip(panels, ("worker", "firm"), strict=True):
        curve = errors[errors.side == side]
        axes.semilogx(curve.penalty, curve.excess, **STYLES["ridge"].marked)
        for penalty in curve.penalty[curve.used]:
            axes.axvline(penalty, color="0.3", linewidth=0.8, label="Penalty used")
        axes.yaxis.set_major_formatter(PercentFormatter(1))
        axes.set_xlabel(f"{side.capitalize()} penalty")
    panels[0].set_ylabel("Held-out root MSE,\nabove its lowest")
    add_legend(figure)
    return figure


@styled
def plot_distributions(bins: pd.DataFrame) -> Figure:
    """A row for each method, with workers on the left and firms on the right."""
    methods = bins.method.unique()
    figure, panels = new_figure(len(methods), 2, height=1.1 + 1.2 / len(methods), sharex="col")
    for axes, (method, side) in zip(panels, product(methods, ("worker", "firm")), strict=True):
        part, style = bins[(bins.method == method) & (bins.side == side)], STYLES[method]
        if part.empty:
            axes.text(0.5, 0.5, f"Withheld: too few {side}s", ha="center", transform=axes.transAxes)
        density = part["count"] / part["count"].sum() / (width := part.high - part.low)
        axes.bar(
            part.low,
            density,
            width,
            align="edge",
            color=style.color,
            edgecolor="white",
            linewidth=0.3,
        )
        axes.set_title(f"{style.label}: {side}s")
        axes.set_ylabel("Density")
        if method == methods[-1]:
            axes.set_xlabel(f"{side.capitalize()} effect")
    return figure


@styled
def plot_corrected(bins: pd.DataFrame) -> Figure:
    """A panel for each side of `Corrected.bins`."""
    figure, panels = new_figure(1, bins.side.nunique(), height=2.3)
    look = {"color": STYLES["correlated_ridge"].color, "edgecolor": "white", "linewidth": 0.3}
    for axes, (side, part) in zip(panels, bins.groupby("side", sort=False), strict=True):
        width = part.high - part.low
        density = part["count"] / part["count"].sum() / width
        axes.bar(part.low, density, width, align="edge", **look)
        axes.set(title=f"Corrected (extension): {side}s", ylabel="Density")
        axes.set_xlabel(f"{str(side).capitalize()} effect")
    return figure


@styled
def plot_sorting(bins: pd.DataFrame) -> Figure:
    figure, (axes,) = new_figure(height=3.2)
    for method, part in bins.groupby("method", sort=False):
        axes.plot(part.firm_effect, part.worker_effect, **STYLES[str(method)].marked)
    axes.set(xlabel="Firm effect, mean of the group", ylabel="Mean effect of the firms' workers")
    add_legend(figure)
    return figure
