"""How each result is laid out. A notebook, the command line and LaTeX all show the same table."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from akmlib.arrays import Integers, Mask
from akmlib.data import Panel
from akmlib.errors import InputError
from akmlib.estimators.leave_out.bottlenecks import NORMAL, WEAK_RATIO
from akmlib.exhibits.layout import Block, Heading, Layout, Line, decimals, within_digits, written

Result = TypeVar("Result", bound=pd.DataFrame | pd.Series)

METHOD_LABELS = {
    "ols": "OLS",
    "ols_debiased": "OLS debiased",
    "ridge": "Ridge",
    "kss": "KSS, leave-match-out",
    "kss_observation": "KSS, leave-observation-out",
    "correlated_ridge": "Correlated ridge (extension)",
}
SAMPLES = {"all": "All rows", "largest": "Largest component", "leave-out": "Leave-out set"}
SIZES = {"observations": "Observations", "workers": "Workers", "firms": "Firms"}
SHARES = {
    "share_worker": "Worker effects",
    "share_firm": "Firm effects",
    "share_2cov": "Sorting",
    "share_residual": "Residual",
}
BOUNDED = ["share_worker", "share_residual"]  # KSS's estimates of these are bounds
SAME_FIRMS = "same_firms_"  # opens the names of those columns in a comparison's table
VARIANCES = {
    "var_outcome": "Outcome",
    "var_worker": "Worker effects",
    "var_firm": "Firm effects",
    "cov": "Covariance",
}
BETWEEN = {"segregation": "Segregation", "firm": "Firm effects", "sorting": "Sorting"}
WITHIN = {"within_worker": "Worker effects", "residual": "Residual"}
PERCENTILES = {
    "p5": 0.05,
    "p10": 0.1,
    "p25": 0.25,
    "p50": 0.5,
    "p75": 0.75,
    "p90": 0.9,
    "p95": 0.95,
}
GAPS = {
    "p90_p10": ("p90", "p10"),
    "p90_p50": ("p90", "p50"),
    "p50_p10": ("p50", "p10"),
    "p75_p25": ("p75", "p25"),
}
GAP_LABELS = {name: f"{upper[1:]}th less {lower[1:]}th" for name, (upper, lower) in GAPS.items()}
KSS = "KSS is the leave-out correction of Kline, Saggio and Sølvsten (2020)."
UPPER_BOUND = "KSS's worker share is an upper bound."
LASTING = "The intervals of its worker and residual shares allow for noise that lasts in a job."
ERRORS = "Standard errors are in parentheses."
POPULATION = {
    True: "They allow for the noise, and for which workers and firms were drawn.",
    False: "They allow for the noise alone, with the workers and firms held fixed.",
}


def displayed(result: Result) -> Result:
    """Give a frame its layout in a notebook, for as long as its columns are left as they are.

    It stays a plain frame, and so does whatever is made from it.
    """
    columns = list(pd.DataFrame(result))

    def as_html() -> str | None:
        frame = pd.DataFrame(result)
        return layout_of(result).to_html() if list(frame) == columns else frame._repr_html_()  # type: ignore[operator]

    object.__setattr__(result, "_repr_html_", as_html)
    return result


def remarks_on(panel: Panel) -> list[str]:
    """What the reader of any table must be told of its outcome."""
    remarks = []
    if panel.net_of:
        remarks.append(f"The effects and variances are net of {panel.net_of}.")
    if panel.roles.top_coded == "keep":
        remarks.append("Any top-coded pay is left at its cap.")
    if panel.weights is not None:
        remarks.append("The rows are weighted.")
    return remarks


def sizes_of(panel: Panel, rows: Integers | Mask | slice = slice(None)) -> dict[str, int]:
    """How many of these rows there are, and of their workers and firms."""
    network = panel.network
    is_chosen = np.zeros(panel.observations, bool)
    is_chosen[rows] = True
    matches = network.sum_by_match(is_chosen) > 0
    return {
        "observations": int(is_chosen.sum()),
        "workers": int(np.count_nonzero(np.bincount(network.worker[matches]))),
        "firms": int(np.count_nonzero(np.bincount(network.firm[matches]))),
    }


def layout_of(result: pd.DataFrame | pd.Series, digits: int | None = None) -> Layout:
    """A frame says in `attrs["result"]` what it is. A results table needs only its columns."""
    frame = result.to_frame("estimate") if isinstance(result, pd.Series) else result
    kind = result.attrs.get("result", "methods")
    try:
        layout = LAYOUTS[kind](Cells(frame, digits), result.attrs)
    except KeyError as error:
        raise InputError(
            f"This table lacks {error}. Give a result of akmlib with all of its columns."
        ) from None
    skipped = [f"No {key}. {why}" for key, why in result.attrs.get("skipped", {}).items()]
    blocks = [block for block in layout.blocks if block.lines]
    notices = [*result.attrs.get("notices", []), *skipped]
    note = " ".join([layout.note, *result.attrs.get("remarks", [])]).strip()
    notices = [notice for notice in notices if notice not in note]
    return replace(layout, blocks=blocks, note=note, notices=notices)


class Cells:
    """Writes a frame's numbers, to so many `digits` after the point or else to what they need."""

    def __init__(self, frame: pd.DataFrame, digits: int | None) -> None:
        self.frame = frame
        self.digits = digits
        self.significant = frame.attrs.get("significant")

    def written(self, value: float, places: int, around: str = "{}") -> str:
        return written(value, within_digits(places, value, self.significant), around)

    def interval(self, low: float, high: float, places: int) -> str:
        return (
            "" if pd.isna(low) else f"[{self.written(low, places)}, {self.written(high, places)}]"
        )

    def column(self, name: str) -> pd.Series:
        """Empty if the frame has no such column."""
        return self.frame.reindex(columns=[name])[name].astype(float)

    def places(self, estimates: Any, errors: Any = ()) -> int:
        if self.digits is None:
            return decimals(np.ravel(estimates), np.ravel(errors))
        return self.digits

    def across(self, title: str, labels: dict[str, str]) -> Block:
        """Some of the frame's columns, each as a line with its standard errors beneath."""
        estimates = {name: self.column(name) for name in labels if name in self.frame}
        errors = {name: self.column(f"se_{name}") for name in estimates}
        places = self.places(list(estimates.values()), list(errors.values()))
        lines = []
        for name, values in estimates.items():
            # An interval is shown where a standard error is lacking, or would mislead.
            needs_one = errors[name].isna() | (self.column("eigenvalue_ratio") >= WEAK_RATIO)
            needs_one |= (name in BOUNDED) & self.column("observations").notna()
            lows = self.column(f"{name}_low").where(needs_one)
            ends = zip(lows, self.column(f"{name}_high"), strict=True)
            lines.append(Line(labels[name], [self.written(value, places) for value in values]))
            beneath = [self.written(error, places, "({})") for error in errors[name]]
            intervals = [self.interval(low, high, places) for low, high in ends]
            lines.append(
                Line("", [one or other for one, other in zip(beneath, intervals, strict=True)])
            )
            lines.append(
                Line("", [one and other for one, other in zip(beneath, intervals, strict=True)])
            )
        return Block(title, [line for line in lines if any(line.cells)])

    def down(self, title: str, labels: Mapping[Any, str]) -> Block:
        """Some of the rows of a frame of `estimate` and `se`."""
        rows = [name for name in labels if name in self.frame.index]
        estimates = self.frame["estimate"].loc[rows].dropna()
        errors = self.column("se").loc[rows].to_dict()
        places = self.places(estimates, list(errors.values()))
        lines = []
        for name, value in estimates.items():
            lines.append(Line(labels[name], [self.written(value, places)]))
            lines.append(Line("", [self.written(errors[name], places, "({})")]))
        return Block(title, [line for line in lines if any(line.cells)])


