"""The degree-corrected block model of §3, its random effects (§5) and the design of §6.1."""

from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np
from numpy.typing import ArrayLike

from akmlib.arrays import Floats, Integers
from akmlib.errors import InputError
from akmlib.network import Network

Seed = int | np.random.Generator | np.random.SeedSequence


@dataclass(frozen=True, eq=False, repr=False)
class BlockModel:
    """d_ij ~ Bernoulli(θ_j C(k_i, ℓ_j) / n_k), independently for each worker i and firm j.

    `worker_types` (k) and `firm_types` (ℓ) count from 0. `theta` sums to one within each firm type.
    `affinity` is C: the expected number of links between each worker type and each firm type.
    """

    worker_types: Integers
    firm_types: Integers
    theta: Floats
    affinity: Floats

    def __post_init__(self) -> None:
        affinity = _numbers(self.affinity, "affinity", dimensions=2)
        theta = _numbers(self.theta, "theta", dimensions=1)
        for name, values in (("affinity", affinity), ("theta", theta)):
            if values.min() < 0:
                raise InputError(f"`{name}` has a negative entry. Give numbers of 0 or more.")
            object.__setattr__(self, name, values)
        for side, count in zip(("worker", "firm"), affinity.shape, strict=True):
            name = f"{side}_types"
            object.__setattr__(self, name, _types(getattr(self, name), side, count))
        if theta.size != self.firms:
            raise InputError(
                f"`theta` has {theta.size} entries for {self.firms} firms. Give one for each firm."
            )
        totals = np.bincount(self.firm_types, theta)
        worst = np.abs(totals - 1).argmax()
        if abs(totals[worst] - 1) > 1e-6:
            raise InputError(
                f"`theta` sums to {totals[worst]:.7g} in firm type {worst}, and must sum to one. "
                "Divide it by its sum within each type."
            )
        if not affinity.any():
            raise InputError("`affinity` is all zero, so no link can form. Give a positive entry.")
        probability = theta * self.link_rates.max(axis=0)[self.firm_types]
        if probability.max() > 1 + 1e-12:
            raise InputError(
                f"Firm {probability.argmax()} has a link probability of {probability.max():.4g}, "
                "above one. Lower the affinity, even out theta, or add workers and firms."
            )

    def __repr__(self) -> str:
        return (
            f"BlockModel({self.workers:,} workers, {self.firms:,} firms, "
            f"{self.affinity.shape[0]} by {self.affinity.shape[1]} types, "
            f"{self.affinity.sum():,.0f} expected links)"
        )

    @property
    def workers(self) -> int:
        return self.worker_types.size

    @property
    def firms(self) -> int:
        return self.firm_types.size

    @property
    def link_rates(self) -> Floats:
        """C(k, ℓ) / n_k: the links that one worker of type k expects with firms of type ℓ."""
        return self.affinity / np.bincount(self.worker_types)[:, None]

    @property
    def worker_degree(self) -> Floats:
        """C(k_i, ·) / n_k: each worker's expected degree."""
        return self.link_rates.sum(axis=1)[self.worker_types]

    @property
    def firm_degree(self) -> Floats:
        """θ_j C(·, ℓ_j): each firm's expected degree."""
        return self.theta * self.affinity.sum(axis=0)[self.firm_types]

    def draw(self, seed: Seed = 0) -> Network:
        """One network with all its nodes, isolated ones too, in time linear in nodes and links.

        A pair that is hit Poisson(−ln(1 − p)) times is hit at least once with probability p. So
        scatter each firm's hits over the workers of a type, and keep the distinct pairs.
        """
        rng = np.random.default_rng(seed)
        pairs = []
        for kind, rates in enumerate(self.link_rates):
            members = np.flatnonzero(self.worker_types == kind)
            probability = np.minimum(self.theta * rates[self.firm_types], np.nextafter(1, 0))
            hits = rng.poisson(-members.size * np.log1p(-probability))
            firm = np.repeat(np.arange(self.firms, dtype=np.int64), hits)
            pairs.append(rng.choice(members, firm.size).astype(np.int64) * self.firms + firm)
        worker, firm = np.divmod(np.unique(np.concatenate(pairs)), self.firms)
        return Network.from_links(worker, firm, self.workers, self.firms)


