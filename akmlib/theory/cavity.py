"""The cavity recursion of ridge on the block model's limiting tree, solved without sampling.

Cut a link. The node at one end, with effect μ and penalty λ, has a precision x and an error e from
its other links, and sends along the cut link, whose noise is u, the message (g, η):

    x = λ + Σ g_j,    e = (Σ η_j − λμ) / x,    g = x / (1 + x),    η = g (u − e).

A node with expected degree d receives Poisson(d) independent messages, so its Laplace transform is
Z(t) = E e^(−tx) = exp(−λt − d E[1 − e^(−tg)]). Moments of its sums under the weight e^(−tx) are as
simple, and three kernels turn them back into moments of the message it sends:

    (1 + x)^(−a) e^(−tg) = ∫ k_a(t, s) e^(−sx) ds,  k_a = (s/t)^((a−1)/2) I_(a−1)(2√(ts)) e^(−t−s).

So the recursion closes on six functions of t for each type, which are held on a grid in ln t.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse, special
from scipy.interpolate import make_interp_spline
from scipy.sparse.linalg import LinearOperator, gmres

from akmlib.arrays import Floats
from akmlib.errors import ConvergenceError, InputError
from akmlib.network.block_model import BlockModel, EffectModel
from akmlib.penalties import Penalties
from akmlib.theory.operators import type_links

STEP = 0.2
MOST_SWEEPS = 20_000
# Penalties this far below the degrees are lost to rounding. The limit is continuous at zero along
# any ratio λ_w/λ_f, so smaller ones are scaled up to here.
FAINTEST = 1e-7
# Degrees within this factor of each other become two classes with the same mean and variance.
DEGREE_BAND = 1.2
# Sweeps have converged at the first relative change, and are close enough to sample at the second.
CONVERGED = 1e-12
SETTLED = 1e-3
# From this t on, a kernel is narrower than the grid's step.
NARROW_FROM = 35


class Tree:
    """The model as classes of similar nodes. Types run over the workers' and then the firms'.

    By type: `is_firm`, the `mean` and `variance` of the effects, and `mixing`, the chance of each
    type at the other end of a link. By class: its type `kind`, its `count` of nodes, and their
    expected `degree`.
    """

    def __init__(self, model: BlockModel, effects: EffectModel) -> None:
        effects.means(model)  # refuses effects that do not fit the model
        worker_types, firm_types = model.affinity.shape
        self.effects = effects
        self.links = type_links(model)
        self.is_firm = np.repeat([False, True], [worker_types, firm_types])
        self.mean = np.concatenate([effects.worker_means, effects.firm_means])[:, None]
        self.variance = self.by_type(effects.worker_variance, effects.firm_variance)
        self.mixing = _shares(self.links)

        types = len(self.links)
        kind = np.concatenate([model.worker_types, worker_types + model.firm_types])
        degree = np.concatenate([model.worker_degree, model.firm_degree])
        band = np.floor(np.log(np.maximum(degree, 1e-9)) / np.log(DEGREE_BAND)).astype(int)
        keys, group = np.unique(band * types + kind, return_inverse=True)
        count = np.bincount(group)
        centre = np.bincount(group, degree) / count
        spread = np.sqrt(np.bincount(group, (degree - centre[group]) ** 2) / count)
        self.kind = np.tile(keys % types, 2)
        self.count = np.tile(count / 2, 2)
        self.degree = np.maximum(np.concatenate([centre - spread, centre + spread]), 0)[:, None]

        # Row a: the chance of each class for a node of type a that is reached along a link.
        members = self.kind == np.arange(types)[:, None]
        self.along_link = sparse.csr_array(_shares(members * self.count * self.degree.T))

    def by_type(self, worker: float, firm: float) -> Floats:
        return np.where(self.is_firm, firm, worker)[:, None]

    def over_links(self, by_type: Floats) -> Floats:
        """The mean over links of a value for each type: at the worker's end, and at the firm's."""
        return np.bincount(self.is_firm, self.links.sum(axis=1) * by_type) / (self.links.sum() / 2)

    def received(self, sent: Floats) -> Floats:
        """From a mean over each type's messages to a mean over those that each class receives."""
        return (self.mixing @ sent)[self.kind]


