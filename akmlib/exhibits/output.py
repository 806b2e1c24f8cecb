"""Write figures as PNG and PDF and tables as CSV and LaTeX, the same bytes on every run."""

import html
import inspect
import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

from akmlib.exhibits.display import flattened, layout_of
from akmlib.exhibits.latex import SHRINK_TO_FIT, frame_of, to_latex
from akmlib.exhibits.layout import within_digits
from akmlib.exhibits.style import styled
from akmlib.exhibits.text import (
    escaped,
    for_latex,
    for_plot,
    for_spreadsheet,
    latex_caption,
    latex_stand_ins,
)
from akmlib.runtime.staging import write_file

ROWS_ON_A_PAGE = 36  # LaTeX cuts off a table that is longer than its page
PREAMBLE = r"% Needs \usepackage{booktabs,graphicx}, and for Cyrillic \usepackage[T2A,T1]{fontenc}."
OVER_A_GROUP = 'style="text-align: center; border-bottom: 1px solid"'


@dataclass(frozen=True, repr=False)
class Table:
    """Cells already turned into text, as a notebook and a LaTeX document show them."""

    cells: pd.DataFrame
    caption: str

    def __repr__(self) -> str:
        return f"{self.caption}\n{self.cells.to_string()}"

    def _repr_html_(self) -> str:
        caption = f"<p><em>{html.escape(self.caption)}</em></p>"
        body = self.cells.to_html(index=_has_labels(self.cells))
        body = re.sub(r'(<th colspan="\d+") halign="left"', rf"\1 {OVER_A_GROUP}", body)
        return f'<div class="tex2jax_ignore mathjax_ignore">{caption}{body}</div>'

    def to_latex(self) -> str:
        """A `table`, shrunk if wider than the page, and continued in others if longer."""
        starts = range(0, max(len(self.cells), 1), ROWS_ON_A_PAGE)
        return "".join(self._latex_page(start) for start in starts)

    def _latex_page(self, start: int) -> str:
        cells, labels = self.cells.iloc[start : start + ROWS_ON_A_PAGE], _has_labels(self.cells)
        styler = escaped(cells, for_latex).style
        body = (styler if labels else styler.hide()).to_latex(
            column_format="l" * labels * cells.index.nlevels + "r" * cells.shape[1] or "l",
            hrules=True,
            multirow_align="naive",
            multicol_align="c",
        )
        if start:
            caption = [r"\addtocounter{table}{-1}", latex_caption(f"{self.caption} (Continued.)")]
        else:
            caption = [latex_caption(self.caption)]
        lines = [
            r"\begin{table}\centering\small",
            PREAMBLE,
            *latex_stand_ins(caption[-1] + body),
            *caption,
            "{%" if cells.empty else SHRINK_TO_FIT,
            body.strip() + "}",
            r"\end{table}",
        ]
        return "\n".join(lines) + "\n"


@dataclass(frozen=True)
class Exhibits:
    """Writes under `output_dir`. A `note`, such as "Synthetic data", goes on every exhibit.

    If the numbers are rounded to so many `significant` digits, no further zeros are shown.
    """

    output_dir: str | Path
    note: str = ""
    significant: int | None = None

    def figure(self, name: str, figure: Figure) -> None:
        """Write figures/`name`.png and .pdf, and show the figure."""
        if self.note:
            _add_footnote(figure, self.note)
        with _laid_out(figure) as box:
            png = _render(figure, "png", 200, box, Software=None)
            pdf = _render(figure, "pdf", 300, box, CreationDate=None)
        self._write(f"figures/{name}.png", png)
        self._write(f"figures/{name}.pdf", pdf)
        _show_image(figure, png, name.replace("_", " "))

    def table(
        self,
        name: str,
        frame: pd.DataFrame | pd.Series,
        caption: str = "",
        digits: int = 4,
        fixed: bool = False,
        shown: pd.DataFrame | pd.Series | None = None,
    ) -> Table:
        """Write tables/`name`.csv to 8 significant digits and .tex to `digits` decimals.

        Numbers too small for those decimals get an exponent, unless `fixed`. The table is
        returned for the notebook to display, or in its place `shown`, a part or summary of it.
        """
        frame = pd.DataFrame(frame)
        table = Table(
            _cells(frame, digits, fixed, self.significant), f"{caption} {self.note}".strip()
        )
        self._write_csv(name, frame)
        self._write(f"tables/{name}.tex", table.to_latex().encode("utf-8"))
        if shown is None:
            return table
        caption = f"{table.caption} The whole table is in tables/{name}.csv."
        return Table(_cells(shown, digits, fixed, self.significant), caption.strip())

    def result(self, name: str, result: Any) -> None:
        """Write one of akmlib's results as tables/`name`.csv, and as `to_latex` lays it out."""
        frame = frame_of(result)
        flat = frame.to_frame() if isinstance(frame, pd.Series) else frame
        self._write_csv(name, flattened(flat) if "intervals" in frame.attrs else flat)
        caption = f"{layout_of(frame).title}. {self.note}".strip()
        to_latex(frame, Path(self.output_dir, "tables", f"{name}.tex"), caption=caption)

    def _write_csv(self, name: str, frame: pd.DataFrame) -> None:
        flat = frame.set_axis([_joined(label) for label in frame.columns], axis="columns")
        csv = escaped(flat.assign(note=self.note) if self.note else flat, for_spreadsheet).to_csv(
            index=_has_labels(frame),
            float_format="%.8g",
            lineterminator="\n",
        )
        self._write(f"tables/{name}.csv", csv.encode("utf-8"))

    def _write(self, name: str, content: bytes) -> None:
        write_file(Path(self.output_dir, name), content)


