"""The compiled steps of `imputation`'s sampler, in its notation. `net` is y less s and X's part.

With its own effect integrated out, a match of n rows tells of μ + φ with the precision
p = 1 / (σ_m² + σ_u² / n). With the worker's integrated out too, three sums over a career are all
that a firm needs to know of it: P = Σ p, S = Σ p (mean − φ), and ν̄.
"""

from math import inf, sqrt
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from akmlib.arrays import Floats, Integers
from akmlib.runtime.compiled import kernel

PRECISION, TOTAL, WORKFORCE = range(3)  # the columns of `careers`: P, S and ν̄


class Variances(NamedTuple):
    worker: float
    match: float
    noise: float


class Layout(NamedTuple):
    """Where each worker's matches start, and each match's rows and its capped rows."""

    first_match: Integers
    first_row: Integers
    first_capped: Integers
    capped: Integers
    firm: Integers
    share: Floats  # of the worker's rows


class Staff(NamedTuple):
    """The matches in the order of their firms, and where each firm's start."""

    first: Integers
    match: Integers
    worker: Integers
    rows: Integers
    share: Floats


@kernel(inline="always")
def _precision(rows: int, variances: Variances) -> float:
    return rows / (rows * variances.match + variances.noise)


@kernel(inline="always")
def _above(least: float, random: Generator) -> float:
    """A standard normal draw above `least`. Far in the tail it is Robert's (1995)."""
    draw = least
    if least < 0:
        while draw <= least:
            draw = random.standard_normal()
        return draw
    rate = (least + sqrt(least**2 + 4)) / 2
    is_refused = True
    while is_refused:
        draw = least + random.standard_exponential() / rate
        is_refused = (draw - rate) ** 2 > 2 * random.standard_exponential()
    return draw


@kernel
def sum_careers(
    layout: Layout, means: Floats, firms: Floats, variances: Variances, careers: Floats
) -> tuple[float, float, float, float]:
    """Fill `careers`. The squares within careers and between them come back, each standardised.

    With each comes how fast it falls as its own variance, σ_m² or σ_e², rises.
    """
    within = within_slope = between = between_slope = 0.0
    for worker in range(len(careers)):
        precision = total = workforce = squares = squared_precisions = 0.0
        for match in range(layout.first_match[worker], layout.first_match[worker + 1]):
            own = _precision(layout.first_row[match + 1] - layout.first_row[match], variances)
            left = means[match] - firms[layout.firm[match], 0]
            precision += own
            total += own * left
            squares += own * left**2
            squared_precisions += own**2
            workforce += layout.share[match] * firms[layout.firm[match], 1]
        careers[worker, PRECISION] = precision
        careers[worker, TOTAL] = total
        careers[worker, WORKFORCE] = workforce
        within += squares - total**2 / precision
        within_slope += precision - squared_precisions / precision
        of_mean = precision / (precision * variances.worker + 1)
        between += of_mean * (total / precision - workforce) ** 2
        between_slope += of_mean
    return within, within_slope, between, between_slope


@kernel
def draw_firms(
    staff: Staff,
    means: Floats,
    careers: Floats,
    variances: Variances,
    centre: Floats,
    prior: Floats,
    firms: Floats,
    random: Generator,
) -> None:
    """Each firm's (φ, ν) in turn, whose `prior` precision is about the `centre`.

    `means` are in the order of the `staff`. The log density has the slopes (g, h) at the present
    pair, and the curvature [[a, b], [b, c]].
    """
    of_worker = 1 / variances.worker
    for firm in range(len(firms)):
        premium, workforce = firms[firm, 0], firms[firm, 1]
        a = prior[0, 0]
        b = prior[0, 1]
        c = prior[1, 1]
        g = a * (centre[0] - premium) + b * (centre[1] - workforce)
        h = b * (centre[0] - premium) + c * (centre[1] - workforce)
        matches = range(staff.first[firm], staff.first[firm + 1])
        for k in matches:
            worker, share = staff.worker[k], staff.share[k]
            own = _precision(staff.rows[k], variances)
            precision, expected = careers[worker, PRECISION], careers[worker, WORKFORCE]
            unsure = 1 / (precision + of_worker)
            surprise = unsure * (careers[worker, TOTAL] - precision * expected)
            g += own * (means[k] - premium - expected - surprise)
            h += share * of_worker * surprise
            a += own - own**2 * unsure
            b += share * own * of_worker * unsure
            c += share**2 * precision * of_worker * unsure

        c -= b**2 / a
        to_workforce = (h - g * b / a) / c + random.standard_normal() / sqrt(c)
        to_premium = (g - b * to_workforce) / a + random.standard_normal() / sqrt(a)
        firms[firm, 0] += to_premium
        firms[firm, 1] += to_workforce
        for k in matches:
            careers[staff.worker[k], TOTAL] -= _precision(staff.rows[k], variances) * to_premium
            careers[staff.worker[k], WORKFORCE] += staff.share[k] * to_workforce


