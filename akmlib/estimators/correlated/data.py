"""What the model takes from a panel: a few numbers for each match, and the noise of its rows.

The noise is measured from variation within matches, where no effect of any kind can enter.
A row of weight w has variance σ²/w. Two rows of one match, k periods apart, have correlation
ρ δᵏ⁻¹. With δ = ρ that is an AR(1), with δ = 0 an MA(1), and with δ > ρ an AR(1) plus white noise.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from akmlib.arrays import Floats, Integers, Mask
from akmlib.data import Panel
from akmlib.data.blocks import Block
from akmlib.linalg.system import FIRMS_IN_CACHE, firm_links, nearby_order
from akmlib.network import MatchOutcomes, Network
from akmlib.network.graph import inverse_of

# Beyond this, a short panel cannot tell lasting noise from a match effect.
SLOWEST_DECAY = 0.8
FEWEST_RUNS = 100
# A larger panel's serial correlation is measured on a sample of about this many rows.
MOST_ROWS = 2_000_000
CHANCE = 2  # standard errors
# Each group's σ² leans on the pooled one as if that came from this many more rows.
POOLING = 20


class Serial(NamedTuple):
    """ρ, if it can be measured, and the factor by which it raises each match's mean's variance."""

    rho: float | None
    inflation: Floats

    @classmethod
    def of(cls, panel: Panel) -> Self:
        rho, decay = serial_correlation(panel)
        if not rho:
            return cls(rho, np.ones(panel.network.matches, np.int8))
        return cls(rho, panel.blocks.collect(partial(_inflation, rho, decay)))


@dataclass(frozen=True, eq=False)
class Noise:
    """For each match, the variance `of_mean` of its noise.

    `serial_part` is what stayers' would lose if none of it were serial, as a mean over all rows.
    `variance` is σ², averaged over rows. `autocorrelation` is None where it cannot be measured.
    """

    of_mean: Floats
    serial_part: float
    variance: float
    autocorrelation: float | None

    @classmethod
    def of(
        cls, network: Network, within: Floats, serial: Serial, size_class: Integers, least: float
    ) -> Self:
        """From each match's sum of squares `within`.

        σ² differs by length of job, class of firm and mover status, and is at least `least`.
        """
        rho, inflation = serial
        of_firm = size_class[network.firm]
        cell = 2 * of_firm + network.is_mover[network.worker]

        freedom = network.count - inflation
        variance = np.full(network.matches, max(within.sum() / freedom.sum(), least))
        # Each grouping in turn rescales the variances so far.
        for kind in (np.clip(network.count, 2, 4), of_firm, cell):
            squares = np.bincount(kind, within / variance) + POOLING
            variance *= (squares / (np.bincount(kind, freedom) + POOLING))[kind]
        variance = np.maximum(variance, least)
        is_staying = ~network.is_mover[network.worker]
        return cls(
            variance * inflation / network.match_weight,
            float(
                np.sum(variance * (inflation - 1 + (rho or 0)), where=is_staying) / network.total
            ),
            float(np.average(variance, weights=network.count)),
            rho,
        )


def serial_correlation(panel: Panel) -> tuple[float | None, float]:
    """(ρ, δ), from how the variance of a change within a match grows with its span.

    Over k periods that is 2σ²(1 − ρ δᵏ⁻¹). Errors here pass to the worker share, so ρ stays zero,
    and δ stays ρ, unless the data differ from that beyond chance.
    """
    short, long = _changes(panel, 2)
    if len(short) < FEWEST_RUNS or not short.any():
        return None, 0
    growth = long.sum() / short.sum() - 1
    if growth <= CHANCE * np.linalg.norm(long - (1 + growth) * short) / short.sum():
        return 0, 0
    decay = min(growth, SLOWEST_DECAY)
    one, two, three = _changes(panel, 3)
    surprise = three - two - decay * (two - one)
    if len(one) >= FEWEST_RUNS and abs(surprise.sum()) > CHANCE * np.linalg.norm(surprise):
        decay = np.clip(decay + surprise.sum() / (growth * one.sum()), 0, SLOWEST_DECAY)
    return float(growth / (1 + growth - decay)), float(decay)


def _changes(panel: Panel, span: int) -> tuple[Floats, ...]:
    """Half the squared changes, by lag, in each run of `span` + 1 periods within a match."""
    is_sampled = np.zeros(panel.network.matches, bool)
    is_sampled[:: 1 + panel.observations // MOST_ROWS] = True
    return panel.net.collect(partial(_changes_in, span), is_sampled)


def _changes_in(span: int, block: Block, sample: Mask) -> tuple[Floats, ...]:
    runs = np.maximum(block.network.count[sample] - span, 0)  # in each match
    runs_before = np.cumsum(runs) - runs
    first = np.repeat(block.network.row_start[sample] - runs_before, runs) + np.arange(runs.sum())
    rows = first + np.arange(span + 1)[:, None]
    # Without a time column every period is the same, so there are no runs.
    rows = rows[:, (np.diff(block.period[rows], axis=0) == 1).all(axis=0)]
    y = block.outcome[rows]
    spread = np.ones((span + 1, 1)) if block.weights is None else 1 / block.weights[rows]
    return tuple(
        np.mean((y[lag:] - y[:-lag]) ** 2 / (spread[lag:] + spread[:-lag]), axis=0)
        for lag in range(1, span + 1)
    )


def _inflation(rho: float, decay: float, block: Block) -> Floats:
    """The variance of each match's mean, over what it would be with independent rows."""
    network = block.network
    count = network.count
    last = np.cumsum(count) - 1
    inflation = np.ones(network.matches)
    # We go back from each match's last row. `carried` sums its later rows' √w, each decayed by δ.
    carried = np.zeros(network.matches)
    going = np.arange(network.matches)
    for back in range(1, count.max()):
        going = going[count[going] > back]
        row = last[going] - back
        here, after = (1, 1) if block.weights is None else np.sqrt(block.weights[[row, row + 1]])
        # Two rows in one period count as a period apart.
        skipped = np.maximum(block.period[row + 1] - block.period[row] - 1, 0)
        carried[going] = decay**skipped * (after + decay * carried[going])
        inflation[going] += 2 * rho * here * carried[going] / network.match_weight[going]
    return inflation


