"""A user's files, as they were saved, become a panel."""

from dataclasses import replace
from importlib.util import find_spec

from akmlib.arguments import checked
from akmlib.data.files import FileOptions, Paths
from akmlib.data.formula import parse
from akmlib.data.missing import Codes
from akmlib.data.out_of_core.chunks import Spread
from akmlib.data.panel import Panel
from akmlib.data.roles import Names, Roles
from akmlib.data.source import FileSource
from akmlib.errors import TooLargeError
from akmlib.notices import Notice
from akmlib.runtime.memory import release_unused

WITH_DASK = "With akmlib's `dask` extra, the rows would be read out of core."
TOO_LARGE = Notice("out_of_core", "The rows would not fit in memory, so they are read out of core.")


@checked
def read_panel(
    path: Paths,
    *,
    worker: Names,
    firm: Names,
    outcome: str | int,
    time: str | int | None = None,
    log: bool = False,
    controls: str | None = None,
    control_fit: str = "joint",
    weights: str | int | None = None,
    missing: Codes = None,
    period: str | None = None,
    where: str | None = None,
    period_effects: bool = True,
    second_jobs: str | None = None,
    top_coded: str | None = None,
    out_of_core: bool | None = None,
    also: str | None = None,
    header: bool = True,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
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
    out_of_core : bool, optional
        True leaves the rows on Dask, and keeps only their matches in memory. That gives the results
        table and the effects, and needs the extra `dask`. By default it is done only if the rows
        would not fit. `compute_on` chooses the cluster, or the folder that rows are spilled to.
    also : str, optional
        A formula such as `"size + C(sex)"`. Its columns are read now and kept, which saves a pass
        over the files later. Out of core no later pass is made, and none are kept.
    header : bool, default True
        Whether the file has a row of names. If not, its columns are called "1", "2" and so on.
    encoding : str, optional
        Such as "cp1250". By default, what is not Unicode in a CSV file is read as cp1252.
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
        time=_optional(time),
        log=log,
        controls=controls,
        control_fit=control_fit,
        weights=_optional(weights),
        missing=missing,
        period=period,
        period_effects=period_effects,
        second_jobs=second_jobs,
        top_coded=top_coded,
    )
    options = FileOptions(header, encoding, separator, decimal, _optional(sheet))
    source = FileSource.of(path, options, roles.columns)
    if not out_of_core:
        try:
            return _in_memory(source, roles, where, also)
        except (TooLargeError, MemoryError) as error:
            if out_of_core is False or roles.imputes:
                raise
            if not find_spec("distributed"):
                said = (
                    error if isinstance(error, TooLargeError) else "The rows do not fit in memory."
                )
                raise TooLargeError(f"{said} {WITH_DASK}") from None
        release_unused()
        source = replace(source, notices=[*source.notices, TOO_LARGE], kept={})
    return Panel.out_of_core(Spread(source), roles, where)


def _in_memory(source: FileSource, roles: Roles, where: str | None, also: str | None) -> Panel:
    asked = roles.asking(roles.uses(where, roles.capped_where, also=also), roles.columns)
    table = roles.read(source, asked)
    for name in parse(also).uses if also else []:
        source.kept[name, name in asked.quantities] = table[name]
    return Panel.from_table(table, source, roles, where)


def _spelled(names: Names) -> Names:
    return [str(name) for name in names] if isinstance(names, list | tuple) else str(names)


def _optional(name: str | int | None) -> str | None:
    """A file's names are text, though a number such as 2010 may stand for one."""
    return None if name in (None, "") else str(name)
