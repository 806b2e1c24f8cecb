"""Synthetic worlds in which to test correlated ridge: a network, and wages drawn on it.

None is drawn from the estimator's own model. Each departure from the basic model comes in three
forms, of which the seed picks one, so that no single form can be fitted by design.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from akmlib.arrays import Floats, Integers
from akmlib.errors import InputError
from akmlib.network.block_model import Seed
from akmlib.simulation.block_model import paper_design
from akmlib.simulation.sample import Sample

NETWORKS = ("paper", "six years", "two years")
DEPARTURES = ("none", "size and mobility", "uneven noise", "serial noise", "markets", "all four")
# Standard deviations of a worker's own part, a firm's workforce and premium, a match and a row.
WORKER_SD, WORKFORCE_SD, FIRM_SD, MATCH_SD, NOISE_SD = 0.3, 0.12, 0.14, 0.08, 0.16
SORTING, FIRMS_PER_MARKET = 0.4, 40


@dataclass(frozen=True, eq=False)
class _Jobs:
    """A row per worker and year, in that order, and each firm's true market."""

    worker: Integers
    firm: Integers
    year: Integers
    market: Integers

    def per_worker(self, rows: Floats) -> Floats:
        """The worker's mean, on each of their rows."""
        return pd.Series(rows).groupby(self.worker).transform("mean").to_numpy()

    @property
    def new_worker(self) -> np.ndarray:
        return np.diff(self.worker, prepend=-1) != 0

    @property
    def match(self) -> Integers:
        return np.unique(self.worker * len(self.market) + self.firm, return_inverse=True)[1]

    @property
    def mover(self) -> np.ndarray:
        return self.per_worker(self.firm != self.firm[self.new_worker][self.worker]) > 0

    @property
    def size(self) -> Floats:
        """Each firm's log number of rows, standardised over rows."""
        size = np.log(np.maximum(np.bincount(self.firm, minlength=len(self.market)), 1))
        return (size - size[self.firm].mean()) / size[self.firm].std()


def world(network: str, departure: str, firms: int = 2000, seed: Seed = 0) -> Sample:
    """A panel whose source has each row's `worker_effect`, `firm_effect` and `match_effect`.

    paper       the links of the paper's design at c = 2, with one row for each
    six years   unbalanced, in local markets, with under one mover per firm
    two years   balanced, so that no mover has two rows at a firm
    """
    if network not in NETWORKS or departure not in DEPARTURES or firms < 100:
        raise InputError(
            f"Give 100 firms or more, a network from {NETWORKS} and a departure from {DEPARTURES}."
        )
    rng = np.random.default_rng(seed)
    jobs = _paper_jobs(firms, rng) if network == "paper" else _careers(network, firms, rng)
    forms = zip(DEPARTURES[1:5], rng.integers(3, size=4).tolist(), strict=True)
    size, uneven, serial, markets = (
        form if departure in (name, "all four") else None for name, form in forms
    )
    worker, firm = _effects(jobs, size, markets, rng)
    match = (network != "paper") * rng.normal(0, MATCH_SD, len(worker))[jobs.match]
    y = worker + firm + match + _noise_sd(jobs, uneven, rng) * _shocks(jobs, serial, rng)
    frame = pd.DataFrame({"worker": jobs.worker, "firm": jobs.firm, "year": jobs.year, "y": y})
    frame = frame.assign(worker_effect=worker, firm_effect=firm, match_effect=match)
    return Sample.from_frame(frame.drop(columns="year") if network == "paper" else frame)


def _paper_jobs(firms: int, rng: np.random.Generator) -> _Jobs:
    model = paper_design(2, firms, rng)[0]
    links = model.draw(rng)
    worker = np.unique(links.worker, return_inverse=True)[1]
    turn = np.arange(len(worker)) - links.worker_start[links.worker]
    return _Jobs(worker, links.firm, turn, model.firm_types)


