"""Keep users' text as text in LaTeX, plot labels and spreadsheets. (For HTML: `html.escape`.)"""

import re
from collections.abc import Callable
from typing import Any

import pandas as pd

_GREEK = "alpha beta gamma delta epsilon eta theta lambda mu rho sigma tau phi chi"
_LATEX = str.maketrans(
    {symbol: "\\" + symbol for symbol in "&%$#_{}"}
    | dict(zip("αβγδεηθλμρστφχ", (f"$\\{name}$" for name in _GREEK.split()), strict=True))
    | {symbol: "{" + symbol + "}" for symbol in "[]*"}  # after \\ they would be read as options
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": "$<$", ">": "$>$", "|": "$|$", "‖": r"$\|$", "≤": r"$\le$", "≥": r"$\ge$"}
    | {"−": "$-$", "±": r"$\pm$", "×": r"$\times$", "²": "$^2$", "\n": " ", "\r": " "}
)


def for_latex(text: str) -> str:
    return text.translate(_LATEX)


def for_plot(text: str) -> str:
    """Matplotlib reads what stands between two dollar signs as mathematics."""
    return text.replace("$", r"\$")


def for_spreadsheet(text: str) -> str:
    """A leading quote stops a spreadsheet from running the cell. Negative IDs need none."""
    runs = text.lstrip().startswith(("=", "+", "-", "@")) or text.startswith(("\t", "\r"))
    return "'" + text if runs and not re.fullmatch(r"-\d+(\.\d+)?", text) else text


def escaped(frame: pd.DataFrame, escape: Callable[[str], str]) -> pd.DataFrame:
    """A copy of `frame` with `escape` applied to all its text: cells, labels and their names."""

    def apply(value: Any) -> Any:
        return escape(value) if isinstance(value, str) else value

    frame = frame.apply(lambda column: column if column.dtype.kind in "biuf" else column.map(apply))
    frame = frame.rename(index=apply, columns=apply)
    frame.index.names = [apply(name) for name in frame.index.names]
    frame.columns.names = [apply(name) for name in frame.columns.names]
    return frame
