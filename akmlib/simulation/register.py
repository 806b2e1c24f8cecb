"""A synthetic register of women and men, with a planted gap and a planted change over time."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from akmlib.arrays import Floats, Integers
from akmlib.errors import InputError

FIRST_YEAR = 2001
# Each sector's code, and its firms' mean premium. Those of sector 55 pay none at all.
SECTORS = {10: 0.25, 35: 0.3, 47: 0.15, 55: 0.0, 64: 0.35}
NO_PREMIUM = 55


@dataclass(frozen=True, kw_only=True)
class Register:
    """log wage = worker effect + firm effect + a shock for the match + noise.

    Women get the share `pass_through` of the premium that a firm pays men, and `segregation` tilts
    their jobs towards firms that pay less. In the second half of the years every premium is
    `growth` times as large. With 1, 0 and 1 there is neither a gap nor a change. The noise has
    heavy tails, and is larger in small firms. Each year a share `moving` of workers draw a new job.

    By default premiums stand still. They can take a random step of `drift_sd` each year, and have a
    shock of `blip_sd` that lasts one year. `persistence` is the noise's correlation from year to
    year, which follows a worker from job to job.
    """

    workers: int = 8000
    firms: int = 200
    years: int = 10
    moving: float = 0.15
    pass_through: float = 0.8
    segregation: float = 1.5
    growth: float = 1.0
    noise_sd: float = 0.15
    shock_sd: float = 0.08
    drift_sd: float = 0.0
    blip_sd: float = 0.0
    persistence: float = 0.0
    seed: int = 0

    def __post_init__(self) -> None:
        if min(self.workers, self.firms, self.years) < 2 or not 0 <= self.moving <= 1:
            raise InputError("Give 2 or more workers, firms and years, and `moving` from 0 to 1.")
        if not -1 <= self.persistence <= 1:
            raise InputError("The noise's `persistence` is a correlation. Give -1 to 1.")

    def draw(self, noise_seed: int = 0) -> pd.DataFrame:
        """The careers and true effects are the same in every draw, and only the noise differs."""
        frame = self._careers()
        generator = np.random.default_rng([self.seed, 1, noise_seed])
        scale = np.sqrt(self.noise_variance(frame))
        by_year = generator.standard_t(5, (self.workers, self.years))
        for year in range(1, self.years):
            by_year[:, year] *= np.sqrt(1 - self.persistence**2)
            by_year[:, year] += self.persistence * by_year[:, year - 1]
        noise = scale * by_year.ravel() * np.sqrt(3 / 5)
        match = frame.groupby(["worker", "firm"]).ngroup().to_numpy()
        noise += generator.normal(0, self.shock_sd, match.max() + 1)[match]
        return frame.assign(log_wage=frame["worker_effect"] + frame["firm_effect"] + noise)

    def noise_variance(self, rows: pd.DataFrame) -> Floats:
        """In some rows of a draw. It is `noise_sd`² at a firm of the average size."""
        relative_size = rows["size"].to_numpy() * self.firms / self.workers
        return self.noise_sd**2 * relative_size**-0.7

    def _careers(self) -> pd.DataFrame:
        generator = np.random.default_rng([self.seed, 0])
        appeal = generator.lognormal(0, 0.7, self.firms)
        sector = np.resize(list(SECTORS), self.firms)
        premium = np.resize(list(SECTORS.values()), self.firms)
        premium += 0.06 * np.log(appeal) + generator.normal(0, 0.1, self.firms)
        premium[sector == NO_PREMIUM] = 0

        is_woman = generator.random(self.workers) < 0.5
        for_men = self._jobs(appeal, generator)
        for_women = self._jobs(appeal * np.exp(-self.segregation * premium), generator)
        firm = np.where(is_woman[:, None], for_women, for_men)
        ability = generator.normal(3, 0.3, self.workers) + 0.5 * premium[firm[:, 0]]
        first_age = generator.integers(20, 55, self.workers)

        worker = np.repeat(np.arange(self.workers), self.years)
        elapsed = np.tile(np.arange(self.years), self.workers)
        firm = firm.ravel()
        factor = np.where(is_woman[worker], self.pass_through, 1.0)
        factor *= np.where(elapsed >= self.years // 2, self.growth, 1.0)
        steps, blips = generator.normal(size=(2, self.firms, self.years))
        changes = self.drift_sd * steps.cumsum(axis=1) + self.blip_sd * blips
        return pd.DataFrame(
            {
                "worker": worker + 1,
                "firm": firm + 1,
                "year": FIRST_YEAR + elapsed,
                "sex": np.where(is_woman, "female", "male")[worker],
                "age": first_age[worker] + elapsed,
                "sector": sector[firm],
                "size": np.bincount(firm)[firm] / self.years,
                "worker_effect": ability[worker],
                "firm_effect": factor * (premium[firm] + changes[firm, elapsed]),
            }
        )

    def _jobs(self, appeal: Floats, generator: np.random.Generator) -> Integers:
        """Each worker's firm in each year."""
        firm = generator.choice(self.firms, (self.workers, self.years), p=appeal / appeal.sum())
        for year in range(1, self.years):
            stays = generator.random(self.workers) > self.moving
            firm[stays, year] = firm[stays, year - 1]
        return firm
