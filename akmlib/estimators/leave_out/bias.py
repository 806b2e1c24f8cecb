"""The corrected value of a form:  θ̂ = β̂ᵀAβ̂ − tr(BΩ̂).

For the three components that trace is KSS's Σ B_ii σ̂²_i, since `linalg.influence` gives their B_ii.
Any other form would need solves of its own for B_ii. So write the regression's projection as
P = Σ xxᵀ, over orthonormal directions x. With β(v) for the effects fitted to an outcome v,

    tr(BΩ̂) = Σ β(x)ᵀ A β(Ω̂x)

and one set of solves serves every form. The directions come in three blocks: the workers, the firms
net of workers, and the controls net of both. Each pair of blocks has two equal cross terms, and the
later block takes both. With β₀ for the fit to the earlier blocks alone, a block thus adds

    Σ β(x)ᵀ A [β(Ω̂x) + β₀(Ω̂x)]

That leaves the workers' block, by far the largest, with no cross term and a closed form.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from akmlib.arrays import Floats, column_blocks, inner, random_signs, scaled
from akmlib.errors import ConvergenceError
from akmlib.estimators import effort
from akmlib.estimators.leave_out.careers import CareerNoise
from akmlib.estimators.leave_out.forms import (
    Covariance,
    Diagonal,
    Form,
    OutcomeVariance,
    Term,
    WithControls,
)
from akmlib.estimators.leave_out.noise import Noise
from akmlib.estimators.leave_out.regression import Direction, Regression
from akmlib.linalg.accuracy import GROUPS
from akmlib.linalg.conjugate_gradients import TIGHT
from akmlib.linalg.dense import inverse
from akmlib.linalg.influence import Influence
from akmlib.network import Network
from akmlib.runtime.parallel import run_all, side_by_side

MODES_AT_ONCE = 4  # all of them would take more memory
# γ̂'s error inflates var y too. Below these shares of var y and of the noise's variance it is left
# in, so that all methods agree on var y.
UNSEEN_IN_OUTCOME = 0.001
UNSEEN_IN_NOISE = 0.005

Pair = tuple[Floats, Floats]
OnMatches = Callable[[Floats], Floats]  # multiplies by Ω̂, collapsed to matches


@dataclass(frozen=True, eq=False)
class Corrected:
    """A value for each form. If any part was random: the `draws`, and their `errors`.

    Those have a row for each form, whose products are the Monte Carlo covariances.
    """

    plug_in: Floats
    values: Floats
    errors: Floats | None
    draws: int | None

    @property
    def mc_se(self) -> Floats | None:
        return None if self.errors is None else np.linalg.norm(self.errors, axis=1)

    def of(self, forms: slice) -> "Corrected":
        errors = None if self.errors is None else self.errors[forms]
        return Corrected(self.plug_in[forms], self.values[forms], errors, self.draws)


def corrected(
    regression: Regression, noise: Noise | CareerNoise, forms: Sequence[Form]
) -> Corrected:
    terms = list(dict.fromkeys(term for form in forms for term in form.terms))
    effects = regression.fitted.effects
    plug_in = _between(terms, (regression.outcome,) * 2, (effects,) * 2, (regression.controls,) * 2)

    # Each source of bias gives estimates in rows: one if it is exact, or several independent ones.
    if isinstance(noise, CareerNoise):
        sources = [_of_careers(regression, noise, terms)]
        draws = noise.units.draws
    else:
        sources = [
            _of_known_diagonals(regression, noise, terms),
            _of_other_terms(regression, noise, terms),
        ]
        draws = regression.influences.draws
    sources.append(_of_controls(regression, noise, terms))
    bias = sum(source.mean(axis=0) for source in sources)
    is_outcome = np.array([isinstance(term, OutcomeVariance) for term in terms])
    unseen = np.minimum(UNSEEN_IN_OUTCOME * plug_in, UNSEEN_IN_NOISE * noise.level)
    bias = np.where(is_outcome & (np.abs(bias) < unseen), 0, bias)
    if not np.isfinite(bias).all():
        raise ConvergenceError(
            "A leverage is one to working precision, so the correction is undefined. Check that no "
            "weight is many orders of magnitude from the others."
        )

    combine = _coefficients(forms, terms)
    random = [combine @ source.T for source in sources if len(source) > 1]
    if not random:
        return Corrected(combine @ plug_in, combine @ (plug_in - bias), None, None)
    errors = np.hstack([_errors_of_mean(values) for values in random])
    draws = draws or max(values.shape[1] for values in random)
    return Corrected(combine @ plug_in, combine @ (plug_in - bias), errors, draws)


def _errors_of_mean(values: Floats) -> Floats:
    count = values.shape[1]
    return (values - values.mean(axis=1, keepdims=True)) / np.sqrt(count * (count - 1))


def _coefficients(forms: Sequence[Form], terms: list[Term]) -> sparse.csr_array:
    place = {term: column for column, term in enumerate(terms)}
    matrix = sparse.dok_array((len(forms), len(terms)))
    for row, form in enumerate(forms):
        for term, coefficient in form.terms.items():
            matrix[row, place[term]] = coefficient
    return matrix.tocsr()


def _between(terms: list[Term], outcomes: Pair, effects: Pair, controls: Pair) -> Floats:
    """Each term's bilinear version, at two net outcomes, their effects and Zγ. Terms come last."""

    def of(term: Term) -> Floats:
        if isinstance(term, WithControls):
            return term.between(effects, controls)
        return term.between(*(outcomes if isinstance(term, OutcomeVariance) else effects))

    return np.transpose([of(term) for term in terms])