def _counts(sizes: Mapping[Any, Any], blanks: int = 0) -> list[Line]:
    """`sizes` has a count, or one for each column, under each name of `SIZES`."""
    return [
        Line(label, [written(count, 0) for count in np.ravel(sizes[name])] + [""] * blanks)
        for name, label in SIZES.items()
        if name in sizes
    ]


def _decomposition(cells: Cells, title: str, headings: list[Heading], note: str) -> Layout:
    counts = _counts({name: cells.column(name) for name in SIZES if name in cells.frame})
    # Apart, since only one of them has the outcome's units.
    spread = cells.across("", {"sd_firm": "S.d. of firm effects"})
    correlation = cells.across("", {"correlation": "Correlation"})
    blocks = [
        cells.across("Shares of the variance", SHARES),
        cells.across("Variances", VARIANCES),
        Block("Spread and correlation", spread.lines + correlation.lines),
        Block("Sample", counts),
    ]
    notes = [note, "Sorting is twice the covariance of worker and firm effects."]
    beneath = "".join(cell for line in blocks[0].lines + blocks[1].lines for cell in line.cells)
    if "(" in beneath:
        notes.append(ERRORS)
    if "[" in beneath:
        notes.append("Square brackets hold 95% intervals.")
    if (cells.column("eigenvalue_ratio") >= WEAK_RATIO).any():
        notes.append("The network has a bottleneck: where there are both, rely on the interval.")
    return Layout(title, headings, blocks, " ".join(notes).strip())


