"""Leaving out a whole worker: M_gg⁺, on the matches of each mover g.

The worker's own effect takes the direction u of their mean. In the other directions M = I − P,
where P is the firms' leverage, so

    M_gg⁺ = I + P_gg M_gg⁺,      P_gg = Q D^½ G D^½ Q,      Q = I − u uᵀ

D has the weights of the worker's matches, and G the inverse of the Laplacian at their firms. Along
u nothing is left to inflate, and the blocks here have the eigenvalue one.

With random probes, m normal outcomes give fitted values and residuals, whose mean products are P̂
and M̂. Those two are independent, and M̂ is Wishart. So for k matches, P̂M̂⁺(m − k)/m is unbiased
for PM⁺ however few the probes.
"""

from collections.abc import Iterator, Sized
from dataclasses import dataclass
from functools import partial
from math import ceil
from statistics import NormalDist
from typing import NamedTuple, Self

import numpy as np

from akmlib.arrays import Floats, Integers
from akmlib.errors import InputError
from akmlib.linalg.dense import inverse
from akmlib.linalg.matches import filled
from akmlib.linalg.probes import LOOSE, add_firm_totals
from akmlib.linalg.system import FirmSystem
from akmlib.network import Network
from akmlib.runtime.compiled import kernel
from akmlib.runtime.memory import require_memory
from akmlib.runtime.parallel import run_all, side_by_side

MATCHES_AT_ONCE = 4096
PROBES_AT_ONCE = 16
# A worker needs twice as many probes as they have matches.
MOST_MATCHES = 500
# A random byte picks one of these, which is several times quicker than a normal draw.
QUANTILES = np.array([NormalDist().inv_cdf((k + 0.5) / 256) for k in range(256)])


class Batch(NamedTuple):
    """Some movers with equally many matches, one in each row."""

    matches: Integers
    firm: Integers
    root: Floats  # of each match's weight

    @property
    def centring(self) -> Floats:
        """Q, for each mover."""
        own = self.root / np.sqrt(np.einsum("gi,gi->g", self.root, self.root))[:, None]
        return np.eye(own.shape[1]) - np.einsum("gi,gj->gij", own, own)


@dataclass(frozen=True, eq=False)
class CareerInverses:
    """A block for each mover in each batch of `matches`. `draws` is None if they are exact."""

    matches: list[Integers]
    blocks: list[Floats]
    draws: int | None

    @classmethod
    def exact(cls, system: FirmSystem) -> Self:
        batches = list(_batches(system.network))
        whole = inverse(system.matrix)

        def of_batch(batch: Batch) -> Floats:
            at_firms = whole[batch.firm[:, :, None], batch.firm[:, None, :]]
            weighted = batch.root[:, :, None] * at_firms * batch.root[:, None, :]
            centring = batch.centring
            return np.linalg.inv(np.eye(batch.firm.shape[1]) - centring @ weighted @ centring)

        return cls([batch.matches for batch in batches], list(map(of_batch, batches)), None)

    @classmethod
    def probed(cls, system: FirmSystem, draws: int, seed: int) -> Self:
        batches = list(_batches(system.network))
        longest = batches[-1].matches.shape[1]
        if longest > MOST_MATCHES:
            raise InputError(
                f"One worker has {longest:,} matches, and at most {MOST_MATCHES} can be left out "
                "at once. Check that no ID stands for 'unknown', or use longer periods."
            )
        rounds = ceil(max(draws, 2 * longest + 8) / PROBES_AT_ONCE)
        draws = rounds * PROBES_AT_ONCE
        require_memory(16 * draws * system.network.firms, "Leaving out workers", "Use fewer draws.")
        task = partial(_firm_effects, system, batches, seed)
        effects = np.hstack(run_all(task, range(rounds), "Random probes", threads=True))
        jobs = (partial(_inverses, batch, effects, seed) for batch in batches)
        return cls([batch.matches for batch in batches], side_by_side(*jobs), draws)

    def to_the(self, power: float) -> Self:
        def raised(blocks: Floats) -> Floats:
            values, vectors = np.linalg.eigh(blocks)
            return vectors * values.clip(1)[:, None, :] ** power @ vectors.mT

        if power == 1:
            return self
        return type(self)(self.matches, list(map(raised, self.blocks)), self.draws)

    def __matmul__(self, values: Floats) -> Floats:
        """Stayers' matches are left as they are."""
        result = values.copy()
        for matches, blocks in zip(self.matches, self.blocks, strict=True):
            result[matches] = np.einsum("gij,gj...->gi...", blocks, values[matches])
        return result


def _batches(network: Network) -> Iterator[Batch]:
    """From the shortest careers to the longest."""
    jobs = np.diff(network.worker_start)
    remedy = "Use longer periods, or fewer of them."
    require_memory(8 * np.sum(jobs.astype(float) ** 2), "Leaving out workers", remedy)
    for size in np.unique(jobs[jobs > 1]).tolist():
        first = network.worker_start[:-1][jobs == size]
        for part in np.array_split(
            first, min(ceil(len(first) * size / MATCHES_AT_ONCE), len(first))
        ):
            matches = part[:, None] + np.arange(size, dtype=np.int32)
            yield Batch(matches, network.firm[matches], np.sqrt(network.match_weight[matches]))


