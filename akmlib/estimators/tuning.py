"""Ridge's penalties by validation: fit on one sample, and minimise the error on another.

The error is smooth in log λ, and its derivatives cost three more solves. So Newton's method finds
the best pair in a few fits, where a grid would need hundreds.
"""

from dataclasses import astuple, dataclass, replace
from functools import cached_property, partial
from itertools import product
from math import ceil
from typing import NamedTuple, Self

import numpy as np

from akmlib.arrays import Floats, Integers, Mask
from akmlib.data import Panel
from akmlib.errors import ConvergenceError, InputError
from akmlib.linalg import FirmSystem
from akmlib.network import MatchOutcomes, Network
from akmlib.notices import Notice
from akmlib.penalties import Penalties
from akmlib.runtime.parallel import side_by_side
from akmlib.runtime.progress import progress

SEARCH_RANGE = np.log(1e-4), np.log(1e8)
LONGEST_STEP = 2.0
MOST_STEPS = 200
# The error can have several dips, so the search starts from the best point of a grid: of these
# worker and firm penalties if the network is small, and else of two typical pairs.
STARTING_GRID = list(product([0.01, 0.3, 10], [0.03, 1, 30, 1000, 30_000]))
SMALL_NETWORK = 50_000  # matches
# The error is flat if a tenfold change of a penalty raises it by less than this share.
FLAT = 1e-3
AT_LIMIT = 1e-6  # in log λ
FOLDS = 10
ENOUGH_ROWS = 100_000  # held out in all, after which further folds are not worth their time
FEW_ROWS = 500
# The last period is held out alone if it has this share of a typical one's rows, or this many.
THIN = 0.1
NEVER_THIN = 10_000
FEW_HELD = (
    "The penalties are those that best predict only {rows} rows. --tuning reml (tuning='reml') "
    "uses every row."
)
THIN_END = (
    "The last period has far fewer rows than the others, so hold-out tuning predicts the last "
    "{periods} periods."
)


class Trial(NamedTuple):
    """Ridge at one pair of penalties, and its weighted misses on the test sample."""

    error: float
    system: FirmSystem
    penalties: Floats
    worker: Floats
    firm: Floats
    misses: Floats


class Minimum(NamedTuple):
    """The best log penalties, and the error's curvature in each, relative to the error."""

    point: Floats
    curvature: Floats


