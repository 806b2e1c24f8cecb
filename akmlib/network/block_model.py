"""The degree-corrected block model of §3, its random effects (§5) and the design of §6.1."""

from dataclasses import dataclass
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike

from akmlib.arrays import Floats, Integers
from akmlib.errors import InputError
from akmlib.network import Network

Seed = int | np.random.Generator | np.random.SeedSequence


@dataclass(frozen=True, eq=False, repr=False)
class BlockModel:
    """Who works where: the paper's degree-corrected block model of a random network (§3).

    Worker i and firm j form a link, independently of all other pairs, with probability::

        p_ij = C(k_i, ℓ_j) θ_j / n_k

    where k_i and ℓ_j are their types, n_k is the number of workers of i's type, and C and θ are as
    below. Workers and firms are the *nodes*, a link is one wage, and a node's *degree* is its
    number of links.

    Parameters
    ----------
    worker_types, firm_types : array-like of int
        The type of each worker, k, or of each firm, ℓ. They count from 0, and none may be empty.
    theta : array-like
        θ: each firm's share of its type's links. It sums to one within each firm type.
    affinity : array-like
        C: the expected number of links between each worker type (a row) and each firm type (a
        column).

    Raises
    ------
    InputError
        If the parts do not fit together, or a link's probability would be above one.

    Examples
    --------
    >>> model = akm.BlockModel([0, 0, 1, 1], [0, 1, 1], [1, 0.75, 0.25], [[2, 1], [0, 2]])
    >>> model
    BlockModel(4 workers, 3 firms, 2 by 2 types, 5 expected links)
    >>> model.worker_degree.tolist(), model.firm_degree.tolist()
    ([1.5, 1.5, 1.0, 1.0], [2.0, 2.25, 0.75])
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
        """The number of workers, n."""
        return self.worker_types.size

    @property
    def firms(self) -> int:
        """The number of firms, p."""
        return self.firm_types.size

    @property
    def link_rates(self) -> Floats:
        """C(k, ℓ) / n_k: the links that one worker of type k expects with firms of type ℓ."""
        return self.affinity / np.bincount(self.worker_types)[:, None]

    @property
    def worker_degree(self) -> Floats:
        """Each worker's expected degree, which is the sum of their type's row of C over n_k."""
        return self.link_rates.sum(axis=1)[self.worker_types]

    @property
    def firm_degree(self) -> Floats:
        """Each firm's expected degree, which is θ_j times the sum of its type's column of C."""
        return self.theta * self.affinity.sum(axis=0)[self.firm_types]

    def draw(self, seed: Seed = 0) -> Network:
        """One network with all its nodes, isolated ones too, in time linear in nodes and links.

        Parameters
        ----------
        seed : int or numpy.random.Generator, default 0
            Each seed gives another network.

        Returns
        -------
        Network
            What `theory.Realised` and `theory.gaps` take. Its `adjacency` is the sparse matrix B of
            links, with a row for each worker and a column for each firm.

        Notes
        -----
        A pair that is hit Poisson(−ln(1 − p)) times is hit at least once with probability p. So
        each firm's hits are scattered over the workers of a type, and the distinct pairs are kept.

        Examples
        --------
        >>> model = akm.BlockModel([0, 0, 1, 1], [0, 1, 1], [1, 0.75, 0.25], [[2, 1], [0, 2]])
        >>> model.draw(seed=0).adjacency.toarray().astype(int).tolist()
        [[1, 0, 0], [1, 0, 0], [0, 1, 1], [0, 1, 0]]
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
    """What workers are paid on a block model's links: the paper's random effects (§5).

    The wage of worker i at firm j is::

        y = μ_i + φ_j + u,      μ_i ~ N(μ*(k_i), σ_w²),   φ_j ~ N(φ*(ℓ_j), σ_f²),   u ~ N(0, σ²)

    where μ_i and φ_j are their effects, k_i and ℓ_j their types, and u is noise. Given the types,
    all are independent.

    Parameters
    ----------
    worker_means, firm_means : array-like
        The mean effect of each type on that side: `μ*` or `φ*`.
    worker_variance, firm_variance : float
        The variance of that side's effects around their type's mean: σ_w² or σ_f².
    noise_variance : float
        The variance of the noise, σ².

    Examples
    --------
    >>> effects = akm.EffectModel([0, 1], [0, 0.4], 2.0, 1.0, noise_variance=3.0)
    >>> effects.firm_means.tolist()
    [0.0, 0.4]
    """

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
        """The expected effect of each worker and of each firm, which is their type's mean.

        Parameters
        ----------
        model : BlockModel
            It gives the types, and must have as many as there are means.

        Returns
        -------
        tuple of numpy.ndarray
            The workers' means and the firms'.

        Examples
        --------
        >>> model = akm.BlockModel([0, 0, 1, 1], [0, 1, 1], [1, 0.75, 0.25], [[2, 1], [0, 2]])
        >>> workers, firms = akm.EffectModel([0, 1], [0, 0.4], 2.0, 1.0, 3.0).means(model)
        >>> workers.tolist(), firms.tolist()
        ([0.0, 0.0, 1.0, 1.0], [0.0, 0.4, 0.4])
        """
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