class Messages:
    """The fixed point. Each row is a type, and each column a point t of the grid.

    `decay` is E[1 − e^(−tg)]. `g`, `eta`, `gg`, `g_eta` and `eta_eta` are E[· e^(−tg)] of g, η and
    their products. `laplace` is Z, by class.
    """

    def __init__(self, tree: Tree, penalties: Penalties) -> None:
        if min(penalties.worker, penalties.firm) <= 0:
            raise InputError(
                "The sparse limit needs penalties above zero. Give small ones for OLS."
            )
        self.tree = tree
        self.penalty = _representable(tree, penalties)
        shortest = 1e-6 / (1 + self.penalty.max() + tree.degree.max())
        longest = 200 + 40 / self.penalty.min()  # by then e^(−λt) is below rounding
        self.t = np.exp(STEP * np.arange(np.log(shortest) // STEP, np.log(longest) / STEP + 1))
        self.dt = STEP * self.t
        self.dt[0] /= -np.expm1(-STEP)  # the first point stands for all those below it
        self._kernels = _kernels(self.t, self.dt)

        self._find_precisions()
        # Given the precisions, each moment of η solves a linear equation. All these are by class.
        penalty = self.penalty[tree.kind]
        shrinkage = penalty * tree.mean[tree.kind]  # E λμ
        self.eta = self._solve(1, self.send(1, shrinkage), sign=-1)
        precision = penalty + tree.degree * tree.received(self.g)  # E x
        shortfall = shrinkage - tree.degree * tree.received(self.eta)  # −E xe
        self.gg = self._solve(2, self.send(2, precision**2))
        self.g_eta = self._solve(2, self.send(2, precision * shortfall), sign=-1)
        from_effects = self.send(2, shortfall**2 + penalty**2 * tree.variance[tree.kind])
        from_noise = tree.effects.noise_variance * self.gg
        self.eta_eta = self._solve(2, from_effects + from_noise)

    def send(self, order: int, moment: Floats | float) -> Floats:
        """E[f e^(−tg) / (1 + x)^`order`] by type, from E[f e^(−tx)] = Z · `moment` by class."""
        return self.tree.along_link @ (self.laplace * moment) @ self._kernels[order]

    def integral(self, moment: Floats, power: int) -> Floats:
        """E[f / x^`power`] by class, for a power of 1 or 2, from E[f e^(−tx)] = Z · `moment`."""
        return (self.laplace * moment) @ (self.dt * self.t ** (power - 1))

    def _find_precisions(self) -> None:
        """Sweep outwards from g = 1. The sweeps fall monotonically to the only fixed point."""
        tree = self.tree
        penalty = self.penalty[tree.kind]
        times = np.tile(self.t, (len(tree.links), 1))
        self.decay = -np.expm1(-times)
        self.g = np.exp(-times)
        self.sweeps = 0
        for sweep in range(MOST_SWEEPS):
            previous = self.decay
            exponent = -penalty * self.t - tree.degree * tree.received(self.decay)
            self.laplace = np.exp(exponent)
            self.decay = tree.along_link @ -np.expm1(exponent) @ self._kernels[0]
            self.g = self.send(1, penalty + tree.degree * tree.received(self.g))
            change = np.abs(self.decay - previous)
            if (change > SETTLED * self.decay).any():
                self.sweeps = sweep + 1
            if (change <= CONVERGED * self.decay).all():
                return
        raise ConvergenceError(f"The messages still changed after {MOST_SWEEPS:,} sweeps.")

    def _solve(self, order: int, source: Floats, sign: int = 1) -> Floats:
        """Y = `source` ± send(order, d · received(Y)), by GMRES.

        Sweeps would not do: a level shifted from workers to firms fades only at the rate λ/d.
        """
        tree = self.tree
        scale = (1 + self.t) ** order  # so that every point of the grid counts alike
        weight = tree.along_link @ (self.laplace * tree.degree) * sign / scale
        kernel = self._kernels[order] * scale

        def residual(flat: Floats) -> Floats:
            return flat - (weight * (tree.mixing @ flat.reshape(source.shape)) @ kernel).ravel()

        system = LinearOperator((source.size, source.size), residual, dtype=float)
        solution, status = gmres(
            system, (source * scale).ravel(), rtol=1e-12, atol=1e-13, restart=400, maxiter=5
        )
        if status:
            raise ConvergenceError("The moments of the messages did not converge.")
        return solution.reshape(source.shape) / scale


def _representable(tree: Tree, penalties: Penalties) -> Floats:
    """The penalties by type, raised if need be to where floating point can tell them from zero."""
    penalty = tree.by_type(penalties.worker, penalties.firm)
    per_link = tree.count @ penalty[tree.kind, 0] / tree.links.sum()
    penalty = penalty * max(1, FAINTEST / per_link)
    return np.maximum(penalty, FAINTEST**2 * min(1, penalty.max()))


def _kernels(t: Floats, dt: Floats) -> list[Floats]:
    """Matrices that take f(s) on the grid to ∫ k_a(t, s) f(s) ds on the grid, for a = 0, 1, 2."""

    def kernel(order: int, root_t: Floats, step: Floats) -> Floats:
        bessel: Callable[[Floats], Floats] = special.i0e if order == 1 else special.i1e
        root_s = root_t + step
        return (root_s / root_t) ** (order - 1) * bessel(2 * root_t * root_s) * np.exp(-(step**2))

    # Where the kernel is narrow, integrate over √s − √t instead, with f on a spline.
    near = np.sqrt(t[t < NARROW_FROM, None])
    far = np.sqrt(t[t >= NARROW_FROM, None])
    steps = np.arange(-5.5, 5.6, 0.5)
    spline = make_interp_spline(np.log(t), np.eye(len(t)), k=9)
    between = spline(np.log(np.minimum((far + steps) ** 2, t[-1])))
    matrices = []
    for order in range(3):
        on_grid = kernel(order, near, np.sqrt(t) - near) * dt
        on_spline = np.einsum("tz,tzs->ts", kernel(order, far, steps) * (far + steps), between)
        matrices.append(np.vstack([on_grid, on_spline]).T)
    return matrices


def _shares(rows: Floats) -> Floats:
    totals = rows.sum(axis=1, keepdims=True)
    return np.divide(rows, totals, out=np.zeros(rows.shape), where=totals > 0)