@dataclass(frozen=True, eq=False)
class Validation:
    """A training and a test sample on the same nodes.

    Each has its matches' mean outcomes, net of the training sample's mean. `test_within` is the
    test sample's sum of squares within matches, which no penalty changes.
    """

    train: Network
    train_mean: Floats
    test: Network
    test_mean: Floats
    test_within: float
    held_workers: int = 0
    folds: int = 1
    remarks: tuple[Notice, ...] = ()

    @classmethod
    def held_out(cls, panel: Panel, seed: int = 0) -> Self:
        """Test on the last period or, if there are not two, on each tenth of the rows in turn."""
        blocks = panel.net
        first, remarks = _last_period(panel.rows_by_period)
        is_held = blocks.collect(lambda block: block.period >= first)
        folds = _tenths(panel.observations, seed) if is_held.all() else [is_held]
        parts = [cls._of(*blocks.collapsed(~fold), *blocks.collapsed(fold)) for fold in folds]
        is_tested = np.logical_or.reduce([part.test.worker_degree > 0 for part in parts])
        held = sum(part.test.observations for part in parts)
        if held < FEW_ROWS:
            remarks.append(Notice("few_held_out", FEW_HELD, rows=held))
        # Side by side, the folds are one network whose error is their average.
        return cls(
            _side_by_side([part.train for part in parts]),
            np.concatenate([part.train_mean for part in parts]),
            _side_by_side([part.test for part in parts]),
            np.concatenate([part.test_mean for part in parts]),
            sum(part.test_within for part in parts),
            held_workers=int(is_tested.sum()),
            folds=len(parts),
            remarks=tuple(remarks),
        )

    @classmethod
    def between(cls, train: Panel, test: Panel) -> Self:
        """Test on another panel, matching workers and firms by their IDs."""
        workers = train.worker_ids.append(test.worker_ids).unique()
        firms = train.firm_ids.append(test.firm_ids).unique()
        widened = replace(train.network, workers=len(workers), firms=len(firms), known=None)

        worker = test.network.on_rows(workers.get_indexer(test.worker_ids)[test.network.worker])
        firm = test.network.on_rows(firms.get_indexer(test.firm_ids)[test.network.firm])
        order = np.lexsort((firm, worker))
        weights = None if test.weights is None else test.weights[order]
        held = Network.from_links(worker, firm, len(workers), len(firms)).weighted(weights)
        outcomes = MatchOutcomes.of(held, test.outcome[order], weights)
        return cls._of(widened, train.by_match(), held, outcomes)

    @classmethod
    def _of(cls, train: Network, known: MatchOutcomes, test: Network, held: MatchOutcomes) -> Self:
        test_mean = held.mean + (held.level - known.level)
        return cls(train, known.mean, test, test_mean, held.within.sum())

    def _require_overlap(self) -> None:
        train, test = self.train, self.test
        if not (train.worker_degree[test.worker].any() or train.firm_degree[test.firm].any()):
            raise InputError(
                "No held-out row has a worker or firm seen in training, so it cannot tune the "
                "penalties. Give them, or use --tuning reml."
            )

    def error(self, penalties: Penalties) -> float:
        """The mean squared error on the test sample. An unseen worker or firm has effect zero."""
        return self._fit(penalties).error

    def best(self) -> Penalties:
        """The penalties of least error."""
        return Penalties(*np.exp(self._minimum.point))

    @property
    def notices(self) -> tuple[Notice, ...]:
        """Why these data did not settle the best penalties, if they did not."""
        faults = []
        for side, point, curvature in zip(("worker", "firm"), *self._minimum, strict=True):
            penalty = f"the {side} penalty, {np.exp(point):.3g}"
            # On its flatter side the error is a parabola in λ, or in 1/λ, which falls by 0.9.
            tenfold_rise = curvature * 0.9**2 / 2
            if np.isclose(point, SEARCH_RANGE).any():
                faults.append(f"{penalty}, is at the limit of the range searched")
            elif tenfold_rise < FLAT:
                faults.append(f"the error is flat around {penalty}")
        if not faults:
            return self.remarks
        template = (
            "In hold-out tuning, {faults}. "
            "The shares are ridge's at these penalties. --tuning reml (tuning='reml') fits others."
        )
        return *self.remarks, Notice("tuning_unsettled", template, faults=" and ".join(faults))

    @cached_property
    def _minimum(self) -> Minimum:
        self._require_overlap()
        negligible = 1e-9 * (np.mean(self.train_mean**2) + np.mean(self.test_mean**2))
        grid = STARTING_GRID
        if self.train.matches >= SMALL_NETWORK * self.folds:
            grid = [(0.3, 3), (0.3, self.train.observations / self.train.firms)]
        trials = side_by_side(*(partial(self._fit, Penalties(*pair)) for pair in grid))
        best = trial = min(trials, key=lambda trial: trial.error)
        del trials

        for _ in progress(iter(range(MOST_STEPS)), "Tuning"):
            if trial is best or trial.error < best.error:
                best = trial
                point = np.log(best.penalties)
                gradient, hessian = self._derivatives(best)
                step = _descent(point, gradient, hessian)
            else:
                step /= 3
            expected_gain = -gradient @ step
            if expected_gain <= negligible:
                curvature = hessian.diagonal() / max(best.error, negligible, 1e-300)
                return Minimum(point + step, curvature)
            trial = self._fit(Penalties(*np.exp(point + step)))
        raise ConvergenceError("The search for penalties did not converge. Give them, or use REML.")

    @cached_property
    def _totals(self) -> tuple[Floats, Floats]:
        totals = self.train.match_weight * self.train_mean
        return self.train.sum_by_worker(totals), self.train.sum_by_firm(totals)

    def _fit(self, penalties: Penalties) -> Trial:
        system = FirmSystem(self.train, penalties)
        worker, firm = system.effects(*self._totals, tolerance=1e-9)
        miss = self.test_mean - worker[self.test.worker] - firm[self.test.firm]
        weighted = self.test.match_weight * miss
        error = (self.test_within + weighted @ miss) / self.test.total
        return Trial(error, system, np.array(astuple(penalties)), worker, firm, weighted)

    def _derivatives(self, trial: Trial) -> tuple[Floats, Floats]:
        """The gradient and Hessian of the error in log λ.

        With S = XᵀX + Λ and Λ_k one side's penalty, β_k = −S⁻¹Λ_kβ is the effects' derivative.
        For test residuals r, and a = S⁻¹X̃ᵀr, the squared error has derivatives
        E_k = 2aᵀΛ_kβ  and  E_kl = 2(X̃β_k)ᵀX̃β_l + 2aᵀ(Λ_kβ_l + Λ_lβ_k) + δ_kl E_k.
        """
        test = self.test
        solve = trial.system.effects
        worker_penalty, firm_penalty = trial.penalties
        (a_worker, a_firm), *slopes = side_by_side(
            partial(solve, test.sum_by_worker(trial.misses), test.sum_by_firm(trial.misses), 1e-7),
            partial(solve, -worker_penalty * trial.worker, np.zeros(test.firms), 1e-4),
            partial(solve, np.zeros(test.workers), -firm_penalty * trial.firm, 1e-4),
        )

        def through_penalties(worker: Floats, firm: Floats) -> Floats:
            """aᵀΛ_k of these effects, for each side k."""
            return trial.penalties * [a_worker @ worker, a_firm @ firm]

        gradient = through_penalties(trial.worker, trial.firm)
        predictions = np.array([worker[test.worker] + firm[test.firm] for worker, firm in slopes])
        mixed = np.array([through_penalties(*slope) for slope in slopes])
        hessian = (test.match_weight * predictions) @ predictions.T
        hessian += mixed + mixed.T + np.diag(gradient)
        return 2 * gradient / test.total, 2 * hessian / test.total


