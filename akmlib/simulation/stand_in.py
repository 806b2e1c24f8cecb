"""A synthetic raw spell file with known effects, to stand in for the confidential DADS Panel.

    ln(daily wage) = 3 + 0.06 age − 0.0006 age² + 0.005 tenure + μ_i + φ_j + η_ij + ε

It is calibrated to the paper. Firm sizes and turnover give a network of the printed size after the
filters of §6.2, and benchmarks/calibrate_stand_in.py fits `CALIBRATED` to the OLS, debiased and
KSS rows of Table 3. Those rows cannot show segregation, which is set to that of the KSS example.
Nothing is fitted to the ridge rows.
"""

from dataclasses import astuple, dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from akmlib.arrays import Floats
from akmlib.errors import InputError
from akmlib.network.block_model import Seed
from akmlib.simulation.sample import Sample
from akmlib.spells import Selection, first_step, select_spells

NOTE = "Synthetic stand-in for DADS, calibrated to the paper; not a reproduction of its results."
YEARS, DAYS = range(1995, 2002), 360
PRINTED_VARIANCE = 0.2045
# Workers and firms have standard normal types. This is their correlation at hiring.
AFFINITY = 0.75

# Kinds of firm: their number, median employment, its log spread, and yearly separation rate.
FIRM_KINDS = {
    "small": (48_000, 2.0, 0.5, 0.3),  # filtered out, which shortens the careers that remain
    "stable": (6_850, 14.0, 0.25, 0.0096),  # linked by a mover or two, or not at all
    "large": (300, 61.0, 0.8, 0.51),  # the core of the network
}


@dataclass(frozen=True)
class Wages:
    """The variances behind y = μ_i + φ_j + η_ij + ε, as shares of the paper's variance of y.

    `worker`, `firm`, `match` and `noise` are those of μ, φ, η and ε. `movers_noise` adds to the
    last in a year that a move splits. `sorting` is 2 cov(μ, φ). `segregation` is the part of
    `worker` that the firm's type predicts; chance adds a little to it in `Sample.segregation`.
    None of them changes who works where.
    """

    worker: float
    firm: float
    sorting: float
    segregation: float
    match: float
    noise: float
    movers_noise: float

    def __post_init__(self) -> None:
        variances = self.worker, self.firm, self.match, self.noise, self.movers_noise
        if not np.isfinite(astuple(self)).all() or min(variances) < 0:
            raise InputError(f"{self} is impossible. Give finite shares, and no negative variance.")
        if not 0 <= self.segregation <= (most := AFFINITY**2 * self.worker):
            raise InputError(
                f"The segregation is {self.segregation:g}. Give a share from 0 to {most:.3f}."
            )
        if abs(self.sorting) > (most := 2 * np.sqrt(self.segregation * self.firm)):
            raise InputError(
                f"Sorting of {self.sorting:g} needs workers to differ more between firms than a "
                f"segregation of {self.segregation:g}. Raise that, or keep sorting within "
                f"±{most:.3f}."
            )

    def draw(self, spells: pd.DataFrame, seed: Seed = 0) -> dict[str, Floats]:
        """μ, φ and y for each of the stand-in's spells. All `Wages` share a seed's draws."""
        rng = np.random.default_rng(seed)
        worker, firm = spells["worker"].to_numpy(), spells["firm"].to_numpy()
        match = pd.factorize(worker * (firm.max() + 1) + firm)[0]

        def effect(unit: np.ndarray, variance: float) -> Floats:
            return rng.normal(0, np.sqrt(max(variance, 0)), unit.max() + 1)[unit]

        # Each effect is a slope times its owner's type, plus a part of its own.
        on_worker = np.sqrt(self.segregation) / AFFINITY
        on_firm = self.sorting / (2 * np.sqrt(self.segregation)) if self.sorting else 0
        mu = on_worker * spells["worker_type"].to_numpy() + effect(
            worker, self.worker - on_worker**2
        )
        phi = on_firm * spells["firm_type"].to_numpy() + effect(firm, self.firm - on_firm**2)
        noise = rng.normal(0, np.sqrt(self.noise + self.movers_noise * (spells["days"] < DAYS)))
        y = mu + phi + effect(match, self.match) + noise
        parts = {"worker_effect": mu, "firm_effect": phi, "y": y}
        return {name: np.sqrt(PRINTED_VARIANCE) * part for name, part in parts.items()}

    def paid_to(self, sample: Sample, seed: Seed = 0) -> Sample:
        """A stand-in's careers with these wages, drawn afresh. OLS's algebra is not redone."""
        source = sample.source.assign(**self.draw(sample.source, seed))
        outcome = source["y"].to_numpy()[sample.panel.position]
        return Sample(sample.panel.with_outcome(outcome), source)


