"""The one renderer: cells that are already written become plain text, HTML or LaTeX."""

import html
import re
import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby, zip_longest
from typing import NamedTuple

from akmlib.exhibits.text import for_latex, latex_caption, latex_stand_ins

HEADING_WIDTH = 12  # a heading is broken at its spaces beyond this many letters
LETTERS_IN_A_TERMINAL = 100
# LaTeX cuts off a table that is longer than its page, and shrinks a wide one past reading.
LINES_ON_A_PAGE = 42
LINES_AT_EASE = 32
COLUMNS_ON_A_PAGE = 8
LETTER = 0.56  # the width of a typical one, in em
PREAMBLE = (
    r"% Needs \usepackage{booktabs}. With graphicx a wide table shrinks to fit, and Cyrillic needs"
    r" \usepackage[T2A,T1]{fontenc}."
)
PLAIN_HYPHEN = r"\catcode45=12\relax"  # Czech and Slovak babel make it a command
CLOSER_LINES = r"\renewcommand{\arraystretch}{0.85}%"
SHRINK_TO_FIT = r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%"


class Line(NamedTuple):
    """Where a cell goes. `repeat` tells apart lines with the same labels.

    A line with a `depth` belongs beneath another, as a standard error does, and shows no labels.
    """

    block: str
    labels: tuple[str, ...]
    repeat: int = 0
    depth: int = 0


class Column(NamedTuple):
    """Its `heading` runs from the top down. Neighbours share the upper parts that are the same."""

    heading: tuple[str, ...]
    cells: dict[Line, str]


class Row(NamedTuple):
    """A line as it prints. It may open a block, whose title is then given, if only as ""."""

    opens: str | None
    labels: list[str]
    cells: list[str]
    is_indented: bool


@dataclass(frozen=True, repr=False)
class Table:
    """The `notes` say what the numbers are, and go into a paper. The `notices` are for its author.

    `stubs` are the headings over the lines' labels.
    """

    title: str
    columns: list[Column]
    stubs: tuple[str, ...] = ("",)
    notes: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)

    def rows(self) -> Iterator[Row]:
        """Each line that holds anything, block by block, in the order of first appearance."""
        lines = dict.fromkeys(line for column in self.columns for line in column.cells)
        order: dict[object, int] = {}
        for line in lines:
            order.setdefault(line.block, len(order))
            order.setdefault(line[:3], len(order))
        last = None
        for line in sorted(lines, key=lambda x: (order[x.block], order[x[:3]], x.depth)):
            cells = [column.cells.get(line, "") for column in self.columns]
            if not any(cells):
                continue
            opens = line.block if last is None or line.block != last.block else None
            labels = [*line.labels, *[""] * (len(self.stubs) - len(line.labels))]
            if last is not None and opens is None:
                same = len(labels) if line[:3] == last[:3] else _shared(line.labels, last.labels)
                labels[:same] = [""] * same
                if len(line.labels) > 1 and not same:
                    opens = ""
            yield Row(opens, labels, cells, bool(line.block))
            last = line

    def head(self) -> list[list[tuple[str, int]]]:
        """Each row of headings, as texts with the number of columns that they span."""
        depth = max((len(column.heading) for column in self.columns), default=1)
        headings = [("",) * (depth - len(own)) + own for own, _ in self.columns]
        upper = [
            [(key[-1], len(list(own))) for key, own in groupby(each[:level] for each in headings)]
            for level in range(1, depth)
        ]
        lowest = [(heading[-1], 1) for heading in headings]
        return [*(row for row in upper if any(text for text, _ in row)), lowest]

    def __repr__(self) -> str:
        return "\n".join([self.to_text(), *self.notices])

    def to_text(self) -> str:
        """In several parts, if it is too wide for a terminal."""
        parts = [replace(self, columns=[])]
        for column in self.columns:
            wider = replace(self, columns=[*parts[-1].columns, column])
            if parts[-1].columns and max(map(len, _grid(wider))) > LETTERS_IN_A_TERMINAL:
                parts.append(replace(self, columns=[column]))
            else:
                parts[-1] = wider
        note = textwrap.fill(" ".join(self.notes), LETTERS_IN_A_TERMINAL)
        texts = [_printable(self.title), *("\n".join(_grid(part)) for part in parts), note]
        return "\n\n".join(filter(None, texts))

    def _repr_html_(self) -> str:
        *upper, lowest = self.head()
        corner = "<th></th>" * len(self.stubs)
        head = [corner + "".join(_span(*each) for each in row) for row in upper]
        stubs = "".join(_tag("th", stub, LEFT) for stub in self.stubs)
        head.append(stubs + "".join(_tag("th", text, RIGHT) for text, _ in lowest))

        body: list[str] = []
        for opens, labels, cells, is_indented in self.rows():
            if opens is not None and body:
                body.append("</tbody><tbody>")
            if opens:
                title = _tag("em", opens)
                width = len(labels) + len(cells)
                body.append(f'<tr><th colspan="{width}" style="{LEFT}">{title}</th></tr>')
            style = f"{LEFT}; font-weight: normal" + "; padding-left: 1.5em" * is_indented
            line = [_tag("th", label, style) for label in labels]
            line += [_tag("td", cell, RIGHT) for cell in cells]
            body.append(f"<tr>{''.join(line)}</tr>")

        title = f"<p>{_tag('strong', self.title)}</p>" if self.title else ""
        texts = filter(None, [" ".join(self.notes), *self.notices])
        remarks = [f"<p>{_tag('small', text)}</p>" for text in texts]
        return (
            f'<div class="akmlib-table tex2jax_ignore mathjax_ignore">{title}'
            '<div style="overflow-x: auto"><table>'
            f"<thead>{''.join(f'<tr>{row}</tr>' for row in head)}</thead>"
            f"<tbody>{''.join(body)}</tbody></table></div>"
            f"{''.join(remarks)}</div>"
        )

    def to_latex(self, label: str | None = None, columns: int = COLUMNS_ON_A_PAGE) -> str:
        """A `table`, continued in others if it is too long or has more than so many `columns`."""
        pages = []
        for first in range(0, max(len(self.columns), 1), columns):
            part = replace(self, columns=self.columns[first : first + columns])
            pages += [(part, body) for body in _bodies(part)]
        opening = [latex_caption(self.title), *([rf"\label{{{label}}}"] if label else [])]
        continued = [r"\addtocounter{table}{-1}", latex_caption(f"{self.title} (continued)")]
        return "".join(
            _page(part, body, continued if number else opening)
            for number, (part, body) in enumerate(pages)
        )


