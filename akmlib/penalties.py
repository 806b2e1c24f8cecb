"""Ridge's two penalties."""

from dataclasses import dataclass
from numbers import Real

from akmlib.errors import InputError

LARGEST_PENALTY = 1e12


@dataclass(frozen=True)
class Penalties:
    """λ_w and λ_f in ‖y − Wμ − Fφ‖² + λ_w‖μ‖² + λ_f‖φ‖². They are absolute, not per degree."""

    worker: float
    firm: float

    def __post_init__(self) -> None:
        for side, value in (("worker", self.worker), ("firm", self.firm)):
            if not (isinstance(value, Real) and 0 <= float(value) <= LARGEST_PENALTY):
                raise InputError(
                    f"The {side} penalty is {value!r}. "
                    f"Give a number from 0 to {LARGEST_PENALTY:g}, or give none to have it tuned."
                )
            object.__setattr__(self, side, float(value))


NO_PENALTIES = Penalties(0.0, 0.0)
