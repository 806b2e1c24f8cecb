"""The tables of the report on a user's data. None shows an ID or a record."""

from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from akmlib.arrays import Floats
from akmlib.errors import InputError, attempt
from akmlib.estimators.correlated.comparison import compare_with_kss
from akmlib.estimators.decomposition import COMPONENTS, SHARES
from akmlib.estimators.leave_out.standard_errors import KSSDecomposition
from akmlib.estimators.results import Fit
from akmlib.estimators.tuning import Validation
from akmlib.estimators.workspace import Workspace
from akmlib.exhibits.style import STYLES
from akmlib.inference.methods import METHODS
from akmlib.inference.subgroups import between_within, kss_in_groups
from akmlib.inference.table import SAMPLES, Results
from akmlib.linalg import Accuracy
from akmlib.notices import Notice
from akmlib.panel import Panel, covariates
from akmlib.penalties import Penalties
from akmlib.report import disclosure
from akmlib.report.coefficients import (
    MOST_CHECKED,
    Clearance,
    masked_condition,
    masked_terms,
    variance_parts,
)
from akmlib.report.disclosure import check_minimum, merged_bins, rounding, shown, shown_together

TITLES = dict(zip(SHARES, ["Worker", "Firm", "2 × covariance", "Residual"], strict=True))
NAMES = dict(zip(COMPONENTS, ["Worker variance", "Firm variance", "Covariance"], strict=True))
PARTS = {
    "segregation": "Between firms: segregation",
    "firm": "Between firms: firm effects",
    "sorting": "Between firms: sorting",
    "within_worker": "Within firms: worker effects",
    "residual": "Within firms: residual",
}
PENALTY_GRID = np.logspace(-3, 5, 17)
MOVER_CLASSES = np.array([0, 1, 2, 5, 10, 20, 50, 100, 200, 500, np.inf])


