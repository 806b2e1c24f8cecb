"""A synthetic panel small enough to draw and to solve by hand: 8 workers, 4 firms, 2 years.

Workers 2, 4 and 5 join firms A, B and C in a cycle, which is the leave-out set. Firm D hangs on
worker 7 alone.
"""

import numpy as np
import pandas as pd

from akmlib.data import Panel

CAREERS = ["AA", "AB", "BB", "AC", "BC", "CC", "CD", "DD"]
WORKER_EFFECTS = [2.7, 2.9, 3.1, 2.6, 3.3, 2.9, 3.4, 3.1]
FIRM_EFFECTS = {"A": -0.15, "B": 0.05, "C": -0.05, "D": 0.15}


def toy_frame(noise: float = 0.2, seed: int = 0) -> pd.DataFrame:
    """log_wage = worker_effect + firm_effect + a normal error of sd `noise`, to 3 decimals."""
    frame = pd.DataFrame(
        (worker, firm, year)
        for worker, career in enumerate(CAREERS, start=1)
        for year, firm in enumerate(career, start=1)
    ).set_axis(["worker", "firm", "year"], axis="columns")
    mu, phi = np.repeat(WORKER_EFFECTS, 2), frame["firm"].map(FIRM_EFFECTS)
    errors = np.random.default_rng(seed).normal(0, noise, len(frame))
    return frame.assign(log_wage=(mu + phi + errors).round(3), worker_effect=mu, firm_effect=phi)


def toy_panel(noise: float = 0.2, seed: int = 0) -> Panel:
    """`toy_frame` as a panel, with its rows in the same order."""
    frame = toy_frame(noise, seed)
    return Panel.from_frame(frame, worker="worker", firm="firm", outcome="log_wage", time="year")


def two_group_toy() -> pd.DataFrame:
    """Six women and six men at three firms, with no noise. Women get half of each firm's premium.

    In each group three movers join the firms in a cycle. The other women stay at the firms that pay
    least, and the other men at those that pay most.
    """
    premiums = {"A": 0.0, "B": 0.2, "C": 0.4}
    careers = {
        "female": ["AB", "BC", "CA", "AA", "AA", "BB"],
        "male": ["AB", "BC", "CA", "BB", "CC", "CC"],
    }
    rows = []
    for sex, own in careers.items():
        for number, career in enumerate(own):
            for year, firm in enumerate(career, start=1):
                premium = premiums[firm] / 2 if sex == "female" else premiums[firm]
                log_wage = round(WORKER_EFFECTS[number] + premium, 3)
                rows.append((f"{sex[0]}{number + 1}", sex, firm, year, log_wage))
    return pd.DataFrame(rows, columns=["worker", "sex", "firm", "year", "log_wage"])
