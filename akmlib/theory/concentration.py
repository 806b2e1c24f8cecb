"""How far a drawn network may be from the expected one (§4.2 to §5.2), and how far it is."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
from scipy.sparse.linalg import ArpackNoConvergence, LinearOperator, eigsh

from akmlib.arrays import Floats
from akmlib.errors import ConvergenceError, InputError
from akmlib.network import Network
from akmlib.network.block_model import BlockModel, EffectModel
from akmlib.penalties import Penalties
from akmlib.theory.operators import SIDES, Expected, Realised, RidgeOperators, dense

# The theorem of each quantity, then (a, b) for workers and for firms. It fails with probability
# at most (a + bγ) ε / (1 + γ), where γ = p/n.
THEOREMS = {
    "laplacian": ("4.2", (3, 4), (3, 4)),
    "inverse": ("4.3", (4, 4), (3, 5)),
    "unnormalised_inverse": ("4.4", (8, 4), (3, 9)),
    "bias": ("5.1", (11, 7), (6, 12)),
    "variance": ("5.2", (13, 6), (5, 13)),
}
AS_PROVED = THEOREMS | {"variance": ("5.2", (12, 7), (6, 13))}
QUANTITIES = ("adjacency", *(f"{kind}_{side}" for kind in THEOREMS for side in SIDES))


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
        variance = max(spread.sum(axis=1).max(), (np.bincount(model.worker_types) @ spread).max())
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


def smallest_penalties(model: BlockModel, epsilon: float = 0.05) -> Penalties:
    """λ = 3 ln((n + p)/ε) − δ_min on each side: from here on, the theorems' condition holds."""
    needed = _needed_degree(model, epsilon)
    degrees = model.worker_degree, model.firm_degree
    return Penalties(*(max(0, needed - degree.min()) for degree in degrees))


def bounds(
    model: BlockModel,
    effects: EffectModel,
    penalties: Penalties,
    epsilon: float = 0.05,
    *,
    as_proved: bool = False,
) -> pd.DataFrame:
    """Pr{gap ≤ `bound`} ≥ `probability` for Theorems 4.2 to 5.2, with t² = 3M ln((n + p)/ε).

    Where `applies` is false, the other columns are the paper's formulas and guarantee nothing.
    `as_proved` takes Theorem 5.2 from its proof, which differs from its statement.
    """
    effects.means(model)
    least = smallest_penalties(model, epsilon)
    condition = penalties.worker >= least.worker and penalties.firm >= least.firm
    # Each array is (worker, firm), so [::-1] gives each side the other's value.
    penalty = np.array([penalties.worker, penalties.firm])
    nodes = np.array([model.workers, model.firms])
    largest = np.array([model.worker_degree.max(), model.firm_degree.max()])
    low, high = penalty + [model.worker_degree.min(), model.firm_degree.min()], penalty + largest
    means = np.sqrt(nodes * [np.sum(effects.worker_means**2), np.sum(effects.firm_means**2)])
    spread = np.array([effects.worker_variance, effects.firm_variance])
    excess = np.abs(penalty**2 * spread - penalty * effects.noise_variance)

    with np.errstate(all="ignore"):  # a zero penalty makes most bounds infinite
        t = np.sqrt(_needed_degree(model, epsilon) / low.min())
        constant, scale = 5 + 16 * high / low, high / penalty**2
        inverse = constant * scale * t
        # With 𝔅𝔇⁻¹ for the weights that average the other side: their norm, and their gap over t.
        weights = np.sqrt(high / low[::-1])
        drift = np.sqrt(np.maximum(1, largest / low[::-1])) + 2 * np.sqrt(high / penalty[::-1])
        pull = penalty * means
        bias = inverse * (pull + weights * pull[::-1]) + 2 * scale * drift * t * pull[::-1]
        own = excess * (2 / penalty + 1 / low) * high / penalty * inverse
        other = excess[::-1] * (4 / penalty / penalty[::-1] ** 0.5 + 1 / low / low[::-1] ** 0.5)
        chi_term = drift if as_proved else drift[[1, 1]]  # the statement has the firms' twice
        other *= high**2.5 / penalty**3 * (constant * weights + 2 * chi_term) * t
        variance = effects.noise_variance * inverse + own + other
        bound = np.r_[4 * t, 8 * t, 8 * t, 16 * t * (high / penalty) ** 2, inverse, bias, variance]

    theorems = (AS_PROVED if as_proved else THEOREMS).values()
    rows = [("4.2", (3, 4)), *((name, pair) for name, *pairs in theorems for pair in pairs)]
    return pd.DataFrame(
        {
            "theorem": [name for name, _ in rows],
            "bound": np.where(np.isnan(bound), np.inf, bound),
            "probability": [max(0, 1 - epsilon * (nodes @ pair) / nodes.sum()) for _, pair in rows],
            "applies": condition & np.isfinite(bound),
        },
        index=pd.Index(QUANTITIES, name="quantity"),
    )


def gaps(
    model: BlockModel,
    effects: EffectModel,
    penalties: Penalties,
    network: Network | None,
    quantities: tuple[str, ...] = QUANTITIES,
) -> pd.Series:
    """‖realised − expected‖ on `network` for each row of `bounds`; with None, ‖expected‖."""
    if network is not None and (network.workers, network.firms) != (model.workers, model.firms):
        raise InputError("The network and the model have different nodes. Use `model.draw(seed)`.")
    expected = Expected(model, penalties)
    realised = None if network is None else Realised(network, penalties)

    def value(of: RidgeOperators, quantity: str) -> LinearOperator | Floats:
        kind, _, side = quantity.rpartition("_")
        if quantity not in QUANTITIES:
            raise InputError(f"There is no {quantity!r}. Choose from {', '.join(QUANTITIES)}.")
        return {
            "": of.normalised_adjacency,
            "laplacian": lambda: of.laplacian(side),
            "inverse": lambda: of.inverse_laplacian(side),
            "unnormalised_inverse": lambda: of.inverse_laplacian(side, normalised=False),
            "bias": lambda: of.bias(*effects.means(model))[side],
            "variance": lambda: of.covariance(effects, side, side),
        }[kind]()

    def gap(quantity: str) -> float:
        part = value(expected, quantity)
        part = part if realised is None else value(realised, quantity) - part
        if isinstance(part, np.ndarray):
            return float(np.linalg.norm(part))
        return spectral_norm(part, symmetric=quantity != "adjacency")

    return pd.Series({name: gap(name) for name in quantities}, name="gap").rename_axis("quantity")


def spectral_norm(operator: LinearOperator, symmetric: bool = False) -> float:
    """The largest singular value, by Lanczos iteration to about three digits."""
    if not symmetric:
        return spectral_norm(operator.T @ operator, symmetric=True) ** 0.5
    if operator.shape[0] <= 20:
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
