"""The tables of the report on a user's data. None shows an ID or a record."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cached_property, wraps
from typing import Any

import pandas as pd

from akmlib.data import Panel
from akmlib.errors import InputError, attempt
from akmlib.estimators.correlated.comparison import model_check_in
from akmlib.estimators.decomposition import COMPONENTS, SHARES
from akmlib.estimators.leave_out.standard_errors import KSSDecomposition
from akmlib.estimators.results import Fit
from akmlib.estimators.workspace import Workspace
from akmlib.exhibits.display import METHOD_LABELS
from akmlib.inference.methods import METHODS
from akmlib.inference.subgroups import between_within_in
from akmlib.inference.table import SAMPLES, Request, Results
from akmlib.linalg import Accuracy
from akmlib.report import bins, disclosure
from akmlib.report.coefficients import (
    MOST_CHECKED,
    Clearance,
    masked_condition,
    masked_terms,
    variance_parts,
)
from akmlib.report.rules import Records, Rules
from akmlib.report.titles import NAMES, PARTS, TITLES, filled, labelled

# A leave-out set with fewer movers than this seldom shows a fault in correlated ridge's model.
FEW_MOVERS = 1000


def check_request(request: Request, minimum_count: int, by: str) -> None:
    """Refuse now what `Report` could not do."""
    Rules(minimum_count)
    if by and "kss" not in {method for _, method in request.rows}:
        raise InputError("--by corrects each group as kss does. Add that method, or drop --by.")


def rounded(method: Callable[..., pd.DataFrame]) -> Callable[..., pd.DataFrame]:
    """For a method of `Report` whose table is not made from one that is rounded already."""

    @wraps(method)
    def released(report: "Report", *arguments: Any, **options: Any) -> pd.DataFrame:
        return report.rules.rounded(method(report, *arguments, **options))

    return released


@dataclass(frozen=True, eq=False)
class Report:
    """Exhibits of `results` that have passed the `rules` of the output check.

    A table that the data cannot give is empty. `accuracy` serves any further estimates.
    """

    results: Results
    minimum_count: int
    accuracy: Accuracy = Accuracy()
    _comparisons: dict[Accuracy, pd.DataFrame] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        if not self.released.fits:
            raise InputError(
                f"No result could be shown: every sample has under {self.minimum_count:,} workers, "
                "or one worker gives over half of its variance. Add data, take logs or leave out "
                "extreme pay with --where. --minimum-count 1 gives an unchecked report."
            )

    @cached_property
    def rules(self) -> Rules:
        return Rules(self.minimum_count)

    @cached_property
    def samples(self) -> dict[str, Panel]:
        """All three, even those on which nothing was fitted."""
        samples = {}
        for name, select in SAMPLES.items():
            with suppress(InputError):  # there may be no leave-out set
                samples[name] = self.results.samples.get(name) or select(
                    self.results.samples["all"]
                )
        return samples

    @cached_property
    def _refused(self) -> dict[str, str | None]:
        fitted = {name for name, _ in self.results.fits}
        return disclosure.refusals(self.samples, fitted, self.rules)

    @cached_property
    def released(self) -> Results:
        """The results that may be shown."""
        return disclosure.kept_apart(self.results, self._refused, self.accuracy)

    def may_describe(self, name: str) -> bool:
        """Whether further statistics on this sample are safe beside those of `table`."""
        return name in self.samples and name not in self._refused

    @cached_property
    def table(self) -> pd.DataFrame:
        """The released results, from the widest sample to the narrowest."""
        table = self.released.table.set_index(["sample", "method"])
        table.attrs.clear()  # Its notices are unchecked, and would follow every table made from it.
        order = [(s, m) for s in SAMPLES for m in METHODS if (s, m) in table.index]
        return self.rules.rounded(table.loc[order])

    @cached_property
    def fits(self) -> dict[tuple[str, str], Fit]:
        """Each method that has effects, on the widest sample on which it ran."""
        widest: dict[str, tuple[tuple[str, str], Fit]] = {}
        for key in self.table.index:
            if isinstance(fit := self.released.fits[key], Fit):
                widest.setdefault(key[1], (key, fit))
        return dict(widest[method] for method in METHODS if method in widest)

    @property
    def kss_sample(self) -> Panel | None:
        return next((self.samples[s] for s, method in self.table.index if method == "kss"), None)

    @property
    def workspace(self) -> Workspace:
        """That of the leave-out set, which all further estimates share."""
        return self.results.workspace_of(
            self.kss_sample or self.samples["leave-out"], self.accuracy
        )

    @rounded
    def dropped(self) -> pd.DataFrame:
        """Rows lost on the way to the narrowest sample."""
        narrowest = list(self.samples.values())[-1]
        counts: dict[str, int] = narrowest.dropped or {"for any reason": 0}
        rows = {f"Dropped: {reason}": count for reason, count in counts.items()}
        rows["Kept: repeated worker-period rows"] = self.samples["all"].repeated_rows
        return pd.DataFrame({"Rows": rows})

    @rounded
    def network(self) -> pd.DataFrame:
        columns = {}
        for name, sample in self.samples.items():
            network = sample.network
            columns[name] = {
                "Observations": network.observations,
                "Workers": network.workers,
                "Firms": network.firms,
                "Matches": network.matches,
                "Movers": network.movers.workers,
                "Components": "one" if network.components == 1 else network.components,
            }
        return pd.DataFrame(columns, dtype=object)

    @rounded
    def movers_per_firm(self) -> pd.DataFrame:
        return bins.movers_per_firm(self.samples["all"], self.rules)

    def findings(self) -> str:
        """What this network means for each estimator, as Markdown."""
        lines = []
        for name, methods in (("largest", "OLS"), ("leave-out", "KSS")):
            sample = self.samples.get(name)
            if sample is None or sample.workers < self.minimum_count:
                lines.append(f"**{methods}** has no `{name}` sample large enough to report on.")
                continue
            lines.append(f"**{methods}** can use {self.coverage(name)}.")
        for sample_name, method in (("leave-out", "kss"), ("largest", "ols_debiased")):
            if {(sample_name, method), (sample_name, "ols")} <= set(self.table.index):
                plain, corrected = (self.table.xs((sample_name, m)) for m in ("ols", method))
                lines.append(
                    f"**Limited mobility.** On the `{sample_name}` sample, correcting OLS "
                    f"({METHOD_LABELS[method]}) moves the firm share from "
                    f"{plain.share_firm:.1%} to {corrected.share_firm:.1%}, and twice the "
                    f"covariance from {plain.share_2cov:.1%} to {corrected.share_2cov:.1%}."
                )
                break
        lines.append("**Ridge** and **correlated ridge** can use every row and every firm.")
        return "\n".join(f"- {line}" for line in lines)

    def has_exposed_firms(self) -> bool:
        """Whether a sample with results has too few firms, or one that dominates."""
        whole = self.samples["all"]
        records = Records.of(whole)
        shown = (whole.rows_of(self.samples[name]) for name in self.table.index.unique("sample"))
        return not all(self.rules.allow(records[rows]) for rows in shown)

    def coverage(self, name: str) -> str:
        """How much of the usable data a sample holds, in words."""
        rows, firms = (self._part(self.samples[name], unit) for unit in ("observations", "firms"))
        return f"{rows} of the rows and {firms} of the firms"

    def _part(self, sample: Panel, unit: str) -> str:
        kept, total = (getattr(each, unit) for each in (sample, self.samples["all"]))
        if total - kept < self.minimum_count:
            return "all" if kept == total else f"all but fewer than {self.minimum_count:,}"
        if kept < self.minimum_count:
            return f"fewer than {self.minimum_count:,}"
        return f"{self.rules.value(kept) / self.rules.value(total):.1%}"

    def shares(self) -> pd.DataFrame:
        table = filled(self.table[[*SHARES, "correlation"]], "undefined")
        return labelled(table.rename(columns=TITLES | {"correlation": "Correlation"}))

    def variances(self) -> pd.DataFrame:
        titles = ["Outcome", "Worker", "Firm", "Covariance"]
        table = self.table[["var_outcome", *COMPONENTS]].set_axis(titles, axis="columns")
        error = self.table.filter(like="mc_se_").max(axis="columns")
        table["Monte Carlo s.e."] = filled(error, "exact")
        return labelled(table)

    def left_out(self) -> pd.DataFrame:
        """The methods with no result here, and why."""
        rows = [(*key, self.checked(why)) for key, why in self.released.skipped.items()]
        return labelled(pd.DataFrame(rows, columns=["s", "m", "Reason"]).set_index(["s", "m"]))

    @rounded
    def standard_errors(self) -> pd.DataFrame:
        """KSS's components with their sampling uncertainty, where that was estimated."""
        tables = {}
        for key in self.table.index:
            if isinstance(fit := self.released.fits[key], KSSDecomposition):
                parts = fit.intervals.loc[COMPONENTS]
                tables[METHOD_LABELS[key[1]]] = parts.assign(ratio=fit.eigenvalues["ratio_1"])
        if not tables:
            return pd.DataFrame()
        titles = {"estimate": "Estimate", "se": "S.e.", "low": "95% from", "high": "95% to"}
        titles |= {"ratio": "Eigenvalue ratio", "kind": "Interval"}
        table = filled(pd.concat(tables)[list(titles)], "undefined")
        return table.rename(NAMES, level=1).rename(columns=titles).rename_axis(["Method", "Part"])

    @rounded
    def between_within(self) -> pd.DataFrame:
        """The five corrected parts, wherever KSS by match is shown."""
        if self.kss_sample is None:
            return pd.DataFrame()
        parts = between_within_in(self.workspace, standard_errors=False)
        table = pd.DataFrame({"Variance": parts, "Share": parts / parts.sum()}).rename(PARTS)
        table.attrs = {"notices": list(map(self.checked, parts.attrs["notices"]))}
        return table

    def intervals(self) -> pd.DataFrame:
        """Correlated ridge's shares with their intervals, if it ran."""
        for key in self.table.index:
            if key[1] == "correlated_ridge":
                row = self.table.xs(key)
                ends = {TITLES[s]: [row[s], row[f"{s}_low"], row[f"{s}_high"]] for s in SHARES}
                return pd.DataFrame(ends, ["Share", "95% interval, low", "95% interval, high"]).T
        return pd.DataFrame()

    @rounded
    def comparison(self, **accuracy: Any) -> pd.DataFrame:
        """`compare_with_kss` on the leave-out set, if correlated ridge ran and it can be done."""
        if (key := replace(self.accuracy, **accuracy)) not in self._comparisons:
            self._comparisons[key] = pd.DataFrame()
            if not self.intervals().empty and self.may_describe("leave-out"):
                with attempt():
                    workspace = self.results.workspace_of(self.samples["leave-out"], key)
                    self._comparisons[key] = model_check_in(workspace).rename(NAMES)
        return self._comparisons[key]

    def model_check(self, **accuracy: Any) -> tuple[pd.DataFrame, str]:
        """Correlated ridge against KSS on the leave-out set, and the verdict as Markdown."""
        if self.intervals().empty:
            return pd.DataFrame(), "Correlated ridge was not fitted."
        if (table := self.comparison(**accuracy)).empty:
            return table, (
                "**Correlated ridge's model is unchecked:** it cannot be compared with KSS on "
                "these data."
            )
        if table.differs.any():
            verdict = (
                "**Warning: correlated ridge and KSS differ by more than chance** in the "
                f"{' and the '.join(table.index[table.differs]).lower()}. That counts against "
                "correlated ridge's model, so its intervals may be too narrow."
            )
        else:
            verdict = "**Correlated ridge and KSS differ by no more than chance.**"
            if self.samples["leave-out"].network.movers.workers < FEW_MOVERS:
                verdict += f" With under {FEW_MOVERS:,} movers, this check has little power."
        table = table.assign(differs=table.differs.map({True: "yes", False: "no"}))
        titles = {name: name.replace("_", " ").capitalize() for name in table.columns}
        return table.rename(columns=titles | {"kss": "KSS"}), verdict

    @cached_property
    def _controls_sample(self) -> str:
        """The one sample whose controls are shown, since two sets could be subtracted.

        It is the narrowest with half of the rows, or else the widest.
        """
        widest, *others = self.table.index.unique("sample")
        half = self.samples["all"].observations / 2
        return [widest, *(name for name in others if self.samples[name].observations >= half)][-1]

    @cached_property
    def _clearance(self) -> Clearance:
        whole = self.samples["all"]  # on which any first step is fitted
        fitted = whole if whole.first_step else self.samples[self._controls_sample]
        return Clearance.of(fitted, self.rules)

    @cached_property
    def _terms(self) -> dict[str, str]:
        return masked_terms(self.samples["all"], self._clearance.names)

    def formula(self) -> str:
        """The controls as they were written, unless a value in them may point at somebody."""
        if (controls := self.samples["all"].controls) is None:
            return "none"
        is_whole = all(term == masked for term, masked in self._terms.items())
        return controls.formula if is_whole else " + ".join(self._terms.values())

    def condition(self) -> str:
        """Which rows were asked for, less any value that may point at somebody."""
        return "; ".join(self._conditions.values()) or "all"

    @cached_property
    def _conditions(self) -> dict[str, str]:
        whole = self.samples["all"]
        return {condition: masked_condition(whole, condition) for condition in whole.conditions}

    def checked(self, notice: str) -> str:
        """A notice with its counts rounded, and no more of a term than `formula` shows."""
        notice = self.rules.notice(notice)
        masked = self._conditions
        controls = self.samples["all"].controls
        # Clearing the terms takes much memory, so it waits until a notice names one.
        if controls is not None and any(term in notice for term in controls.terms):
            masked = self._terms | masked
        for term in sorted(masked, key=len, reverse=True):
            notice = notice.replace(term, masked[term])
        return str(notice)

    @rounded
    def control_parts(self) -> pd.DataFrame:
        """One sample's raw variance, split into the controls' part and the net outcome."""
        if self.samples["all"].controls is None:
            return pd.DataFrame()
        name = self._controls_sample
        parts = variance_parts(self.samples[name], self._clearance.exposed, self.minimum_count)
        return pd.DataFrame({name: parts}).rename(str.capitalize)

    @rounded
    def coefficients(self) -> pd.DataFrame:
        """That sample's coefficients, with the reason in the place of a dropped control's."""
        sample = self.samples[self._controls_sample]
        if sample.controls is None:
            return pd.DataFrame()
        values: dict[Any, Any] = sample.coefficients.to_dict()
        values |= {term: f"dropped: {why}" for term, why in sample.dropped_controls.items()}
        labels = sample.controls.labels
        shown = {labels[control]: values[control] for control in self._clearance.names}
        if len(sample.coefficients) > MOST_CHECKED:
            shown[f"(over {MOST_CHECKED} controls: too many to check)"] = "withheld"
        elif len(shown) < len(values):
            shown["(other controls)"] = "withheld"
        return pd.DataFrame({self._controls_sample: shown}, dtype=object)

    def penalties(self) -> pd.DataFrame:
        table = self.table[["lambda_worker", "lambda_firm"]].dropna().droplevel("method")
        return table.set_axis(["Worker penalty", "Firm penalty"], axis="columns").rename_axis(None)

    @rounded
    def tuning(self, seed: int) -> pd.DataFrame:
        ridge = next((fit for (_, method), fit in self.fits.items() if method == "ridge"), None)
        return bins.tuning(ridge, self.rules, seed)

    @rounded
    def distributions(self) -> pd.DataFrame:
        return bins.distributions(self.fits, self.rules)

    @rounded
    def sorting(self) -> pd.DataFrame:
        return bins.sorting(self.fits, self.rules)
