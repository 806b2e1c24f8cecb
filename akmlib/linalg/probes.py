"""The randomised back end: each match's `influence` from a few solves with random probes.

Leverages. Give each match a random number, take out worker means, and regress on the firms. A
match's squared fitted value has mean `firm_leverage`, and its squared residual `unexplained`.

Traces. Give each firm a sign q, and solve x = G D^½ q (centred). Then d (zᵀx)² has mean
`dispersion`, and d (zᵀx) q_j / √d_j has mean `response`. A few weakly tied groups of firms carry
most of the noise in these, so their directions are found first and summed exactly, as in Hutch++
(Meyer et al. 2021).
"""

from functools import partial
from math import ceil

import numpy as np

from akmlib.arrays import Floats, Integers
from akmlib.linalg.accuracy import GROUPS
from akmlib.linalg.influence import DISPERSION, LEVERAGE, RESPONSE, UNEXPLAINED
from akmlib.linalg.lanes import LANES
from akmlib.linalg.system import FirmSystem
from akmlib.network.graph import inverse_of
from akmlib.runtime.compiled import kernel
from akmlib.runtime.parallel import run_all

# Matches get odd numbers from −127 to 127. Signs alone can cancel round a short cycle of firms
# in every draw, which would estimate M_ii as zero.
ODD_BYTE_VARIANCE = (128**2 - 1) / 3
EXACT_DIRECTIONS = 16
# Leverage probes in one solve. With the trace probes that makes 16, about what the cache likes.
WIDEST_BLOCK = 13
# On so many firms, blocks of half that width save much memory.
MANY_FIRMS, NARROW_BLOCK = 500_000, 6
FEWEST_TRACES = 2
# The solver's error at this tolerance is far below the noise of the probes.
LOOSE = 3e-3


def randomised_influence(system: FirmSystem, per_group: int, seed: int) -> list[Floats]:
    """`GROUPS` independent raw results, from `per_group` leverage probes each."""
    prober = Prober(system)
    first, *seeds = np.random.SeedSequence(seed).spawn(GROUPS + 1)
    start = _odd_bytes(np.random.default_rng(first), system.network.firms, EXACT_DIRECTIONS)
    # In two halves, so that the second core has work too.
    halves = run_all(prober.weakened, np.hsplit(start, 2), "Weak directions", threads=True)
    weak = np.linalg.qr(np.hstack(halves))[0]
    halves = run_all(prober.exactly, np.array_split(weak, 2, 1), "Weak directions", threads=True)
    task = partial(prober.group, weak, halves[0] + halves[1], per_group)
    del halves
    return run_all(task, seeds, "Random probes", threads=True)


class Prober:
    """The movers' matches, with firms in the system's order and each mover near their firms."""

    def __init__(self, system: FirmSystem) -> None:
        movers, _, order = system.network.movers.renumbered(system.order)
        degree = system.network.firm_degree[system.order]
        self.system = system
        self.matches = movers.worker_start, movers.firm.astype(np.uint32), movers.match_weight
        self.place = inverse_of(order)
        self.root_degree = np.sqrt(degree)[:, None]
        self.firm_share = degree / degree.sum()

    def weakened(self, directions: Integers) -> Floats:
        """One step of inverse iteration, which leaves mostly the weakest directions."""
        solution = self.system.solve_in_order(self._firm_rhs(directions), tolerance=1e-2)
        return self.root_degree * (solution - np.einsum("j,jk", self.firm_share, solution))

    def exactly(self, directions: Floats) -> Floats:
        """What these orthonormal directions add to the traces."""
        total = np.zeros((len(self.place), 4), np.float32)
        no_probes = np.zeros((len(total), directions.shape[1]), np.int8)
        self._add(total, no_probes, directions, leverage_weight=0, trace_weight=1)
        return total

    def group(
        self, weak: Floats, exact_part: Floats, draws: int, seed: np.random.SeedSequence
    ) -> Floats:
        """One raw result: the `exact_part`, and probes of all but the `weak` directions."""
        generator = np.random.default_rng(seed)
        total = exact_part.copy()
        blocks = ceil(draws / (WIDEST_BLOCK if len(weak) < MANY_FIRMS else NARROW_BLOCK))
        for block in np.array_split(np.arange(draws), blocks):
            # Filling the last lanes with further traces costs nothing.
            width = LANES * ceil((len(block) + FEWEST_TRACES) / LANES)
            traces = width - len(block)
            probes = _odd_bytes(generator, len(total), width)
            signs = np.sign(_odd_bytes(generator, len(weak), traces)).astype(float)
            # Not by BLAS, whose own threads would compete with the tasks'.
            signs -= np.einsum("jk,lk->jl", weak, np.einsum("jl,jk->lk", signs, weak))
            self._add(
                total,
                probes,
                signs,
                leverage_weight=1 / (draws * ODD_BYTE_VARIANCE),
                trace_weight=1 / (blocks * traces),
            )
        return total.take(self.place, 0).T.copy()

    def _firm_rhs(self, directions: np.ndarray) -> Floats:
        """D^½ q, centred."""
        scaled = self.root_degree * directions
        return scaled - np.outer(self.firm_share, np.einsum("jk->k", scaled))

    def _add(
        self,
        total: Floats,
        probes: Integers,
        directions: Floats,
        leverage_weight: float,
        trace_weight: float,
    ) -> None:
        """Solve for both kinds of probe in one block, and add their weighted sums to `total`.

        The `directions` take the place of the last columns of `probes`.
        """
        firms, traces = directions.shape
        width = probes.shape[1]
        is_trace = np.arange(width) >= width - traces
        trace_columns = slice(width - traces, width)

        block = np.zeros((firms, width))
        add_firm_totals(*self.matches, probes, np.empty(width), block)
        block[:, trace_columns] = self._firm_rhs(directions)
        solution = self.system.solve_in_order(block, LOOSE)

        block[:, trace_columns] = directions / self.root_degree
        weights = np.where(is_trace, 0.0, leverage_weight), np.where(is_trace, trace_weight, 0.0)
        scratch = np.empty(width), np.empty(width)
        _accumulate(*self.matches, probes, block, solution, *weights, *scratch, total)


