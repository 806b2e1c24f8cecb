"""What the methods need of a sample, each with the message for when it is lacking."""

from akmlib.errors import InputError
from akmlib.notices import Notice
from akmlib.panel import Panel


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