@dataclass(frozen=True, eq=False)
class EffectModel:
    """μ_i ~ N(μ*(k_i), σ_w²), φ_j ~ N(φ*(ℓ_j), σ_f²) and noise u ~ N(0, σ²), all independent."""

    worker_means: Floats
    firm_means: Floats
    worker_variance: float
    firm_variance: float
    noise_variance: float

    def __post_init__(self) -> None:
        for name in ("worker_means", "firm_means"):
            object.__setattr__(self, name, _numbers(getattr(self, name), name, 1))
        for name in ("worker_variance", "firm_variance", "noise_variance"):
            value = getattr(self, name)
            if not (isinstance(value, Real) and 0 <= float(value) < np.inf):
                raise InputError(
                    f"`{name}` is {value}. A variance cannot be negative: "
                    "give a finite number of 0 or more."
                )
            object.__setattr__(self, name, float(value))

    def means(self, model: BlockModel) -> tuple[Floats, Floats]:
        """Z_w μ* and Z_f φ*: the expected effect of each worker and of each firm."""
        given = (self.worker_means.size, self.firm_means.size)
        if given != model.affinity.shape:
            raise InputError(
                f"There are {given[0]} worker means and {given[1]} firm means, but the model has "
                f"{model.affinity.shape[0]} worker types and {model.affinity.shape[1]} firm types. "
                "Give one mean for each type."
            )
        return self.worker_means[model.worker_types], self.firm_means[model.firm_types]

    def draw(self, model: BlockModel, seed: Seed = 0) -> tuple[Floats, Floats]:
        """One draw of (μ, φ)."""
        rng = np.random.default_rng(seed)
        worker_means, firm_means = self.means(model)
        return (
            rng.normal(worker_means, np.sqrt(self.worker_variance)),
            rng.normal(firm_means, np.sqrt(self.firm_variance)),
        )


def paper_design(
    c: float, firms: int, seed: Seed = 0, noise_variance: float = 3.0
) -> tuple[BlockModel, EffectModel]:
    """C = c (p/K) [I + δ(J − I)] with K = 5, δ = 0.1, n = 3p and Pareto(2) firm sizes (§6.1).

    A firm's link probability is about θc/3, which a large c on few firms can push above one. Such
    a draw is refused, since capping or redrawing θ would silently change the design.
    """
    types = 5
    mixing = 0.1
    if not (isinstance(c, Real) and 0 < float(c) < np.inf):
        raise InputError(f"The density c is {c}. Give a positive number; the paper uses 1 and 2.")
    if not isinstance(firms, Integral) or firms < types:
        raise InputError(f"The number of firms is {firms}. Give a whole number, {types} or more.")
    rng = np.random.default_rng(seed)
    worker_types = rng.integers(types, size=3 * firms)
    firm_types = rng.integers(types, size=firms)
    size = 1 + rng.pareto(2.0, firms)
    theta = size / np.bincount(firm_types, size)[firm_types]
    affinity = c * firms / types * (mixing + (1 - mixing) * np.eye(types))
    try:
        model = BlockModel(worker_types, firm_types, theta, affinity)
    except InputError as error:
        raise InputError(
            f"This draw of the paper's design with c = {c:g} and {firms} firms is impossible. "
            f"{error} In this design, that means more firms or a lower c."
        ) from None
    levels = np.arange(types, dtype=float)
    return model, EffectModel(levels, 0.4 * levels, 2.0, 1.0, noise_variance)


def _numbers(values: ArrayLike, name: str, dimensions: int) -> Floats:
    """A read-only copy, so that a model that was checked stays valid."""
    shape = "list" if dimensions == 1 else "matrix"
    problem = InputError(f"`{name}` must be a {shape} of finite numbers, and not an empty one.")
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise problem from None
    if array.ndim != dimensions or not array.size or not np.isfinite(array).all():
        raise problem
    array.flags.writeable = False
    return array


def _types(values: ArrayLike, side: str, count: int) -> Integers:
    numbers = _numbers(values, f"{side}_types", 1)
    known = np.isin(numbers, np.arange(count))
    if not known.all():
        raise InputError(
            f"A {side} has type {numbers[~known][0]:g}, but `affinity` has {count} {side} types. "
            f"Number them from 0 to {count - 1}."
        )
    types = numbers.astype(np.int64)
    sizes = np.bincount(types, minlength=count)
    if not sizes.all():
        raise InputError(
            f"{side.capitalize()} type {sizes.argmin()} is empty. "
            f"Give it a {side}, or remove it from `affinity`."
        )
    types.flags.writeable = False
    return types
