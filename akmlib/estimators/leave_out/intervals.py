"""An interval for θ = λ b² + s when (b̂, ŝ) is normal but their parabola is too curved for θ̂ to be.

It is the range of θ on an ellipse around (b̂, ŝ), whose radius grows with the curvature from the
normal 1.96 to the χ²₂ value 2.45 (Andrews and Mikusheva; section 6 of Kline, Saggio and Sølvsten).
"""

from math import inf, pi, sqrt

import numpy as np

from akmlib.arrays import Floats

LEVEL = 0.95
NORMAL = 1.959963984540054
RADII = np.linspace(1.95, 2.45, 26)
INTEGRATION_POINTS = 200
ELLIPSE_POINTS = 4000


def critical_value(curvature: float) -> float:
    """The z at which  ∫₀ᶻ 2φ(u) [2Φ(√((z − u)(z + u + 2/κ))) − 1] du  is 0.95."""
    from scipy.special import erf

    if curvature < 1e-9:
        return NORMAL
    # u = z cos t takes the square root's kink out of the integrand.
    angle = (np.arange(INTEGRATION_POINTS) + 0.5) * (pi / 2) / INTEGRATION_POINTS
    z = RADII[:, None]
    u = z * np.cos(angle)
    inner = erf(np.sqrt((z - u) * (z + u + 2 / curvature) / 2))
    level = sqrt(pi / 2) * np.mean(np.exp(-(u**2) / 2) * inner * z * np.sin(angle), axis=1)
    # The log of the tail is nearly linear in z, so it interpolates well.
    return float(np.interp(-np.log(1 - LEVEL), -np.log(1 - level), RADII))


def weak_interval(
    eigenvalue: float, centre: Floats, covariance: Floats
) -> tuple[float, float, float]:
    """The interval's ends and the curvature κ, from (b̂, ŝ) and their covariance matrix."""
    # The Cholesky factor of the covariance, which may be singular.
    b_spread = sqrt(covariance[0, 0])
    s_with_b = covariance[0, 1] / b_spread if b_spread else 0.0
    s_alone = sqrt(max(covariance[1, 1] - s_with_b**2, 0))
    curvature = 2 * abs(eigenvalue) * b_spread**2 / s_alone if s_alone else inf

    radius = critical_value(curvature)
    angle = np.linspace(0, 2 * pi, ELLIPSE_POINTS, endpoint=False)
    b = centre[0] + radius * b_spread * np.cos(angle)
    s = centre[1] + radius * (s_with_b * np.cos(angle) + s_alone * np.sin(angle))
    values = eigenvalue * b**2 + s
    return values.min(), values.max(), curvature
