"""Figures and summaries for the theory: what a formula says, drawn over what happens."""

from dataclasses import replace
from math import ceil

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullFormatter, PercentFormatter

from akmlib.arrays import Floats
from akmlib.exhibits.style import STYLES, Style, add_legend, new_figure, styled
from akmlib.network import Network
from akmlib.network.block_model import BlockModel
from akmlib.penalties import Penalties
from akmlib.theory.operators import SIDES, Expected, Realised, RidgeOperators, dense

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
IN_WORDS = {
    "adjacency": "Adjacency matrix",
    "laplacian_worker": "Workers' Laplacian",
    "laplacian_firm": "Firms' Laplacian",
    "inverse_worker": "Workers' inverse",
    "inverse_firm": "Firms' inverse",
    "unnormalised_inverse_worker": "Workers' inverse, unnormalised",
    "unnormalised_inverse_firm": "Firms' inverse, unnormalised",
    "bias_worker": "Workers' bias",
    "bias_firm": "Firms' bias",
    "variance_worker": "Workers' variance",
    "variance_firm": "Firms' variance",
} | ERRORS
ROUNDING_ERROR = 1e-9


@styled
def blocks(probabilities: Floats, links: Floats) -> Figure:
    """A block model's link probabilities above one draw of its links. Both are workers by firms."""
    figure, panels = new_figure(2, 1, height=1.7, sharex=True)
    workers, firms = links.shape
    edges = np.arange(workers + 1) + 0.5, np.arange(firms + 1) + 0.5
    titles = "(a) The probability of each link", "(b) The links of one draw"
    for axes, matrix, title in zip(panels, (probabilities, links), titles, strict=True):
        cells = axes.pcolormesh(*edges, matrix.T, cmap="Greys", vmin=0, vmax=1, ec="white", lw=0.5)
        axes.set(title=title, ylabel="Firm", yticks=[1, firms // 2, firms])
        axes.invert_yaxis()
    panels[1].set_xlabel("Worker")
    figure.colorbar(cells, ax=panels[0], aspect=10, pad=0.02)
    return figure


def lemma_checks(model: BlockModel, network: Network, penalties: Penalties) -> pd.DataFrame:
    """Each claim of Lemmas 2.1 to 2.3 on `network` and of Lemma 4.1 on `model`, and if it holds.

    As in a panel, every node of `network` must have a link.
    """
    expected = Expected(model, penalties)
    rank = np.sum(_singular_values(expected) > ROUNDING_ERROR)
    checks = [
        *_claims_without_penalties(network),
        *_claims_of_a_floor("2.3", Realised(network, penalties), network),
        *_claims_of_a_floor("4.1", expected, model),
        ("4.1", "rank of E", rank, "=", np.linalg.matrix_rank(model.affinity)),
    ]
    table = pd.DataFrame(checks, columns=["lemma", "quantity", "value", "relation", "claim"])
    table = table.round(9)
    table["value"] += 0.0  # rounding can leave a negative zero
    relations = {"=": np.equal, "≤": np.less_equal, "≥": np.greater_equal}
    claims = zip(table["value"], table["relation"], table["claim"], strict=True)
    table["holds"] = [relations[relation](value, claim) for value, relation, claim in claims]
    return table.sort_values("lemma", kind="stable").set_index(["lemma", "quantity"])


def _claims_without_penalties(network: Network) -> list[tuple]:
    graph = Realised(network)
    spectrum = {side: _eigenvalues(graph, side) for side in SIDES}
    shared = min(network.workers, network.firms)
    apart = np.abs(spectrum["worker"][:shared] - spectrum["firm"][:shared]).max()
    checks: list[tuple] = [("2.2", "largest difference between sides", apart, "=", 0)]
    for side, values in spectrum.items():
        raw = _eigenvalues(graph, side, normalised=False)
        zeros = np.sum(values < ROUNDING_ERROR)
        raw_zeros = np.sum(raw < ROUNDING_ERROR)
        checks += [
            ("2.1", f"{side}: smallest eigenvalue", values[0], "=", 0),
            ("2.1", f"{side}: largest eigenvalue", values[-1], "≤", 1),
            ("2.2", f"{side}: zeros, against components", zeros, "=", network.components),
            ("2.2", f"{side}: zeros when unnormalised", raw_zeros, "=", network.components),
            ("2.2 as printed", f"{side}: largest if unnormalised", raw[-1], "=", values[-1]),
        ]
    return checks


def _claims_of_a_floor(
    lemma: str, graph: RidgeOperators, source: Network | BlockModel
) -> list[tuple]:
    squared_norm = _singular_values(graph)[0] ** 2
    checks: list[tuple] = []
    for side in SIDES:
        penalty = getattr(graph.penalties, side)
        floor = penalty / (getattr(source, f"{side}_degree").max() + penalty)
        checks += [
            (lemma, f"{side}: smallest eigenvalue", _eigenvalues(graph, side)[0], "≥", floor),
            (lemma, f"{side}: squared norm of E", squared_norm, "≤", 1 - floor),
        ]
    return checks


def _eigenvalues(graph: RidgeOperators, side: str, normalised: bool = True) -> Floats:
    return np.linalg.eigvalsh(dense(graph.laplacian(side, normalised)))


def _singular_values(graph: RidgeOperators) -> Floats:
    return np.linalg.svd(dense(graph.normalised_adjacency()), compute_uv=False)


@styled
def spectra(eigenvalues: dict[str, dict[int, Floats]], weak: float) -> Figure:
    """From each rule's positive Laplacian eigenvalues by number of firms; the first rule is OLS."""
    figure, (pile, growth) = new_figure(1, 2)
    for rule, by_size in eigenvalues.items():
        style = (STYLES | RULES)[rule]
        values = by_size[max(by_size)]
        pile.step(values, np.arange(1, len(values) + 1) / len(values), where="post", **style.line)
        growth.plot(list(by_size), [np.mean(x < weak) for x in by_size.values()], **style.marked)
    pile.axvline(weak, color=GREY, linewidth=0.6)
    pile.set(xscale="log", xlabel="Eigenvalue", ylabel="Share of eigenvalues below it")
    pile.xaxis.set(major_formatter="{x:g}", minor_formatter=NullFormatter())
    pile.set_title("(a) In the largest network")
    growth.set(xlabel="Firms in the largest component", ylabel=f"Share below {weak:g}")
    growth.set_title("(b) As the network grows")
    for axes in pile, growth:
        axes.yaxis.set_major_formatter(PercentFormatter(1))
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
    """From `gaps_as_the_network_grows`: each gap and, where it applies, its bound."""
    groups = table.reset_index().groupby("quantity", sort=False)
    figure, panels = new_figure(
        ceil(len(groups) / columns), columns, height=3.5, sharex=True, sharey=True
    )
    for axes, (quantity, rows) in zip(panels, groups, strict=False):
        for rule, part in rows.groupby("penalties", sort=False):
            _gap_and_bound(axes, part, RULES[str(rule)])
        _mark_slack(axes, rows[rows["applies"]])
        kind, _, side = str(quantity).rpartition("_")
        name = MATRICES[kind or side].format(side[0], "n" if side == "worker" else "p")
        axes.set(xscale="log", yscale="log", xlabel="Nodes, $n + p$")
        axes.set_title(f"{name}\nTheorem {rows.theorem.iloc[0]}")
        axes.minorticks_off()
    for axes in panels[::columns]:
        axes.set_ylabel("Distance from the equivalent")
    for axes in panels[len(groups) :]:
        axes.remove()
    add_legend(figure, 3)
    return figure


def _gap_and_bound(axes: Axes, rows: pd.DataFrame, style: Style) -> None:
    gap = replace(style, label=f"{style.label}: gap")
    axes.plot(rows.nodes, rows.mean_gap / rows.scale, **gap.marked)
    band = rows.smallest_gap / rows.scale, rows.largest_gap / rows.scale
    axes.fill_between(rows.nodes, *band, color=style.color, alpha=0.2, linewidth=0)
    covered = rows[rows["applies"]]
    if len(covered):
        bound = replace(style, label=f"{style.label}: bound", linestyle=":")
        axes.plot(covered.nodes, covered.bound / covered.scale, **bound.marked, mfc="white")


def _mark_slack(axes: Axes, covered: pd.DataFrame) -> None:
    """An arrow from the last gap up to its bound, with their ratio."""
    if covered.empty:
        return
    last = covered.iloc[-1]
    gap = last["mean_gap"] / last["scale"]
    bound = last["bound"] / last["scale"]
    arrow = {"arrowstyle": "<->", "color": WINE, "shrinkA": 4, "shrinkB": 4}
    axes.annotate("", (last["nodes"], bound), (last["nodes"], gap), arrowprops=arrow)
    below_the_bound = bound**0.75 * gap**0.25
    axes.text(last["nodes"], below_the_bound, f"× {bound / gap:,.0f} ", ha="right", color=WINE)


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
    if covered.empty:
        return "The theorems' condition holds at none of these penalties."
    ratio = covered["bound"] / covered["mean_gap"]
    broken = covered["violations"].sum()
    vacuous = (covered["bound"] >= covered["norm"]).mean()
    how_many = {0.0: "none", 1.0: "all"}.get(vacuous, f"{vacuous:.0%}")
    return (
        f"Where the theorems apply, we measured {len(covered) * replications:,} gaps, and "
        f"{broken or 'none'} of them broke a bound. The bounds are {ratio.min():,.0f} to "
        f"{ratio.max():,.0f} times the mean gap, and {how_many} of them are vacuous."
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
