"""The report's parts, for its page and for notebook 07. `templates/parts.html` has their words."""

import logging
from base64 import b64encode
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from akmlib import __version__, exhibits
from akmlib.arguments import checked
from akmlib.data import Panel
from akmlib.data.capped import IMPUTED
from akmlib.data.roles import listed
from akmlib.errors import InputError
from akmlib.exhibits import words
from akmlib.inference.table import Request
from akmlib.report.answer import Answer, percent, rough
from akmlib.report.effects import check_effects_folder, write_effects
from akmlib.report.findings import Findings
from akmlib.runtime.parallel import compute_on

PREFIX = "your_data_"
# The page's sections, each with its parts.
SECTIONS = {
    "The answer": ["answer", "subgroups", "warnings"],
    "The decomposition": [
        "sorting",
        "decomposition",
        "standard_errors",
        "correlated_ridge",
        "penalties",
    ],
    "Between and within firms": ["between_within"],
    "The groups": ["comparison"],
    "Does the additive model fit?": [
        "checks",
        "event_study",
        "symmetry",
        "residual_cells",
        "match_model",
    ],
    "The spread of the effects": ["distributions", "corrected"],
    "What was estimated": ["settings", "samples", "coefficients"],
    "For the output check": ["output_check"],
}
PARTS = [part for parts in SECTIONS.values() for part in parts]