def _diagonal(term: Term) -> Diagonal | None:
    return term.diagonal if isinstance(term, Covariance) else None


def _of_known_diagonals(regression: Regression, noise: Noise, terms: list[Term]) -> Floats:
    """Σ B_ii σ̂²_i. Both factors depend on the leverages, so the whole sum is jackknifed."""
    known = {k: diagonal for k, term in enumerate(terms) if (diagonal := _diagonal(term))}
    if not known:
        return np.zeros((1, len(terms)))
    network = regression.network
    of_stayers = noise.by_match * ~network.is_mover[network.worker]
    from_stayers = {k: inner(diagonal.fixed, of_stayers) for k, diagonal in known.items()}
    del of_stayers
    fixed = {k: each.fixed[network.mover_matches] for k, each in known.items() if each.fixed.any()}

    def bias(influence: Influence) -> Floats:
        of_movers = noise.of_movers(influence)
        values = np.zeros(len(terms))
        for k, diagonal in known.items():
            values[k] = from_stayers[k] + inner(
                fixed.get(k, 0.0) + diagonal.of_movers(influence), of_movers
            )
        return values

    return regression.influences.jackknife(bias)


def _of_other_terms(regression: Regression, noise: Noise, terms: list[Term]) -> Floats:
    """The workers' and the firms' blocks, for the covariances whose B_ii is not known."""
    other = {k: t for k, t in enumerate(terms) if isinstance(t, Covariance) and not t.diagonal}
    if not other:
        return np.zeros((1, len(terms)))
    covariances = list(other.values())
    network = regression.network
    # Each group of probes gets its own estimate of the movers' noise, so that the groups' spread
    # shows the error in the leverages too.
    by_match = []
    for of_movers in regression.influences.jackknife(noise.of_movers):
        by_match.append(noise.by_match.copy())
        by_match[-1][network.mover_matches] = of_movers
    of_firms = _FirmsBlock(regression, covariances)
    if regression.solver.is_dense:
        found = of_firms.exactly(partial(scaled, by_match[0]))
    else:
        found = _with_modes(of_firms, by_match)
    totals = np.array([network.sum_by_worker(network.match_weight * each) for each in by_match])
    estimates = np.zeros((len(found), len(terms)))
    estimates[:, list(other)] = _of_workers(network, totals, covariances) + found
    return estimates


def _of_careers(regression: Regression, noise: CareerNoise, terms: list[Term]) -> Floats:
    """The same two blocks where a worker's matches share noise, so that no B_ii is enough."""
    places = [k for k, term in enumerate(terms) if isinstance(term, Covariance)]
    covariances = [term for term in terms if isinstance(term, Covariance)]
    network = regression.network
    of_firms = _FirmsBlock(regression, covariances)
    times = noise.on_matches().__matmul__
    of_workers = partial(
        _of_workers, network, (network.worker_degree * noise.of_mean)[None], covariances
    )
    if noise.units.draws is None:
        found = of_workers() + of_firms.exactly(times)
    else:
        modes = regression.solver.spectrum.weak_modes
        exact_parts = [of_workers]
        if modes.size:
            exact_parts.append(partial(of_firms.added_by, times, effort.FOR_BIAS, modes))
        found = sum(side_by_side(*exact_parts)) + of_firms.probed([times], modes, effort.CAREERS)
    estimates = np.zeros((len(found), len(terms)))
    estimates[:, places] = found
    return estimates


def _of_workers(network: Network, totals: Floats, terms: list[Covariance]) -> Floats:
    """Σ A_ii times the variance of worker i's mean noise, which is independent of all others'.

    Each row of `totals` estimates the variances of the workers' total noise.
    """
    variances = totals / network.worker_degree**2
    return np.transpose(
        [np.einsum("gi,i->g", variances, term.on_workers(network.workers)) for term in terms]
    )