@kernel
def draw_pay(
    layout: Layout,
    means: Floats,
    careers: Floats,
    firms: Floats,
    variances: Variances,
    net: Floats,
    excess: Floats,
    fitted: Floats,
    own: Floats,
    random: Generator,
) -> None:
    """Each worker's `own` e, each match's `fitted` μ + φ + m, and each capped row's `excess`.

    Imputed rows hold an effect nearly still. So where all of its rows are capped, the effect is
    drawn again with its rows moving along, from all the values that leave them above their caps.
    """
    first_row, first_capped = layout.first_row, layout.first_capped
    worker_sd, match_sd = sqrt(variances.worker), sqrt(variances.match)
    noise_sd = sqrt(variances.noise)
    for worker in range(len(careers)):
        precision, workforce = careers[worker, PRECISION], careers[worker, WORKFORCE]
        unsure = 1 / (precision + 1 / variances.worker)
        effect = unsure * (careers[worker, TOTAL] - precision * workforce)
        effect += sqrt(unsure) * random.standard_normal()

        start, stop = layout.first_match[worker], layout.first_match[worker + 1]
        for match in range(start, stop):
            rows = first_row[match + 1] - first_row[match]
            capped = first_capped[match], first_capped[match + 1]
            level = workforce + effect + firms[layout.firm[match], 0]
            trust = variances.match * _precision(rows, variances)
            shock = trust * (means[match] - level)
            if stop - start > 1 or capped[1] > capped[0]:  # or else nothing depends on it
                shock += match_sd * sqrt(1 - trust) * random.standard_normal()
            for k in range(*capped):
                cap = net[layout.capped[k]] - excess[k]
                pay = level + shock + noise_sd * _above((cap - level - shock) / noise_sd, random)
                net[layout.capped[k]], excess[k] = pay, pay - cap
            if capped[1] - capped[0] == rows and match_sd > 0:
                shock += _move(shock, match_sd, capped, layout.capped, net, excess, random)
            fitted[match] = level + shock

        capped = first_capped[start], first_capped[stop]
        if capped[1] - capped[0] == first_row[stop] - first_row[start]:
            step = _move(effect, worker_sd, capped, layout.capped, net, excess, random)
            effect += step
            for match in range(start, stop):
                fitted[match] += step
        own[worker] = effect


@kernel
def _move(
    effect: float,
    sd: float,
    capped: tuple[int, int],
    rows: Integers,
    net: Floats,
    excess: Floats,
    random: Generator,
) -> float:
    """The step to a fresh draw of an effect, which these capped rows take too."""
    room = inf
    for k in range(*capped):
        room = min(room, excess[k])
    step = sd * _above((effect - room) / sd, random) - effect
    for k in range(*capped):
        excess[k] += step
        net[rows[k]] += step
    return step


@kernel
def sum_residuals(
    layout: Layout, cells: Integers, net: Floats, fitted: Floats, own: Floats, totals: Floats
) -> None:
    """For each cell of X, the totals of u about its worker's mean, and of e per row."""
    first_row = layout.first_row
    for worker in range(len(own)):
        start, stop = layout.first_match[worker], layout.first_match[worker + 1]
        each = 1 / (first_row[stop] - first_row[start])
        mean = 0.0
        for match in range(start, stop):
            for row in range(np.uint32(first_row[match]), np.uint32(first_row[match + 1])):
                mean += net[row] - fitted[match]
        mean *= each
        between = each * own[worker]
        for match in range(start, stop):
            for row in range(np.uint32(first_row[match]), np.uint32(first_row[match + 1])):
                within = net[row] - fitted[match] - mean
                for group in range(len(cells)):
                    totals[cells[group, row], 0] += within
                    totals[cells[group, row], 1] += between


@kernel
def subtract(layout: Layout, cells: Integers, steps: Floats, net: Floats, means: Floats) -> float:
    """Take from `net` what steps in γ and δ add, which are given for each cell.

    This also fills the matches' `means`, and gives the squares about them.
    """
    first_row = layout.first_row
    squares = 0.0
    for worker in range(len(layout.first_match) - 1):
        start, stop = layout.first_match[worker], layout.first_match[worker + 1]
        level = 0.0
        for row in range(np.uint32(first_row[start]), np.uint32(first_row[stop])):
            within = between = 0.0
            for group in range(len(cells)):
                within += steps[cells[group, row], 0]
                between += steps[cells[group, row], 1]
            net[row] -= within
            level += between - within
        level /= first_row[stop] - first_row[start]
        for match in range(start, stop):
            total = own_squares = 0.0
            for row in range(np.uint32(first_row[match]), np.uint32(first_row[match + 1])):
                net[row] -= level
                total += net[row]
                own_squares += net[row] ** 2
            means[match] = total / (first_row[match + 1] - first_row[match])
            squares += own_squares - total * means[match]
    return squares


@kernel
def sum_by_cell(
    layout: Layout, cell: Integers, net: Floats, fitted: Floats, totals: Floats
) -> None:
    """The total of u in each firm and period."""
    for match in range(len(fitted)):
        for row in range(layout.first_row[match], layout.first_row[match + 1]):
            totals[cell[row]] += net[row] - fitted[match]


@kernel
def subtract_by_cell(cell: Integers, steps: Floats, net: Floats) -> None:
    for row in range(len(net)):
        net[row] -= steps[cell[row]]
