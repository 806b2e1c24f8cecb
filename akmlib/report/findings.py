"""All the estimates that the report shows. Each has been through the output check."""

from collections.abc import Callable
from functools import cached_property
from typing import TypeVar

import numpy as np
import pandas as pd

from akmlib.data import Panel, covariates
from akmlib.disclosure.coefficients import MOST_CHECKED, releasable_controls
from akmlib.disclosure.rules import BESIDE_THE_REST, SHARPLY, stands_out
from akmlib.errors import InputError, attempt
from akmlib.estimators.correlated.comparison import model_check_in
from akmlib.estimators.correlated.fit import CorrelatedFit
from akmlib.estimators.results import Fit
from akmlib.exhibits.layout import frame_of
from akmlib.exhibits.words import ROWS
from akmlib.inference.comparison import WITHHELD, Comparison, compare_in
from akmlib.inference.diagnostics import Diagnostics
from akmlib.inference.distribution.estimate import distribution
from akmlib.inference.distribution.result import GAPS, PERCENTILES
from akmlib.inference.samples import SAMPLES
from akmlib.inference.splits import MOST_GROUPS, Split
from akmlib.inference.subgroups import between_within_in
from akmlib.inference.table import Request, Row
from akmlib.report.checks import Checks
from akmlib.report.choice import Choice, choose
from akmlib.runtime.memory import release_unused

Found = TypeVar("Found")

# The method to describe, from the best. Only these first ones are estimates to quote.
ESTIMATES = ["kss", "kss_worker", "kss_observation", "correlated_ridge"]
RANKS = [*ESTIMATES, "ols_debiased", "ridge", "ols"]
MOST_POINTS = 5  # of a percentile's window, over which it is averaged
NO_GROUPS = "Two must have leave-out sets of their own, and all must pass the output check."


