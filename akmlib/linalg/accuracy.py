"""The choice between the exact back end and the randomised one."""

from dataclasses import dataclass
from math import ceil

from akmlib.errors import InputError

DEFAULT_DRAWS = 96
FEWEST_DRAWS = 16
MOST_DRAWS = 100_000
# Random probes come in this many independent groups, whose spread gives the Monte Carlo error.
GROUPS = 8


@dataclass(frozen=True)
class Accuracy:
    """Exact or randomised algebra. With neither `exact` nor `draws`, the problem's size decides."""

    exact: bool | None = None
    draws: int | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        if self.exact and self.draws is not None:
            raise InputError("An exact result uses no draws. Ask for one or the other.")
        if self.draws is not None and not FEWEST_DRAWS <= self.draws <= MOST_DRAWS:
            raise InputError(
                f"{self.draws} draws cannot be used. Give {FEWEST_DRAWS} to {MOST_DRAWS:,}."
            )
        if self.seed < 0:
            raise InputError(f"The seed is {self.seed}. Give a whole number, 0 or more.")

    def is_exact(self, cheap: bool) -> bool:
        if self.exact is not None:
            return self.exact
        return cheap and self.draws is None

    @property
    def draws_per_group(self) -> int:
        return ceil((self.draws or DEFAULT_DRAWS) / GROUPS)
