"""The words of akmlib's tables, and how a user's `labels` take their place."""

import re
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

METHOD_LABELS = {
    "ols": "OLS",
    "ols_debiased": "OLS debiased",
    "ridge": "Ridge",
    "kss": "KSS, leave-match-out",
    "kss_observation": "KSS, leave-observation-out",
    "kss_worker": "KSS, leave-worker-out",
    "correlated_ridge": "Correlated ridge (extension)",
}
SAMPLE_LABELS = {"all": "All rows", "largest": "Largest component", "leave-out": "Leave-out set"}
SIZES = {"observations": "Observations", "workers": "Workers", "firms": "Firms"}

# Where a frame has a row for each method or group, these columns become the table's lines.
BLOCKS = {
    "Shares of the variance": {
        "share_worker": "Worker effects",
        "share_worker_with_matches": "with stayers' matches",
        "share_firm": "Firm effects",
        "share_2cov": "Sorting",
        "share_controls": "Controls",
        "share_2cov_worker_controls": "2 cov(worker, controls)",
        "share_2cov_firm_controls": "2 cov(firm, controls)",
        "share_residual": "Residual",
    },
    "Variances": {
        "var_outcome": "Outcome",
        "var_worker": "Worker effects",
        "var_firm": "Firm effects",
        "cov": "Covariance",
        "var_controls": "Controls",
        "cov_worker_controls": "cov(worker, controls)",
        "cov_firm_controls": "cov(firm, controls)",
    },
    "Spread and correlation": {"sd_firm": "S.d. of firm effects", "correlation": "Correlation"},
    "Sample": SIZES,
    "Computation": {
        "lambda_worker": "Worker penalty",
        "lambda_firm": "Firm penalty",
        "eigenvalue_ratio": "Eigenvalue ratio",
        "draws": "Random probes",
        "mc_se": "Monte Carlo s.e.",
    },
}

LAG_BLOCKS = {"Firm effects": {"covariance": "Autocovariance", "correlation": "Autocorrelation"}}

# Where it has a row for each estimate, these are the rows' labels. A gap is {b} less {a}.
ROWS = {
    "gap": {
        "outcome": "Gap in the mean outcome",
        "firm": "Due to firms' premiums",
        "sorting": "Sorting, at the premiums of {b}",
        "pay_setting": "Pay-setting, in the jobs of {a}",
        "sorting_other": "Sorting, at the premiums of {a}",
        "pay_setting_other": "Pay-setting, in the jobs of {b}",
        "slope": "Slope: premiums of {a} on those of {b}",
    },
    "between_within": {
        "segregation": "Between firms: segregation",
        "firm": "Between firms: firm effects",
        "sorting": "Between firms: sorting",
        "within_worker": "Within firms: worker effects",
        "residual": "Within firms: residual",
    },
    "distribution": {
        **{f"p{k}": f"{k}th percentile" for k in (5, 10, 25, 50, 75, 90, 95)},
        **{f"p{j}_p{k}": f"{j}th less {k}th" for j, k in [(90, 10), (90, 50), (50, 10), (75, 25)]},
        "sd": "Standard deviation",
        "variance": "Variance",
        "fit_variance": "Variance in the fit",
    },
}
# In a comparison, those five parts are columns. Other frames have a "firm" or a "total" too.
FIVE_PARTS = ROWS["between_within"] | {"total": "Total"}
# And these columns, which are the same in every row, go to the foot.
FOOT = {
    "Variance of the effects explained": {"explained": "Corrected share"},
    "Sample": SIZES,
    **{
        f"At the shared firms: {{{side}}}": {
            f"observations_{side}": "Observations",
            f"workers_{side}": "Workers",
            f"share_of_rows_{side}": "Share of the group's rows",
        }
        for side in "ab"
    },
}