@dataclass(frozen=True, eq=False)
class MatchData:
    """Each match's mean outcome and weight, and what else the model reads of a panel.

    A large panel is renumbered, so that linked firms and their workers lie together in memory. Its
    algebra is then far faster. `values[worker_place]` puts a value for each worker back in the
    panel's order, and likewise for firms and matches.
    """

    network: Network
    outcomes: MatchOutcomes
    serial: Serial
    worker_place: Integers
    firm_place: Integers
    match_place: Integers

    @classmethod
    def of(cls, panel: Panel) -> Self:
        outcomes = panel.by_match()
        serial = Serial.of(panel)
        if panel.firms < FIRMS_IN_CACHE:
            sizes = panel.workers, panel.firms, panel.network.matches
            return cls(panel.network, outcomes, serial, *map(np.arange, sizes))

        movers = panel.network.movers
        firms = nearby_order(firm_links(movers, np.ones(movers.workers)))
        network, workers, matches = panel.network.renumbered(firms)
        panel.network.forget()
        return cls(
            network=network,
            outcomes=replace(
                outcomes, mean=outcomes.mean[matches], within=outcomes.within[matches]
            ),
            serial=serial._replace(inflation=serial.inflation[matches]),
            worker_place=inverse_of(workers),
            firm_place=inverse_of(firms),
            match_place=inverse_of(matches),
        )


def movers_by_firm(network: Network) -> Integers:
    return np.bincount(network.movers.firm, minlength=network.firms)
