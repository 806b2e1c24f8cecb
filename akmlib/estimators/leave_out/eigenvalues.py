"""The eigenvalues λ of each component's B. If one dominates, the estimate is not normal.

With the effects alone they follow from the network's modes x and their ν (`linalg.spectrum`). Each
mode gives two orthogonal unit vectors: Fx net of worker means, and those means over r = √(ν − 1).
If y has the coordinates ξ and α on them, the plug-in components gain

    N var μ̂ = (α − rξ)²        N var φ̂ = ν ξ²        N cov = (α − rξ) rξ

So N λ is ν for both variances, and (−r² ± r√ν) / 2 for the covariance. The worker variance has
n − p further eigenvalues of 1/N. Each eigenvector mixes the two unit vectors as its 2 × 2 matrix
says, and adding up the squares over all modes gives Σλ².

Controls that matter add eigenvalues of their own. Lanczos's method then applies B to vectors.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from akmlib.arrays import Floats, column_blocks, probe_columns
from akmlib.estimators.leave_out.forms import Covariance, Form
from akmlib.estimators.leave_out.left_out import LeftOut
from akmlib.estimators.leave_out.regression import Regression
from akmlib.linalg.lanczos import largest_eigenvalues

REPORTED = 3
# The ratio λ² / Σλ² from which one direction matters too much for the estimate to be normal.
WEAK_RATIO = 0.1
# For Σλ² with controls. Up to `FEW_ROWS` rows it is summed in full.
PROBES = 16
FEW_ROWS = 600
TOLERANCE = 1e-5
# Only eigenvalues that lie close together stay this rough, and those do not dominate.
ROUGH = 0.05


class Eigenvalues(NamedTuple):
    """The λ of largest absolute size, their `ratios` λ² / Σλ², and the first's unit `vector`."""

    values: Floats
    ratios: Floats
    vector: Floats


def component_eigenvalues(left_out: LeftOut, components: Sequence[Form]) -> list[Eigenvalues]:
    """For var μ, var φ and cov(μ, φ) over all rows, in that order."""
    regression = left_out.regression
    if not left_out.needs_control_blocks:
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
        effects = regression.fit(outcomes, TOLERANCE).effects
        return regression.adjoint(term.times(effects), TOLERANCE)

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
