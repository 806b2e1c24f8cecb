"""A user's file to report.html, by running the notebook 07_your_data."""

from collections.abc import Iterable
from os import PathLike
from pathlib import Path
from typing import Any

from nbformat.v4 import new_markdown_cell

from akmlib.arguments import checked
from akmlib.batch.reproduce import find_notebooks
from akmlib.batch.runner import default_parameters, run_notebook
from akmlib.batch.webpage import to_html
from akmlib.data.files import Paths
from akmlib.data.missing import parse_codes
from akmlib.errors import InputError
from akmlib.penalties import Penalties
from akmlib.runtime.parallel import compute_on
from akmlib.runtime.staging import Destination

TITLE = "Worker and firm effects"
HEADING = f"# {TITLE} in your data"  # in the place of the notebook's numbered one
COLUMNS = ("worker", "firm", "outcome", "time", "weights", "by")
FIGURES = """answer shares comparison event_study symmetry residual_cells tuning distributions
    corrected sorting"""
TABLES = f"""{FIGURES} settings dropped network movers left_out variances standard_errors intervals
    between_within subgroups model_check checks match_model control_parts coefficients penalties
    percentile_gaps"""
FILES = [
    "report.html",
    *(f"figures/your_data_{name}.{kind}" for name in FIGURES.split() for kind in ("png", "pdf")),
    *(f"tables/your_data_{name}.{kind}" for name in TABLES.split() for kind in ("csv", "tex")),
]


@checked
def report(path: Paths, out: str | PathLike, **options: Any) -> Path:
    """Write a report on a data file: the estimate to quote, the warnings, and the evidence.

    This is the command ``akmlib report``. It runs notebook 07 and saves it without the code. Every
    number goes through the output check, and a run that fails leaves the folder as it was.

    Parameters
    ----------
    path : str, Path or a list of them
        The data: files, a folder or a pattern, as for `akmlib.read_panel`.
    out : str or Path
        The folder for ``report.html``, with ``tables/`` and ``figures/`` beside it.
    **options
        `worker`, `firm` and `outcome` name the columns, and must be given. Also taken are the
        other keywords of `akmlib.read_panel` except `also`, and `methods`, `sample`, `penalties`,
        `tuning`, `exact`, `draws`, `seed`, `by`, `minimum_count` and `jobs`, as for `Plan`.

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
    notebook, out = find_notebooks([7])[0], Path(out)
    files = [str(each) for each in ([path] if isinstance(path, str | PathLike) else path)]
    if not files or not all(files):
        raise InputError("No file was given. Name a file, a folder or a pattern.")
    parameters: dict[str, Any] = _parameters(options) | {"data_path": files}
    if unknown := parameters.keys() - default_parameters(notebook).keys():
        raise InputError(f"The report has no option {min(unknown)!r}. Leave it out.")
    without = {"notebook-only"} if parameters["by_column"] else {"notebook-only", "by-group"}
    with (
        compute_on(parameters.get("jobs", -1)),
        Destination(out, FILES).staged() as stage,
    ):
        executed = run_notebook(notebook, parameters | {"output_dir": str(stage)}, without)
        executed.cells.insert(0, new_markdown_cell(HEADING, id="heading"))
        page = to_html(executed, TITLE, show_code=False)
        (stage / "report.html").write_text(page, encoding="utf-8", newline="\n")
    return out / "report.html"


def _parameters(options: dict[str, Any]) -> dict[str, Any]:
    """The options as the notebook's plain values. It checks them before it reads any file."""
    given = {name: value for name, value in options.items() if value is not None}
    if missing := [name for name in COLUMNS[:3] if name not in given]:
        raise InputError(f"The report needs the {missing[0]} column. Name it with --{missing[0]}.")
    given |= {f"{name}_column": _as_text(given.pop(name, "")) for name in COLUMNS}
    if listed := parse_codes(given.pop("missing", None)).items():
        given["missing"] = [f"{column or ''}={','.join(codes)}" for column, codes in listed]
    if penalties := given.pop("penalties", None):
        if not isinstance(penalties, Penalties):
            raise InputError("Give the penalties as Penalties(worker=…, firm=…).")
        given |= {"lambda_worker": penalties.worker, "lambda_firm": penalties.firm}
    if not isinstance(given.get("methods", ""), str):
        given["methods"] = ",".join(given["methods"])
    return {"log": False} | given  # the notebook's own default suits its example


def _as_text(value: Any) -> str | list[str]:
    several = isinstance(value, Iterable) and not isinstance(value, str)
    return [str(each) for each in value] if several else str(value)