def show(exhibit: Figure | pd.DataFrame | pd.Series, caption: str = "", digits: int = 3) -> None:
    """Display a figure, or a table to `digits` decimals, in a notebook. No file is written."""
    from IPython.display import display

    if isinstance(exhibit, pd.DataFrame | pd.Series):
        display(Table(_cells(exhibit, digits, fixed=True), caption))
        return
    if caption:
        _add_footnote(exhibit, caption)
    with _laid_out(exhibit) as box:
        png = _render(exhibit, "png", 150, box, Software=None)
    _show_image(exhibit, png, caption or "figure")


def say(text: str) -> None:
    """Display a finding in a notebook, as Markdown. The text may be indented like the code."""
    from IPython.display import display

    text = inspect.cleandoc(text)
    display({"text/markdown": text, "text/plain": text}, raw=True)


def format_cell(value: Any, digits: int = 4, fixed: bool = False) -> str:
    """Counts with separators, other numbers to `digits` decimals, a blank for what is missing."""
    if pd.isna(value):
        return ""
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, Real):
        return str(value)
    number = float(value)
    if number and not fixed and not 10**-digits <= abs(number) < 1e10:
        text = f"{number:.1e}"
    else:
        room = 0 if number.is_integer() or abs(number) >= 1000 else 5 - len(str(int(abs(number))))
        text = f"{number:z,.{digits if 0 < abs(number) < 1 else min(digits, room)}f}"
    return text.replace("-", "−")


def _cells(
    frame: pd.DataFrame | pd.Series, digits: int, fixed: bool, significant: int | None = None
) -> pd.DataFrame:
    def written(value: Any) -> str:
        places = within_digits(digits, value, significant) if isinstance(value, float) else digits
        return format_cell(value, places, fixed)

    cells = pd.DataFrame(frame).astype(object).map(written)
    return cells.rename(index=_short if _has_labels(cells) else None, columns=_short)


def _add_footnote(figure: Figure, text: str) -> None:
    styled(figure.text)(0, -0.01, for_plot(text), va="top", size=8, style="italic")


@contextmanager
def _laid_out(figure: Figure) -> Iterator[Any]:
    """The box round all that is drawn. Each format would otherwise lay the figure out twice."""
    engine = figure.get_layout_engine()
    if engine is not None:
        styled(engine.execute)(figure)
    figure.set_layout_engine(None)
    try:
        yield styled(figure.get_tightbbox)().padded(0.1)
    finally:
        figure.set_layout_engine(engine)


def _render(figure: Figure, kind: str, dpi: int, box: Any, **metadata: None) -> bytes:
    buffer = io.BytesIO()
    styled(figure.savefig)(buffer, format=kind, dpi=dpi, metadata=metadata, bbox_inches=box)
    return buffer.getvalue()


def _show_image(figure: Figure, png: bytes, description: str) -> None:
    from IPython.display import Image, display
    from matplotlib import pyplot

    pyplot.close(figure)  # or a notebook would show a pyplot figure a second time
    display(Image(png, width=760, alt=description))


def _has_labels(frame: pd.DataFrame) -> bool:
    """Row numbers that pandas made up are not worth showing."""
    return not isinstance(frame.index, pd.RangeIndex) or frame.index.name is not None


def _short(label: Any) -> str:
    """Any label as text, so that an interval's bracket, for one, is escaped with the rest."""
    return f"{label:.10g}" if isinstance(label, float) else str(label)


def _joined(label: Any) -> Any:
    """One header row, so that any program reads the CSV."""
    return " ".join(map(str, label)).strip() if isinstance(label, tuple) else label
