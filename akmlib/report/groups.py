"""The report's groups: compared with their own effects, and split with the common ones."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import pandas as pd

from akmlib.arrays import Mask
from akmlib.data import covariates
from akmlib.errors import attempt
from akmlib.estimators.decomposition import SHARES
from akmlib.inference.comparison import Comparison
from akmlib.inference.splits import Split
from akmlib.inference.subgroups import kss_in_groups
from akmlib.report import disclosure
from akmlib.report.results import checked_comparison, groups_that_pass
from akmlib.report.rules import Records
from akmlib.report.sections import Report
from akmlib.report.titles import TITLES, filled

TOO_CLOSE = (
    "A group's variance is withheld if its own leave-out set lacks just a few of its workers or "
    "firms, since the two could be subtracted."
)


@dataclass(frozen=True, eq=False)
class Groups:
    """`by` names a column of the source. The groups are those of KSS's sample."""

    report: Report
    by: str

    @cached_property
    def labels(self) -> pd.Series | None:
        """Each row's group, with the small ones pooled, if two or more can be shown."""
        if (sample := self.report.kss_sample) is None:
            return None
        given = covariates.groups(sample, self.by)
        if disclosure.is_an_id(sample, given):
            return None
        labels = disclosure.merged_groups(Records.of(sample), given, self.report.rules)
        labels.attrs = given.attrs
        return labels if labels.nunique() > 1 else None

    def compared(self) -> Comparison | None:
        """As `akm.compare`, if two groups have leave-out sets that can be shown."""
        report = self.report
        if report.kss_sample is not None and self.labels is not None:
            with attempt():
                # The report has already counted the rows that this sample lacks.
                split = Split.by_labels(replace(report.kss_sample, dropped={}), self.labels)
                found = checked_comparison(split, self._own_sets, report.rules, report.accuracy)
                return found if len(found.differences) else None
        return None

    def with_common_effects(self) -> pd.DataFrame:
        """As `akm.kss_by_group`."""
        report = self.report
        if self.labels is None:
            return pd.DataFrame()
        found = kss_in_groups(report.workspace, self.labels, standard_errors=False)
        table = filled(found[["workers", "firms", "var_outcome", *SHARES]], "undefined")
        too_close = self._too_close(self.labels)
        table.loc[too_close, "var_outcome"] = "withheld"
        titles = {"workers": "Workers", "firms": "Firms", "var_outcome": "Outcome variance"}
        table = report.rules.rounded(table.rename(columns=TITLES | titles))
        table.index = pd.Index(found.index.astype(str), name="Group")
        table.attrs = {"notices": list(map(report.checked, found.attrs["notices"]))}
        if too_close:
            table.attrs["notices"].append(TOO_CLOSE)
        return table

    @cached_property
    def _own_sets(self) -> dict[Any, Mask]:
        """The rows of each group's own leave-out set, for the groups that may be compared."""
        sample = self.report.kss_sample
        assert sample is not None and self.labels is not None
        with attempt():
            split = Split.by_labels(sample.with_outcome(sample.raw_outcome), self.labels)
            return groups_that_pass(sample, split, self.report.rules)
        return {}

    def _too_close(self, labels: pd.Series) -> list[str]:
        """The groups whose variance, less that of their own leave-out set, would reveal a few."""
        records = Records.of(self.report.workspace.panel)
        return [
            name
            for name, rows in self._own_sets.items()
            if not self.report.rules.are_apart(records, rows, (labels == name).to_numpy())
        ]
