"""Ridge's two penalties."""

from dataclasses import dataclass
from numbers import Real

from akmlib.errors import InputError

LARGEST_PENALTY = 1e12


@dataclass(frozen=True)
class Penalties:
    """Ridge's two penalties: λ_w and λ_f in ‖y − ȳ − Wμ − Fφ‖² + λ_w‖μ‖² + λ_f‖φ‖².

    They are absolute, not per degree. A penalty of 2 shrinks an effect as two more rows would, if
    those rows said that it is zero. `ridge` defines the symbols.

    Parameters
    ----------
    worker, firm : float
        The penalty on that side's effects, from 0 to 1e12. With both zero, ridge is OLS.

    Examples
    --------
    >>> akm.Penalties(worker=0.5, firm=2)
    Penalties(worker=0.5, firm=2.0)
    """

    worker: float
    firm: float

    def __post_init__(self) -> None:
        for side, value in (("worker", self.worker), ("firm", self.firm)):
            is_number = isinstance(value, Real) and not isinstance(value, bool)
            if not (is_number and 0 <= float(value) <= LARGEST_PENALTY):
                raise InputError(
                    f"The {side} penalty is {value!r}. "
                    f"Give a number from 0 to {LARGEST_PENALTY:g}, or give none to have it tuned."
                )
            object.__setattr__(self, side, float(value))


NO_PENALTIES = Penalties(0.0, 0.0)
