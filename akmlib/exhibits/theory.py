"""Figures and summaries for the theory: what a formula says, drawn over what happens."""

from dataclasses import replace

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter

from akmlib.arrays import Floats
from akmlib.exhibits.style import STYLES, Style, add_legend, new_figure, styled

GREY, WINE = "#8A8A8A", "#882255"
SOURCES = {
    "realised": replace(STYLES["ridge"], label="Realised network"),
    "equivalent": Style("Paper's equivalent", WINE, (0, (4, 2)), "s"),
    "limit": Style("Sparse limit", "#000000", "-", "x"),
}
RULES = {
    "tuned": replace(STYLES["ridge"], label="Tuned λ"),
    "smallest": Style("Theorems' smallest λ", WINE, (0, (2, 1)), "v"),
    "log squared": Style(r"λ = ln$^2(n+p)$", "#444444", "-", "^"),
    "optimal": Style("Optimal λ", "#000000", "-", "D"),
}
MATRICES = {
    "adjacency": "Adjacency $E$",
    "laplacian": "Laplacian $L_{}$",
    "inverse": "Inverse $L_{}^{{-1}}$",
    "unnormalised_inverse": r"Inverse $\tilde L_{}^{{-1}}$",
    "bias": r"Bias $b_{}\,/\sqrt{{{}}}$",
    "variance": "Variance $V_{}$",
}
ERRORS = {
    "worker_mse": "Worker effects",
    "firm_mse": "Firm effects",
    "prediction_error": "Prediction",
}


@styled
def spectra(eigenvalues: dict[str, dict[int, Floats]], weak: float) -> Figure:
    """From each rule's positive Laplacian eigenvalues by number of firms; the first rule is OLS."""
    figure, (pile, growth) = new_figure(1, 2)
    for rule, by_size in eigenvalues.items():
        style, values = (STYLES | RULES)[rule], by_size[max(by_size)]
        pile.step(values, np.arange(1, len(values) + 1), where="post", **style.line)
        growth.plot(list(by_size), [np.sum(x < weak) for x in by_size.values()], **style.marked)
    pile.axvline(weak, color=GREY, linewidth=0.6)
    pile.set(xscale="log", yscale="log", xlabel="$x$", ylabel="Positive eigenvalues below $x$")
    pile.set_title("(a) The firm Laplacian of the largest network")
    growth.set(xlabel="Firms in the largest component", ylabel=f"Eigenvalues below {weak:g}")
    growth.set_title("(b) As the network grows")
    add_legend(figure)
    return figure


@styled
def bernstein_tail(norms: Floats, t: Floats, tail: Floats) -> Figure:
    figure, (axes,) = new_figure(height=2.4)
    axes.plot(
        t, (norms[:, None] >= t).mean(axis=0), **SOURCES["realised"].line | {"label": "Drawn"}
    )
    axes.plot(t, tail, color="black", label="Bernstein's bound")
    axes.set(xlabel="$t$", ylabel=r"Pr$\{\|Z\| \geq t\}$")
    add_legend(figure)
    return figure