def side_by_side(tables: dict[str, Table]) -> Table:
    """Each table's columns under its name. A note that some of them lack names those it is for."""
    columns = []
    for name, table in tables.items():
        is_alone = len(table.columns) == 1 and table.columns[0].heading == ("Estimate",)
        columns += [
            Column((name, *([] if is_alone else own)), cells) for own, cells in table.columns
        ]

    def merged(part: str) -> list[str]:
        holders: dict[str, list[str]] = {}
        for name, table in tables.items():
            for text in dict.fromkeys(getattr(table, part)):
                holders.setdefault(text, []).append(name)
        common = [text for text, names in holders.items() if len(names) == len(tables)]
        others: dict[str, list[str]] = {}
        for text in (text for text in holders if text not in common):
            others.setdefault(", ".join(holders[text]), []).append(text)
        return common + [f"For {names}: {' '.join(texts)}" for names, texts in others.items()]

    title = "; ".join(dict.fromkeys(table.title for table in tables.values() if table.title))
    stubs = max((table.stubs for table in tables.values()), key=len)
    return Table(title, columns, stubs, merged("notes"), merged("notices"))


def _shared(labels: Sequence[str], above: Sequence[str]) -> int:
    """How many of the outer labels are those of the line above."""
    same = [one == other for one, other in zip(labels[:-1], above, strict=False)]
    return [*same, False].index(False)


def _wrapped(heading: str) -> list[str]:
    glued = heading.replace(" = ", "\0=\0")
    lines = textwrap.wrap(glued, HEADING_WIDTH, break_long_words=False, break_on_hyphens=False)
    return [line.replace("\0", " ") for line in lines] or [""]


# Plain text


def _printable(text: str) -> str:
    return re.sub(r"[\0-\x1f\x7f-\x9f]", " ", text)