TEMPLATES = Environment(
    loader=PackageLoader("akmlib.report"),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
TEMPLATES.filters |= {"percent": percent, "rough": rough, "listed": listed}


@checked
@dataclass(frozen=True, kw_only=True)
class Plan(Request):
    """What an `Analysis` is to estimate, and how strictly it checks what it shows.

    A plan that cannot be carried out raises an `InputError` at once. So make it before you read a
    large file.

    Parameters
    ----------
    methods, sample, penalties, tuning, standard_errors, exact, draws, seed
        As for `akmlib.decompose`. But by default KSS gets standard errors, and only OLS runs on two
        samples.
    minimum_count : int, default 10
        The fewest workers or firms on which a number may rest. 1 turns the output check off.
    by : str, optional
        A column, or an expression such as ``"age // 10"``, whose groups are compared.
    effects_dir : str or Path, optional
        The folder for `Analysis.write_effects`.
    jobs : int, default -1
        The cores to use; -1 is all of them.

    Returns
    -------
    Plan
        The checked options, to give to `Analysis`.

    Examples
    --------
    >>> from akmlib.report import Plan
    >>> Plan(methods="ols,kss", by="sex").tunes_ridge
    False
    >>> Plan(methods="ols", by="sex")
    Traceback (most recent call last):
    akmlib.errors.InputError: --by needs kss. Change --methods or --sample, or drop --by.
    """

    # Fewer rows than the paper's table, since each is another thing to subtract.
    USUAL = {"largest": ["ols", "ridge"], "leave-out": ["ols", "ols_debiased", "kss"]}

    of: str = field(default="net", init=False, repr=False)
    standard_errors: bool | None = None
    minimum_count: int = 10
    by: str = ""
    effects_dir: str | Path = ""
    jobs: int = -1

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.by and all(method != "kss" for _, method in self.rows):
            raise InputError("--by needs kss. Change --methods or --sample, or drop --by.")
        if self.standard_errors is False:
            raise InputError("The report judges its answer by the standard errors. Leave them on.")
        if self.effects_dir:
            check_effects_folder(self.effects_dir)

    @property
    def tunes_ridge(self) -> bool:
        """Whether ridge runs with penalties that the data choose."""
        return self.penalties is None and any(method == "ridge" for _, method in self.rows)


@checked
class Analysis:
    """Every estimate of the report on one panel, ready to be shown through the output check.

    Making one fits the methods and picks the estimate to quote. `show` then displays parts of the
    report in a notebook, as notebook 07 does, and writes their tables and figures.

    Parameters
    ----------
    panel : Panel
        All the usable rows. Each method draws its own sample from them.
    plan : Plan, optional
        What to estimate. By default it is the usual methods, with a minimum count of 10.
    name : str, default "Your data"
        What the report calls the data.
    output_dir : str or Path, default "build"
        `show` writes ``tables/your_data_*`` and ``figures/your_data_*`` in this folder.

    Returns
    -------
    Analysis
        Its `quoted` is the sample and method of the answer. Its `fits` holds each estimator's
        result, under such a pair. Those have been through no output check.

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
        with _without_logging(), compute_on(plan.jobs):
            self._found = found = Findings(panel, plan, plan.by)
        self.fits = found.results.fits
        self.quoted = found.quoted
        self._exhibits = exhibits.Exhibits(output_dir)
        self._context = {
            "found": found,
            "judged": Answer(found),
            "plan": plan,
            "name": name,
            "version": __version__,
            "words": words,
            "plots": exhibits,
            "table": self._table,
            "figure": self._figure,
        }

    def show(self, *parts: str) -> None:
        """Display parts of the report in a notebook, and write their files.

        Where the data cannot give a part, or the output check withholds it, a line says so.

        Parameters
        ----------
        *parts : str
            From "answer", "subgroups", "warnings", "sorting", "decomposition", "standard_errors",
            "correlated_ridge", "penalties", "between_within", "comparison", "checks",
            "event_study", "symmetry", "residual_cells", "match_model", "distributions",
            "corrected", "settings", "samples", "coefficients" and "output_check".
        """
        from IPython.display import display

        for part in parts:
            if text := (page := self._part(part)).striptags():
                # A dollar sign in a user's label must not open a formula.
                wrapped = f'<div class="tex2jax_ignore mathjax_ignore">{page}</div>'
                display({"text/html": wrapped, "text/plain": text}, raw=True)

    def to_html(self) -> str:
        """The whole report as one page. This also writes all its tables and figures.

        Returns
        -------
        str
            A page that needs no network and runs no script.
        """
        page = TEMPLATES.get_template("page.html")
        return page.render(self._context, sections=SECTIONS, part=self._part)

    def write_effects(self) -> None:
        """Write each worker's and firm's effects in the plan's `effects_dir`: microdata."""
        if not self._plan.effects_dir:
            raise InputError("The plan names no folder for the effects. Give it an effects_dir.")
        write_effects(self._found.results, self._plan.effects_dir)

    def _part(self, name: str) -> Markup:
        if name not in PARTS:
            raise InputError(f"The report has no part {name!r}. Choose from {', '.join(PARTS)}.")
        return getattr(TEMPLATES.get_template("parts.html").make_module(self._context), name)()

    def _table(self, name: str, result: Any, title: str = "") -> Markup:
        if isinstance(result, pd.DataFrame | pd.Series):
            result = self._with_share_imputed(result)
        return Markup(self._exhibits.result(PREFIX + name, result, title)._repr_html_())

    def _with_share_imputed(self, table: Any) -> Any:
        """Each table is a file too, which may travel alone."""
        remarks = table.attrs.get("remarks", [])
        if any(getattr(remark, "code", "") == IMPUTED for remark in remarks):
            return table
        found = self._found
        table = table.copy()
        table.attrs["remarks"] = [*map(found.check.text, found.panel.on_imputing), *remarks]
        return table

    def _figure(self, name: str, figure: Any, description: str) -> Markup:
        png = b64encode(self._exhibits.save(PREFIX + name, figure)).decode()
        tag = Markup('<img src="data:image/png;base64,{}" alt="{}" width="720" style="{}">')
        return tag.format(png, description, "max-width: 100%; height: auto")


@contextmanager
def _without_logging() -> Iterator[None]:
    """The report shows the notices itself, once they are checked."""
    logger = logging.getLogger("akmlib")
    level = logger.level
    logger.setLevel(logging.ERROR)
    try:
        yield
    finally:
        logger.setLevel(level)