@dataclass(frozen=True, eq=False)
class _FirmsBlock:
    """The firms' directions are those whose effects φ have  Σ φφᵀ = L⁻."""

    regression: Regression
    terms: list[Covariance]

    def added_by(self, noise: OnMatches, tolerance: float, firm: Floats) -> Floats:
        two_way = self.regression.two_way
        effects = two_way.moved_by_firms(firm)
        totals = two_way.design.T @ noise(two_way.design @ effects)
        partner = two_way.solve(totals, tolerance)
        partner += two_way.worker_means(totals)
        return np.array([term.between(effects, partner).sum() for term in self.terms])

    def exactly(self, noise: OnMatches) -> Floats:
        network = self.regression.network
        root = np.linalg.cholesky(inverse(self.regression.solver.system.matrix))
        blocks = [root[:, block] for block in column_blocks(network.matches, network.firms)]
        parts = run_all(partial(self.added_by, noise, TIGHT), blocks, "Groups", threads=True)
        return np.sum(parts, axis=0, keepdims=True)

    def probed(self, noises: list[OnMatches], modes: Floats, budget: effort.Budget) -> Floats:
        """A row for each group of probes, less the `modes`. Pure noise gives φ the variance L⁻."""
        solver = self.regression.solver
        network = self.regression.network
        two_way = self.regression.two_way
        draws = solver.accuracy.draws_per_group
        if solver.accuracy.draws is None:
            draws = min(draws, budget.draws(GROUPS * network.matches))
        seeds = np.random.SeedSequence([solver.accuracy.seed, 1]).spawn(GROUPS)

        def of_group(group: int) -> Floats:
            generator = np.random.default_rng(seeds[group])
            noise = noises[group % len(noises)]  # exact leverages give one noise for all groups
            total = np.zeros(len(self.terms))
            for block in column_blocks(network.movers.matches, draws):
                totals = two_way.design.T @ random_signs(generator, network.matches, len(block))
                firm = two_way.solve(totals, effort.FOR_BIAS)[network.workers :]
                firm -= modes @ (modes.T @ (solver.system.matrix @ firm))
                total += self.added_by(noise, effort.FOR_BIAS, firm) / draws
            return total

        return np.array(run_all(of_group, range(GROUPS), "Groups", threads=True))


def _with_modes(of_firms: _FirmsBlock, by_match: list[Floats]) -> Floats:
    """The weakest modes would carry most of the probes' error, so they are summed exactly."""
    modes = of_firms.regression.solver.spectrum.modes

    def of_modes(half: list[Floats]) -> Floats:
        noise = partial(scaled, np.mean(half, axis=0))
        blocks = np.split(modes, range(MODES_AT_ONCE, modes.shape[1], MODES_AT_ONCE), axis=1)
        return np.sum([of_firms.added_by(noise, effort.FOR_BIAS, each) for each in blocks], axis=0)

    # The modes' part is linear in the noise, so two halves of the groups give its mean, and their
    # difference its error. Each group then gets the deviation that would show that error.
    halves = [half for half in (by_match[::2], by_match[1::2]) if half]
    found = run_all(of_modes, halves, "Groups", threads=True)
    deviations = np.resize([1, -1], GROUPS) * np.sqrt(GROUPS - 1) / 2
    of_weakest = np.mean(found, axis=0) + np.outer(deviations, found[0] - found[-1])
    noises: list[OnMatches] = [partial(scaled, each) for each in by_match]
    return of_weakest + of_firms.probed(noises, modes, effort.BIAS)


def _of_controls(regression: Regression, noise: Noise | CareerNoise, terms: list[Term]) -> Floats:
    """The controls' block. Its direction q = Zγ − Xπ has the net outcome −Xπ, so β(q) = −π.

    β₀ fits the effects to an outcome as it is, and β to its net outcome: hence the `partner`. No
    other block moves γ̂, so this one has all the bias of a term `WithControls`.
    """
    directions = regression.directions
    if directions is None:
        return np.zeros((1, len(terms)))
    tolerance = TIGHT if directions.is_exact else effort.FOR_BIAS

    def added_by(blocks: Iterator[Direction]) -> list[Floats]:
        values = []
        for direction in blocks:
            noisy = noise.times(direction.residual)
            net = regression.net(noisy, tolerance)
            partner = noisy + net
            effects = regression.two_way.solve(regression.two_way.totals(partner), tolerance)
            outcomes = direction.controls, partner
            controls = -direction.controls, noisy - net
            values.append(-_between(terms, outcomes, (direction.effects, effects), controls))
        return values

    by_direction = np.vstack([values for part in directions.in_parts(added_by) for values in part])
    if directions.is_exact:
        return by_direction.sum(axis=0, keepdims=True)
    return directions.count * by_direction
