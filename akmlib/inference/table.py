"""Every method on its sample, gathered in one results table."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import takewhile
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from akmlib.arguments import checked
from akmlib.data import Panel
from akmlib.disclosure import Behind, OutputCheck, Parts, Rules
from akmlib.errors import ConvergenceError, InputError, attempt
from akmlib.estimators.decomposition import Decomposition, table_of
from akmlib.estimators.least_squares import check_tuning, ols
from akmlib.estimators.requirements import (
    require_even_weights,
    require_movers,
    require_one_large_part,
    require_two_firms,
)
from akmlib.estimators.results import Fit
from akmlib.estimators.workspace import Workspace
from akmlib.exhibits.words import result_in_words, sample_in_words
from akmlib.inference.methods import METHODS
from akmlib.inference.raw import further_sums, of_raw_variance, remarks_on_raw
from akmlib.inference.samples import SAMPLES, as_result, remarks_on
from akmlib.linalg import Accuracy, Solver
from akmlib.notices import Notice
from akmlib.penalties import Penalties
from akmlib.runtime.memory import free_memory, release_unused, require_memory
from akmlib.runtime.parallel import overlapped, side_by_side
from akmlib.runtime.progress import progress

Row = tuple[str, str]  # a sample and a method
Failures = dict[Row, InputError | ConvergenceError]

# On a smaller panel two methods at once gain nothing, and on a larger one memory matters more.
OVERLAP_ROWS = range(1_000_000, 10_000_000)
TABLE_3 = {
    "largest": ["ols", "ols_debiased", "ridge"],
    "leave-out": ["ols", "ols_debiased", "ridge", "kss"],
}
EXPOSED = "It is withheld, since {}."
CLOSE = (
    "It is withheld, since beside the results on {} it would reveal a few workers or firms. "
    "The method is shown on that sample."
)


@dataclass(eq=False)
class Results:
    """`fits` and `skipped` (with the reason) are keyed by sample and method.

    A row that is in both was withheld by the `check`.
    """

    samples: dict[str, Panel]
    fits: dict[Row, Fit | Decomposition]
    skipped: dict[Row, str]
    check: OutputCheck
    of: str = "net"
    _last: Workspace | None = field(default=None, init=False, repr=False)

    def workspace_of(self, sample: Panel, accuracy: Accuracy) -> Workspace:
        """The last one is kept, so that further estimates on its sample share what is solved."""
        last = self._last
        if last is None or last.panel.network is not sample.network or last.accuracy != accuracy:
            self._last = None  # so that two are never held at once
            solver = Solver(sample.network, accuracy)
            for each in self.samples.values():
                each.network.forget()
            self._last = Workspace(sample, solver)
        assert self._last is not None
        return self._last

    def add(self, sample: str, method: str, accuracy: Accuracy, **options: Any) -> None:
        """One more row, on one of the `samples`."""
        workspace = self.workspace_of(self.samples[sample], accuracy)
        self.samples[sample] = workspace.panel
        result = METHODS[method].run(workspace, of=self.of, **options)
        if self.of == "raw" and isinstance(result, Fit):
            result = of_raw_variance(result)
        self.fits[sample, method] = result

    def forget(self) -> None:
        """Give back the memory of the workspace."""
        self._last = None

    @property
    def shown(self) -> dict[Row, Fit | Decomposition]:
        return {row: fit for row, fit in self.fits.items() if row not in self.skipped}

    def effects_on(self, name: str) -> list[Behind]:
        """Those behind each result on this sample. The corrections' are OLS's."""
        own = {method: fit for (sample, method), fit in self.fits.items() if sample == name}
        fits = {method: fit for method, fit in own.items() if isinstance(fit, Fit)}
        variances = {method: fit.decomposition.var_firm for method, fit in fits.items()}
        if corrected := [fit.var_firm for fit in own.values() if isinstance(fit, Decomposition)]:
            fits["ols"] = fits.get("ols") or ols(self.samples[name])
            variances["ols"] = min(corrected)
        return [
            Behind(fit.worker_effects.to_numpy(), fit.firm_effects.to_numpy(), variances[method])
            for method, fit in fits.items()
        ]

    @property
    def table(self) -> pd.DataFrame:
        table = table_of(list(self.shown.values()))
        table["sample"] = [sample for sample, _ in self.shown]
        if not self.check.rules.are_off:
            # REML's penalty gives the variance over firms, to subtract from that over rows.
            by_reml = [getattr(fit, "variances", None) for fit in self.shown.values()]
            table.loc[list(map(bool, by_reml)), ["lambda_worker", "lambda_firm"]] = np.nan
        skipped = {", ".join(row): why for row, why in self.skipped.items()}
        remarks = (remarks_on_raw if self.of == "raw" else remarks_on)(self.samples["all"])
        table = as_result(table, "decomposition", self.notices, remarks, skipped=skipped)
        return self.check.released(table)

    @property
    def notices(self) -> list[Notice]:
        """What a user should be told of the data, the controls and each result, once each."""
        # Each notice, with the samples or results that it concerns. None means all of them.
        concerns: dict[Notice, list[str] | None] = dict.fromkeys(self.samples["all"].notices)
        used = {name: self.samples[name].control_fit.notices for name, _ in self.shown}
        for notice in dict.fromkeys(notice for own in used.values() for notice in own):
            names = [sample_in_words(name) for name, own in used.items() if notice in own]
            concerns[notice] = names if len(names) < len(used) else None
        for row, result in self.shown.items():
            for notice in dict.fromkeys(result.notices):
                if (sources := concerns.setdefault(notice, [])) is not None:
                    sources.append(result_in_words(*row))
        return [
            notice.after(f"For {', '.join(sources)}: ") if sources else notice
            for notice, sources in concerns.items()
        ]


@dataclass(frozen=True, kw_only=True)
class Request:
    """What `decompose` is asked for. An option that no row would use is refused at once.

    With None for `standard_errors`, a method gets them if it has any.
    """

    USUAL: ClassVar[dict[str, list[str]]] = TABLE_3

    methods: Sequence[str] | str | None = None
    sample: str | None = None
    penalties: Penalties | None = None
    tuning: str | None = None
    standard_errors: bool | None = False
    of: str = "net"
    exact: bool | None = None
    draws: int | None = None
    seed: int = 0
    minimum_count: int = 1

    @property
    def accuracy(self) -> Accuracy:
        return Accuracy(self.exact, self.draws, self.seed)

    def __post_init__(self) -> None:
        Rules(self.minimum_count)
        check_tuning(self.penalties, self.tuning)
        if self.of not in ("net", "raw"):
            raise InputError(
                f"of is {self.of!r}. Choose 'net' for the variance net of the controls and the "
                "periods' means, or 'raw' for all of it."
            )
        if self.sample is not None and self.sample not in SAMPLES:
            choices = ", ".join(SAMPLES)
            raise InputError(f"The sample {self.sample!r} is unknown. Choose from {choices}.")
        chosen = {method for _, method in self.rows}
        if (self.penalties is not None or self.tuning is not None) and "ridge" not in chosen:
            raise InputError(
                "Penalties and tuning apply to ridge alone. Add that method, or drop them."
            )
        uses_probes = any(METHODS[name].uses_probes for name in chosen) or self.tuning == "reml"
        if self.accuracy.draws and not uses_probes:
            raise InputError(
                "--draws has no effect on ols or ridge, which need no random probes. Drop it."
            )
        able = [name for name, method in METHODS.items() if method.has_standard_errors]
        if self.standard_errors and chosen.isdisjoint(able):
            raise InputError(
                f"Standard errors apply to {' and '.join(able)} alone. Add one of those "
                "methods, or drop --standard-errors."
            )

    @property
    def rows(self) -> list[Row]:
        """The (sample, method) of each row of the table."""
        if self.methods is not None:
            given = self.methods.split(",") if isinstance(self.methods, str) else self.methods
            names = [name.strip() for name in given]
            if unknown := [name for name in names or [""] if name not in METHODS]:
                choices = ", ".join(METHODS)
                raise InputError(f"The method {unknown[0]!r} is unknown. Choose from {choices}.")
            return [(self.sample or METHODS[name].sample, name) for name in dict.fromkeys(names)]
        if self.sample is not None:
            names = [*TABLE_3.get(self.sample, ["ridge"]), "correlated_ridge"]
            return [(self.sample, name) for name in names]
        rows = [(name, method) for name, methods in self.USUAL.items() for method in methods]
        return [*rows, ("all", "correlated_ridge")]

    @property
    def needing_rows(self) -> str | None:
        """What in it cannot be done out of core, if anything."""
        needs = {f"The method {name}": METHODS[name].needs_rows for _, name in self.rows}
        needs |= {"The raw variance": self.of == "raw", "The output check": self.minimum_count > 1}
        return next(filter(needs.get, needs), None)

    def run(self, panel: Panel, *written: str) -> Results:
        """`written` has any further expressions that will be printed beside the results."""
        if work := self.needing_rows:
            panel.require_rows(work)
        if self.penalties is None or self.methods is None:
            require_movers(panel)
        if self.sample is None and any(sample != "all" for sample, _ in self.rows):
            require_one_large_part(panel, "give --sample largest or --sample leave-out")
        remedy = "Name fewer --methods, keep fewer years or regions, or use a larger machine."
        require_memory(self._memory(panel), "Beyond the data, this table", remedy)
        check = OutputCheck(panel, self.minimum_count, *written)
        results = Results({"all": panel}, {}, {}, check, self.of)
        errors: Failures = {}
        rows = self._order
        if self._overlaps(panel):
            # With a workspace of its own. KSS's standard errors need the most memory, and so wait.
            aside = Results({"all": panel}, results.fits, {}, check, self.of)
            others = list(takewhile(lambda row: not METHODS[row[1]].has_standard_errors, rows[1:]))
            overlapped(
                partial(self._fill, aside, rows[:1], errors),
                partial(self._fill, results, others, errors),
                has_room=free_memory() > 2 * self._memory(panel),
            )
            results.samples["all"] = aside.samples["all"]
            rows = rows[1 + len(others) :]
            del aside  # and its workspace
        self._fill(results, rows, errors)
        if not results.fits:
            raise errors[self.rows[0]]
        results.fits = {row: results.fits[row] for row in self.rows if row not in errors}
        results.skipped = {row: errors[row].reason for row in self.rows if row in errors}
        if not results.check.rules.are_off:
            self._withhold(results)
        return results

    def _withhold(self, results: Results) -> None:
        """Of two samples that are too close the narrower is shown, with the other's methods too."""
        rules = results.check.rules

        def objection(name: str) -> str:
            sample, effects = results.samples[name], results.effects_on(name)
            parts = Parts.of_variances(sample, None, effects)
            if self.of == "raw":
                parts = replace(parts, sums=[*parts.sums, *further_sums(sample, effects)])
            return rules.objection(parts)

        def is_close(name: str, narrower: str) -> bool:
            sample = results.samples[name]
            inner = sample.rows_of(results.samples[narrower])
            effects = results.effects_on(name)
            return not rules.allow_rest(sample, np.ones_like(inner), inner, effects)

        fitted = [name for name in reversed(SAMPLES) if name in {row[0] for row in results.fits}]
        objections = side_by_side(*(partial(objection, name) for name in fitted))
        shown: list[str] = []
        for name, why in zip(fitted, objections, strict=True):
            methods = [method for sample, method in results.fits if sample == name]
            close = next((other for other in reversed(shown) if is_close(name, other)), None)
            if close is None and not why:
                shown.append(name)
                continue
            reason = CLOSE.format(sample_in_words(close)) if close else EXPOSED.format(why)
            results.skipped |= {(name, method): reason for method in methods}
            for row in [(close, m) for m in methods if close and (close, m) not in results.fits]:
                with attempt() as failure:
                    results.add(*row, self.accuracy, **self._options)
                if failure or (why := objection(row[0])):
                    results.skipped[row] = failure[0].reason if failure else EXPOSED.format(why)
        results.check.require(shown, "Every result", objections[0])

    @property
    def _options(self) -> dict[str, Any]:
        errors = self.standard_errors is not False
        return {"penalties": self.penalties, "tuning": self.tuning, "standard_errors": errors}

    def _fill(self, results: Results, rows: list[Row], errors: Failures) -> None:
        """Add these rows. The failure of a default one is only noted in `errors`."""
        samples = results.samples
        for name, method in progress(rows, "Estimating"):
            with attempt() as failure:
                if name not in samples:
                    results.forget()
                    samples[name] = SAMPLES[name](samples["all"])
                release_unused()
                require_two_firms(samples[name])
                if self.methods is None and method == "ols_debiased":
                    require_even_weights(samples[name])
                results.add(name, method, self.accuracy, **self._options)
            if failure and self.methods is not None:
                raise failure[0]
            if failure:
                errors[name, method] = failure[0]

    def _overlaps(self, panel: Panel) -> bool:
        """Whether correlated ridge, which leaves cores idle, runs beside the narrower samples."""
        first, *others = self._order
        return (
            first == ("all", "correlated_ridge")
            and bool(others)
            and all(sample != "all" for sample, _ in others)
            and panel.observations in OVERLAP_ROWS
            and not self.accuracy.exact
        )

    @property
    def _order(self) -> list[Row]:
        """The rows by sample, from the widest, so that each sample's methods share a workspace.

        The two ridges go first, since they need much memory and nothing that a workspace keeps.
        """
        samples = list(SAMPLES)
        turn = {"correlated_ridge": 0, "ridge": 1}
        return sorted(self.rows, key=lambda row: (samples.index(row[0]), turn.get(row[1], 2)))

    def _memory(self, panel: Panel) -> float:
        """Roughly the bytes needed at the peak, on the low side."""
        per_match = max(METHODS[method].bytes_per_match for _, method in self.rows)
        return per_match * panel.network.matches


