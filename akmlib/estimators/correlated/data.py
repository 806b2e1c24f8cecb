"""All that the model needs of a panel: a few numbers for each match, and none for a row."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from akmlib.arrays import Integers
from akmlib.data import Panel
from akmlib.estimators.correlated.noise import Serial
from akmlib.linalg.system import FIRMS_IN_CACHE, firm_links, nearby_order
from akmlib.network import MatchOutcomes, Network
from akmlib.network.graph import inverse_of


@dataclass(frozen=True, eq=False)
class MatchData:
    """A large panel is renumbered, so that linked firms and their workers lie together in memory.

    Its algebra is then far faster. `values[worker_place]` puts a value for each worker back in the
    panel's order, and likewise for firms and matches.
    """

    network: Network
    outcomes: MatchOutcomes
    serial: Serial
    worker_place: Integers
    firm_place: Integers
    match_place: Integers

    @classmethod
    def of(cls, panel: Panel) -> Self:
        outcomes = panel.by_match()
        serial = Serial.of(panel)
        if panel.firms < FIRMS_IN_CACHE:
            sizes = panel.workers, panel.firms, panel.network.matches
            return cls(panel.network, outcomes, serial, *map(np.arange, sizes))

        movers = panel.network.movers
        firms = nearby_order(firm_links(movers, np.ones(movers.workers)))
        network, workers, matches = panel.network.renumbered(firms)
        return cls(
            network=network,
            outcomes=replace(
                outcomes, mean=outcomes.mean[matches], within=outcomes.within[matches]
            ),
            serial=serial._replace(inflation=serial.inflation[matches]),
            worker_place=inverse_of(workers),
            firm_place=inverse_of(firms),
            match_place=inverse_of(matches),
        )