def _grid(table: Table) -> list[str]:
    *upper, lowest = table.head()
    stacks = [_wrapped(text)[::-1] for text in (*table.stubs, *(text for text, _ in lowest))]
    lines: list[str | list[str]] = [*map(list, zip_longest(*stacks, fillvalue=""))]
    lines.reverse()
    for opens, labels, cells, is_indented in table.rows():
        lines += [opens] if opens else []
        lines.append(["  " * is_indented + label for label in labels] + cells)
    full = [line for line in lines if isinstance(line, list)]
    widths = [max(map(len, column)) + 2 for column in zip(*full, strict=True)]

    stubs = len(table.stubs)
    for row in upper:
        for text, first, count in _places(row, stubs):
            widths[first] += max(len(text) + 2 - sum(widths[first : first + count]), 0)

    def aligned(line: list[str]) -> str:
        labels = map(str.ljust, line[:stubs], widths)
        return "".join([*labels, *map(str.rjust, line[stubs:], widths[stubs:])])

    def spanning(row: list[tuple[str, int]]) -> str:
        spans = [
            "  " + text.center(sum(widths[first : first + count]) - 2, "-" if text else " ")
            for text, first, count in _places(row, stubs)
        ]
        return " " * sum(widths[:stubs]) + "".join(spans)

    texts = [*map(spanning, upper), *(x if isinstance(x, str) else aligned(x) for x in lines)]
    return [_printable(text).rstrip() for text in texts]


def _places(row: list[tuple[str, int]], first: int) -> Iterator[tuple[str, int, int]]:
    for text, count in row:
        yield text, first, count
        first += count


# HTML

LEFT = "text-align: left"
RIGHT = "text-align: right"


def _tag(name: str, text: str, style: str = "") -> str:
    opening = f'{name} style="{style}"' if style else name
    return f"<{opening}>{html.escape(text)}</{name}>"


def _span(text: str, count: int) -> str:
    style = "text-align: center" + "; border-bottom: 1px solid" * bool(text)
    return f'<th colspan="{count}" style="{style}">{html.escape(text)}</th>'


# LaTeX


def _bodies(table: Table) -> Iterator[list[str]]:
    """The lines under the headings, a page at a time. An estimate keeps its standard error."""
    body: list[str] = []
    title = ""
    for opens, labels, cells, is_indented in table.rows():
        if len(body) >= LINES_ON_A_PAGE and (any(labels) or not labels):
            yield body
            body = []
        title = title if opens is None else opens
        if opens is not None or not body:
            width = len(labels) + len(cells)
            named = rf" \multicolumn{{{width}}}{{l}}{{\emph{{{for_latex(title)}}}}} \\"
            body.append(r"\midrule" + named * bool(title))
        line = " & ".join(map(for_latex, [*labels, *cells]))
        body.append(r"\quad " * is_indented + line + r" \\")
    yield body


def _latex_head(table: Table) -> Iterator[str]:
    *upper, lowest = table.head()
    stubs = len(table.stubs)
    for row in upper:
        spans = [rf"\multicolumn{{{count}}}{{c}}{{{for_latex(text)}}}" for text, count in row]
        yield " & ".join([""] * stubs + spans) + r" \\"
        yield "".join(
            rf"\cmidrule(lr){{{first}-{first + count - 1}}}"
            for text, first, count in _places(row, stubs + 1)
            if text
        )
    headings = [*map(for_latex, table.stubs), *(_stacked(text) for text, _ in lowest)]
    yield " & ".join(headings) + r" \\"


def _stacked(heading: str) -> str:
    lines = _wrapped(heading)
    if len(lines) < 2:
        return for_latex(heading)
    width = LETTER * max(map(len, lines))
    return rf"\parbox[b]{{{width:.1f}em}}{{\centering\strut {for_latex(heading)}}}"


def _page(table: Table, body: list[str], caption: list[str]) -> str:
    note = for_latex(" ".join(table.notes))
    lines = [
        *caption,
        r"\medskip\providecommand{\resizebox}[3]{#3}" + PLAIN_HYPHEN,
        *([CLOSER_LINES] if len(body) > LINES_AT_EASE else []),
        SHRINK_TO_FIT,
        rf"\begin{{tabular}}{{{'l' * len(table.stubs) + 'c' * len(table.columns) or 'l'}}}",
        r"\toprule",
        *_latex_head(table),
        *body,
        r"\bottomrule",
        r"\end{tabular}}",
        *([rf"\par\smallskip\parbox{{\linewidth}}{{{note}}}"] if note else []),
        r"\end{table}",
    ]
    start = [r"\begin{table}[htbp]\centering\footnotesize", PREAMBLE]
    return "\n".join([*start, *latex_stand_ins("".join(lines)), *lines]) + "\n"
