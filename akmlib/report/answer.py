"""The report's first screen: which estimate to quote and why, and what to know before doing so."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from akmlib.estimators.decomposition import SHARES
from akmlib.exhibits.display import METHOD_LABELS
from akmlib.inference.methods import METHODS
from akmlib.report.checks import Checks
from akmlib.report.choice import UNINFORMATIVE, Choice, choose, reach
from akmlib.report.sections import Report
from akmlib.report.titles import TITLES, rough

Key = tuple[str, str]

DEFINITIONS = (
    "A **worker effect** is what a person earns at any firm, and a **firm effect** is what a "
    "firm adds for anyone. **Sorting** is twice their covariance: it is positive if high earners "
    "work at firms that pay well. The **residual** is the rest. KSS is the correction for noise "
    "of Kline, Saggio and Sølvsten. It needs the **leave-out** sample, which stays linked "
    "without any one worker. **Correlated ridge** uses every row, at the price of a model."
)
UPPER_BOUND = (
    "The worker share is an **upper bound**: it also holds any luck that lasts from year to year, "
    "and pay that is peculiar to the job of someone who never moves."
)
OUTSIDE = (
    "An interval here does not hold its own estimate. That is no error. Where few movers link two "
    "groups of firms, the interval is built from the one contrast between them, while the estimate "
    "subtracts that contrast's expected noise, which can carry it past the interval's end. Quote "
    "the interval."
)


@dataclass(frozen=True, eq=False)
class Answer:
    report: Report

    @cached_property
    def _best(self) -> Key:
        return min(self.report.table.index, key=lambda key: METHODS[key[1]].rank)

    @cached_property
    def _model(self) -> Key | None:
        return next((key for key in self.report.table.index if key[1] == "correlated_ridge"), None)

    @cached_property
    def choice(self) -> Choice | None:
        """Between KSS and correlated ridge, if both ran."""
        if self._model is None or not self._best[1].startswith("kss"):
            return None
        table = self.report.released.table.set_index(["sample", "method"])
        return choose(table.xs(self._best), table.xs(self._model), self._methods_differ)  # type: ignore[arg-type]

    @property
    def quoted(self) -> Key:
        """The sample and method to quote."""
        if self._model is None or self.choice is None or self.choice.is_kss:
            return self._best
        return self._model

    def _methods_differ(self) -> bool:
        gaps = self.report.comparison()
        return not gaps.empty and bool(gaps.differs.any())

    def _row(self, key: Key) -> Any:
        return self.report.table.xs(key)

    def shares(self) -> pd.DataFrame:
        """The quoted shares, with their 95% intervals if they have any."""
        row = self._row(self.quoted)
        ends = {TITLES[s]: [row[s], row[f"{s}_low"], row[f"{s}_high"]] for s in SHARES}
        table = pd.DataFrame(ends, ["Share", "95% from", "95% to"], dtype=float).T
        return table.dropna(axis="columns", how="all")

    def data(self, name: str) -> str:
        """What was read, as Markdown: the file's `name`, the periods and the size."""
        panel = self.report.samples["all"]
        rules = self.report.rules
        counts = [panel.observations, panel.workers, panel.firms]
        rows, workers, firms = (_spelled(rules.value(count)) for count in counts)
        periods = ""
        if panel.period_labels is not None:
            ends = panel.period_labels[[panel.period.min(), panel.period.max()]].unique()
            periods = ", " + " to ".join(str(end).removesuffix(".0") for end in ends)
        rounded = "" if rules.are_off else f" (rounded to multiples of {rules.minimum:,})"
        return (
            f"**{literal(name)}**{literal(periods)}: {rows} rows, {workers} workers and {firms} "
            f"firms{rounded}."
        )

    def sentences(self, outcome: str) -> str:
        """As Markdown: the finding, whose it is, why that one, and how to read its worker share."""
        sample, method = self.quoted
        report = self.report
        worker, firm, sorting, _ = (_with_interval(row) for _, row in self.shares().iterrows())
        if self._is_upper_bound:
            worker = f"at most {worker}"
        whole = report.samples["all"]
        net = f", net of {whole.net_of}" if whole.net_of else ""
        return (
            f"Of the variance of {literal(outcome)}{net}, workers account for {worker}, firms for "
            f"{firm}, and the sorting of workers to firms for {sorting}. The estimate to quote is "
            f"**{METHOD_LABELS[method]}**, on the sample `{sample}`, which holds "
            f"{report.coverage(sample)}. {self._reason()}.{self._worker_share()}"
        )

    def definitions(self) -> str:
        return DEFINITIONS

    @property
    def _is_upper_bound(self) -> bool:
        return self.quoted[1] not in ("ridge", "correlated_ridge")

    def _worker_share(self) -> str:
        if not self._is_upper_bound:
            return ""
        if self._model is None:
            return f" {UPPER_BOUND}"
        row = self._row(self._model)
        return (
            f" {UPPER_BOUND} Correlated ridge, which models both, puts it between "
            f"{percent(row.share_worker_low)} and {percent(row.share_worker_high)}."
        )

    def _reason(self) -> str:
        sample, method = self.quoted
        report = self.report
        if self.choice is not None:
            kss = self.choice.value
        elif any(name.startswith("kss") for _, name in report.released.skipped):
            kss = "These data have no leave-out set on which KSS can be shown"
        else:
            kss = "KSS was not asked for"
        reason = METHODS[method].reason.format(kss=kss)
        if method.startswith("kss") and (sample, "ols") in report.table.index:
            plain = self._row((sample, "ols"))
            reason += (
                f": uncorrected OLS gives firms {percent(plain.share_firm)} and sorting "
                f"{percent(plain.share_2cov)} on the same rows"
            )
        return reason

    def warnings(self, checks: Checks) -> str:
        """A Markdown list: the results' own notices, and what the report's checks found."""
        report = self.report
        sample, method = self.quoted
        lines = [literal(report.checked(notice)) for notice in report.released.notices]
        if self._has_estimate_outside():
            lines.append(OUTSIDE)
        if method.startswith("kss") and reach(self._row(self.quoted)) > UNINFORMATIVE:
            lines.append("**These data say little:** quote the intervals, and not the estimates.")
        if faults := checks.faults():
            lines.append(
                "**The data depart from the additive model by more than chance:** "
                f"{'; '.join(faults)}. Judge these sizes against the outcome's standard deviation, "
                f"{rough(self._row(self.quoted).var_outcome ** 0.5)}."
            )
        is_unchecked = method == "correlated_ridge" and report.comparison().empty
        if is_unchecked or self._methods_differ():
            lines.append(report.model_check()[1])
        if report.samples[sample].observations < report.samples["all"].observations / 2:
            lines.append(
                f"The sample `{sample}` holds under half the rows, and lacks the firms with fewest "
                "movers. Its shares need not be those of the whole data."
            )
        if report.rules.are_off:
            lines.append("The minimum count is 1, so **there was no output check**.")
        elif report.has_exposed_firms():
            lines.append(
                f"**For the output check:** a sample has fewer than {report.minimum_count:,} "
                "firms, or one that dominates it. Its firm variance and covariance rest on those "
                "alone."
            )
        if report.released.skipped:
            lines.append(
                "Some results are impossible or withheld. The decomposition's section says why."
            )
        return "\n".join(f"- {line}" for line in lines) or "None of the checks raised a warning."

    def _has_estimate_outside(self) -> bool:
        table = self.report.table
        values, low, high = (
            table[[s + end for s in SHARES]].to_numpy() for end in ("", "_low", "_high")
        )
        is_kss = table.index.get_level_values("method").str.startswith("kss")
        return bool(np.any(((values < low) | (values > high))[is_kss]))


def percent(share: Any) -> str:
    """To a tenth of a point, or finer if that would show a share as zero."""
    return f"{share:z.{2 if abs(share) < 0.01 else 1}%}".replace("-", "−")


def literal(text: str) -> str:
    """Text that Markdown shows as it is, though it hold a formula or a user's column name."""
    return re.sub(r"[\\`*_\[\]<>&$|~#]", lambda sign: f"&#{ord(sign[0])};", " ".join(text.split()))


def _spelled(count: int | str) -> str:
    return count if isinstance(count, str) else f"{count:,}"


def _with_interval(row: pd.Series) -> str:
    share, *ends = map(percent, row.dropna())
    if not ends:
        return f"**{share}**"
    label = "95% interval " if row.name == "Worker" else ""
    return f"**{share}** ({label}{' to '.join(ends)})"
