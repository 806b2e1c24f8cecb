"""A result as a table for a paper, in LaTeX."""

import re
import textwrap
from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from akmlib.arguments import checked
from akmlib.errors import InputError
from akmlib.estimators.decomposition import Decomposition
from akmlib.estimators.results import Fit, Text, table_of
from akmlib.exhibits.display import layout_of
from akmlib.exhibits.layout import MOST_DECIMALS, Layout, Line
from akmlib.exhibits.text import for_latex, latex_caption, latex_stand_ins
from akmlib.runtime.staging import write_file

# LaTeX cuts off a table that is longer than its page.
LINES_ON_A_PAGE = 36
# A heading is broken at its spaces beyond this many letters.
HEADING_WIDTH = 12
SHRINK_TO_FIT = r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%"
PREAMBLE = r"% Needs \usepackage{booktabs}. With \usepackage{graphicx} a wide table shrinks to fit."


@checked
def to_latex(
    result: Any,
    path: str | PathLike | None = None,
    *,
    caption: str | None = None,
    label: str | None = None,
    digits: int | None = None,
) -> str:
    r"""A result as a LaTeX table for a paper, with a method or a group in each column.

    Standard errors stand in parentheses beneath the estimates, and the sample's size at the foot. A
    table that is too wide or too long for a page is continued in another. It needs the LaTeX
    package booktabs.

    Parameters
    ----------
    result
        A results table or some of its rows, a fit, a decomposition, or the result of `compare`,
        `gap`, `project`, `describe_samples`, `kss_by_group`, `between_within` or `distribution`.
    path : str or path, optional
        A file to write the table to. By default none is written.
    caption : str, optional
        Plain text, in place of the result's own title.
    label : str, optional
        For cross-references. By default it is "tab:" and the file's name, or else the kind of
        result.
    digits : int, optional
        The number of decimals, from 0 to 12. By default it suits the numbers' size.

    Returns
    -------
    str
        The `table` environment.

    Examples
    --------
    >>> table = akm.decompose(akm.datasets.baseball_panel(), methods=["ols", "kss"])
    >>> latex = akm.to_latex(table, "shares.tex", caption="Pay in baseball", digits=3)
    >>> print(next(line for line in latex.splitlines() if "Worker effects" in line))
    \quad Worker effects & 0.549 & 0.391 \\
    """
    if digits is not None and digits not in range(MOST_DECIMALS + 1):
        raise InputError(f"digits is {digits!r}. Give a whole number from 0 to {MOST_DECIMALS}.")
    frame = frame_of(result)
    layout = layout_of(frame, digits)
    if label is None:
        name = frame.attrs.get("result", "decomposition") if path is None else Path(path).stem
        label = "tab:" + re.sub(r"[^A-Za-z0-9_-]", "-", name)
    if not re.fullmatch(r"[\w:./-]+", label, re.ASCII):
        raise InputError(f"The label {label!r} cannot be used. Give one such as 'tab:firms'.")

    pages = [(page, body) for page in layout.pages() for body in _bodies(page)]
    caption = layout.title if caption is None else caption
    latex = "".join(
        _table(page, body, caption, None if number else label)
        for number, (page, body) in enumerate(pages)
    )
    if path is not None:
        write_file(Path(path), latex.encode("utf-8"))
    return Text(latex)


def frame_of(result: Any) -> pd.DataFrame | pd.Series:
    if hasattr(type(result), "table"):  # as a comparison and a distribution have
        return result.table
    if isinstance(result, Fit | Decomposition):
        return table_of([result])
    if not isinstance(result, pd.DataFrame | pd.Series):
        raise InputError(f"A {type(result).__name__} is no result of akmlib, and has no table.")
    if result.empty:
        raise InputError("The table is empty, so there is nothing to lay out.")
    return result


def _bodies(layout: Layout) -> Iterator[list[str]]:
    """The lines under the headings, a page at a time. An estimate keeps its standard error."""
    body: list[str] = []
    for title, lines in layout.blocks:
        opening = (
            rf"\multicolumn{{{len(layout.headings) + 1}}}{{l}}{{\emph{{{for_latex(title)}}}}} \\"
        )
        for number, line in enumerate(lines):
            if line.label and len(body) >= LINES_ON_A_PAGE:
                yield body
                body = []
            if number == 0 or not body:
                body.append(rf"\midrule {opening}")
            body.append(_row(line))
    yield body


def _row(line: Line) -> str:
    cells = [for_latex(cell.replace("-", "−")) for cell in line.cells]
    return " & ".join([rf"\quad {for_latex(line.label)}", *cells]) + r" \\"


def _head(layout: Layout) -> list[str]:
    headings = [_stacked(heading.text) for heading in layout.headings]
    lines = [" & ".join(["", *headings]) + r" \\"]
    if not layout.spans:
        return lines
    spans = []
    rules = []
    first = 2
    for span, count in layout.spans:
        spans.append(rf"\multicolumn{{{count}}}{{c}}{{{for_latex(span)}}}")
        rules.append(rf"\cmidrule(lr){{{first}-{first + count - 1}}}")
        first += count
    return [" & ".join(["", *spans]) + r" \\", "".join(rules), *lines]


def _stacked(heading: str) -> str:
    lines = textwrap.wrap(heading, HEADING_WIDTH, break_long_words=False, break_on_hyphens=False)
    if len(lines) < 2:
        return for_latex(heading)
    return r"\begin{tabular}[b]{@{}c@{}}" + r" \\ ".join(map(for_latex, lines)) + r"\end{tabular}"


def _table(layout: Layout, body: list[str], caption: str, label: str | None) -> str:
    """One with no `label` continues the one before it."""
    if label is None:
        opening = [r"\addtocounter{table}{-1}", latex_caption(f"{caption} (continued)")]
    else:
        opening = [latex_caption(caption), rf"\label{{{label}}}"]
    lines = [
        *opening,
        r"\medskip\providecommand{\resizebox}[3]{#3}",
        SHRINK_TO_FIT,
        rf"\begin{{tabular}}{{l{'c' * len(layout.headings)}}}",
        r"\toprule",
        *_head(layout),
        *body,
        r"\bottomrule",
        r"\end{tabular}}",
        rf"\par\smallskip\parbox{{\linewidth}}{{\footnotesize {for_latex(layout.note)}}}",
        r"\end{table}",
    ]
    stand_ins = latex_stand_ins("".join(lines))
    start = [r"\begin{table}[htbp]\centering\footnotesize", PREAMBLE, *stand_ins]
    return "\n".join([*start, *lines]) + "\n"
