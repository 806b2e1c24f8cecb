"""What the methods need of a sample, each with the message for when it is lacking."""

import numpy as np

from akmlib.data import Panel
from akmlib.errors import InputError
from akmlib.notices import Notice

# A second component with this share of the rows, and this many firms, is a market of its own.
LARGE_PART = 0.2
FEWEST_FIRMS = 5


def require_two_firms(panel: Panel) -> None:
    if panel.firms < 2:
        raise InputError(
            "The sample has only one firm, so firm effects cannot vary. Check the firm column."
        )


def require_movers(panel: Panel) -> None:
    require_two_firms(panel)
    if not panel.network.is_mover.any():
        raise InputError(
            "There are no movers, so worker and firm effects cannot be told apart. Add years, "
            "and check that a worker keeps one ID across firms."
        )


def require_connected(panel: Panel) -> None:
    require_movers(panel)
    if panel.network.components > 1:
        raise InputError(
            Notice(
                "disconnected",
                "OLS needs a connected network and this one has {components} "
                "components. Use panel.largest_component() (--sample largest), or ridge.",
                components=panel.network.components,
            )
        )


def require_leave_out_set(panel: Panel) -> None:
    require_movers(panel)
    if not panel.network.leave_out_set().all():
        raise InputError(
            "KSS needs a sample that stays connected without any one worker, and has no worker "
            "seen once. Use panel.leave_out_set() (--sample leave-out)."
        )


def require_one_large_part(panel: Panel, remedy: str = "choose its rows with --where") -> None:
    """Or the largest component would stand for a half that it knows nothing of."""
    network = panel.network
    component = network.firm_component
    rows = np.bincount(component, network.firm_rows) * (np.bincount(component) >= FEWEST_FIRMS)
    second = np.sort(rows)[-2] / network.observations if len(rows) > 1 else 0
    if second >= LARGE_PART:
        raise InputError(
            "The network is in separate parts that no mover links, and the second largest holds "
            f"{second:.0%} of the rows. OLS and KSS can use only one. If the firm's ID includes a "
            "trait of the worker, such as sex, take that out and use compare or gap. To study the "
            f"largest part alone, {remedy}."
        )


def require_even_weights(panel: Panel) -> None:
    if panel.has_uneven_weights:
        raise InputError(
            "Debiased OLS needs the weights to be the inverse of the noise's variance, which hours "
            "and sampling weights are not. If yours are, name it in --methods."
        )