@styled
def gaps_and_bounds(table: pd.DataFrame, columns: int) -> Figure:
    """From `gaps_as_the_network_grows`: each quantity's gap, above its bound where that applies."""
    groups = table.reset_index().groupby("quantity", sort=False)
    figure, panels = new_figure(2 * -(-len(groups) // columns), columns, height=2.1, sharex=True)
    pairs = panels.reshape(-1, 2, columns).transpose(0, 2, 1).reshape(-1, 2)
    for (gap, bound), (quantity, rows) in zip(pairs, groups, strict=False):
        for rule, part in rows.groupby("penalties", sort=False):
            style, covered = RULES[str(rule)], part[part["applies"]]
            gap.plot(part.nodes, part.mean_gap / part.scale, **style.marked)
            band = part.smallest_gap / part.scale, part.largest_gap / part.scale
            gap.fill_between(part.nodes, *band, color=style.color, alpha=0.2, linewidth=0)
            bound.plot(covered.nodes, covered.bound / covered.scale, **style.marked)
        kind, _, side = str(quantity).rpartition("_")
        name = MATRICES[kind or side].format(side[0], "n" if side == "worker" else "p")
        gap.set(xscale="log", title=f"{name}\nTheorem {rows.theorem.iloc[0]}")
        bound.set_xlabel("Nodes, $n + p$")
        for axes in gap, bound:
            _whole_decades(axes)
    for gap, bound in pairs[::columns]:
        gap.set_ylabel("Measured gap")
        bound.set_ylabel("The theorem's bound")
    for axes in pairs[len(groups) :].ravel():
        axes.remove()
    add_legend(figure, 3)
    return figure


def _whole_decades(axes: Axes) -> None:
    """A log scale from one power of ten to another, so that a flat line looks flat."""
    low, high = axes.dataLim.intervaly
    if 0 < low <= high:
        limits = 10 ** np.floor(np.log10(low / 1.1)), 10 ** np.ceil(np.log10(high * 1.1))
        axes.set(yscale="log", ylim=limits)
    axes.minorticks_off()


def looseness(table: pd.DataFrame) -> pd.DataFrame:
    """At the largest size: how far each bound is above the gap, and above the equivalent's norm."""
    rows = table.xs(table.index.get_level_values("nodes").max(), level="nodes")
    return pd.DataFrame(
        {
            "applies": rows["applies"],
            "gap": rows["mean_gap"],
            "bound / gap": rows["bound"] / rows["mean_gap"],
            "gap / norm": rows["mean_gap"] / rows["norm"],
            "vacuous": rows["bound"] >= rows["norm"],
        }
    )


def verdict(table: pd.DataFrame, replications: int) -> str:
    """Whether the bounds held where they apply, and how loose they were."""
    covered = table[table["applies"]]
    ratio = covered["bound"] / covered["mean_gap"]
    return (
        f"The theorems' condition holds in {len(covered)} of the {len(table)} combinations of "
        "quantity, size and penalty.\n"
        f"There, {covered['violations'].sum()} of {len(covered) * replications:,} measured gaps "
        f"exceed their bound, which is {ratio.min():,.0f} to {ratio.max():,.0f} times the mean "
        f"gap.\nThe bound is vacuous in {(covered['bound'] >= covered['norm']).sum()} of the "
        f"{len(covered)}."
    )


@styled
def moments(pairs: dict[str, dict[str, tuple[Floats, Floats]]]) -> Figure:
    """Simulated against exact values: a row of panels for each outer key."""
    flat = [(row, name, xy) for row, by_name in pairs.items() for name, xy in by_name.items()]
    figure, panels = new_figure(len(pairs), len(flat) // len(pairs), height=2.3)
    for axes, (row, name, (exact, simulated)) in zip(panels, flat, strict=True):
        axes.plot(exact, simulated, "o", color=STYLES["ridge"].color, markersize=2, alpha=0.6)
        axes.axline((exact.mean(), exact.mean()), slope=1, color="black", linewidth=0.7)
        axes.set(title=f"{name}, {row}", xlabel="Formula", ylabel="Simulated")
    return figure


@styled
def densities(predicted: pd.DataFrame, simulated: pd.DataFrame) -> Figure:
    """From two frames of (side, degree, effect, estimate). Nodes without links are left out."""
    from statsmodels.nonparametric.kde import KDEUnivariate

    figure, panels = new_figure(2, 3, height=2.2, sharey="row")
    for row, side in zip(panels.reshape(2, 3), ("worker", "firm"), strict=True):
        limit, drawn = (
            frame[(frame.side == side) & (frame.degree > 0)].assign(
                error=lambda x: x.estimate - x.effect
            )
            for frame in (predicted, simulated)
        )
        low, high = np.quantile(drawn[["effect", "estimate", "error"]], [0.0002, 0.9998])
        edges = np.linspace(low, high, 61)
        for axes, name in zip(row, ("effect", "estimate", "error"), strict=True):
            look = {"color": STYLES["ridge"].color, "alpha": 0.4, "label": "Realised network"}
            axes.hist(drawn[name], edges, density=True, histtype="stepfilled", **look)
            density = KDEUnivariate(np.array(limit[name])).fit(gridsize=2048)
            axes.plot(density.support, density.density, **SOURCES["limit"].line, linewidth=1)
            axes.set(xlim=(low, high), xlabel=f"{side.capitalize()} {name}")
        row[0].set_ylabel("Density")
    add_legend(figure)
    return figure


@styled
def error_curves(curves: pd.DataFrame, marks: pd.DataFrame) -> Figure:
    """`curves` has the index (source, λ_w). `marks` has a row per rule, with its `worker` λ."""
    figure, panels = new_figure(1, 3, height=3.0)
    for axes, (name, title) in zip(panels, ERRORS.items(), strict=True):
        for source, style in SOURCES.items():
            axes.plot(curves[name][source], **style.points if source == "realised" else style.line)
        for rule, mark in marks.iterrows():
            style = RULES[str(rule)]
            size = 11 if rule == "tuned" else 6
            axes.plot(mark["worker"], mark[name], **style.points, mfc="none", markersize=size)
            axes.axvline(mark["worker"], color=style.color, linewidth=0.5, alpha=0.6, zorder=0)
        axes.set(xscale="log", xlabel=r"$\lambda_w$", title=title)
        axes.xaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
    panels[0].set_ylabel("Mean squared error")
    add_legend(figure, 3)
    return figure