# Any other of our names for a row or a column.
NAMES = {
    **METHOD_LABELS,
    **SAMPLE_LABELS,
    **SIZES,
    "constant": "Constant",
    "coefficient": "Estimate",
    "estimate": "Estimate",
    "variance": "Estimate",
    "se": "S.e.",
    "sd": "S.d.",
    "share": "Share",
    "allowance": "Allowance",
    "kind": "Kind of interval",
    "var_outcome": "Outcome variance",
    "residual": "Residual",
    "var_worker": "Worker variance",
    "var_firm": "Firm variance",
    "cov": "Covariance",
    "var_controls": "Controls' variance",
    "cov_worker_controls": "Covariance of worker effects and controls",
    "cov_firm_controls": "Covariance of firm effects and controls",
    "share_worker": "Worker share",
    "share_worker_with_matches": "Worker share, with stayers' matches",
    "share_firm": "Firm share",
    "share_2cov": "Sorting share",
    "share_controls": "Controls' share",
    "share_2cov_worker_controls": "Share of 2 cov(worker, controls)",
    "share_2cov_firm_controls": "Share of 2 cov(firm, controls)",
    "share_residual": "Residual share",
    "correlation": "Correlation",
    "movers": "Movers",
    "observations per worker": "Observations per worker",
    "workers per firm": "Workers per firm",
    "movers per firm": "Movers per firm",
    "between firms": "Between firms",
    "within firms": "Within firms",
    "total": "Total",
    "origin": "From quartile",
    "destination": "To quartile",
    "trend_before": "Trend before",
    "trend_after": "Trend after",
    "moves": "Moves",
    "lower": "Lower quartile",
    "higher": "Higher quartile",
    "up": "Change, up",
    "down": "Change, down",
    "moves_up": "Moves up",
    "moves_down": "Moves down",
    "workers_up": "Workers up",
    "workers_down": "Workers down",
    "asymmetry": "Asymmetry",
    "unexplained": "Unexplained",
    "worker_decile": "Worker decile",
    "firm_decile": "Firm decile",
    "model": "Model",
    "additive": "Worker and firm effects",
    "match": "One effect for each match",
    "effects": "Effects",
    "root_mse": "Root MSE",
    "adjusted_r2": "Adjusted R²",
    "difference": "Difference",
    "expected_difference": "Expected difference",
    "standard_error": "S.e.",
    "differs": "Beyond chance",
    **{f"se_{name}": f"S.e. {name}" for name in ("before", "after", "up", "down")},
}

KSS = "KSS is the leave-out correction of Kline, Saggio and Sølvsten (2020)."
BY_WORKER = "The correction leaves out a whole worker, whose noise may be correlated in any way."
UPPER_BOUND = "KSS's worker share is an upper bound."
WITHIN_BOUND = "KSS's worker effects within firms are an upper bound."
SEGREGATION = "Segregation is the variance of firms' mean worker effect."
LASTING = "The intervals of its worker and residual shares allow for noise that lasts in a job."
WITH_MATCHES = (
    "Correlated ridge is akmlib's extension. With stayers' matches, its worker share is counted as "
    "the other methods count theirs."
)
SORTING = "Sorting is twice the covariance of worker and firm effects."
BRACKETS = {"(": "Standard errors are in parentheses.", "[": "Square brackets hold 95% intervals."}
HOTELLING = "A joint test's p-value is Hotelling's, which allows for noise in the standard errors."
BOTTLENECK = "At an eigenvalue ratio of 0.1 or more, rely on the interval."
SAME_FIRMS = (
    "The sets hold different firms, and a smaller group keeps fewer small ones. So the difference "
    "is also given over the rows at the firms that are in both."
)
CHECK = "The check follows Card, Heining and Kline (2013)."
QUARTILES = "A job's quartile is that of the co-workers' mean outcome."

# A formula's name for a level, as in C(sector)[T.55], and the end that it gives a whole number
LEVEL = r"((?:[CI]|pd\.q?cut)\(.*?\)|[\w`. ]+)\[(?:T\.)?(.*)\]"
WHOLE = r"(?<=\d)\.0$"


class Caption(NamedTuple):
    """Their blanks are filled from the text in a frame's `attrs`."""

    title: str
    notes: tuple[str, ...] = ()