def _careers(network: str, firms: int, rng: np.random.Generator) -> _Jobs:
    """Pareto firm sizes. Markets lie on a ring, and a move that leaves one mostly goes nearby."""
    years, workers, moving = (6, 6 * firms, 0.05) if network == "six years" else (2, 8 * firms, 0.2)
    markets = max(firms // FIRMS_PER_MARKET, 2)
    market = np.arange(firms) * markets // firms
    edges = np.append(0, np.cumsum(np.minimum(1 + rng.pareto(1.3, firms), firms / 10)))
    bounds = edges[np.searchsorted(market, np.arange(markets + 1))]
    path = [np.searchsorted(edges, rng.uniform(0, edges[-1], workers)) - 1]
    leaving = rng.uniform(0.08, 0.25)
    for _ in range(years - 1):
        away = np.rint(rng.standard_t(1, workers)).astype(int) + rng.choice([-1, 1], workers)
        target = (market[path[-1]] + away * (rng.random(workers) < leaving)) % markets
        offer = np.searchsorted(edges, rng.uniform(bounds[target], bounds[target + 1])) - 1
        path.append(np.where(rng.random(workers) < moving, offer, path[-1]))
    seen = np.ones((workers, years), bool)
    if network == "six years":
        first, last = np.sort(rng.integers(-2, years + 2, (2, workers, 1)).clip(0, years - 1), 0)
        seen = (first <= np.arange(years)) & (np.arange(years) <= last)
    worker, year = np.nonzero(seen)
    return _Jobs(worker, np.array(path)[year, worker], year, market)


def _pairs(count: int, correlation: float, rng: np.random.Generator) -> Floats:
    return rng.multivariate_normal([0, 0], [[1, correlation], [correlation, 1]], count)


def _effects(
    jobs: _Jobs, size: int | None, markets: int | None, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Each row's μ and φ."""
    pairs = _pairs(len(jobs.market), SORTING, rng)
    if markets is not None:
        shared = rng.uniform(0.1, 0.7, 2)
        pairs = np.sqrt(1 - shared) * pairs + np.sqrt(shared) * _market_pairs(jobs, markets, rng)
    own, z, mover = rng.normal(0, WORKER_SD, len(jobs.worker))[jobs.worker], jobs.size, jobs.mover
    career = np.bincount(jobs.worker)[jobs.worker]
    if size == 0:  # smooth trends; large firms differ less
        pairs = pairs * np.exp(-0.2 * z)[:, None] + np.outer(z - 0.15 * z**2, [0.45, 0.35])
        own = np.where(mover, 0.8 * own - 0.1, own)
    elif size == 1:  # a premium for the largest firms; long careers pay
        pairs = pairs + np.outer(z > 0.5, [0.9, 0.6])
        own = np.where(mover, 0.7, 1) * own + 0.02 * career
    elif size == 2:  # workers differ more in large firms; movers earn more
        pairs = pairs + np.outer(np.tanh(z), [0.3, 0.8])
        own = own * np.exp(0.15 * jobs.per_worker(z[jobs.firm])) + 0.08 * mover
    firm, workforce = (pairs * [FIRM_SD, WORKFORCE_SD])[jobs.firm].T
    if rng.random() < 0.5:  # the first employer alone says what a worker is like
        return own + workforce[jobs.new_worker][jobs.worker], firm
    return own + jobs.per_worker(workforce), firm


def _market_pairs(jobs: _Jobs, form: int, rng: np.random.Generator) -> Floats:
    """A pair for each firm, of variance one, that linked firms tend to share."""
    markets, correlation = jobs.market.max() + 1, rng.uniform(0, 0.8)
    pairs = _pairs(markets, correlation, rng)[jobs.market]
    if form == 1:  # markets within regions
        pairs += _pairs(markets, correlation, rng)[jobs.market // 5]
    elif form == 2:  # no borders: shocks spread along workers' moves
        ties = sparse.csr_array((np.ones(len(jobs.firm)), (jobs.worker, jobs.firm))).sign()
        ties.resize(ties.shape[0], len(jobs.market))
        ties = ties[np.flatnonzero(ties.sum(axis=1) > 1)]
        ties = ties.T @ ties + sparse.eye_array(len(jobs.market))
        fields = np.hstack(
            [_pairs(len(pairs), correlation, rng), rng.normal(size=(len(pairs), 50))]
        )
        for _ in range(8):
            fields = ties @ fields / ties.sum(axis=1)[:, None]
        pairs = fields[:, :2] / fields[:, 2:].std(axis=1, keepdims=True)
    return (pairs - pairs.mean(axis=0)) / pairs.std(axis=0)


def _noise_sd(jobs: _Jobs, form: int | None, rng: np.random.Generator) -> Floats:
    z, sd = jobs.size[jobs.firm], np.ones(len(jobs.firm))
    if form == 0:  # falling with size, and higher for movers
        sd = np.exp(-0.25 * z) * np.where(jobs.mover, 1.5, 1)
    elif form == 1:  # each firm's own, and higher in the smallest
        sd = rng.lognormal(0, 0.35, len(jobs.market))[jobs.firm] * np.where(z < -0.7, 1.6, 1)
    elif form == 2:  # each worker's own, and higher in short jobs
        sd = (
            rng.lognormal(0, 0.35, len(z))[jobs.worker] / np.bincount(jobs.match)[jobs.match] ** 0.4
        )
    return NOISE_SD * sd / np.sqrt(np.mean(sd**2))


def _shocks(jobs: _Jobs, form: int | None, rng: np.random.Generator) -> Floats:
    """Of variance one. Form 0 is AR(1) in a job, 1 is AR(1) over a career, and 2 is MA(1)."""
    shocks = rng.normal(size=len(jobs.worker))
    if form is None:
        return shocks
    rho, fresh = rng.uniform(0.3, 0.7), shocks.copy()
    follows = ~jobs.new_worker & ((np.diff(jobs.firm, prepend=-1) == 0) | (form == 1))
    for year in range(1, jobs.year.max() + 1):
        rows = np.flatnonzero(follows & (jobs.year == year))
        before = (fresh if form == 2 else shocks)[rows - 1]
        shocks[rows] = rho * before + np.sqrt(1 - rho**2) * fresh[rows]
    return shocks
