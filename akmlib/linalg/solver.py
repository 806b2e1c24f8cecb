"""OLS's algebra on one network, which no outcome changes."""

from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from akmlib.arrays import Integers
from akmlib.linalg.accuracy import DEFAULT_DRAWS, GROUPS, Accuracy
from akmlib.linalg.careers import CareerInverses
from akmlib.linalg.elimination import Elimination
from akmlib.linalg.influence import Influences
from akmlib.linalg.probes import randomised_influence
from akmlib.linalg.spectrum import Spectrum
from akmlib.linalg.system import FirmSystem
from akmlib.network import Network
from akmlib.runtime.memory import release_unused

# About a second of dense algebra on two cores.
EXACT_OPERATIONS = 1.5e11
# Firms with five links or more mostly end in the dense core, so too many of them rule it out.
WELL_LINKED = 5
MOST_WELL_LINKED = 8000
# The inverse of a Laplacian this large takes about half a second.
DENSE_FIRMS = 2500
# An exact correction by worker passes over the matches once for each firm: some seconds for these.
DENSE_VALUES = 100_000_000
# The error of a worker's probes averages out over so many matches.
MANY_MATCHES = 1_000_000
DRAWS_FOR_MANY = 32


class Solver:
    """Each part is built at its first use, and kept for as long as the solver is.

    If the network's firms are firm-periods, `employer` numbers the firm of each.
    """

    def __init__(
        self, network: Network, accuracy: Accuracy | None = None, employer: Integers | None = None
    ) -> None:
        # A copy, so that whatever the algebra derives from the network goes with the solver too.
        self.network = copy(network)
        self.accuracy = accuracy or Accuracy()
        self.employer = employer

    @cached_property
    def system(self) -> FirmSystem:
        return FirmSystem(self.network)

    @cached_property
    def influences(self) -> Influences:
        """Exact if that is asked for or cheap, and else from random probes. Needs one component."""
        accuracy = self.accuracy
        movers = self.network.movers
        well_linked = np.count_nonzero(np.diff(self.system.links.indptr) >= WELL_LINKED)
        if accuracy.is_exact(cheap=bool(well_linked < MOST_WELL_LINKED)):
            elimination = Elimination(self.system)
            if accuracy.exact or elimination.operations <= EXACT_OPERATIONS:
                return Influences(movers, [elimination.influence()], None)
        groups = randomised_influence(self.system, accuracy.draws_per_group, accuracy.seed)
        release_unused()
        return Influences(movers, groups, GROUPS * accuracy.draws_per_group)

    @cached_property
    def careers(self) -> CareerInverses:
        """What leaving out a whole worker needs, in place of the `influences`."""
        accuracy = self.accuracy
        network = self.network
        is_cheap = network.firms <= DENSE_FIRMS and network.firms * network.matches <= DENSE_VALUES
        if accuracy.is_exact(is_cheap):
            return CareerInverses.exact(self.system)
        usual = DEFAULT_DRAWS if network.matches < MANY_MATCHES else DRAWS_FOR_MANY
        return CareerInverses.probed(self.system, accuracy.draws or usual, accuracy.seed)

    @property
    def is_dense(self) -> bool:
        """Whether to invert the whole Laplacian, which the exact leverages need not do."""
        cheap = self.network.firms <= DENSE_FIRMS and self.influences.draws is None
        return bool(self.accuracy.exact) or cheap

    @cached_property
    def spectrum(self) -> Spectrum:
        """Bottlenecks lie between firms, so for firm-periods they are sought among whole firms."""
        if self.employer is None:
            return Spectrum.of(self.system, self.is_dense)
        cells = self.network
        links = cells.worker, self.employer[cells.firm]
        jobs = Network.from_sorted_links(*links, cells.workers, int(self.employer.max()) + 1)
        spectrum = Spectrum.of(FirmSystem(jobs.weighted(cells.match_weight)), dense=False)
        return replace(spectrum, modes=spectrum.modes[self.employer])