def _methods(cells: Cells, attrs: dict) -> Layout:
    frame = cells.frame.reset_index()
    labels = [METHOD_LABELS[method] for method in frame["method"]]
    spans = [SAMPLES[sample] for sample in frame["sample"]]
    if "level_0" in frame:  # tables that were stacked under keys
        spans = [f"{key}: {span}" for key, span in zip(frame["level_0"], spans, strict=True)]
    headings = list(map(Heading, labels, spans))
    note = ""
    if frame["method"].str.startswith("kss").any():
        note = f"{KSS} {UPPER_BOUND}"
        if cells.column("se_share_worker").notna().any():
            note += f" {LASTING}"
    return _decomposition(cells, "Decomposition of the variance of the outcome", headings, note)


def _comparison(cells: Cells, attrs: dict) -> Layout:
    frame = cells.frame.reset_index()
    less = frame["less"] if "less" in frame else [attrs.get("less")] * len(frame)
    span = "Difference at the same firms" if attrs.get("same_firms") else "Difference"
    headings = [
        Heading(str(group), "Level") if pd.isna(first) else Heading(f"{group} less {first}", span)
        for group, first in zip(frame["group"], less, strict=True)
    ]
    note = (
        f"{KSS} Each group has its own effects and leave-out set. {UPPER_BOUND} The standard "
        "errors hold each group's workers and firms fixed."
    )
    same = frame.filter(regex=f"^{SAME_FIRMS}").dropna(how="all")
    if len(same):
        headings += [Heading(headings[row].text, "At the same firms") for row in same.index]
        same.columns = same.columns.str.removeprefix(SAME_FIRMS)
        cells.frame = pd.concat([frame, same])
        note += (
            " The sets hold different firms, and a smaller group keeps fewer small ones. So the "
            "difference is also given over the rows at the firms that are in both."
        )
    return _decomposition(cells, f"KSS decomposition by {attrs['by']}", headings, note)


def _subgroups(cells: Cells, attrs: dict) -> Layout:
    headings = [Heading("Missing" if pd.isna(k) else str(k)) for k in cells.frame.index]
    note = (
        f"{KSS} The effects are fitted once, on the leave-out set, so this shows who works where."
    )
    return _decomposition(
        cells, "KSS decomposition within groups, with effects common to all", headings, note
    )


def _between_within(cells: Cells, attrs: dict) -> Layout:
    blocks = [
        cells.down("Between firms", BETWEEN),
        cells.down("Within firms", WITHIN),
        Block("Leave-out set", _counts(attrs["sizes"])),
    ]
    note = f"{KSS} Segregation is the variance of firms' mean worker effect."
    if "se" in cells.frame:
        note += f" {ERRORS}"
    return Layout("The variance between and within firms", [Heading("KSS")], blocks, note)


def _gap(cells: Cells, attrs: dict) -> Layout:
    a, b = sizes = attrs["sizes"]
    totals = {"outcome": "Mean outcome", "firm": "Due to firms' premiums"}
    one_way = {"sorting": "Sorting", "pay_setting": "Pay-setting"}
    other_way = {f"{name}_other": label for name, label in one_way.items()}
    blocks = [
        cells.down("The gap", totals),
        cells.down(f"At the premiums of {b}, and the jobs of {a}", one_way),
        cells.down(f"At the premiums of {a}, and the jobs of {b}", other_way),
        cells.down(f"Premiums of {a} on those of {b}", {"slope": "Slope"}),
    ]
    for name in (a, b):
        share = Line("Share of the group's rows", [written(sizes[name]["share"], 3)])
        blocks.append(Block(f"At the shared firms: {name}", [*_counts(sizes[name]), share]))
    note = (
        "After Card, Cardoso and Kline (2016). Each group has its own premiums, and the two are "
        "compared at the firms that are in both leave-out sets. The slope is corrected for noise. "
        f"{ERRORS} {POPULATION[attrs['population']]}"
    )
    if attrs.get("reference"):
        note += f" Both groups' premiums are set to average zero where {attrs['reference']}."
    title = f"Firms and the gap by {attrs['by']}"
    return Layout(title, [Heading(f"{b} less {a}")], blocks, note)


