"""Weak identification: where few movers link groups of firms, an estimate is not normal.

**The diagnosis** is that one eigenvalue λ of a component's B dominates the others.
With the effects alone they follow from the network's modes x and their ν (`linalg.spectrum`). Each
mode gives two orthogonal unit vectors: Fx net of worker means, and those means over r = √(ν − 1).
If y has the coordinates ξ and α on them, the plug-in components gain

    N var μ̂ = (α − rξ)²        N var φ̂ = ν ξ²        N cov = (α − rξ) rξ

So N λ is ν for both variances, and (−r² ± r√ν) / 2 for the covariance. The worker variance has
n − p further eigenvalues of 1/N. Each eigenvector mixes the two unit vectors as its 2 × 2 matrix
says, and adding up the squares over all modes gives Σλ².

Controls that matter add eigenvalues of their own. Lanczos's method then applies B to vectors.

**The remedy** is an interval for θ = λb² + s, where (b̂, ŝ) is normal but θ̂ is not.
It is the range of θ on an ellipse around (b̂, ŝ), whose radius grows with the curvature from the
normal 1.96 to the χ²₂ value 2.45 (Andrews and Mikusheva; section 6 of Kline, Saggio and Sølvsten).
"""

from collections.abc import Sequence
from math import inf, pi, sqrt
from typing import NamedTuple

import numpy as np

from akmlib.arrays import Floats, column_blocks, probe_columns
from akmlib.estimators import effort
from akmlib.estimators.leave_out.forms import Covariance, Form
from akmlib.estimators.leave_out.regression import Regression
from akmlib.estimators.leave_out.units import Units
from akmlib.linalg.lanczos import largest_eigenvalues

REPORTED = 3
# The ratio λ² / Σλ² from which one direction matters too much for the estimate to be normal.
WEAK_RATIO = 0.1
# For Σλ² with controls. Up to `FEW_ROWS` rows it is summed in full.
PROBES = 16
FEW_ROWS = 600
# Only eigenvalues that lie close together stay this rough, and those do not dominate.
ROUGH = 0.05
LEVEL = 0.95
NORMAL = 1.959963984540054
RADII = np.linspace(1.95, 2.45, 26)
INTEGRATION_POINTS = 200
ELLIPSE_POINTS = 4000


class Eigenvalues(NamedTuple):
    """The λ of largest absolute size, their `ratios` λ² / Σλ², and the first's unit `vector`."""

    values: Floats
    ratios: Floats
    vector: Floats


def component_eigenvalues(units: Units, components: Sequence[Form]) -> list[Eigenvalues]:
    """For var μ, var φ and cov(μ, φ) over all rows, in that order."""
    regression = units.regression
    if not units.needs_control_blocks:
        return _from_modes(regression)
    terms = (term for form in components for term in form.terms if isinstance(term, Covariance))
    return [_by_lanczos(regression, term) for term in terms]


def _from_modes(regression: Regression) -> list[Eigenvalues]:
    network = regression.network
    two_way = regression.two_way
    spectrum = regression.solver.spectrum
    nu = spectrum.values
    excess = nu - 1  # r²

    further = np.ones(np.clip(network.workers - 1 - len(nu), 0, REPORTED))
    root = np.sqrt(excess * nu)
    of_worker = _largest(np.append(nu[: network.workers - 1], further))
    of_covariance = _largest(np.append(-excess - root, root - excess) / 2)

    # The first mode on matches: net of worker means, and those means.
    effects = two_way.moved_by_firms(spectrum.modes[:, 0])
    net = two_way.design @ effects
    effects[network.workers :] = 0
    means = -(two_way.design @ effects)

    def eigenvalues(values: Floats, squares: float, on_means: float) -> Eigenvalues:
        vector = two_way.collapse.expand(net + on_means * means)
        ratios = _ratios(values, squares)
        return Eigenvalues(values / network.total, ratios, vector / np.linalg.norm(vector))

    # With no excess the means are zero, and any weight on them will do.
    has_means = excess[0] > 1e-9
    return [
        eigenvalues(
            of_worker,
            squares=spectrum.squares + network.workers - network.firms,
            on_means=-1 / excess[0] if has_means else 0,
        ),
        eigenvalues(_largest(nu), squares=spectrum.squares, on_means=0),
        eigenvalues(
            of_covariance,
            squares=spectrum.squares + (network.firms - 1) / 2 - 1.5 * spectrum.total,
            on_means=0.5 / of_covariance[0] if has_means else 0,
        ),
    ]


def _by_lanczos(regression: Regression, term: Covariance) -> Eigenvalues:
    rows = regression.network.observations

    def times(outcomes: Floats) -> Floats:
        effects = regression.fit(outcomes, effort.FINE).effects
        return regression.adjoint(term.times(effects), effort.FINE)

    if rows <= FEW_ROWS:
        values, vectors = np.linalg.eigh(times(np.eye(rows)))
        largest = _largest(values)
        vector = vectors[:, np.abs(values).argmax()]
        return Eigenvalues(largest, _ratios(largest, values @ values), vector)

    values, vectors = largest_eigenvalues(times, rows, REPORTED, tolerance=ROUGH)
    squares = values @ values
    generator = np.random.default_rng(0)
    for block in column_blocks(rows, PROBES):
        signs = probe_columns(generator, rows, len(block))
        rest = times(signs - vectors @ (vectors.T @ signs))
        squares += np.vdot(rest, rest) * len(block) / PROBES
    return Eigenvalues(values, _ratios(values, squares), vectors[:, 0])


def _largest(values: Floats) -> Floats:
    padded = np.append(values, np.zeros(REPORTED))
    return padded[np.argsort(-np.abs(padded), kind="stable")[:REPORTED]]


def _ratios(values: Floats, squares: float) -> Floats:
    """An estimated Σλ² cannot be less than the part of it that is known."""
    total = max(squares, values @ values)
    return values**2 / total if np.abs(values).max() > 1e-12 else np.zeros(len(values))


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