@dataclass(frozen=True, eq=False)
class Report:
    """Exhibits of `results` in which every cell and bin rests on `minimum_count` units or more.

    A table that the data cannot give is empty. `accuracy` serves any further estimates.
    """

    results: Results
    minimum_count: int
    accuracy: Accuracy = Accuracy()
    _comparisons: dict[Accuracy, pd.DataFrame] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        check_minimum(self.minimum_count)
        if not self.released.fits:
            raise InputError(
                f"No sample has {self.minimum_count:,} workers, so no result could be shown. "
                "Lower --minimum-count, or add data."
            )

    @cached_property
    def released(self) -> Results:
        """The results that may be shown."""
        return disclosure.kept_apart(self.results, self.minimum_count, self.accuracy)

    @cached_property
    def samples(self) -> dict[str, Panel]:
        """All three, even those on which nothing was fitted."""
        samples, whole = {}, self.results.samples["all"]
        for name, select in SAMPLES.items():
            with suppress(InputError):  # there may be no leave-out set
                samples[name] = self.results.samples.get(name) or select(whole)
        return samples

    def may_describe(self, name: str) -> bool:
        """Whether further statistics on this sample are safe beside those of `table`."""
        sample, least = self.samples.get(name), self.minimum_count
        others = [self.samples[other] for other, _ in self.released.fits]
        return (
            sample is not None
            and sample.workers >= least
            and not any(disclosure.are_close(sample, other, least) for other in others)
        )

    @cached_property
    def table(self) -> pd.DataFrame:
        """The released results, from the widest sample to the narrowest."""
        table = self.released.table.set_index(["sample", "method"])
        table.attrs.clear()  # Its notices are unchecked, and would follow every table made from it.
        return table.loc[[(s, m) for s in SAMPLES for m in METHODS if (s, m) in table.index]]

    @cached_property
    def fits(self) -> dict[tuple[str, str], Fit]:
        """Each method that has effects, on the widest sample on which it ran."""
        widest: dict[str, tuple[tuple[str, str], Fit]] = {}
        for key in self.table.index:
            if isinstance(fit := self.released.fits[key], Fit):
                widest.setdefault(key[1], (key, fit))
        return dict(widest[method] for method in METHODS if method in widest)

    def dropped(self) -> pd.DataFrame:
        """Rows lost on the way to the narrowest sample. With no total, none can be worked out."""
        narrowest = list(self.samples.values())[-1]
        counts: dict[str, int] = narrowest.dropped or {"for any reason": 0}
        rows = {f"Dropped: {reason}": count for reason, count in counts.items()}
        rows["Kept: repeated worker-period rows"] = self.samples["all"].repeated_rows
        return pd.DataFrame({"Rows": {k: shown(n, self.minimum_count) for k, n in rows.items()}})

    def network(self) -> pd.DataFrame:
        facts = [sample.describe() for sample in self.samples.values()]
        rows = {
            name.capitalize(): shown_together([f[name] for f in facts], self.minimum_count)
            for name in ("observations", "workers", "firms", "matches", "movers")
        }
        rows["Components"] = [
            "one" if count == 1 else shown(count, self.minimum_count)
            for count in (f["components"] for f in facts)
        ]
        return pd.DataFrame(rows, list(self.samples), dtype=object).T

    def movers_per_firm(self) -> pd.DataFrame:
        network = self.samples["all"].network
        movers = np.bincount(network.movers.firm, minlength=network.firms).astype(float)
        bins = merged_bins(movers, MOVER_CLASSES, self.minimum_count)
        labels = [
            f"{low:.0f}"
            + (" or more" if np.isinf(high) else f" to {high - 1:.0f}" * (high > low + 1))
            for low, high in zip(bins.low, bins.high, strict=True)
        ]
        return pd.DataFrame({"Firms": bins["count"].to_numpy()}, pd.Index(labels, name="Movers"))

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
                    f"({STYLES[method].label}) moves the firm share from {plain.share_firm:.1%} "
                    f"to {corrected.share_firm:.1%}, and twice the covariance from "
                    f"{plain.share_2cov:.1%} to {corrected.share_2cov:.1%}."
                )
                break
        lines.append("**Ridge** and **correlated ridge** can use every row and every firm.")
        if self.table.firms.min() < self.minimum_count:
            lines.append(
                f"**For the output check:** a sample has fewer than {self.minimum_count:,} firms, "
                "and its firm variance and covariance rest on those alone."
            )
        return "\n".join(f"- {line}" for line in lines)

    def coverage(self, name: str) -> str:
        """How much of the usable data a sample holds, in words."""
        rows, firms = (self._part(self.samples[name], unit) for unit in ("observations", "firms"))
        return f"{rows} of the rows and {firms} of the firms"

    def _step(self, unit: str) -> int:
        return rounding([getattr(s, unit) for s in self.samples.values()], self.minimum_count)

    def _part(self, sample: Panel, unit: str) -> str:
        kept, total = getattr(sample, unit), getattr(self.samples["all"], unit)
        if total - kept < self.minimum_count:
            return "all" if kept == total else f"all but fewer than {self.minimum_count:,}"
        if kept < self.minimum_count:
            return f"fewer than {self.minimum_count:,}"
        return f"{round(kept / self._step(unit)) / round(total / self._step(unit)):.1%}"

    def shares(self) -> pd.DataFrame:
        table = _filled(self.table[[*SHARES, "correlation"]], "undefined")
        return _labelled(table.rename(columns=TITLES | {"correlation": "Correlation"}))

    def variances(self) -> pd.DataFrame:
        titles = ["Outcome", "Worker", "Firm", "Covariance"]
        table = self.table[["var_outcome", *COMPONENTS]].set_axis(titles, axis="columns")
        error = self.table.filter(like="mc_se_").max(axis="columns")
        table["Monte Carlo s.e."] = _filled(error, "exact")
        return _labelled(table)

    def left_out(self) -> pd.DataFrame:
        """The methods with no result here, and why."""
        rows = [(*key, self.checked(why)) for key, why in self.released.skipped.items()]
        return _labelled(pd.DataFrame(rows, columns=["s", "m", "Reason"]).set_index(["s", "m"]))

    def standard_errors(self) -> pd.DataFrame:
        """KSS's components with their sampling uncertainty, where that was estimated."""
        tables = {}
        for key in self.table.index:
            if isinstance(fit := self.released.fits[key], KSSDecomposition):
                parts = fit.intervals.loc[COMPONENTS]
                tables[STYLES[key[1]].label] = parts.assign(ratio=fit.eigenvalues["ratio_1"])
        if not tables:
            return pd.DataFrame()
        titles = {"estimate": "Estimate", "se": "S.e.", "low": "95% from", "high": "95% to"}
        titles |= {"ratio": "Eigenvalue ratio", "kind": "Interval"}
        table = _filled(pd.concat(tables)[list(titles)], "undefined")
        return table.rename(NAMES, level=1).rename(columns=titles).rename_axis(["Method", "Part"])

    def between_within(self) -> pd.DataFrame:
        """The five corrected parts, wherever KSS by match is shown."""
        if (sample := self._kss_sample) is None:
            return pd.DataFrame()
        parts = between_within(sample, **asdict(self.accuracy))
        table = pd.DataFrame({"Variance": parts, "Share": parts / parts.sum()}).rename(PARTS)
        table.attrs["notices"] = list(map(self.checked, parts.attrs["notices"]))
        return table

    def subgroups(self, labels: str | pd.Series) -> pd.DataFrame:
        """KSS's shares in each group of a source column, if two or more can be shown."""
        if (sample := self._kss_sample) is None:
            return pd.DataFrame()
        given = covariates.groups(sample, labels)
        groups = disclosure.merged_groups(sample, given, self.minimum_count)
        if disclosure.is_an_id(sample, given) or groups.nunique() < 2:
            return pd.DataFrame()
        groups.attrs = given.attrs
        found = kss_in_groups(Workspace.of(sample, **asdict(self.accuracy)), groups, False)
        table = _filled(found[["var_outcome", *SHARES]], "undefined")
        table = table.rename(columns=TITLES | {"var_outcome": "Outcome variance"})
        for place, unit in enumerate(("workers", "firms")):
            counts = [
                shown(n if n < self.minimum_count else n - n % self._step(unit), self.minimum_count)
                for n in found[unit]
            ]
            table.insert(place, unit.capitalize(), counts)
        table = table.set_axis(pd.Index(found.index.astype(str), name="Group"))
        table.attrs["notices"] = list(map(self.checked, found.attrs["notices"]))
        if found["firms"].min() < self.minimum_count:
            table.attrs["notices"].append(
                Notice(
                    "few_firms_in_group",
                    "For the output check: a group has fewer than {minimum} firms, and "
                    "its firm variance and covariance rest on those alone.",
                    minimum=self.minimum_count,
                )
            )
        return table

    @property
    def _kss_sample(self) -> Panel | None:
        return next((self.samples[s] for s, method in self.table.index if method == "kss"), None)

    def intervals(self) -> pd.DataFrame:
        """Correlated ridge's shares with their intervals, if it ran."""
        for key in self.table.index:
            if key[1] == "correlated_ridge":
                row = self.table.xs(key)
                ends = {TITLES[s]: [row[s], row[f"{s}_low"], row[f"{s}_high"]] for s in SHARES}
                return pd.DataFrame(ends, ["Share", "95% interval, low", "95% interval, high"]).T
        return pd.DataFrame()

    def comparison(self, **accuracy: Any) -> pd.DataFrame:
        """`compare_with_kss` on the leave-out set, if correlated ridge ran and it can be done."""
        if (key := replace(self.accuracy, **accuracy)) not in self._comparisons:
            self._comparisons[key] = pd.DataFrame()
            if not self.intervals().empty and self.may_describe("leave-out"):
                with attempt():
                    table = compare_with_kss(self.samples["leave-out"], **asdict(key))
                    self._comparisons[key] = table.rename(NAMES)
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
        verdict = (
            "**Warning: correlated ridge and KSS differ by more than chance** in the "
            f"{' and the '.join(table.index[table.differs]).lower()}. Correlated ridge's model "
            "does not fit these data: prefer KSS, and do not rely on correlated ridge's intervals."
            if table.differs.any()
            else "**Correlated ridge and KSS differ by no more than chance.** This check finds "
            "nothing against the model, though a small leave-out set gives it little power."
        )
        table = table.assign(differs=table.differs.map({True: "yes", False: "no"}))
        return table.rename(
            columns=lambda c: "KSS" if c == "kss" else c.replace("_", " ").capitalize()
        ), verdict

    @cached_property
    def _clearances(self) -> dict[str, Clearance]:
        """For each sample shown. A first step is fitted once, on all rows."""
        whole, names = self.samples["all"], self.table.index.unique("sample")
        fitted = {name: whole if whole.first_step else self.samples[name] for name in names}
        found = {panel: Clearance.of(panel, self.minimum_count) for panel in set(fitted.values())}
        return {name: found[panel] for name, panel in fitted.items()}

    @cached_property
    def _terms(self) -> dict[str, str]:
        names = [name for clearance in self._clearances.values() for name in clearance.names]
        return masked_terms(self.samples["all"], names)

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
        """A notice with no small count, and no more of a term than `formula` shows."""
        notice = disclosure.without_small_counts(notice, self.minimum_count)
        masked = self._terms | self._conditions
        for term in sorted(masked, key=len, reverse=True):
            notice = notice.replace(term, masked[term])
        return str(notice)

    def control_parts(self) -> pd.DataFrame:
        """Each sample's raw variance, split into the controls' part and the net outcome."""
        if self.samples["all"].controls is None:
            return pd.DataFrame()
        columns = {
            name: variance_parts(self.samples[name], clearance.exposed, self.minimum_count)
            for name, clearance in self._clearances.items()
        }
        return pd.DataFrame(columns).rename(str.capitalize)

    def coefficients(self) -> pd.DataFrame:
        """Each sample's coefficients, with the reason in the place of a dropped control's."""
        columns, names = {}, set[str]()
        for name, clearance in self._clearances.items():
            sample = self.samples[name]
            values: dict[Any, Any] = sample.coefficients.to_dict()
            values |= {term: f"dropped: {why}" for term, why in sample.dropped_controls.items()}
            columns[name] = {control: values[control] for control in clearance.names}
            names.update(values)
        table = _filled(pd.DataFrame(columns, dtype=object), "withheld")
        if controls := self.samples["all"].controls:
            table = table.rename(controls.labels)
        if len(table) < len(names):
            many = table.empty and len(names) > MOST_CHECKED
            label = f"(over {MOST_CHECKED} controls: too many to check)"
            table.loc[label if many else "(other controls)"] = "withheld"
        return table

    def penalties(self) -> pd.DataFrame:
        table = self.table[["lambda_worker", "lambda_firm"]].dropna().droplevel("method")
        return table.set_axis(["Worker penalty", "Firm penalty"], axis="columns").rename_axis(None)

    def tuning(self, seed: int) -> pd.DataFrame:
        """Ridge's error on held-out rows, as each penalty moves and the other stays as used."""
        fit = next((fit for (_, method), fit in self.fits.items() if method == "ridge"), None)
        rows = []
        with attempt():
            if fit is not None and fit.penalties is not None:
                validation, used = Validation.held_out(fit.panel, seed), vars(fit.penalties)
                if validation.held_workers >= self.minimum_count:
                    for side, value in used.items():
                        for penalty in np.unique([*PENALTY_GRID, value or 1.0]):
                            error = validation.error(Penalties(**used | {side: penalty}))
                            rows.append((side, penalty, error**0.5, penalty == value))
        return pd.DataFrame(rows, columns=["side", "penalty", "root_mse", "used"])

    def distributions(self) -> pd.DataFrame:
        """Workers and firms by their effect, between round edges that are no one's own value."""
        parts = []
        for ((sample, method), fit), side in product(self.fits.items(), ("worker", "firm")):
            values = _centred(fit, side)
            # About as far as that many normal draws would reach, and not where the data end.
            reach = values.std() * min(np.sqrt(np.log(len(values)) + 1), 3.5) * np.array([-1, 1])
            most = int(np.clip(2 * np.sqrt(len(values)), 20, 45))
            edges = MaxNLocator(most, steps=[1, 2, 2.5, 5, 10]).tick_values(*values.mean() + reach)
            bins = merged_bins(values, np.asarray(edges), self.minimum_count)
            bins["count"] -= bins["count"] % self._step(f"{side}s")
            parts.append(bins.assign(side=side, sample=sample, method=method))
        return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()

    def sorting(self) -> pd.DataFrame:
        """Firms in equal groups by their effect: its mean, and that of their workers' effects."""
        parts = []
        for (sample, method), fit in self.fits.items():
            network, firm = fit.panel.network, _centred(fit, "firm")
            staff = network.adjacency.T @ _centred(fit, "worker") / network.firm_degree
            groups = min(20, network.firms // max(self.minimum_count, 2))
            group = firm.argsort(kind="stable").argsort() * groups // network.firms
            firms = pd.DataFrame({"firm_effect": firm, "worker_effect": staff}).groupby(group)
            workers = pd.Series(network.worker).groupby(group[network.firm]).nunique()
            bins = firms.mean().assign(
                firms=firms.size(), workers=workers, sample=sample, method=method
            )
            bins["firms"] -= bins.firms % self._step("firms")
            parts.append(bins[(bins.workers >= self.minimum_count) & (groups > 1)])
        return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()


def _centred(fit: Fit, side: str) -> Floats:
    """Effects that average zero over the rows, as those of OLS do, so that methods compare."""
    effects = getattr(fit, f"{side}_effects").to_numpy()
    return effects - np.average(effects, weights=getattr(fit.panel.network, f"{side}_degree"))


def _filled(table: Any, word: str) -> Any:
    cells = table.astype(object)
    cells[table.isna()] = word
    return cells


def _labelled(table: pd.DataFrame) -> pd.DataFrame:
    labels = {method: style.label for method, style in STYLES.items()}
    return table.rename(labels, level=1).rename_axis(["Sample", "Method"])
