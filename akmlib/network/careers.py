"""Put each worker's rows in order, so that the rows of a match stand together."""

from akmlib.arrays import Floats, Integers
from akmlib.runtime.compiled import kernel


@kernel
def sort_careers(
    end: Integers, firm: Integers, period: Integers, outcome: Floats, position: Integers
) -> None:
    """Sort in place each worker's rows, which stop at `end`, by firm, period and outcome.

    Shell sort is an insertion sort for the usual few rows, yet not quadratic for very many.
    """
    first = 0
    for last in end:
        gap = 1
        while gap < (last - first) // 9:
            gap = 3 * gap + 1
        while gap > 0:
            for row in range(first + gap, last):
                for a in range(row - gap, first - 1, -gap):
                    b = a + gap
                    if (firm[a], period[a], outcome[a]) <= (firm[b], period[b], outcome[b]):
                        break
                    firm[a], firm[b] = firm[b], firm[a]
                    period[a], period[b] = period[b], period[a]
                    outcome[a], outcome[b] = outcome[b], outcome[a]
                    position[a], position[b] = position[b], position[a]
            gap //= 3
        first = last
