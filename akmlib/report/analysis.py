"""The report's estimates, and each part of its page. Notebook 07 puts the parts in order."""

import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
from IPython.display import display
from matplotlib.figure import Figure

from akmlib import __version__
from akmlib.arguments import checked
from akmlib.data import Panel
from akmlib.errors import InputError
from akmlib.exhibits import Exhibits, diagnostics, say
from akmlib.report import figures
from akmlib.report.answer import Answer, literal, percent
from akmlib.report.checks import Checks
from akmlib.report.corrected import Corrected
from akmlib.report.effects import write_effects
from akmlib.report.groups import Groups
from akmlib.report.plan import Plan
from akmlib.report.sections import Report
from akmlib.runtime.memory import release_unused
from akmlib.runtime.parallel import compute_on

MOST_ROWS = 20  # on the page; a table's files hold all of its rows
NO_COMPARISON = """*No comparison can be shown. It needs KSS by match, and two groups that have
    leave-out sets of their own and pass the output check. To compare periods, use
    `akmlib compare --window`.*"""


@checked
class Analysis:
    """Every estimate of the report on one panel, ready to be shown through the output check.

    Making one fits the methods and picks the estimate to quote. `show(part)` then displays a part
    of the report in a notebook, as notebook 07 does for each, and writes its tables and figures.

    Parameters
    ----------
    panel : Panel
        All the usable rows. Each method draws its own sample from them.
    plan : Plan, optional
        What to estimate. By default it is every method, with a minimum count of 10.
    name : str, default "Your data"
        What the report calls the data.
    output_dir : str or Path, default "build"
        `show` writes ``tables/your_data_*`` and ``figures/your_data_*`` in this folder.

    Returns
    -------
    Analysis
        Its `quoted` is the sample and method to quote. Its `fits` holds each estimator's result,
        under such a pair. Those have been through no output check.

    Examples
    --------
    >>> import akmlib as akm
    >>> from akmlib.report import Analysis, Plan
    >>> analysis = Analysis(akm.datasets.baseball_panel(), Plan(methods="ols,kss"))
    >>> analysis.quoted
    ('leave-out', 'kss')
    >>> print(f"{analysis.fits[analysis.quoted].share_firm:.2%}")
    0.49%
    """

    def __init__(
        self,
        panel: Panel,
        plan: Plan | None = None,
        *,
        name: str = "Your data",
        output_dir: str | Path = "build",
    ) -> None:
        self._plan = plan = plan or Plan()
        self._name = name
        self._roles = panel.roles
        accuracy = plan.request.accuracy
        # All that needs the leave-out set's solver comes first, so that its memory can be freed.
        with self._computing():
            self._results = results = plan.request.run(panel)
            if plan.methods is None and ("leave-out", "kss") in results.fits:
                results.add("leave-out", "kss_observation", accuracy)
            self._report = report = Report(results, plan.minimum_count, accuracy)
            self._five_parts = report.between_within()
            release_unused()
            self._groups = Groups(report, plan.by) if plan.by else None
            self._subgroups = self._groups.with_common_effects() if self._groups else pd.DataFrame()
            release_unused()
            self._model_check = report.model_check()
            results.forget()
            release_unused()
            self._answer = Answer(report)
            self._checks = Checks.of(report)
        self._exhibits = Exhibits(output_dir, significant=report.rules.significant)
        self.fits = results.fits
        self.quoted = self._answer.quoted

    def show(self, part: str) -> None:
        """Display one part of the report in a notebook, and write its files.

        Where the data cannot give the part, or the output check withholds it, a line says so.

        Parameters
        ----------
        part : str
            One of "answer", "warnings", "settings", "samples", "decomposition",
            "standard_errors", "between_within", "comparison", "subgroups", "checks",
            "event_study", "symmetry", "residual_cells", "match_model", "correlated_ridge",
            "coefficients", "penalties", "distributions", "sorting" and "corrected".
        """
        prefix = "_show_"
        parts = [name.removeprefix(prefix) for name in vars(Analysis) if name.startswith(prefix)]
        if part not in parts:
            raise InputError(f"The report has no part {part!r}. Choose from {', '.join(parts)}.")
        with self._computing():
            getattr(self, prefix + part)()

    def write_effects(self) -> None:
        """Write each worker's and firm's effects in the plan's `effects_dir`: microdata."""
        if not self._plan.effects_dir:
            raise InputError("The plan names no folder for the effects. Give it an effects_dir.")
        write_effects(self._results, self._plan.effects_dir)

    @contextmanager
    def _computing(self) -> Iterator[None]:
        """On the plan's cores, and logging no notice: the report shows them once checked."""
        logger = logging.getLogger("akmlib")
        level = logger.level
        logger.setLevel(logging.ERROR)
        try:
            with compute_on(self._plan.jobs):
                yield
        finally:
            logger.setLevel(level)

    @property
    def _outcome(self) -> str:
        return f"log {self._roles.outcome}" if self._roles.log else str(self._roles.outcome)

    def _table(self, name: str, frame: Any, caption: str, otherwise: str = "") -> None:
        """Write a table and display it or its last rows, or say why there is none."""
        if frame.empty:
            _note(otherwise)
            return
        last = frame.tail(MOST_ROWS) if len(frame) > MOST_ROWS else None
        display(self._exhibits.table(f"your_data_{name}", frame, caption, shown=last))
        for notice in frame.attrs.get("notices", []):
            _note(notice)

    def _figure(
        self, name: str, plot: Callable[..., Figure], points: pd.DataFrame, otherwise: str = ""
    ) -> None:
        """A figure, with the numbers behind it in a table for the output check."""
        if points.empty:
            _note(otherwise)
            return
        caption = "The numbers behind the figure of this name."
        self._exhibits.table(f"your_data_{name}", points, caption)
        self._exhibits.figure(f"your_data_{name}", plot(points))

    def _check_figure(self, name: str, plot: Callable[..., Figure]) -> None:
        self._figure(name, plot, self._checks.tables[name], self._checks.reasons[name])

    def _show_answer(self) -> None:
        answer = self._answer
        sample, method = self.quoted
        say(answer.data(self._name))
        say(answer.sentences(self._outcome))
        caption = f"The shares to quote: {method}, {sample}."
        self._exhibits.table("your_data_answer", answer.shares(), caption)
        figure = figures.plot_answer(self._report.table, self.quoted)
        self._exhibits.figure("your_data_answer", figure)
        say(answer.definitions())

    def _show_warnings(self) -> None:
        say(self._answer.warnings(self._checks))

    def _show_settings(self) -> None:
        plan = self._plan
        roles = self._roles
        time = str(roles.time or "none")
        if roles.period:
            time += f", by {roles.period}"
        controls = self._report.formula()
        if roles.controls:
            controls += f" (fit: {roles.control_fit})"
        tuning = f"tuning: {plan.tuning or 'holdout'}"
        settings = {
            "Data": self._name,
            "Worker": _listed(roles.worker),
            "Firm": _listed(roles.firm),
            "Outcome": self._outcome,
            "Time": time,
            "Weights": roles.weights or "none",
            "Rows asked for": self._report.condition(),
            "Codes for none": "given" if roles.missing else "none",
            "Controls": controls,
            "Ridge penalties": tuning if plan.penalties is None else "given",
            "Minimum count": plan.minimum_count,
            "Seed": str(plan.seed),
            "Made by": f"akmlib {__version__}",
        }
        self._table("settings", pd.Series(settings, name="Setting"), "What was run.")
        caption = (
            "The raw variance, and what the controls take out of it. Shares are of the net one."
        )
        self._table("control_parts", self._report.control_parts(), caption)

    def _show_samples(self) -> None:
        report = self._report
        caption = "The three samples. A match is one worker at one firm."
        self._table("network", report.network(), caption)
        self._table("dropped", report.dropped(), "Rows dropped on the way to the narrowest sample.")
        caption = "Firms by the number of their workers seen elsewhere too."
        self._table("movers", report.movers_per_firm(), caption)

    def _show_decomposition(self) -> None:
        report = self._report
        say(report.findings())
        self._exhibits.figure("your_data_shares", figures.plot_shares(report.table))
        self._table("shares", report.shares(), "Shares of the variance of the outcome.")
        self._table("left_out", report.left_out(), "Methods with no result.")
        caption = "Variances, with the largest error due to random draws."
        self._table("variances", report.variances(), caption)

    def _show_standard_errors(self) -> None:
        caption = "KSS's variances, with standard errors and 95% intervals."
        errors = self._report.standard_errors()
        self._table("standard_errors", errors, caption, "There is no KSS estimate.")

    def _show_between_within(self) -> None:
        parts = self._five_parts
        caption = "Five parts that add up to the variance."
        self._table("between_within", parts, caption, "This needs KSS by match.")
        if not parts.empty:
            between = parts["Share"].iloc[:3].sum()
            say(f"**{percent(between)}** of the variance lies between firms.")

    def _show_comparison(self) -> None:
        compared = self._groups.compared() if self._groups else None
        if compared is None:
            say(NO_COMPARISON)
            return
        self._exhibits.result("your_data_comparison", compared)
        display(compared)
        self._exhibits.figure("your_data_comparison", compared.plot())

    def _show_subgroups(self) -> None:
        why = (
            "None can be shown. They need KSS by match, and two groups that pass the output check."
        )
        self._table("subgroups", self._subgroups, "Shares of each group's own variance.", why)

    def _show_checks(self) -> None:
        checks = self._checks
        caption = f"Root mean squares over the cells shown below, on the sample {checks.sample}."
        self._table("checks", checks.verdicts(), caption, "These data allow no verdict.")

    def _show_event_study(self) -> None:
        self._check_figure("event_study", diagnostics.plot_event_study)

    def _show_symmetry(self) -> None:
        self._check_figure("symmetry", diagnostics.plot_symmetry)

    def _show_residual_cells(self) -> None:
        self._check_figure("residual_cells", diagnostics.plot_residual_cells)

    def _show_match_model(self) -> None:
        models = self._checks.tables["match_model"]
        why = self._checks.reasons["match_model"]
        self._table("match_model", models, "The fit of the two models.", why)
        if not models.empty:
            gain = models["Adjusted R²"].diff().iloc[1]
            say(f"The gain is **{percent(gain)}** of the variance.")

    def _show_correlated_ridge(self) -> None:
        report = self._report
        comparison, verdict = self._model_check
        caption = "Correlated ridge (extension): shares of the variance."
        self._table("intervals", report.intervals(), caption)
        caption = "Correlated ridge against KSS, on the leave-out set."
        self._table("model_check", comparison, caption)
        say(verdict)
        larger = report.table.query("share_worker_with_matches > share_worker + 0.001")
        for share in larger.share_worker_with_matches:
            say(f"""With stayers' match effects counted in, as the other methods count them,
                correlated ridge's worker share is {percent(share)}.""")

    def _show_coefficients(self) -> None:
        caption = "Coefficients of the controls."
        self._table("coefficients", self._report.coefficients(), caption, "There are no controls.")

    def _show_penalties(self) -> None:
        self._table("penalties", self._report.penalties(), "The penalties used, by sample.")
        why = "No figure: ridge did not run, or too little is held out."
        self._figure("tuning", figures.plot_tuning, self._report.tuning(self._plan.seed), why)

    def _show_distributions(self) -> None:
        bins = self._report.distributions()
        self._figure("distributions", figures.plot_distributions, bins, "No method has effects.")

    def _show_sorting(self) -> None:
        why = "No figure: too few firms with effects."
        self._figure("sorting", figures.plot_sorting, self._report.sorting(), why)

    def _show_corrected(self) -> None:
        corrected = Corrected.of(self._report)
        self._figure("corrected", figures.plot_corrected, corrected.bins)
        caption = "Gaps between percentiles of the corrected distributions."
        self._table("percentile_gaps", corrected.gaps, caption)
        for note in corrected.notes:
            _note(note)


def _note(text: str) -> None:
    if text:
        say(f"*{literal(text)}*")


def _listed(names: Any) -> str:
    return ", ".join(map(str, names)) if isinstance(names, list | tuple) else str(names)
