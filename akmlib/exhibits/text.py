"""Keep users' text as text in LaTeX, plot labels and spreadsheets. (For HTML: `html.escape`.)"""

import re
import unicodedata
from collections.abc import Callable
from typing import Any

import pandas as pd

_COMMANDS = """alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho
    varsigma sigma tau upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi
    Psi Omega | le ge ne approx pm times infty surd sum"""
_MATHS = dict(zip("αβγδεζηθικλμνξπρςστυφχψωΓΔΘΛΞΠΣΥΦΨΩ‖≤≥≠≈±×∞√∑", _COMMANDS.split(), strict=True))
_LATEX = str.maketrans(
    {symbol: "\\" + symbol for symbol in "&%$#_{}"}
    | {symbol: f"$\\{name}$" for symbol, name in _MATHS.items()}
    | {symbol: "{" + symbol + "}" for symbol in "[]*"}  # after \\ they would be read as options
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
    | {"<": "$<$", ">": "$>$", "|": "$|$", "−": "$-$", "`": r"\textasciigrave{}"}
    | {'"': "''"}  # several of babel's languages make it a command
    | {digit: f"$^{number}$" for number, digit in enumerate("⁰¹²³⁴⁵⁶⁷⁸⁹")}
    | {digit: f"$_{number}$" for number, digit in enumerate("₀₁₂₃₄₅₆₇₈₉")}
    | {greek: f"${latin}$" for greek, latin in zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο", "ABEZHIKMNOPTXo", strict=True)}
)
_GREEK_WITH_ACCENTS = "[ΆΈ-ΐΪ-ΰϊ-ώ]"
# Letters that pdflatex sets only in these font encodings. LaTeX itself loads T1, but not T2A.
_NEEDS_ENCODING = re.compile(
    "(?P<T1>[ĄąĘęĮįŲųǪǫÐðÞþĐđŊŋ«»‹›„‚˛]+)|(?P<T2A>[\u0400-\u04ff][\u0400-\u04ff ]*)"
)
_STAND_IN = (
    r"\def\standin#1#2{\ifcsname u8:\detokenize{#1}\endcsname\else"
    r"\expandafter\def\csname u8:\detokenize{#1}\endcsname{[U+#2]}\fi}%"
)


def for_latex(text: str) -> str:
    """`text` as pdflatex, XeLaTeX and LuaLaTeX read it. Put its `latex_stand_ins` before it."""
    text = unicodedata.normalize("NFC", re.sub(r"[\s\0-\x1f\x7f-\x9f]", " ", text))
    text = re.sub(_GREEK_WITH_ACCENTS, lambda x: unicodedata.normalize("NFD", x[0])[0], text)
    text = re.sub("-(?=-)", "-{}", text.translate(_LATEX))  # or two hyphens would make a dash
    return _NEEDS_ENCODING.sub(_in_its_encoding, text)


def _in_its_encoding(letters: re.Match[str]) -> str:
    """Only under pdflatex, the engine without Umathcode, and only if the encoding is loaded."""
    name = letters.lastgroup
    switch = rf"\ifcsname T@{name}\endcsname\fontencoding{{{name}}}\selectfont\fi"
    return rf"{{\ifdefined\Umathcode\else{switch}\fi {letters[0]}}}"


def latex_caption(text: str) -> str:
    """The list of tables is set without the stand-ins, so it gets only Latin and Cyrillic."""
    caption = for_latex(text)
    listed = re.sub("[^\0-\u045f]", "?", caption)
    if listed == caption:
        return rf"\caption{{{caption}}}"
    return rf"\caption[{listed}]{{{caption}}}"


def latex_stand_ins(latex: str) -> list[str]:
    """Lines that make pdflatex print [U+4E2D] for a character it lacks, where it would stop."""
    rare = sorted({character for character in latex if character > "ÿ"})
    return [_STAND_IN, *(rf"\standin{{{x}}}{{{ord(x):04X}}}%" for x in rare)] if rare else []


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