CALIBRATED = Wages(
    worker=0.669,
    firm=0.06,
    sorting=0.005,
    segregation=0.079,
    match=0.144,
    noise=0.123,
    movers_noise=0.0,
)


def stand_in_sample(scale: float = 1.0, seed: Seed = 0) -> Sample:
    """The stand-in after the paper's filters and first step, with all its components."""
    spells, _ = select_spells(stand_in_spells(scale, seed), Selection())
    return Sample.from_frame(first_step(spells)[0])


def stand_in_spells(scale: float = 1.0, seed: Seed = 0) -> pd.DataFrame:
    """One row per worker, firm and year, unfiltered. `scale` multiplies the number of firms."""
    if not 0.01 <= scale <= 20:
        raise InputError(f"The stand-in's scale is {scale}. Give a number from 0.01 to 20.")
    rng = np.random.default_rng(seed)
    count, median, spread, turnover = np.transpose(list(FIRM_KINDS.values()))
    kind = rng.permutation(np.repeat(np.arange(count.size), np.round(scale * count).astype(int)))
    size = rng.lognormal(np.log(median[kind]), spread[kind])
    worker_type = rng.standard_normal(round(size.sum()))
    firm_type = ndtri((np.arange(kind.size) + 0.5) / kind.size)
    spells = _careers(worker_type, size, turnover[kind], rng)
    worker, firm = spells["worker"].to_numpy(), spells["firm"].to_numpy()
    match = spells.groupby(["worker", "firm"]).ngroup().to_numpy()
    spells = spells.assign(worker_type=worker_type[worker], firm_type=firm_type[firm])

    age = rng.integers(18, 56, worker_type.size)[worker] + spells["year"] - YEARS[0]
    tenure = np.minimum(spells["tenure"], age - 18)
    effects = CALIBRATED.draw(spells, rng)
    log_wage = 3 + 0.06 * age - 0.0006 * age**2 + 0.005 * tenure + effects.pop("y")
    # The flaws of a register: a few amounts are missing, zero, or off by two decimal places.
    flaw = rng.choice([1, np.nan, 0, 0.01, 100], worker.size, p=[0.996, 2e-3, 1e-3, 5e-4, 5e-4])

    def code(unit: np.ndarray, usual: str, rare: str, share: float) -> "pd.Categorical[str]":
        is_rare = rng.random(unit.max() + 1) < share
        return pd.Categorical.from_codes(is_rare[unit].astype(int), pd.Index([usual, rare]))

    return spells.assign(
        age=age,
        tenure=tenure,
        earnings=(flaw * spells["days"] * np.exp(log_wage)).round(2),
        sector=code(firm, "industry and services", "agriculture", 0.02),
        status=code(match, "salaried", "trainee", 0.02),
        employer=code(firm, "private", "public", 0.05),
        working_time=code(match, "full", "part", 0.08),
        **effects,
    )


def _careers(
    worker_type: np.ndarray, size: np.ndarray, turnover: np.ndarray, rng: np.random.Generator
) -> pd.DataFrame:
    """Spells over the years. A move on a random day splits that year between two firms."""

    def hire(workers: np.ndarray, openings: np.ndarray) -> np.ndarray:
        # Firms are numbered by rising type, so this rank sends like to like.
        rank = ndtr(rng.normal(AFFINITY * worker_type[workers], np.sqrt(1 - AFFINITY**2)))
        return np.searchsorted(np.cumsum(openings), rank * openings.sum())

    worker = np.arange(worker_type.size)
    firm, tenure = hire(worker, size), rng.geometric(0.2, worker.size) - 1
    parts = []
    for year in YEARS:
        # Hiring in proportion to separations keeps each firm near its size.
        offer = hire(worker, size * turnover)
        moves = (rng.random(worker.size) < turnover[firm]) & (offer != firm)
        days = np.where(moves, rng.integers(15, DAYS - 15, worker.size), DAYS)
        spell = pd.DataFrame(
            {"worker": worker, "firm": firm, "year": year, "tenure": tenure, "days": days}
        )
        parts += [spell, spell.assign(firm=offer, tenure=0, days=DAYS - days)[moves]]
        firm, tenure = np.where(moves, offer, firm), np.where(moves, 0, tenure) + 1
    return pd.concat(parts, ignore_index=True)
