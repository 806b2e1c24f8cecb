"""How far a drawn network may be from the expected one (§4.2 to §5.2), and how far it is."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh

from akmlib.arguments import checked
from akmlib.arrays import Floats
from akmlib.errors import ConvergenceError, InputError
from akmlib.network import Network
from akmlib.network.block_model import BlockModel, EffectModel
from akmlib.penalties import Penalties
from akmlib.theory.operators import Expected, Realised, RidgeOperators, dense


class Claim(NamedTuple):
    """A `theorem`'s bound fails with probability at most (a n + b p) ε / (n + p)."""

    theorem: str
    a: int
    b: int


CLAIMS = {
    "adjacency": Claim("4.2", 3, 4),
    "laplacian_worker": Claim("4.2", 3, 4),
    "laplacian_firm": Claim("4.2", 3, 4),
    "inverse_worker": Claim("4.3", 4, 4),
    "inverse_firm": Claim("4.3", 3, 5),
    "unnormalised_inverse_worker": Claim("4.4", 8, 4),
    "unnormalised_inverse_firm": Claim("4.4", 3, 9),
    "bias_worker": Claim("5.1", 11, 7),
    "bias_firm": Claim("5.1", 6, 12),
    "variance_worker": Claim("5.2", 13, 6),
    "variance_firm": Claim("5.2", 5, 13),
}
AS_PROVED = CLAIMS | {"variance_worker": Claim("5.2", 12, 7), "variance_firm": Claim("5.2", 6, 13)}
QUANTITIES = tuple(CLAIMS)
# An operator with no more rows than this is formed, as Lanczos's method needs room to work.
SMALL_OPERATOR = 20


class Side(NamedTuple):
    """What the bounds need to know of the workers, or of the firms."""

    penalty: float  # λ
    largest_degree: float  # δ_max
    low: float  # δ_min + λ
    high: float  # δ_max + λ
    pull: float  # λ √n ‖μ*‖, which bounds how hard the penalty pulls on the mean effects
    excess: float  # |λ² σ_w² − λσ²|

    @classmethod
    def of(
        cls, penalty: float, degrees: Floats, means: Floats, variance: float, noise: float
    ) -> Self:
        penalty = np.float64(penalty)  # so that dividing by zero gives infinity
        return cls(
            penalty=penalty,
            largest_degree=degrees.max(),
            low=penalty + degrees.min(),
            high=penalty + degrees.max(),
            pull=penalty * np.sqrt(len(degrees) * np.sum(means**2)),
            excess=abs(penalty**2 * variance - penalty * noise),
        )


@dataclass(frozen=True)
class Bernstein:
    """Pr{‖Z‖ ≥ t} ≤ (d₁ + d₂) exp(−½t² / (v + Lt/3)), for a sum Z of independent centred terms."""

    variance: float
    largest_term: float
    dimensions: int

    @classmethod
    def of_links(cls, model: BlockModel, penalties: Penalties) -> Self:
        """For Z = 𝔇_w,λ^(−½) (B − 𝔅) 𝔇_f,λ^(−½), with v and L exact where the proof bounds them."""
        rates = model.link_rates
        probability = rates[:, model.firm_types] * model.theta
        scale = np.outer(rates.sum(axis=1) + penalties.worker, model.firm_degree + penalties.firm)
        weight = np.divide(1, scale, out=np.zeros(scale.shape), where=probability > 0)
        spread = probability * (1 - probability) * weight
        of_a_worker = spread.sum(axis=1).max()
        of_a_firm = (np.bincount(model.worker_types) @ spread).max()
        variance = max(of_a_worker, of_a_firm)
        largest = (np.maximum(probability, 1 - probability) * np.sqrt(weight)).max()
        return cls(float(variance), float(largest), model.workers + model.firms)

    def tail(self, t: Floats) -> Floats:
        exponent = t**2 / 2 / (self.variance + self.largest_term * t / 3)
        return np.minimum(1, self.dimensions * np.exp(-exponent))

    @property
    def mean(self) -> float:
        """The bound on E‖Z‖."""
        log = np.log(self.dimensions)
        return float(np.sqrt(2 * self.variance * log) + self.largest_term * log / 3)


