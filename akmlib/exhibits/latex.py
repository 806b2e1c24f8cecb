"""A result as a table for a paper, in LaTeX."""

import re
from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

from akmlib.arguments import checked
from akmlib.errors import InputError
from akmlib.estimators.results import Text
from akmlib.exhibits.layout import frame_of, laid_out, tables_of
from akmlib.exhibits.numbers import MOST_DECIMALS
from akmlib.runtime.staging import write_file


@checked
def to_latex(
    result: Any,
    path: str | PathLike | None = None,
    *,
    caption: str | None = None,
    label: str | None = None,
    labels: Mapping[Any, str] | None = None,
    digits: int | None = None,
) -> str:
    r"""Any result as a LaTeX table for a paper, or several results side by side.

    It prints what the frame now holds, so you can first scale, rename, cut or stack it. Standard
    errors stand in parentheses beneath the estimates. A table that is too wide or too long for a
    page is continued in another. It needs the LaTeX package booktabs.

    Parameters
    ----------
    result
        A frame or a series, a fit, a decomposition, a comparison or a distribution. A dictionary
        such as `{"Men": a, "Women": b}` sets several side by side, each under its key. A drift
        gives two tables, and the second's label ends in "-2".
    path : str or path, optional
        A file to write the table to. By default none is written.
    caption : str, optional
        Plain text, in place of the result's own title.
    label : str, optional
        For cross-references. By default it is "tab:" and the file's name, or else the kind of
        result.
    labels : dict, optional
        Plain text to print for a term, a column of your data, a group, or any label of the table,
        as in `{"np.log(size)": "Log size", 0: "Men"}`. "Worker" and "Firm" are replaced wherever
        they occur: `{"Worker": "Doctor"}`.
    digits : int, optional
        The number of decimals, from 0 to 12. By default it suits the numbers' size.

    Returns
    -------
    str
        The `table` environment.

    Examples
    --------
    >>> table = akm.decompose(akm.datasets.baseball_panel(), methods=["ols", "kss"])
    >>> latex = akm.to_latex(table, "shares.tex", labels={"Worker": "Player"}, digits=3)
    >>> print(next(line for line in latex.splitlines() if "Player effects" in line))
    \quad Player effects & 0.549 & 0.391 \\
    """
    if digits is not None and digits not in range(MOST_DECIMALS + 1):
        raise InputError(f"digits is {digits!r}. Give a whole number from 0 to {MOST_DECIMALS}.")
    first, *others = (laid_out(each, digits, labels) for each in tables_of(result))
    if label is None:
        name = _kind(result) if path is None else Path(path).stem
        label = "tab:" + re.sub(r"[^A-Za-z0-9_-]", "-", name)
    if not re.fullmatch(r"[\w:./-]+", label, re.ASCII):
        raise InputError(f"The label {label!r} cannot be used. Give one such as 'tab:firms'.")

    latex = replace(first, title=first.title if caption is None else caption).to_latex(label)
    for number, table in enumerate(others, 2):
        latex += "\n" + table.to_latex(f"{label}-{number}")
    if path is not None:
        write_file(Path(path), latex.encode("utf-8"))
    return Text(latex)


def _kind(result: Any) -> str:
    first = next(iter(result.values())) if isinstance(result, Mapping) else result
    return str(frame_of(first).attrs.get("result", "decomposition"))