class Findings:
    """`table` is the results table, by sample and method. `missing` says why a part is None."""

    def __init__(self, panel: Panel, request: Request, by: str) -> None:
        self.by = by
        self.missing: dict[str, str] = {}
        self._accuracy = request.accuracy
        if by:
            covariates.groups(panel, by)  # so that a slip is refused before the work
        self.results = results = request.run(panel, by)
        self.panel = results.samples["all"]
        self.check = results.check
        self.table = results.table.set_index(["sample", "method"])

        # What needs the leave-out set's solver comes first, so that its memory can be freed.
        self.between_within = self._optional("between_within", self._between_within)
        self.quoted, self.choice = self._quoted()
        is_relevant = self.quoted[1] == "correlated_ridge" or self.choice is Choice.CONTRADICTED
        self.differs = self._differs if is_relevant else None
        results.forget()
        release_unused()
        self.coefficients = self._coefficients()
        release_unused()
        self.comparison = self._optional("comparison", self._compared) if by else None
        self.checks = self._checks()
        self.percentile_gaps = self._percentile_gaps()

    def _optional(self, name: str, find: Callable[[], Found]) -> Found | None:
        with attempt() as failure:
            return find()
        self.missing[name] = self.check.text(failure[0].reason)
        return None

    def key_of(self, method: str) -> Row | None:
        return next((key for key in self.table.index if key[1] == method), None)

    def _quoted(self) -> tuple[Row, Choice | None]:
        """The sample and method of the answer, and the choice made if there was one."""
        best = next(filter(None, map(self.key_of, RANKS)))
        model = self.key_of("correlated_ridge")
        if model is None or not best[1].startswith("kss"):
            return best, None
        kss, other = (self.results.fits[key].table.iloc[0] for key in (best, model))
        choice = choose(kss, other, lambda: bool(self._differs))
        return best if choice.is_kss else model, choice

    @cached_property
    def _differs(self) -> list[str] | None:
        """The components in which the two methods differ beyond chance, if that is known."""
        with attempt():
            sample = self.results.samples.get("leave-out") or self.panel.leave_out_set()
            table = model_check_in(self.results.workspace_of(sample, self._accuracy))
            return table.index[table["differs"]].tolist()
        return None

    def _between_within(self) -> pd.DataFrame:
        if (key := self.key_of("kss")) is None:
            raise InputError("It needs the method kss, which leaves out matches.")
        workspace = self.results.workspace_of(self.results.samples[key[0]], self._accuracy)
        parts = between_within_in(workspace, False, self.check)
        table = frame_of(parts).rename_axis("part")
        table["share"] = (table["estimate"] / table["estimate"].sum()).map(self.check.rules.number)
        return table

    def _compared(self) -> Comparison:
        labels = covariates.groups(self.panel, self.by)
        self.check.refuse_ids(self.panel, labels)
        if not 2 <= labels.nunique() <= MOST_GROUPS:
            raise InputError(f"It needs 2 to {MOST_GROUPS} groups.")
        with attempt():  # whose message could name a group of one
            split = Split.by_labels(self.panel, self.check.pooled(self.panel, labels))
            found = compare_in(split, self._accuracy, self.check)
            # A group that is withheld would be the whole less the others.
            if len(found.differences) and WITHHELD not in found.notices:
                return found
        raise InputError(NO_GROUPS)

    def _checks(self) -> Checks:
        shown = self.table.index.unique("sample")
        name = next((name for name in ("largest", "leave-out") if name in shown), "largest")
        fit = self.results.fits.get((name, "ols"))
        found = Diagnostics(self.samples[name], fit if isinstance(fit, Fit) else None)
        return Checks.of(found, self.check)

    @cached_property
    def samples(self) -> dict[str, Panel]:
        """All three, even those on which nothing was fitted. There may be no leave-out set."""
        samples = {}
        for name, select in SAMPLES.items():
            with attempt():
                samples[name] = self.results.samples.get(name) or select(self.panel)
        return samples

    @property
    def sizes(self) -> pd.DataFrame:
        """Each sample's counts, and the rows that were lost on the way to it."""
        columns = {}
        for name, sample in self.samples.items():
            counts = {
                "observations": sample.observations,
                "workers": sample.workers,
                "firms": sample.firms,
                "movers": sample.network.movers.workers,
            }
            counts |= {f"Rows dropped: {why}": rows for why, rows in sample.dropped.items()}
            columns[name] = {label: self.check.rules.count(n) for label, n in counts.items()}
        return pd.DataFrame(columns, dtype=object)

    @cached_property
    def controls_sample(self) -> str:
        """The one sample whose coefficients are shown, since two sets could be subtracted.

        It is the narrowest with half of the rows, or else the widest.
        """
        if self.panel.first_step is not None:
            return "all"
        widest, *others = (name for name in SAMPLES if name in self.table.index.unique("sample"))
        half = self.panel.observations / 2
        return [widest, *(name for name in others if self.samples[name].observations >= half)][-1]

    def _coefficients(self) -> pd.Series | None:
        sample = self.samples[self.controls_sample]
        if sample.controls is None:
            return None
        fitted = sample.coefficients
        shown = fitted[releasable_controls(sample, self.check.rules)].rename(sample.controls.labels)
        notes = []
        if len(fitted) > MOST_CHECKED:
            notes.append(f"There are over {MOST_CHECKED} coefficients, too many to check.")
        elif len(shown) < len(fitted):
            notes.append("Some coefficients are withheld by the output check.")
        if sample.dropped_controls:
            notes.append("Some controls repeat others or the effects, and were dropped.")
        self.missing["coefficients"] = " ".join(notes)
        shown.attrs = {}
        return self.check.released(shown.rename_axis("term"))

    def _percentile_gaps(self) -> pd.DataFrame:
        """A column for each side that can be shown."""
        gaps = {}
        for fit in self.results.shown.values():
            if isinstance(fit, CorrelatedFit):
                for side in ("worker", "firm"):
                    with attempt():
                        gaps[f"{side.capitalize()}s"] = self._gaps_of(fit, side)
        table = pd.DataFrame(gaps).dropna(how="all").dropna(how="all", axis="columns")
        return self.check.released(table.rename(ROWS["distribution"]))

    def _stands_out(self, side: str) -> bool:
        """A variance over rows, less that which percentiles imply, leaves the far and the large."""
        for name in self.table.index.unique("sample"):
            rows = getattr(self.samples[name].network, f"{side}_degree")
            for effects in self.results.effects_on(name):
                values = getattr(effects, side)
                squares = (values - np.average(values, weights=rows)) ** 2
                for parts in (rows * squares, (rows - rows.mean()) * squares):
                    is_seen = np.abs(parts).max() > BESIDE_THE_REST * (rows @ squares)
                    if is_seen and stands_out(parts, 0, SHARPLY):
                        return True
        return False

    def _gaps_of(self, fit: CorrelatedFit, side: str) -> pd.Series:
        """A percentile may be one unit's effect, so each is averaged over the N units around it.

        Each unit counts once, since over rows a large firm would be a hump of its own.
        """
        rules = self.check.rules
        found = distribution(fit, side, weighted=False)
        has_no_spread = any(notice.code == "no_spread" for notice in found.notices)
        if has_no_spread or (not rules.are_off and self._stands_out(side)):
            return pd.Series(np.nan, list(GAPS))

        width = rules.minimum / getattr(fit.panel, f"{side}s")
        points = min(rules.minimum, MOST_POINTS)
        offsets = width * ((np.arange(points) + 0.5) / points - 0.5)

        def percentile(name: str) -> float:
            p = PERCENTILES[name]
            has_more_beyond = min(p, 1 - p) - width / 2 >= width
            return found.quantile(p + offsets).mean() if has_more_beyond else np.nan

        values = {name: percentile(name) for pair in GAPS.values() for name in pair}
        return pd.Series({name: values[j] - values[k] for name, (j, k) in GAPS.items()})
