"""The words in the report's tables."""

from typing import Any

import pandas as pd

from akmlib.estimators.decomposition import COMPONENTS, SHARES
from akmlib.exhibits.display import METHOD_LABELS

TITLES = dict(zip(SHARES, ["Worker", "Firm", "2 × covariance", "Residual"], strict=True))
NAMES = dict(zip(COMPONENTS, ["Worker variance", "Firm variance", "Covariance"], strict=True))
PARTS = {
    "segregation": "Between firms: segregation",
    "firm": "Between firms: firm effects",
    "sorting": "Between firms: sorting",
    "within_worker": "Within firms: worker effects",
    "residual": "Within firms: residual",
}


def rough(size: float) -> str:
    """To two significant digits, for a sentence."""
    return f"{float(f'{size:.2g}'):,.10g}"


def filled(table: Any, word: str) -> Any:
    """With this word in each empty cell."""
    cells = table.astype(object)
    cells[table.isna()] = word
    return cells


def labelled(table: pd.DataFrame) -> pd.DataFrame:
    """For a table with a row for each sample and method."""
    labels = METHOD_LABELS
    return table.rename(labels, level=1).rename_axis(["Sample", "Method"])
