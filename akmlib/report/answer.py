"""The report's first screen: the answer, and how far to trust it."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property
from typing import Any, NamedTuple

import pandas as pd

from akmlib.data.capped import IMPUTED
from akmlib.estimators.leave_out.bottlenecks import WEAK_RATIO
from akmlib.exhibits.words import NAMES, result_in_words, sample_in_words
from akmlib.report.checks import TESTS
from akmlib.report.choice import UNINFORMATIVE, reach
from akmlib.report.findings import ESTIMATES, Findings

# In a register any departure exceeds chance. One is slight if its square is under this share of the
# outcome's variance.
SLIGHT = 0.001
FEW_MOVERS = 1000  # with fewer, a fault in correlated ridge's model seldom shows
FAULTS = {
    "Trend before a move": "Pay is already changing before workers move, so luck may drive moves.",
    "Trend after a move": "Pay goes on changing after a move, so a firm adds no fixed premium.",
    "Gains less losses": "Moving down should lose what moving up gains, and it does not.",
    "Pattern in the residuals": "Firms do not pay the same premium to every kind of worker.",
}
SUBJECTS = {
    "event_study": "pay is flat around a move",
    "symmetry": "losses on moving mirror gains",
    "residual_cells": "firms pay all workers the same premium",
}
UNCORRECTED = {
    "ols": "Noise inflates OLS's variances and lowers its sorting share, often by a great deal.",
    "ridge": "Ridge's shrunken effects understate the variances.",
    "ols_debiased": "Their correction holds only if all noise is independent and of one variance.",
}


class Gravity(IntEnum):
    FAILED = 0
    UNCHECKED = 1
    REMARK = 2


class Doubt(NamedTuple):
    gravity: Gravity
    finding: str
    detail: str = ""


@dataclass(frozen=True, eq=False)
class Answer:
    found: Findings

    @property
    def row(self) -> Any:
        return self.found.table.xs(self.found.quoted)

    @property
    def is_estimate(self) -> bool:
        """Or else the shares only describe noisy effects."""
        return self.found.quoted[1] in ESTIMATES

    @property
    def is_kss(self) -> bool:
        return self.found.quoted[1].startswith("kss")

    @property
    def why_not_kss(self) -> str:
        found = self.found
        if found.choice is not None:
            return found.choice.value
        if any(method.startswith("kss") for _, method in found.results.skipped):
            return "KSS has no result that can be shown"
        return "KSS was not asked for"

    @property
    def coverage(self) -> str:
        """How much of the data the answer's sample holds."""
        count = self.found.check.rules.count
        sample, whole = self.found.samples[self.found.quoted[0]], self.found.panel
        if sample.observations == whole.observations:
            return "all the rows"
        share = count(sample.observations) / count(whole.observations)
        return "nearly all the rows" if share > 0.99 else f"{share:.0%} of the rows"

    @cached_property
    def doubts(self) -> list[Doubt]:
        """Gravest first."""
        doubts = [*self._of_method(), *self._of_model(), *self._of_the_rest()]
        return sorted(doubts, key=lambda doubt: doubt.gravity)

    @property
    def gravity(self) -> Gravity:
        return min((doubt.gravity for doubt in self.doubts), default=Gravity.REMARK)

    def _of_method(self) -> Iterator[Doubt]:
        found = self.found
        sample, method = found.quoted
        if not self.is_estimate:
            remedy = "Add kss or correlated_ridge to --methods."
            if self.why_not_kss != "KSS was not asked for":
                remedy = f"{self.why_not_kss}."
            finding = "These shares are no estimate of the true ones."
            yield Doubt(Gravity.FAILED, finding, f"{UNCORRECTED[method]} {remedy}")
        elif min(self.row["var_worker"], self.row["var_firm"]) <= 0:
            detail = "It is too small to measure here. Add years, to see more movers."
            yield Doubt(Gravity.FAILED, "A variance came out negative.", detail)
        if method == "kss_observation":
            detail = "Leaving out one row at a time assumes that. Add kss to --methods."
            finding = "It was not checked that the noise is independent within a job."
            yield Doubt(Gravity.UNCHECKED, finding, detail)
        if reach(self.row) > UNINFORMATIVE:
            detail = "Give the intervals, and not the estimates. More years would add movers."
            yield Doubt(Gravity.FAILED, "These data say little.", detail)
        if found.differs:
            parts = " and the ".join(NAMES[name].lower() for name in found.differs)
            detail = f"They differ by more than chance in the {parts}. That counts against "
            detail += "correlated ridge's model, so its intervals may be too narrow."
            gravity = Gravity.REMARK if self.is_kss else Gravity.FAILED
            yield Doubt(gravity, "KSS and correlated ridge disagree.", detail)
        elif method == "correlated_ridge" and found.differs is None:
            detail = "These data have no leave-out set on which to test it against KSS."
            yield Doubt(Gravity.UNCHECKED, "Correlated ridge's model could not be checked.", detail)
        elif method == "correlated_ridge" and self._has_few_movers:
            detail = f"It agrees with KSS, but under {FEW_MOVERS:,} movers seldom show a fault."
            yield Doubt(Gravity.UNCHECKED, "Correlated ridge's model is barely checked.", detail)
        if self.is_kss and self.row["eigenvalue_ratio"] >= WEAK_RATIO:
            detail = "Give the intervals, which allow for that. One need not hold its own estimate."
            yield Doubt(Gravity.REMARK, "Few movers link some groups of firms.", detail)
        if found.samples[sample].observations < found.panel.observations / 2:
            finding = f"The answer describes under half the rows: {sample_in_words(sample)}."
            detail = "That lacks the firms with fewest movers, whose shares may differ."
            yield Doubt(Gravity.UNCHECKED, finding, detail)

    @property
    def _has_few_movers(self) -> bool:
        return self.found.samples["leave-out"].network.movers.workers < FEW_MOVERS

    def _of_model(self) -> Iterator[Doubt]:
        checks = self.found.checks
        verdicts = checks.verdicts()
        variance = self.row["var_outcome"]
        sizes = verdicts["Typical size"][verdicts["Beyond chance"].astype(bool)]
        for title, size in sizes.sort_values(ascending=False).items():
            detail = "The check failed, and its size is withheld."
            if pd.notna(size):
                detail = f"The departure is typically {rough(size)}, beside a standard deviation "
                detail += f"of {rough(variance**0.5)} in the outcome."
            if size**2 < SLIGHT * variance:
                yield Doubt(Gravity.REMARK, f"{title}: beyond chance, but slight.", detail)
            else:
                yield Doubt(Gravity.FAILED, FAULTS[str(title)], detail)

        tested = {TESTS[title][0] for title in verdicts.index}
        for name in (name for name in SUBJECTS if name not in tested):
            finding = f"It could not be checked that {SUBJECTS[name]}."
            yield Doubt(Gravity.UNCHECKED, finding, checks.why_not(name))

    def _of_the_rest(self) -> Iterator[Doubt]:
        found = self.found
        if why := found.missing.get("comparison"):
            yield Doubt(Gravity.UNCHECKED, "The groups could not be compared.", why)
        elif found.comparison and any(n.code == "group_skipped" for n in found.comparison.notices):
            detail = "They have too few movers for a leave-out set of their own."
            yield Doubt(Gravity.UNCHECKED, "Some groups could not be compared.", detail)
        absent = {m: result_in_words(s, m) for s, m in found.results.skipped if not found.key_of(m)}
        for method in (method for method in ESTIMATES if method in absent):
            finding = f"There is no result for {absent[method]}."
            yield Doubt(Gravity.REMARK, finding, "The decomposition's table says why.")
        if found.panel.capped is not None:
            finding = "Pay above the cap is assumed to have a normal tail."
            detail = "No data can check that. If the tail is longer, workers and sorting count for "
            detail += "more. Imputed rows follow the model, so only the others can fail a check."
            yield Doubt(Gravity.REMARK, finding, detail)
        for notice in (each for each in found.panel.notices if each.code != IMPUTED):
            yield Doubt(Gravity.REMARK, "On reading the data:", found.check.text(notice))
        if found.check.rules.are_off:
            yield Doubt(Gravity.REMARK, "There was no output check.", "The minimum count is 1.")


def percent(share: Any) -> str:
    """To a tenth of a point, or finer if that would show a share as zero."""
    if pd.isna(share):
        return ""
    if abs(share) < 0.01:
        places = 2
    elif abs(share) < 1:
        places = 1
    else:
        places = 0
    return f"{share:z.{places}%}".replace("-", "−")


def rough(size: float) -> str:
    """To two significant digits, for a sentence."""
    return f"{float(f'{size:.2g}'):,.10g}".replace("-", "−")
