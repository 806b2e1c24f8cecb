"""The overview's figures: every method against the truth, and what ridge does to the effects."""

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from akmlib.exhibits.style import STYLES, add_legend, new_figure, styled

PANELS = {
    "share_worker": "Workers: var(μ)",
    "share_firm": "Firms: var(φ)",
    "share_2cov": "Sorting: 2 cov(μ, φ)",
}
NAMES = {
    "ols": "OLS",
    "ols_debiased": "Debiased OLS",
    "kss": "KSS",
    "ridge": "Ridge",
    "correlated_ridge": "Correlated ridge",
}
WITH_MATCHES = "share_worker_with_matches"


@styled
def reported_sorting(results: dict[str, pd.DataFrame], truths: dict[str, float]) -> Figure:
    """A panel of sorting shares for each results table, which is indexed by method.

    `truths` has the true share of each table for which it is known.
    """
    figure, panels = new_figure(1, len(results), height=2.9, sharex=True, sharey=True)
    methods = list(dict.fromkeys(method for table in results.values() for method in table.index))
    for axes, (title, table) in zip(panels, results.items(), strict=True):
        for place, method in enumerate(methods):
            if method in table.index:
                _sorting_bar(axes, place, table.loc[method], STYLES[method].color)
        axes.axvline(0, color="#8A8A8A", linewidth=0.6, ymax=0.87)
        if title in truths:
            axes.axvline(truths[title], color="black", linestyle=(0, (3, 1.5)), ymax=0.87)
            axes.text(truths[title], -0.8, f"Truth: {_signed(truths[title])}", ha="center")
        else:
            axes.text(0, -0.8, "Truth unknown", ha="center")
        axes.set_title(title, loc="center", weight="bold")
        axes.spines["left"].set_visible(False)
        axes.tick_params(left=False)
    low, high = panels[0].get_xlim()
    room_for_numbers = 0.22 * (high - low)
    panels[0].set_xlim(low - room_for_numbers, high + room_for_numbers)
    panels[0].set_yticks(range(len(methods)), [NAMES.get(x, STYLES[x].label) for x in methods])
    panels[0].set_ylim(len(methods) - 0.4, -1.3)
    panels[len(panels) // 2].set_xlabel("Estimated sorting share, 2 cov(μ, φ) / var(log wage)")
    return figure


def _sorting_bar(axes: Axes, place: int, result: pd.Series, color: str) -> None:
    """A bar, its interval if it has one, and its value beyond them both."""
    share = result["share_2cov"]
    ends = result.reindex(["share_2cov_low", "share_2cov_high"]).astype(float).fillna(share)
    axes.barh(place, share, height=0.62, color=color)
    axes.plot(ends.to_numpy(), [place, place], color="black", linewidth=1)
    leftwards = round(share, 2) < 0
    axes.annotate(
        _signed(share),
        (ends.min() if leftwards else ends.max(), place),
        xytext=(-3 if leftwards else 3, 0),
        textcoords="offset points",
        ha="right" if leftwards else "left",
        va="center",
        bbox={"facecolor": "white", "edgecolor": "none", "pad": 0.5},
    )


def _signed(share: float) -> str:
    return f"{share:z.2f}".replace("-", "−")


@styled
def shrinkage(ols: pd.Series, ridge: pd.Series, groups: pd.Series) -> Figure:
    """Each player's expected log pay by the two methods, in a panel for each group."""
    figure, panels = new_figure(1, groups.nunique(), sharex=True, sharey=True)
    low, high = ols.quantile([0.001, 0.999])  # one stray salary would flatten the rest
    for axes, (title, members) in zip(panels, groups.groupby(groups, observed=True), strict=True):
        x, y = ols[members.index], ridge[members.index]
        axes.scatter(x, y, s=3, color=STYLES["ridge"].color, label="A player")
        axes.axline((low, low), slope=1, color="black", lw=0.8, label="No shrinkage")
        axes.set(title=f"{title} ({len(x):,} players)", xlabel="Log pay by OLS")
    panels[0].set(xlim=(low, high), ylim=(low, high), ylabel="Log pay by ridge")
    figure.supxlabel(f"{(~ols.between(low, high)).sum()} players lie beyond the axes.", size=8)
    add_legend(figure)
    return figure
