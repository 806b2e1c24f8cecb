"""A result laid out as in a paper, with its cells already written: as plain text, and as HTML."""

import html
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from itertools import groupby
from math import floor, isfinite, log10
from typing import NamedTuple

import pandas as pd

USUAL_DECIMALS = 4
MOST_DECIMALS = 12
COLUMNS_ON_A_PAGE = 8


class Line(NamedTuple):
    """One with no label belongs to the line above, as a standard error does."""

    label: str
    cells: list[str]


class Block(NamedTuple):
    title: str
    lines: list[Line]


class Heading(NamedTuple):
    """A column's. Neighbours with the same `span` share it as an upper heading."""

    text: str
    span: str = ""


@dataclass(frozen=True, repr=False)
class Layout:
    """`note` says what the numbers are, and goes into a paper. `notices` are for the author."""

    title: str
    headings: list[Heading]
    blocks: list[Block]
    note: str
    notices: list[str] = field(default_factory=list)

    @property
    def spans(self) -> list[tuple[str, int]]:
        """Each upper heading with its number of columns, or nothing if there are none."""
        runs = [(span, len(list(own))) for span, own in groupby(h.span for h in self.headings)]
        return runs if any(span for span, _ in runs) else []

    def pages(self) -> Iterator["Layout"]:
        """The same, a few columns at a time, and with no line that is empty in them."""
        for first in range(0, len(self.headings), COLUMNS_ON_A_PAGE):
            own = slice(first, first + COLUMNS_ON_A_PAGE)
            blocks = []
            for title, lines in self.blocks:
                if filled := [Line(label, cells[own]) for label, cells in lines if any(cells[own])]:
                    blocks.append(Block(title, filled))
            yield replace(self, headings=self.headings[own], blocks=blocks)

    def to_text(self) -> str:
        return "\n\n".join([self.title, *(page.grid() for page in self.pages()), self.note])

    def grid(self) -> str:
        lines = [Line("", [heading.span for heading in self.headings])] if self.spans else []
        lines.append(Line("", [heading.text for heading in self.headings]))
        for title, own in self.blocks:
            lines.append(Line(title, [""] * len(self.headings)))
            lines += [Line(f"  {label}", cells) for label, cells in own]
        stub = max(len(line.label) for line in lines)
        widths = [max(map(len, column)) + 2 for column in zip(*(c for _, c in lines), strict=True)]
        rows = [
            label.ljust(stub) + "".join(map(str.rjust, cells, widths)) for label, cells in lines
        ]
        return "\n".join(row.rstrip() for row in rows)

    def __repr__(self) -> str:
        return "\n".join([self.to_text(), *self.notices])

    def to_html(self) -> str:
        left = ' style="text-align: left"'
        centre = ' style="text-align: center"'
        spans = [_tag("th", span, f' colspan="{count}"{centre}') for span, count in self.spans]
        headings = [_tag("th", heading.text) for heading in self.headings]
        head = "".join(f"<tr><th></th>{''.join(row)}</tr>" for row in (spans, headings) if row)
        rows = []
        for title, lines in self.blocks:
            rows.append(f'<th colspan="{len(headings) + 1}"{left}>{_tag("em", title)}</th>')
            for label, cells in lines:
                rows.append(_tag("td", label, left) + "".join(_tag("td", cell) for cell in cells))
        body = "".join(f"<tr>{row}</tr>" for row in rows)
        remarks = "".join(f"<p>{_tag('small', text)}</p>" for text in [self.note, *self.notices])
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p>{_tag("strong", self.title)}</p>'
            f"<table><thead>{head}</thead><tbody>{body}</tbody></table>{remarks}</div>"
        )


def _tag(name: str, text: str, attributes: str = "") -> str:
    return f"<{name}{attributes}>{html.escape(text)}</{name}>"


def decimals(estimates: Iterable[float], errors: Iterable[float] = ()) -> int:
    """Four, or fewer for large numbers. More if an error, or every estimate, would vanish."""
    errors = [error for error in errors if isfinite(error) and error > 0]
    largest = max((abs(value) for value in [*estimates, *errors] if isfinite(value)), default=0)
    if largest < 10**-MOST_DECIMALS:
        return USUAL_DECIMALS
    size = floor(log10(largest))
    needed = [0, min(USUAL_DECIMALS, USUAL_DECIMALS - 1 - size), 1 - size]
    needed += [-floor(log10(error)) for error in errors]
    return min(max(needed), MOST_DECIMALS)


def within_digits(places: int, value: float, significant: int | None) -> int:
    """No more decimals than a number has, if it was rounded to so many `significant` digits."""
    if significant is None or value == 0 or not isfinite(value):
        return places
    return max(min(places, significant - 1 - floor(log10(abs(value)))), 0)


def written(value: float, places: int, around: str = "{}") -> str:
    """With no exponent, and blank if it is missing."""
    return "" if pd.isna(value) else around.format(f"{value:z,.{places}f}")