@checked
def smallest_penalties(model: BlockModel, epsilon: float = 0.05) -> Penalties:
    """The least penalties at which the paper's theorems apply.

    On each side that is::

        λ = 3 ln((n + p) / ε) − δ_min

    or zero if this is negative. n and p count the workers and firms, and δ_min is the side's
    smallest expected degree.

    Parameters
    ----------
    model : BlockModel
        The network's model.
    epsilon : float, default 0.05
        ε, as for `bounds`.

    Returns
    -------
    Penalties
        On a sparse network they are far above those that predict best.

    Examples
    --------
    On the paper's synthetic design:

    >>> from akmlib.simulation import paper_design
    >>> model, effects = paper_design(c=2, firms=500)
    >>> least = akm.theory.smallest_penalties(model)
    >>> round(least.worker, 1), round(least.firm, 1)
    (30.9, 30.5)
    """
    needed = _needed_degree(model, epsilon)
    degrees = model.worker_degree, model.firm_degree
    return Penalties(*(max(0, needed - degree.min()) for degree in degrees))


@checked
def bounds(
    model: BlockModel,
    effects: EffectModel,
    penalties: Penalties,
    epsilon: float = 0.05,
    *,
    as_proved: bool = False,
) -> pd.DataFrame:
    """How far a drawn network may be from the expected one, by the paper's Theorems 4.2 to 5.2.

    A *gap* is the distance from a matrix or bias of `Realised` to that of `Expected`. Each theorem
    says that a gap is below its bound with at least some probability. Every bound is a multiple
    of::

        t = √(3 ln((n + p) / ε) / (δ_min + λ))

    where n and p count the workers and firms, δ_min is a side's smallest expected degree, and λ its
    penalty. The side with the larger t counts, and the theorems need t ≤ 1.

    Parameters
    ----------
    model : BlockModel
        The network's model.
    effects : EffectModel
        How effects and noise are drawn.
    penalties : Penalties
        Ridge's penalties.
    epsilon : float, default 0.05
        ε, between 0 and 1. A smaller one makes the probability higher and the bound wider.
    as_proved : bool, default False
        Whether to take Theorem 5.2 from its proof, which differs from its statement.

    Returns
    -------
    pandas.DataFrame
        A row for each gap, with its `theorem`, `bound` and `probability`. Where `applies` is false,
        those are only the formulas' values, and guarantee nothing.

    See Also
    --------
    gaps : The same rows, measured on one network.

    Examples
    --------
    On the paper's synthetic design:

    >>> from akmlib.simulation import paper_design
    >>> model, effects = paper_design(c=2, firms=500)
    >>> akm.theory.bounds(model, effects, akm.Penalties(50, 50)).head(3).round(2)
                     theorem  bound  probability  applies
    quantity
    adjacency            4.2   3.16         0.84     True
    laplacian_worker     4.2   6.32         0.84     True
    laplacian_firm       4.2   6.32         0.84     True
    """
    effects.means(model)
    least = smallest_penalties(model, epsilon)
    condition = penalties.worker >= least.worker and penalties.firm >= least.firm
    noise = effects.noise_variance
    workers = Side.of(
        penalties.worker, model.worker_degree, effects.worker_means, effects.worker_variance, noise
    )
    firms = Side.of(
        penalties.firm, model.firm_degree, effects.firm_means, effects.firm_variance, noise
    )

    with np.errstate(all="ignore"):  # a zero penalty makes most bounds infinite
        t = np.sqrt(_needed_degree(model, epsilon) / min(workers.low, firms.low))
        values = {"adjacency": 4 * t}
        for name, side, other in (("worker", workers, firms), ("firm", firms, workers)):
            # Theorem 5.2's statement has the firms' χ on both sides, and its proof each side's own.
            chi = _chi(side, other) if as_proved else _chi(firms, workers)
            for kind, multiple in _multiples_of_t(side, other, noise, chi).items():
                values[f"{kind}_{name}"] = multiple * t

    rows = []
    for quantity, claim in (AS_PROVED if as_proved else CLAIMS).items():
        bound = np.inf if np.isnan(values[quantity]) else values[quantity]
        failure = (claim.a * model.workers + claim.b * model.firms) / (model.workers + model.firms)
        probability = max(0.0, 1 - epsilon * failure)
        rows.append((claim.theorem, bound, probability, bool(condition and np.isfinite(bound))))
    columns = ["theorem", "bound", "probability", "applies"]
    return pd.DataFrame(rows, pd.Index(QUANTITIES, name="quantity"), columns)


