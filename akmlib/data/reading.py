"""A user's files, as they were saved, become typed columns. `panel` decides what they mean."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, Literal

import pandas as pd

from akmlib.data import Panel
from akmlib.data.columns import Intake
from akmlib.data.dates import periods
from akmlib.data.door import Names, Roles
from akmlib.data.file_source import FileSource
from akmlib.data.files import Paths
from akmlib.data.formats import FileOptions
from akmlib.data.formula import parse
from akmlib.data.labels import identifiers
from akmlib.data.missing import Codes
from akmlib.data.numbers import numbers
from akmlib.data.variables import Use, variable
from akmlib.notices import log

__all__ = ["read_columns", "read_panel", "read_table"]

Kind = Literal["label", "number", "time", "auto", "category"]


def read_panel(
    path: Paths,
    *,
    worker: Names,
    firm: Names,
    outcome: str,
    time: str | None = None,
    log: bool = False,
    controls: str | None = None,
    control_fit: str = "joint",
    weights: str | None = None,
    missing: Codes = None,
    period: str | None = None,
    where: str | None = None,
    period_effects: bool = True,
    second_jobs: str | None = None,
    top_coded: str | None = None,
    also: str | None = None,
    header: bool = True,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Panel:
    """Read a panel from CSV, Parquet, Feather, Stata, SAS, SPSS or Excel files.

    The format is told from a file's content. Any other column is read when it is named, so the
    files must stay as they are. The arguments from `header` on settle what a file leaves open, and
    are errors if they apply to none.

    Parameters
    ----------
    path : str, path or list
        A file, a folder, a pattern such as `"wages_*.dta"`, or a list of them. The files' rows are
        stacked.
    worker, firm : str or list of str
        The column of IDs. A list of columns makes a composite ID.
    outcome : str
        The column of pay, or of another number.
    time, log, controls, control_fit, weights, missing, period, where : optional
        As for `Panel.from_frame`.
    period_effects, second_jobs, top_coded : optional
        Likewise.
    also : str, optional
        A formula such as `"size + C(sex)"`. Its columns are read now and kept, which saves a pass
        over the files later.
    header : bool, default True
        Whether the file has a row of names. If not, its columns are called "1", "2" and so on.
    encoding : str, optional
        Such as "cp1250". By default, a CSV file that is not Unicode is read as cp1252.
    separator : str, optional
        The mark between cells. A tab, semicolon, bar, comma or space is found unaided.
    decimal : {".", ","}, optional
        The decimal mark, if nothing shows whether 1,234 is about one or about a thousand.
    sheet : str, optional
        A workbook's sheet. By default, the one that has the columns.

    Returns
    -------
    Panel
        All the usable rows. Look at its `dropped` and its `notices`.

    Raises
    ------
    InputError
        If a file cannot be read, lacks a column, or could be read in two ways.

    Examples
    --------
    >>> akm.datasets.baseball_salaries().to_csv("salaries.csv", index=False)
    >>> akm.read_panel("salaries.csv", worker="player", firm="team", outcome="salary", log=True)
    Panel(26,426 rows, 5,149 workers, 35 firms)
    """
    roles = Roles(
        worker=_spelled(worker),
        firm=_spelled(firm),
        outcome=str(outcome),
        time=str(time) if time else None,
        log=log,
        controls=controls,
        control_fit=control_fit,
        weights=str(weights) if weights else None,
        missing=missing,
        period=period,
        period_effects=period_effects,
        second_jobs=second_jobs,
        top_coded=top_coded,
    )
    options = FileOptions(header, encoding, separator, decimal, sheet)
    uses = roles.uses(where, also)
    names = list(dict.fromkeys([*roles.columns, *uses]))
    source, table = FileSource.open(path, options, names, roles.numeric(uses), roles.columns)
    source.keep(table, parse(also).uses if also else [], roles.numeric(uses))
    return Panel.from_table(table, source, roles, where)


def read_columns(
    path: Paths, names: Sequence[str], categories: Collection[str] = (), **options: Any
) -> pd.DataFrame:
    """Further columns, with a row for each of the source's, read as a formula would read them."""
    kinds: dict[str, Kind] = {name: "category" if name in categories else "auto" for name in names}
    return read_table(path, kinds, **options)


def read_table(path: Paths, columns: Mapping[str, Kind], **options: Any) -> pd.DataFrame:
    """Load only `columns`, under the names given there, each as the door reads its kind.

    The kinds are an ID ("label"), an outcome ("number"), "time", and a control outside C() ("auto")
    or in it ("category"). The options are those of `read_panel` from `header` on.
    """
    numeric = [name for name, kind in columns.items() if kind in ("number", "auto")]
    _, table = FileSource.open(path, FileOptions(**options), list(columns), numeric, list(columns))
    intake, frame = Intake(notices=list(table.notices)), {}
    for name, kind in columns.items():
        parts = table.parts(name)
        if kind == "label":
            frame[name] = identifiers(parts, intake).series()
        elif kind == "number":
            frame[name] = pd.Series(numbers(parts))
        elif kind == "time":
            frame[name] = periods(parts, None, intake).series()
        else:
            use = Use.CATEGORY if kind == "category" else Use.ALONE | Use.COMPUTED
            frame[name] = variable(parts, use, intake)
    log(intake.notices)
    return pd.DataFrame(frame, copy=False)


def _spelled(names: Names) -> Names:
    return [str(name) for name in names] if isinstance(names, list | tuple) else str(names)