def _probes(batch: Batch, seed: int, turn: int) -> Integers:
    """Normal outcomes, as places in `QUANTILES`. They are drawn again rather than kept."""
    generator = np.random.default_rng([seed, 7, turn, batch.matches[0, 0]])
    words = generator.bit_generator.random_raw((*batch.firm.shape, PROBES_AT_ONCE // 8))
    return words.view(np.uint8)


def _firm_effects(system: FirmSystem, batches: list[Batch], seed: int, turn: int) -> Floats:
    totals = np.zeros((system.network.firms, PROBES_AT_ONCE))
    for batch in batches:
        probes = QUANTILES.take(_probes(batch, seed, turn)).reshape(-1, PROBES_AT_ONCE)
        start = np.arange(0, len(probes) + 1, batch.firm.shape[1])
        matches = start, batch.firm.ravel(), batch.root.ravel() ** 2
        add_firm_totals(*matches, probes, np.empty(PROBES_AT_ONCE), totals)
    return system.solve(totals, LOOSE)


def _inverses(batch: Batch, effects: Floats, seed: int) -> Floats:
    movers, size = batch.firm.shape
    draws = effects.shape[1]
    probes = np.dstack([_probes(batch, seed, turn) for turn in range(draws // PROBES_AT_ONCE)])
    products = np.empty((movers, size, 2 * size))
    scratch = np.empty((2, size + 1, draws))
    _products(batch.firm, batch.root, probes, QUANTILES, effects, *scratch, products)
    _eliminate(products)
    ratio = products[:, :, size:] * ((draws - size) / draws)
    return (np.eye(size) + (ratio + ratio.mT) / 2).astype(np.float32)


@kernel(fastmath=True)
def _products(
    firm: Integers,
    root: Floats,
    probes: Integers,
    quantiles: Floats,
    effects: Floats,
    fitted: Floats,
    residual: Floats,
    out: Floats,
) -> None:
    """M̂ + u uᵀ beside P̂, times the draws. The scratch arrays' last rows hold the means."""
    movers, size, draws = probes.shape
    for g in range(movers):
        weight = 0.0
        for k in range(draws):
            fitted[size, k] = residual[size, k] = 0
        for i in range(size):
            own, j = root[g, i], firm[g, i]
            weight += own * own
            for k in range(draws):
                fitted[i, k] = own * effects[j, k]
                residual[i, k] = quantiles[probes[g, i, k]] - fitted[i, k]
            for k in range(draws):
                fitted[size, k] += own * fitted[i, k]
                residual[size, k] += own * residual[i, k]
        for i in range(size):
            share = root[g, i] / weight
            for k in range(draws):
                fitted[i, k] -= share * fitted[size, k]
                residual[i, k] -= share * residual[size, k]
            for j in range(i + 1):
                unexplained, explained = draws * share * root[g, j], 0.0
                for k in range(draws):
                    unexplained += residual[i, k] * residual[j, k]
                    explained += fitted[i, k] * fitted[j, k]
                out[g, i, j] = out[g, j, i] = unexplained
                out[g, i, size + j] = out[g, j, size + i] = explained


@kernel(fastmath=True)
def _eliminate(blocks: Floats) -> None:
    """Gauss and Jordan turn each [A B] into [I A⁻¹B]. LAPACK is slow on so many small ones."""
    count, size, width = blocks.shape
    for g in range(count):
        for i in range(size):
            scale = 1 / blocks[g, i, i]
            for k in range(width):
                blocks[g, i, k] *= scale
            for j in range(size):
                factor = 0.0 if j == i else blocks[g, j, i]
                for k in range(i, width):
                    blocks[g, j, k] -= factor * blocks[g, i, k]


@dataclass(frozen=True, eq=False)
class CareerCovariance:
    """Worker g has `count[g]` entries, and the block  (a bᵀ + b aᵀ) / 2 + `of_mean`_g u uᵀ."""

    count: Integers
    a: Floats
    b: Floats
    u: Floats
    of_mean: Floats

    def __matmul__(self, values: Floats) -> Floats:
        parts = self.count, self.a, self.b, self.u, self.of_mean
        return filled(_covariance, parts, values, np.empty(values.shape))


@kernel
def _covariance(
    count: Integers,
    a: Floats,
    b: Floats,
    u: Floats,
    of_mean: Floats,
    block: Floats,
    out: Floats,
    columns: Sized,
) -> None:
    first = 0
    for worker in range(len(count)):
        rows = range(np.uint32(first), np.uint32(first + count[worker]))
        first += count[worker]
        for k in range(len(columns)):
            with_a = with_b = with_u = 0.0
            for row in rows:
                with_a += a[row] * block[row, k]
                with_b += b[row] * block[row, k]
                with_u += u[row] * block[row, k]
            with_u *= of_mean[worker]
            for row in rows:
                out[row, k] = (a[row] * with_b + b[row] * with_a) / 2 + u[row] * with_u
