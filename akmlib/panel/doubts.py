"""What the rows themselves show to be wrong with the outcome or the firm's ID."""

import numpy as np
import pandas as pd

from akmlib.arrays import Floats, Integers
from akmlib.network import Network
from akmlib.notices import Notice
from akmlib.panel.cells.labels import stands_for_none

CODES = ("no_employer", "top_coded", "network_split", "matches_split")
NO_EMPLOYER = Notice(
    "no_employer",
    "The largest firm is called 0 or a negative number, which registers often use for "
    '"no employer". If it is not a firm, give its code in --missing.',
)
TOP_CODED = (
    "The outcome looks top-coded: {share:.1%} of the rows sit at its maximum{within}. A cap hides "
    "pay above it, so the variances, the firms' too, come out too low. Impute pay above the cap, "
    "or say that the results are for capped pay."
)
NETWORK_SPLIT = (
    "The network is in separate parts that no mover links, and the second largest holds "
    "{share:.0%} of the rows. OLS and KSS use one part alone. {cause}"
)
MATCHES_SPLIT = (
    "Most moves are only a change of {part}, which is part of the firm's ID. So one job counts as "
    "several matches, and KSS leaves out only a piece of it: noise that lasts through the job then "
    "passes for effects. If the employer stays the same, take that part out of the ID."
)
# A pile at the maximum has this many rows or more, and this many times those of the next value.
PILE = 5
LEAST_CAPPED = 0.005
LARGE_PART = 0.2
FEW_VALUES = 500  # as years or sexes have, and employers do not


def of_outcome(outcome: Floats, period: Integers) -> list[Notice]:
    """Caps usually change each year, so each period has its own maximum."""
    periods = int(period.max()) + 1
    at_top, is_top = _at_maximum(outcome, period, periods)
    if at_top[at_top >= PILE].sum() < LEAST_CAPPED * len(outcome):
        return []
    # A score from 1 to 5 has many rows at every value.
    at_next, _ = _at_maximum(outcome[~is_top], period[~is_top], periods)
    share = at_top[(at_next > 0) & (at_top >= PILE * at_next)].sum() / len(outcome)
    if share < LEAST_CAPPED:
        return []
    within = " in their period" if periods > 1 else ""
    return [Notice("top_coded", TOP_CODED, share=float(share), within=within)]


def _at_maximum(outcome: Floats, period: Integers, periods: int) -> tuple[Integers, np.ndarray]:
    top = np.full(periods, -np.inf)
    np.maximum.at(top, period, outcome)
    is_top = outcome >= (top - 1e-9 * np.abs(np.nan_to_num(top)))[period]
    return np.bincount(period[is_top], minlength=periods), is_top


def of_firms(network: Network, ids: pd.Index, period: Integers) -> list[Notice]:
    notices = []
    if stands_for_none(ids[int(network.firm_rows.argmax())]):
        notices.append(NO_EMPLOYER)
    parts = {}
    if isinstance(ids, pd.MultiIndex):
        parts = dict(zip(ids.names, map(np.asarray, ids.codes), strict=True))
    return notices + _network_split(network, parts) + _matches_split(network, parts, period)


def _network_split(network: Network, parts: dict) -> list[Notice]:
    component = network.firm_component
    rows = np.bincount(component, network.firm_rows) * (np.bincount(component) > 1)
    second = np.sort(rows)[-2] / network.observations if len(rows) > 1 else 0
    movers = network.movers
    is_move = movers.worker[1:] == movers.worker[:-1]
    for name, codes in parts.items():
        is_crossed = (np.diff(codes[movers.firm]) != 0)[is_move].any()
        if second and not is_crossed and np.ptp(codes):
            cause = f"Nobody's {name!r} changes, and it is part of the firm's ID. Take it out, "
            cause += "and study each of its values with --where."
            return [Notice("network_split", NETWORK_SPLIT, share=float(second), cause=cause)]
    if second < LARGE_PART:
        return []
    cause = "If the firm's ID includes a trait of the worker, such as sex, take that out."
    return [Notice("network_split", NETWORK_SPLIT, share=float(second), cause=cause)]


def _matches_split(network: Network, parts: dict, period: Integers) -> list[Notice]:
    moves = network.matches - network.workers
    for name, codes in parts.items():
        others = pd.MultiIndex.from_arrays([other for k, other in parts.items() if k != name])
        employer, employers = pd.factorize(others)
        is_minor = codes.max() < len(employers) or network.matches == network.observations
        if is_minor and codes.max() < FEW_VALUES:
            pairs = network.worker.astype(np.int64) * len(employers) + employer[network.firm]
            if len(np.unique(pairs)) - network.workers < moves / 2:
                return [Notice("matches_split", MATCHES_SPLIT, part=repr(name))]

    if moves and period.any() and network.observations < 1.1 * network.matches:
        firm = network.on_rows(network.firm)
        one_period = np.zeros(network.firms, period.dtype)
        one_period[firm] = period
        if np.array_equal(one_period[firm], period):
            return [Notice("matches_split", MATCHES_SPLIT, part="the period")]
    return []
