"""Real data that install with akmlib. data/README.md gives their source and licence."""

from pathlib import Path
from typing import Any

import pandas as pd

from akmlib.panel import Panel

# The one specification of the examples. Every player ages a year each year, so a joint fit could
# not tell experience from the year and the player's own effect; a first step has no such trouble.
# Experience is a category because a few salaries are filed under namesakes, with up to 53 years.
BASEBALL: dict[str, Any] = {
    "worker": "player",
    "firm": "team",
    "outcome": "salary",
    "time": "year",
    "log": True,
    "controls": "C(year) + C(experience)",
    "control_fit": "first-step",
}


def baseball_panel() -> Panel:
    """Log salaries net of the effects of the year and of experience. Tune ridge by REML."""
    return Panel.from_frame(baseball_salaries(), **BASEBALL)


def baseball_salaries() -> pd.DataFrame:
    """Major League Baseball salaries in dollars, 1985 to 2016, from the Lahman database.

    One row per player, team and year. `experience` is the year less that of the player's first
    game, so it is negative for a player paid before his debut. The data are SABR's, under the
    licence CC BY-SA 3.0 (https://creativecommons.org/licenses/by-sa/3.0/), and so is this extract.
    """
    types = {
        "player": "string",
        "team": "string",
        "year": "int64",
        "salary": float,
        "experience": float,
    }
    return pd.read_csv(Path(__file__).with_name("baseball_salaries.csv.gz"), dtype=types)  # type: ignore[arg-type]