def _last_period(rows: Integers) -> tuple[int, list[Notice]]:
    """The first of the periods to hold out. A few stray rows must not decide the penalties."""
    typical = np.average(rows, weights=rows)
    from_the_end = np.cumsum(rows[::-1])
    first = len(rows) - 1 - np.searchsorted(from_the_end, min(THIN * typical, NEVER_THIN))
    periods = np.count_nonzero(rows[first:])
    if periods == 1 or not rows[:first].any():
        return int(first), []
    return int(first), [Notice("thin_last_period", THIN_END, periods=periods)]


def _tenths(rows: int, seed: int) -> list[Mask]:
    fold = np.resize(np.arange(FOLDS, dtype=np.int8), rows)
    np.random.default_rng(seed).shuffle(fold)
    needed = ceil(ENOUGH_ROWS * FOLDS / rows)
    return [fold == k for k in range(min(needed, FOLDS, rows))]


def _side_by_side(copies: list[Network]) -> Network:
    """Networks on the same nodes, as one in which each has nodes of its own."""
    first = copies[0]
    if len(copies) == 1:
        return first
    return Network(
        np.concatenate([each.worker + k * first.workers for k, each in enumerate(copies)]),
        np.concatenate([each.firm + k * first.firms for k, each in enumerate(copies)]),
        np.concatenate([each.count for each in copies]),
        first.workers * len(copies),
        first.firms * len(copies),
        np.concatenate([each.match_weight for each in copies]),
    )


def _descent(point: Floats, gradient: Floats, hessian: Floats) -> Floats:
    """Newton's step, turned downhill where the error is concave and cut short where it is flat."""

    def along(axes: Floats) -> Floats:
        slope = axes.T @ gradient
        curvature = np.abs(np.diag(axes.T @ hessian @ axes))
        least_curvature = np.abs(slope) / LONGEST_STEP + 1e-300
        return -axes @ (slope / np.maximum(curvature, least_curvature))

    def room(direction: Floats) -> Floats:
        return np.where(direction > 0, SEARCH_RANGE[1] - point, point - SEARCH_RANGE[0])

    step = along(np.linalg.eigh(hessian)[1])
    is_blocked = room(step) < AT_LIMIT
    if is_blocked.any():
        # Move only the penalties that can move: by this step or, failing that, straight downhill.
        is_free = room(-gradient) > AT_LIMIT if is_blocked.all() else ~is_blocked
        step = along(np.eye(2)[:, is_free])
    overshoot = np.abs(step) / np.maximum(room(step), AT_LIMIT)
    return step / max(1, overshoot.max())