def _odd_bytes(generator: np.random.Generator, rows: int, columns: int) -> Integers:
    words = generator.bit_generator.random_raw(rows * columns // 8 + 1)
    return (words.view(np.int8)[: rows * columns] | 1).reshape(rows, columns)


@kernel(fastmath=True)
def add_firm_totals(
    start: Integers, firm: Integers, weight: Floats, probes: Integers, sums: Floats, rhs: Floats
) -> None:
    """Add to `rhs` the firm totals of the probes, net of worker means. `sums` is scratch space."""
    for worker in range(len(start) - 1):
        matches = range(np.uint32(start[worker]), np.uint32(start[worker + 1]))
        degree = 0.0
        for k in range(len(sums)):
            sums[k] = 0
        for match in matches:
            degree += weight[match]
            root = np.sqrt(weight[match])
            for k in range(len(sums)):
                sums[k] += root * probes[match, k]
        for match in matches:
            j = firm[match]
            root = np.sqrt(weight[match])
            time_share = weight[match] / degree
            for k in range(len(sums)):
                rhs[j, k] += root * probes[match, k] - time_share * sums[k]


@kernel(fastmath=True)
def _accumulate(
    start: Integers,
    firm: Integers,
    weight: Floats,
    probes: Integers,
    signs: Floats,
    solution: Floats,
    leverage_weight: Floats,
    trace_weight: Floats,
    solution_sums: Floats,
    probe_sums: Floats,
    total: Floats,
) -> None:
    """Every column enters all four statistics, with a weight of zero in two of them."""
    width = probes.shape[1]
    for worker in range(len(start) - 1):
        matches = range(np.uint32(start[worker]), np.uint32(start[worker + 1]))
        degree = 0.0
        for k in range(width):
            solution_sums[k] = probe_sums[k] = 0
        for match in matches:
            j = firm[match]
            d = weight[match]
            root = np.sqrt(d)
            degree += d
            for k in range(width):
                solution_sums[k] += d * solution[j, k]
                probe_sums[k] += root * probes[match, k]
        to_mean = 1 / degree
        for match in matches:
            j = firm[match]
            d = weight[match]
            root = np.sqrt(d)
            leverage = unexplained = response = dispersion = 0.0
            for k in range(width):
                contrast = solution[j, k] - to_mean * solution_sums[k]  # zᵀx
                residual = probes[match, k] - root * (to_mean * probe_sums[k] + contrast)
                leverage += leverage_weight[k] * contrast * contrast
                unexplained += leverage_weight[k] * residual * residual
                response += trace_weight[k] * contrast * signs[j, k]
                dispersion += trace_weight[k] * contrast * contrast
            total[match, LEVERAGE] += d * leverage
            total[match, UNEXPLAINED] += unexplained
            total[match, RESPONSE] += d * response
            total[match, DISPERSION] += d * dispersion