def _projection(cells: Cells, attrs: dict) -> Layout:
    slopes = []
    errors = cells.column("se").to_dict()
    for term, estimate in cells.frame["estimate"].items():
        error = errors[term]
        places = cells.places(estimate, error)
        low, high = attrs["intervals"][term].values()
        ends = cells.interval(low, high, places)
        slopes.append(Line(str(term), [cells.written(estimate, places), ends]))
        slopes.append(Line("", [cells.written(error, places, "({})"), ""]))
    tests = [
        Line(f"{term}, {test['df']} d.f.", [cells.written(test["chi2"], 1), _p_value(test["p"])])
        for term, test in attrs["tests"].items()
    ]
    share, error = attrs["explained"].values()
    places = cells.places(share, error)
    ends = cells.interval(share - NORMAL * error, share + NORMAL * error, places)
    explained = [
        Line("Corrected share", [cells.written(share, places), ends]),
        Line("", [cells.written(error, places, "({})"), ""]),
    ]
    blocks = [
        Block("Slopes", slopes),
        Block("Variance of the effects explained", explained),
        Block("Joint tests (χ²)", tests),
        Block("Rows used, of the leave-out set", _counts(attrs["sizes"], blanks=1)),
    ]
    note = (
        "OLS effects, with leave-out standard errors in parentheses, after Kline, Saggio and "
        f"Sølvsten (2020). {POPULATION[attrs['population']]} A joint test asks whether all the "
        "slopes of a term are zero. The share explained is that in this sample."
    )
    title = f"The {attrs['effect']} effects regressed on covariates"
    return Layout(title, [Heading("Estimate"), Heading("95% interval")], blocks, note)


def _p_value(p: float) -> str:
    return "p < 0.001" if p < 0.001 else written(p, 3, "p = {}")


def _samples(cells: Cells, attrs: dict) -> Layout:
    def line(name: Hashable, values: pd.Series) -> Line:
        is_count = name in (*SIZES, "movers") or str(name).endswith(": rows missing")
        places = 0 if is_count else cells.places(values)
        label = str(name) if ": " in str(name) else str(name).capitalize()
        return Line(label, [written(value, places) for value in values])

    lines = [line(name, values) for name, values in cells.frame.iterrows()]
    blocks = [
        Block("Means and shares", [each for each in lines if ": " in each.label]),
        Block("Sample", [each for each in lines if ": " not in each.label]),
    ]
    weighted = "weighted, and " if attrs["weighted"] else ""
    note = (
        f"Means, standard deviations (sd) and shares are {weighted}over the rows. A mover works at "
        "more than one firm. The leave-out set stays connected when any one worker is removed."
    )
    return Layout("The samples", [Heading(SAMPLES[name]) for name in cells.frame], blocks, note)  # type: ignore[index]


def _distribution(cells: Cells, attrs: dict) -> Layout:
    side = attrs["side"]
    # Apart, since only one of them has the outcome's units.
    sd = cells.down("", {"sd": "Standard deviation"})
    variances = cells.down("", {"variance": "Variance", "fit_variance": "Variance in the fit"})
    blocks = [
        cells.down("Percentiles", {name: f"{name[1:]}th" for name in PERCENTILES}),
        cells.down("Gaps between percentiles", GAP_LABELS),
        Block("Spread", sd.lines + variances.lines),
    ]
    priors = {
        "normal": "The prior is normal, for want of evidence of another shape.",
        "one hump": "The data favour a skewed or heavy-tailed prior with one hump.",
    }
    prior = priors.get(attrs["prior"], f"The data favour a mixture of {attrs['prior']} as prior.")
    note = (
        "Centred on zero, and corrected for the noise in estimated effects. It rests on correlated "
        f"ridge's model, and has no interval. {prior}"
    )
    if attrs["weighted"] and side == "firm":
        note += " Over rows, a very large firm can be a hump of its own."
    heading = Heading("Over rows" if attrs["weighted"] else f"Over {side}s")
    return Layout(f"The distribution of {side} effects", [heading], blocks, note)


LAYOUTS: dict[str, Callable[[Cells, Any], Layout]] = {
    "methods": _methods,
    "comparison": _comparison,
    "subgroups": _subgroups,
    "between_within": _between_within,
    "gap": _gap,
    "projection": _projection,
    "samples": _samples,
    "distribution": _distribution,
}


def flattened(table: pd.DataFrame) -> pd.DataFrame:
    """A projection with its attributes as columns. A term keeps the codes that programs rely on."""
    attrs = table.attrs
    flat = table.reset_index()
    if attrs["names"] != table.index.tolist():
        flat = flat.assign(term=attrs["names"], label=table.index)
    for end in ("low", "high"):
        flat[end] = [ends[end] for ends in attrs["intervals"].values()]
    for name in ("chi2", "df", "p"):
        of_terms = {term: test[name] for term, test in attrs["tests"].items()}
        flat[f"joint_{name}"] = [of_terms.get(term) for term in attrs["terms"]]
    share, error = attrs["explained"].values()
    return flat.assign(explained=share, se_explained=error, **attrs["sizes"])