# By `attrs["result"]`, or else by a series' name.
CAPTIONS = {
    "decomposition": Caption("Decomposition of the variance of the outcome"),
    "comparison": Caption(
        "KSS decomposition by {by}",
        (
            KSS,
            "Each group has its own effects and leave-out set.",
            UPPER_BOUND,
            "Each group's workers and firms are taken as fixed.",
        ),
    ),
    "comparison_of_methods": Caption("Decomposition by {by}"),
    "comparison_of_parts": Caption(
        "The variance between and within firms, by {by}", (SEGREGATION,)
    ),
    "drift": Caption("Decomposition with an effect for each firm in each period", (BY_WORKER,)),
    "lags": Caption(
        "How long firms' premiums last",
        (
            BY_WORKER,
            "A lag pairs each firm's effect with its own so many periods later, and weights the "
            "pair by its earlier rows.",
            "The effects are centred in each period.",
        ),
    ),
    "subgroups": Caption(
        "KSS decomposition by {by}, with effects common to all groups",
        (KSS, "The effects are fitted once, so this shows who works where."),
    ),
    "between_within": Caption("The variance between and within firms", (KSS, SEGREGATION)),
    "gap": Caption(
        "Firms and the gap by {by}",
        (
            "The split follows Card, Cardoso and Kline (2016).",
            "Each group has its own premiums, and the two are compared at the firms that are in "
            "both leave-out sets.",
            "The slope is corrected for noise.",
        ),
    ),
    "projection": Caption(
        "The {effect} effects regressed on covariates",
        (
            "The effects are OLS's, and the standard errors follow Kline, Saggio and Sølvsten "
            "(2020).",
            "The share explained is that in this sample.",
        ),
    ),
    "samples": Caption(
        "The samples",
        (
            "Means, standard deviations (sd) and shares are over the rows.",
            "A mover works at more than one firm.",
            "The leave-out set stays connected when any one worker is removed.",
        ),
    ),
    "distribution": Caption(
        "The distribution of {side} effects, over {over}",
        (
            "It is centred on zero, and corrected for the noise in estimated effects.",
            "It rests on correlated ridge's model, and has no interval.",
        ),
    ),
    "event_study": Caption(
        "The mean outcome around a move",
        (CHECK, QUARTILES, "Period 0 is the first at the new firm.", "Trends should be near zero."),
    ),
    "symmetry": Caption(
        "Changes in the outcome on moving up and down",
        (
            CHECK,
            QUARTILES,
            "The asymmetry that firm effects leave unexplained should be near zero.",
        ),
    ),
    "residual_cells": Caption(
        "Movers' mean residual, by deciles of the effects",
        (CHECK, "There should be no pattern."),
    ),
    "match_model": Caption("The additive model against one with match effects", (CHECK,)),
    "model_check": Caption("Correlated ridge against KSS", (KSS,)),
    "coefficient": Caption("Coefficients of the controls"),
    "variance": Caption("The variance of the outcome"),
}