def _multiples_of_t(side: Side, other: Side, noise: float, chi: float) -> dict[str, float]:
    """One side's bounds over t. `chi` is the χ term of the variance's bound."""
    constant = 5 + 16 * side.high / side.low
    scale = side.high / side.penalty**2
    inverse = constant * scale
    # The norm of 𝔅𝔇⁻¹, the weights that average the other side.
    averaging = np.sqrt(side.high / other.low)

    bias = inverse * (side.pull + averaging * other.pull)
    bias += 2 * scale * _chi(side, other) * other.pull

    from_side = side.excess * (2 / side.penalty + 1 / side.low) * side.high / side.penalty * inverse
    from_other = other.excess * (
        4 / (side.penalty * np.sqrt(other.penalty)) + 1 / (side.low * np.sqrt(other.low))
    )
    from_other *= side.high**2.5 / side.penalty**3 * (constant * averaging + 2 * chi)
    return {
        "laplacian": 8,
        "inverse": 16 * (side.high / side.penalty) ** 2,
        "unnormalised_inverse": inverse,
        "bias": bias,
        "variance": noise * inverse + from_side + from_other,
    }


def _chi(side: Side, other: Side) -> float:
    """The χ term: how far the weights 𝔅𝔇⁻¹ may be from the realised ones, per unit of t."""
    unevenness = np.maximum(1, side.largest_degree / other.low)
    return np.sqrt(unevenness) + 2 * np.sqrt(side.high / other.penalty)


@checked
def gaps(
    model: BlockModel,
    effects: EffectModel,
    penalties: Penalties,
    network: Network | None,
    quantities: Sequence[str] = QUANTITIES,
) -> pd.Series:
    """How far one drawn network is from the expected one, for each row of `bounds`.

    For a bias, the distance is the length of the difference. For a matrix, it is the most by which
    the difference can stretch a vector, to about three digits.

    Parameters
    ----------
    model, effects, penalties
        As for `bounds`.
    network : Network or None
        From `model.draw(seed)`. With None, the result is the size of each expected quantity itself,
        to judge a gap by.
    quantities : tuple of str, optional
        The rows of `bounds` to measure. By default, all eleven.

    Returns
    -------
    pandas.Series
        The gaps, indexed by quantity.

    Examples
    --------
    On one draw of the paper's synthetic design:

    >>> from akmlib.simulation import paper_design
    >>> model, effects = paper_design(c=2, firms=500)
    >>> found = akm.theory.gaps(model, effects, akm.Penalties(50, 50), model.draw(0))
    >>> round(float(found["adjacency"]), 3)
    0.095
    """
    if network is not None and (network.workers, network.firms) != (model.workers, model.firms):
        raise InputError("The network and the model have different nodes. Use `model.draw(seed)`.")
    expected = Expected(model, penalties)
    realised = None if network is None else Realised(network, penalties)

    def gap(quantity: str) -> float:
        part = _value(expected, quantity, model, effects)
        if realised is not None:
            part = _value(realised, quantity, model, effects) - part
        if isinstance(part, np.ndarray):
            return float(np.linalg.norm(part))
        return spectral_norm(part, symmetric=quantity != "adjacency")

    return pd.Series({name: gap(name) for name in quantities}, name="gap").rename_axis("quantity")


def _value(
    operators: RidgeOperators, quantity: str, model: BlockModel, effects: EffectModel
) -> LinearOperator | Floats:
    if quantity not in QUANTITIES:
        raise InputError(f"There is no {quantity!r}. Choose from {', '.join(QUANTITIES)}.")
    kind, _, side = quantity.rpartition("_")
    match kind:
        case "laplacian":
            return operators.laplacian(side)
        case "inverse":
            return operators.inverse_laplacian(side)
        case "unnormalised_inverse":
            return operators.inverse_laplacian(side, normalised=False)
        case "bias":
            return operators.bias(*effects.means(model))[side]
        case "variance":
            return operators.covariance(effects, side, side)
        case _:
            return operators.normalised_adjacency()


def spectral_norm(operator: LinearOperator, symmetric: bool = False) -> float:
    """The largest singular value, by Lanczos iteration to about three digits."""
    if not symmetric:
        return spectral_norm(operator.T @ operator, symmetric=True) ** 0.5
    if operator.shape[0] <= SMALL_OPERATOR:
        return float(np.linalg.norm(dense(operator), 2))
    start = operator @ np.random.default_rng(0).normal(size=operator.shape[0])
    if not start.any():
        return 0.0
    try:
        largest = eigsh(operator, 1, v0=start, ncv=10, tol=1e-3, maxiter=500)[0][0]
    except ArpackNoConvergence as error:
        raise ConvergenceError("Lanczos iteration did not converge on this norm.") from error
    return float(abs(largest))


def _needed_degree(model: BlockModel, epsilon: float) -> float:
    if not 0 < epsilon < 1:
        raise InputError(f"ε is {epsilon}. Give a probability above 0 and below 1.")
    return float(3 * np.log((model.workers + model.firms) / epsilon))