@checked
def decompose(
    panel: Panel,
    *,
    methods: Sequence[str] | str | None = None,
    sample: str | None = None,
    penalties: Penalties | None = None,
    tuning: str | None = None,
    standard_errors: bool = False,
    of: str = "net",
    exact: bool | None = None,
    draws: int | None = None,
    seed: int = 0,
    minimum_count: int = 1,
) -> pd.DataFrame:
    """The results table: the variance decomposition by each method, on the sample that it needs.

    By default it has the seven rows of the paper's Table 3, and correlated ridge on all rows. A
    default row that the data cannot support, or that does not converge, is left out.

    Parameters
    ----------
    panel : Panel
        The whole panel. The samples are drawn from it.
    methods : list of str, optional
        From "ols", "ols_debiased", "ridge", "kss", "kss_observation", "kss_worker" and
        "correlated_ridge". Each runs on `sample`, or else on the widest on which it is defined.
    sample : {"all", "largest", "leave-out"}, optional
        All rows, the largest component or the leave-out set. Without `methods`, it gets the default
        methods that suit it.
    penalties, tuning : optional
        As for `ridge`.
    standard_errors : bool, default False
        Whether to add standard errors and 95% intervals to the KSS rows.
    of : {"net", "raw"}, default "net"
        The variance to split. "net" is what the controls and the periods' means leave. "raw" is all
        of it, and adds their part: `var_controls`, `cov_worker_controls` and `cov_firm_controls`,
        with `share_controls`, `share_2cov_worker_controls` and `share_2cov_firm_controls`.
    exact, draws, seed : optional
        As for `kss`.
    minimum_count : int, default 1
        Above 1, the result goes through the output check, for export from a secure data centre:
        each number must rest on so many workers and firms, and is rounded. 10 is usual.

    Returns
    -------
    pandas.DataFrame
        A row for each `sample` and `method`, with the sample's size, the numbers of a
        `Decomposition`, ridge's penalties, and any standard errors and intervals, such as `se_cov`
        and `share_firm_low`. What does not apply is missing. `attrs["notices"]` lists what to know
        before quoting a number, and `attrs["skipped"]` says why a default row is absent.

    Raises
    ------
    InputError
        If a method that you named cannot run on its sample, or no row would use an option.

    Examples
    --------
    >>> panel = akm.datasets.baseball_panel()
    >>> table = akm.decompose(panel, methods=["ols", "ridge", "kss"], tuning="reml")
    >>> table[["sample", "method", "share_worker", "share_firm"]].round(3)
          sample method  share_worker  share_firm
    0    largest    ols         0.549       0.008
    1        all  ridge         0.377       0.005
    2  leave-out    kss         0.391       0.005
    """
    request = Request(
        methods=methods,
        sample=sample,
        penalties=penalties,
        tuning=tuning,
        standard_errors=standard_errors,
        of=of,
        exact=exact,
        draws=draws,
        seed=seed,
        minimum_count=minimum_count,
    )
    return request.run(panel).table


def estimate(panel: Panel, **options: Any) -> Results:
    """As `decompose`, keeping the samples and the fits."""
    results = Request(**options).run(panel)
    results.forget()
    return results