class Words:
    """Finds what to print for each name. The user's `labels` come first."""

    def __init__(self, labels: Mapping[Any, str] | None = None) -> None:
        self.labels = {spelled(name): str(label) for name, label in (labels or {}).items()}
        self.nouns = {
            name.lower(): label
            for name, label in self.labels.items()
            if re.fullmatch("[Ww]orkers?|[Ff]irms?", name)
        }

    def ours(self, text: str, name: str = "", **blanks: str) -> str:
        """Our own `text`, as for the row or column of this `name`, in the user's nouns."""
        for known in (name, text):
            if known in self.labels and known.lower() not in self.nouns:
                return self.labels[known]
        text = re.sub(r"\b([Ww]orker|[Ff]irm)(s?)\b", self._noun, text)
        return re.sub(r"\{(\w+)\}", lambda blank: blanks.get(blank[1], blank[0]), text)

    def _noun(self, found: re.Match[str]) -> str:
        word = found[0]
        noun = self.nouns.get(word.lower())
        if noun is None and found[1].lower() in self.nouns:
            noun = self.nouns[found[1].lower()]
            noun = _plural(noun) if found[2] else noun
        if not noun:
            return word
        is_acronym = noun[1:2].isupper()
        return (noun[0].upper() if word[0].isupper() or is_acronym else noun[0].lower()) + noun[1:]

    def theirs(self, value: Any) -> str:
        """A value or a name from the user's data."""
        text = spelled(value)
        return self.labels.get(text, text)

    def name(self, name: Any) -> str:
        """One of our names, a term of a formula, or else the user's own text."""
        text = spelled(name)
        if text in NAMES:
            return self.ours(NAMES[text], text)
        if text in self.labels:
            return self.labels[text]
        factors = _factors(text)
        return " × ".join(map(self._factor, factors)) if factors else text

    def term(self, name: Any) -> str:
        """That of a slope, as "sector × log size" is for one of its levels."""
        factors = [re.sub(f"^{LEVEL}$", r"\1", each) for each in _factors(spelled(name))]
        return " × ".join(map(self._factor, factors))

    def group(self, value: Any, by: str | None) -> str:
        """A code such as 1 or True means little without the name of what it is a value of."""
        if spelled(value) in self.labels or by is None or not isinstance(value, Real | np.bool_):
            return self.theirs(value)
        if isinstance(value, bool | np.bool_):
            return self.theirs(by) if value else f"not {self.theirs(by)}"
        return "Missing" if pd.isna(value) else f"{self.theirs(by)} = {spelled(value)}"

    def _factor(self, text: str) -> str:
        if text in self.labels:
            return self.labels[text]
        if level := re.fullmatch(r"(I\(.*\))\[T\.True\]", text):
            return self._factor(level[1])
        if level := re.fullmatch(LEVEL, text):
            return f"{self._factor(level[1])}: {self.theirs(re.sub(WHOLE, '', level[2]))}"
        if column := re.fullmatch(r"(?:C\()?(?:C|pd\.q?cut)\(`?([\w ]+)`?(,.*)?\)", text):
            return self.theirs(column[1])
        if logged := re.fullmatch(r"np\.log\(`?([\w ]+)`?\)", text):
            return f"log {self.theirs(logged[1])}"
        if inner := re.fullmatch(r"[IC]\((.*)\)", text):
            text = re.sub(
                r" ?\*\* ?([23])\b(?!\.)", lambda power: " ²³"[int(power[1]) - 1], inner[1]
            )
            return re.sub(r"'[^']*'|\bnp\.|==|\b[^\W\d]\w*", self._word, text)
        return self.theirs(text.strip("`"))

    def _word(self, found: re.Match[str]) -> str:
        return {"np.": "", "==": "="}.get(found[0], self.theirs(found[0]))


def _plural(noun: str) -> str:
    if re.search("[^aeiou]y$", noun):
        return noun[:-1] + "ies"
    return noun + ("es" if noun.endswith(("s", "x", "ch", "sh")) else "s")


def _factors(term: str) -> list[str]:
    """Those of an interaction such as C(a)[T.1]:b. Text with a bare space has none."""
    factors = [""]
    depth = 0
    for letter in term:
        depth += (letter in "([") - (letter in ")]")
        if letter == ":" and not depth:
            factors.append("")
        elif letter == " " and not depth:
            return []
        else:
            factors[-1] += letter
    return factors if all(re.match(r"[^\W\d]|`", factor) for factor in factors) else []


def spelled(value: Any) -> str:
    """Any label as text."""
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return "Missing"
    if isinstance(value, float):
        return f"{value:.10g}"
    return str(value).removesuffix(" 00:00:00")


def result_in_words(sample: str, method: str) -> str:
    """A row of the results table, as in "OLS on the largest component"."""
    return f"{method_in_words(method)} on {sample_in_words(sample)}"


def method_in_words(method: str) -> str:
    """As it stands in a sentence."""
    name = METHOD_LABELS[method].removesuffix(" (extension)").replace(", leave-match-out", "")
    name = re.sub(r", leave-(\w+)-out", r" by \1", name)
    return name if name[1].isupper() else name.lower()


def sample_in_words(sample: str) -> str:
    return "all rows" if sample == "all" else f"the {SAMPLE_LABELS[sample].lower()}"
