"""What standard errors need of the noise, whichever unit is left out."""

from collections.abc import Sequence

from akmlib.arrays import Floats
from akmlib.estimators.leave_out.career_noise import SmoothCareers
from akmlib.estimators.leave_out.career_variance import CareerSampling
from akmlib.estimators.leave_out.careers import CareerNoise
from akmlib.estimators.leave_out.forms import Form
from akmlib.estimators.leave_out.lasting import Excess, from_lasting_noise
from akmlib.estimators.leave_out.noise import Noise
from akmlib.estimators.leave_out.smoothing import smoothed_noise
from akmlib.estimators.leave_out.units import Matches, Units
from akmlib.estimators.leave_out.variance import Variance, sampling_variances


class MatchSampling:
    def __init__(self, units: Matches, noise: Noise) -> None:
        self.noise = noise
        self.regression = units.regression
        self.smooth = smoothed_noise(units)

    def variances(
        self, forms: Sequence[Form], sums: dict[int, Floats] | None = None
    ) -> list[Variance]:
        return sampling_variances(self.smooth, forms, sums)

    def excess(self) -> Excess:
        return from_lasting_noise(self.noise, self.smooth)


Sampling = MatchSampling | CareerSampling


def sampling_of(units: Units, noise: Noise | CareerNoise) -> Sampling:
    if isinstance(noise, CareerNoise):
        return CareerSampling(SmoothCareers(noise))
    assert isinstance(units, Matches)
    return MatchSampling(units, noise)
