"""A user's file to report.html, with its tables and figures."""

import inspect
from dataclasses import fields
from os import PathLike
from pathlib import Path
from typing import Any

from akmlib.arguments import checked
from akmlib.data import read_panel
from akmlib.data.files import Paths
from akmlib.errors import InputError
from akmlib.report.analysis import PREFIX, Analysis, Plan
from akmlib.runtime.parallel import compute_on
from akmlib.runtime.staging import Destination

FIGURES = ["event_study", "symmetry"]
TABLES = """decomposition between_within comparison checks event_study symmetry percentile_gaps
    samples coefficients"""
FILES = [
    "report.html",
    *(f"figures/{PREFIX}{name}.{kind}" for name in FIGURES for kind in ("png", "pdf")),
    *(f"tables/{PREFIX}{name}.{kind}" for name in TABLES.split() for kind in ("csv", "tex")),
]
MOST_NAMED = 3  # files


@checked
def report(path: Paths, out: str | PathLike, **options: Any) -> Path:
    """Write a report on a data file: the answer, how far to trust it, and the evidence.

    This is the command ``akmlib report``. Every number goes through the output check, and a run
    that fails leaves the folder as it was.

    Parameters
    ----------
    path : str, Path or a list of them
        The data: files, a folder or a pattern, as for `akmlib.read_panel`.
    out : str or Path
        The folder for ``report.html``, with ``tables/`` and ``figures/`` beside it.
    **options
        `worker`, `firm` and `outcome` name the columns, and must be given. Also taken are the
        other keywords of `akmlib.read_panel` except `also` and `out_of_core`, and `methods`,
        `sample`, `penalties`, `tuning`, `exact`, `draws`, `seed`, `by`, `minimum_count` and `jobs`,
        as for `Plan`.

    Returns
    -------
    Path
        The page, which opens in a browser with no network.

    Examples
    --------
    >>> import tempfile
    >>> from pathlib import Path
    >>> import akmlib as akm
    >>> from akmlib.report import report
    >>> columns = {"worker": "player", "firm": "team", "outcome": "salary"}
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     file = Path(folder, "salaries.csv")
    ...     akm.datasets.baseball_salaries().to_csv(file)
    ...     page = report(file, Path(folder, "report"), **columns, log=True, methods="kss")
    ...     "The estimate to quote" in page.read_text(encoding="utf-8")
    True
    """
    files = [path] if isinstance(path, str | PathLike) else list(path)
    name = ", ".join(Path(each).name for each in files[:MOST_NAMED])
    if len(files) > MOST_NAMED:
        name += ", …"
    plan, reading = _plan_and_reading(options)
    # An earlier report's files go too, or they would pass for part of this one.
    earlier = [n for n in Destination(Path(out), []).recorded() if Path(n).name.startswith(PREFIX)]
    destination = Destination(Path(out), list(dict.fromkeys([*FILES, *earlier])))
    with compute_on(plan.jobs), destination.staged() as stage:
        also = f"C(`{plan.by}`)" if plan.by.isidentifier() else None  # read in the same pass
        panel = read_panel(files, also=also, out_of_core=False, **reading)
        page = Analysis(panel, plan, name=name, output_dir=stage).to_html()
        (stage / "report.html").write_text(page, encoding="utf-8", newline="\n")
    return Path(out) / "report.html"


def _plan_and_reading(options: dict[str, Any]) -> tuple[Plan, dict[str, Any]]:
    given = {name: value for name, value in options.items() if value is not None}
    if missing := [name for name in ("worker", "firm", "outcome") if name not in given]:
        raise InputError(f"The report needs the {missing[0]} column. Name it with --{missing[0]}.")
    for_plan = {field.name for field in fields(Plan) if field.init} - {"effects_dir"}
    for_reading = inspect.signature(read_panel).parameters.keys() - {"path", "also", "out_of_core"}
    if unknown := given.keys() - for_plan - for_reading:
        raise InputError(f"The report has no option {min(unknown)!r}. Leave it out.")
    if isinstance(given.get("by"), list):
        given["by"] = ",".join(given["by"])
    plan = Plan(**{name: given.pop(name) for name in for_plan & given.keys()})
    return plan, given
