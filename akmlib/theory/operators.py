"""The paper's matrices and ridge's exact moments, on a drawn network or on the expected one.

With G = (XᵀX + Λ)⁻¹, ridge's error is G(XᵀU − Λβ). Each formula of §2.3 and §5 is a block of its
mean or variance, and G's diagonal blocks invert the unnormalised Laplacians. Matrices are SciPy
operators, which multiply vectors without ever being formed.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from akmlib.arrays import Floats, scaled
from akmlib.errors import InputError
from akmlib.linalg import FirmSystem
from akmlib.network import Network
from akmlib.network.block_model import BlockModel, EffectModel, Seed
from akmlib.penalties import NO_PENALTIES, Penalties

SIDES = ("worker", "firm")


@dataclass(frozen=True)
class Errors:
    """Mean squared errors: of the effects over all nodes, and of y over a fresh draw of links."""

    worker_mse: float
    firm_mse: float
    prediction_error: float


class RidgeOperators(ABC):
    """What follows from B and the penalties. A `side` is "worker" or "firm"."""

    def __init__(self, adjacency: LinearOperator, penalties: Penalties) -> None:
        self.adjacency = adjacency
        self.penalties = penalties
        workers, firms = adjacency.shape
        degrees = np.concatenate([adjacency @ np.ones(firms), adjacency.T @ np.ones(workers)])
        # Λ and D + Λ, with the workers first.
        self._penalty = np.repeat([penalties.worker, penalties.firm], [workers, firms])
        self._diagonal = degrees + self._penalty

    def degree(self, side: str, power: float = 1) -> LinearOperator:
        """(D + λ) to a `power`. It is zero for a node with neither links nor a penalty."""
        values = self._diagonal[self._nodes(side)]
        return diagonal(np.power(values, power, out=np.zeros(len(values)), where=values > 0))

    def normalised_adjacency(self) -> LinearOperator:
        """E_λ = D_w,λ^(−½) B D_f,λ^(−½)."""
        return self.degree("worker", -0.5) @ self.adjacency @ self.degree("firm", -0.5)

    def projection(self, side: str, normalised: bool = True) -> LinearOperator:
        """A_w = E Eᵀ, or unnormalised B D_f,λ⁻¹ Bᵀ: the graph of one side alone."""
        half = self.normalised_adjacency() if side == "worker" else self.normalised_adjacency().T
        if not normalised:
            half = self.degree(side, 0.5) @ half
        return half @ half.T

    def laplacian(self, side: str, normalised: bool = True) -> LinearOperator:
        """L_w = I − A_w, or unnormalised D_w,λ − B D_f,λ⁻¹ Bᵀ."""
        return self.degree(side, 0 if normalised else 1) - self.projection(side, normalised)

    def inverse_laplacian(self, side: str, normalised: bool = True) -> LinearOperator:
        """L⁻¹, which unnormalised is a diagonal block of G."""
        block = self._block(self._inverse, side, side)
        root = self.degree(side, 0.5)
        return root @ block @ root if normalised else block

    def bias(self, worker_effects: Floats, firm_effects: Floats) -> dict[str, Floats]:
        """−GΛβ by side. Give the effects themselves (§2.3) or `effects.means(model)` (§5.1)."""
        if (len(worker_effects), len(firm_effects)) != self.adjacency.shape:
            raise InputError("The effects do not fit this network. Give one for each of its nodes.")
        bias = -self._inverse @ (self._penalty * np.concatenate([worker_effects, firm_effects]))
        return {side: bias[self._nodes(side)] for side in SIDES}

    def covariance(self, effects: EffectModel, rows: str, columns: str) -> LinearOperator:
        """A block of V = σ²G + G(Λ²Σ − σ²Λ)G, where Σ holds σ_w² and σ_f² (§5.2).

        With σ_w² = σ_f² = 0 the effects are fixed, and this is the covariance of §2.3.
        """
        return self._block(self._covariance(effects), rows, columns)

    def _covariance(self, effects: EffectModel) -> LinearOperator:
        noise = diagonal(np.full(len(self._penalty), effects.noise_variance))
        return self._inverse @ (noise + diagonal(self._excess(effects)) @ self._inverse)

    def _excess(self, effects: EffectModel) -> Floats:
        """Λ²Σ − σ²Λ, which vanishes at the penalties σ²/σ_w² and σ²/σ_f²."""
        spread = np.repeat([effects.worker_variance, effects.firm_variance], self.adjacency.shape)
        return self._penalty * (self._penalty * spread - effects.noise_variance)

    def _errors(self, model: BlockModel, effects: EffectModel, variances: Floats) -> Errors:
        """SSE / N = σ² + Σ p_ij E(e_i + e_j)² / N, for errors e and N expected links (§5.3)."""
        bias = self.bias(*effects.means(model))
        worker_mse = bias["worker"] ** 2 + variances[self._nodes("worker")]
        firm_mse = bias["firm"] ** 2 + variances[self._nodes("firm")]

        # E e_i e_j, averaged over each pair of types. 𝔅 has rank K, so it takes K products.
        of_workers, of_firms = _loadings(model)
        between = self.covariance(effects, "worker", "firm")
        covariances = [of_workers.T @ (between @ column.toarray()) for column in of_firms.T.tocsr()]
        biases = np.outer(bias["worker"] @ of_workers, bias["firm"] @ of_firms)
        products = np.transpose(covariances) + biases

        squares = model.worker_degree @ worker_mse + model.firm_degree @ firm_mse
        squares += 2 * np.sum(model.affinity * products)
        prediction_error = effects.noise_variance + squares / model.affinity.sum()
        return Errors(float(worker_mse.mean()), float(firm_mse.mean()), float(prediction_error))

    def _nodes(self, side: str) -> slice:
        if side not in SIDES:
            raise InputError(f"There is no side {side!r}. Give 'worker' or 'firm'.")
        workers = self.adjacency.shape[0]
        return slice(workers) if side == "worker" else slice(workers, None)

    def _block(self, matrix: LinearOperator, rows: str, columns: str) -> LinearOperator:
        identity = sparse.eye_array(len(self._penalty), format="csr")
        left, right = (aslinearoperator(identity[self._nodes(side)]) for side in (rows, columns))
        return left @ matrix @ right.T

    @cached_property
    def _inverse(self) -> LinearOperator:
        if self.penalties == NO_PENALTIES or not self._diagonal.all():
            raise InputError("The Laplacian has no inverse at a zero penalty. Give positive ones.")
        solve = self._solver()
        size = len(self._penalty)
        # G is symmetric, so its transpose is the same solve.
        return LinearOperator(
            (size, size), matvec=solve, rmatvec=solve, matmat=solve, rmatmat=solve, dtype=float
        )

    @abstractmethod
    def _solver(self) -> Callable[[Floats], Floats]:
        """Multiplication by G."""


class Realised(RidgeOperators):
    """B, E_λ, L_λ, b_λ and V_λ of one network."""

    def __init__(self, network: Network, penalties: Penalties = NO_PENALTIES) -> None:
        super().__init__(aslinearoperator(network.adjacency), penalties)
        self.network = network

    def errors(
        self, model: BlockModel, effects: EffectModel, draws: int | None = 16, seed: Seed = 0
    ) -> Errors:
        """Errors given this network, averaged over effects and noise.

        The diagonal of V comes from `draws` probes of random signs, whose noise falls with the
        network's size. With `draws=None` it is exact, at two solves a node.
        """
        if draws is not None and draws < 1:
            raise InputError(f"{draws} draws cannot be used. Give 1 or more, or None to be exact.")
        size = len(self._penalty)
        rng = np.random.default_rng(seed)
        matrix = self._covariance(effects)
        if draws is None:
            probes = (np.eye(1, size, node)[0] for node in range(size))
        else:
            probes = (rng.choice([-1, 1], size) / np.sqrt(draws) for _ in range(draws))
        variances = sum((probe * (matrix @ probe) for probe in probes), np.zeros(size))
        return self._errors(model, effects, variances)

    def _solver(self) -> Callable[[Floats], Floats]:
        system = FirmSystem(self.network, self.penalties)
        workers = self.network.workers
        return lambda rhs: np.concatenate(system.effects(rhs[:workers], rhs[workers:]))


class Expected(RidgeOperators):
    """The deterministic equivalents 𝔅, 𝔈_λ, 𝔏_λ, 𝔟_λ and 𝔙_λ: the same formulas at 𝔅 = E[B]."""

    def __init__(self, model: BlockModel, penalties: Penalties = NO_PENALTIES) -> None:
        left, right = map(aslinearoperator, _loadings(model))
        super().__init__(left @ aslinearoperator(model.affinity) @ right.T, penalties)
        self.model = model

    def errors(self, effects: EffectModel) -> Errors:
        """The equivalent of `Realised.errors`, exact and in time linear in the nodes."""
        factor, core = self._woodbury
        excess = self._excess(effects)
        # A node has one type, so the diagonal of U M Uᵀ needs only the diagonal of M.
        plain = 1 / self._diagonal
        low_rank = factor**2 @ np.diag(core)
        inner_core = core @ (factor.T @ factor.multiply(excess[:, None])) @ core
        both_low_rank = factor**2 @ np.diag(inner_core)
        # The diagonals of σ²G and of G (Λ²Σ − σ²Λ) G, with G = plain + low rank.
        variances = effects.noise_variance * (plain + low_rank)
        variances += excess * plain * (plain + 2 * low_rank) + both_low_rank
        return self._errors(self.model, effects, variances)

    @cached_property
    def _woodbury(self) -> tuple[sparse.csr_array, Floats]:
        """U and the small matrix M in G = 𝔇_λ⁻¹ + U M Uᵀ."""
        loadings = sparse.block_diag(_loadings(self.model), format="csr")
        links = type_links(self.model)
        factor = sparse.diags_array(1 / self._diagonal) @ loadings
        core = -np.linalg.solve(np.eye(len(links)) + links @ (loadings.T @ factor), links)
        return factor, core

    def _solver(self) -> Callable[[Floats], Floats]:
        factor, core = self._woodbury
        return lambda rhs: scaled(1 / self._diagonal, rhs) + factor @ (core @ (factor.T @ rhs))


def diagonal(values: Floats) -> LinearOperator:
    return aslinearoperator(sparse.diags_array(values))


def dense(operator: LinearOperator) -> Floats:
    """An operator as an array, for a network small enough to look at."""
    return operator @ np.eye(operator.shape[1])


def type_links(model: BlockModel) -> Floats:
    """[[0, C], [Cᵀ, 0]]: expected links between types, with the worker types first."""
    return sparse.block_array([[None, model.affinity], [model.affinity.T, None]]).toarray()


def _loadings(model: BlockModel) -> tuple[sparse.csr_array, sparse.csr_array]:
    """diag(1/n_k) Z_w and diag(θ) Z_f, which turn C into 𝔅."""
    share = 1 / np.bincount(model.worker_types)[model.worker_types]
    return (
        sparse.csr_array((share, (np.arange(model.workers), model.worker_types))),
        sparse.csr_array((model.theta, (np.arange(model.firms), model.firm_types))),
    )
