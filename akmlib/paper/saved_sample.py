"""The sample that notebook 04 saves for notebook 05, which may replace only an earlier one."""

from pathlib import Path

import pandas as pd

from akmlib.runtime.staging import Destination

COLUMNS = ["worker", "firm", "year", "y"]


def save_spells(spells: pd.DataFrame, path: str | Path) -> None:
    """Write a sample of spells as Parquet, unless a file of yours is in the way."""
    path = Path(path)
    sample = spells[COLUMNS].reset_index(drop=True)
    with Destination(path.parent, [path.name]).staged() as stage:
        sample.to_parquet(stage / path.name, index=False)
