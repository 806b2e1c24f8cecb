"""The report's first screen: which estimate to quote and why, and what to know before doing so."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from akmlib.estimators.decomposition import SHARES
from akmlib.exhibits.style import STYLES
from akmlib.inference.methods import METHODS
from akmlib.report.checks import Checks
from akmlib.report.sections import TITLES, Report


@dataclass(frozen=True, eq=False)
class Answer:
    report: Report

    @cached_property
    def quoted(self) -> tuple[str, str]:
        """The sample and method to quote.

        It is KSS, unless that has under half the rows and does not contradict correlated ridge.
        """
        keys = sorted(self.report.table.index, key=lambda key: METHODS[key[1]].rank)
        rows = self.report.table.observations
        for key in keys:
            if key[1] == "correlated_ridge" and rows[keys[0]] < rows[key] / 2:
                gaps = self.report.comparison()
                return keys[0] if gaps.empty or gaps.differs.any() else key
        return keys[0]

    def shares(self) -> pd.DataFrame:
        """The quoted shares, with their 95% intervals if they have any."""
        row = self.report.table.xs(self.quoted)
        ends = {TITLES[s]: [row[s], row[f"{s}_low"], row[f"{s}_high"]] for s in SHARES}
        table = pd.DataFrame(ends, ["Share", "95% from", "95% to"], dtype=float).T
        return table.dropna(axis="columns", how="all")

    def sentences(self, outcome: str) -> str:
        """Three of them, as Markdown: the finding, whose it is, and why that one."""
        (sample, method), report = self.quoted, self.report
        worker, firm, sorting, _ = (_with_interval(row) for _, row in self.shares().iterrows())
        net = ", net of the controls" * (report.samples["all"].controls is not None)
        return (
            f"Of the variance of {literal(outcome)}{net}, workers account for {worker}, firms for "
            f"{firm}, and the sorting of workers to firms for {sorting}. "
            f"The estimate to quote is **{STYLES[method].label}**, on the sample `{sample}`, which "
            f"holds {report.coverage(sample)}. {self._reason()}."
        )

    def _reason(self) -> str:
        (sample, method), report = self.quoted, self.report
        if any(name.startswith("kss") for _, name in report.table.index):
            kss = "KSS does not contradict it but can use under half the rows"
        elif any(name.startswith("kss") for _, name in report.released.skipped):
            kss = "These data have no leave-out set on which KSS can be shown"
        else:
            kss = "KSS was not asked for"
        reason = METHODS[method].reason.format(kss=kss)
        if method.startswith("kss") and (sample, "ols") in report.table.index:
            plain = report.table.xs((sample, "ols"))
            reason += (
                f": uncorrected OLS gives firms {percent(plain.share_firm)} and sorting "
                f"{percent(plain.share_2cov)} on the same rows"
            )
        return reason

    def warnings(self, checks: Checks) -> str:
        """A Markdown list: the results' own notices, and what the report's checks found."""
        report, (sample, _) = self.report, self.quoted
        lines = [literal(report.checked(notice)) for notice in report.released.notices]
        if faults := checks.faults():
            lines.append(
                "**The data depart from the additive model by more than chance:** "
                f"{'; '.join(faults)}. Judge these sizes against the outcome's standard deviation, "
                f"{report.table.var_outcome[self.quoted] ** 0.5:.2g}."
            )
        gaps, verdict = report.comparison(), report.model_check()[1]
        if gaps.differs.any() if len(gaps) else self.quoted[1] == "correlated_ridge":
            lines.append(verdict)
        if report.samples[sample].observations < report.samples["all"].observations / 2:
            lines.append(
                f"The sample `{sample}` holds under half the rows, and lacks the firms with fewest "
                "movers. Its shares need not be those of the whole data."
            )
        if report.released.skipped:
            lines.append(
                "Some results are impossible or withheld. The decomposition's section says why."
            )
        return "\n".join(f"- {line}" for line in lines) or "None of the checks raised a warning."


def percent(share: Any) -> str:
    """To a tenth of a point, or finer if that would show a share as zero."""
    return f"{share:z.{2 if abs(share) < 0.01 else 1}%}".replace("-", "−")


def literal(text: str) -> str:
    """Text that Markdown shows as it is, though it hold a formula or a user's column name."""
    return re.sub(r"[\\`*_\[\]<>&$|~#]", lambda sign: f"&#{ord(sign[0])};", " ".join(text.split()))


def _with_interval(row: pd.Series) -> str:
    share, *ends = map(percent, row.dropna())
    label = "95% interval " * (row.name == "Worker")
    return f"**{share}**" + (f" ({label}{' to '.join(ends)})" if ends else "")
