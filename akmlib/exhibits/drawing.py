"""Draw a small network: firms above, workers below, a line for each match."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from akmlib.data import Panel
from akmlib.errors import InputError
from akmlib.exhibits.style import add_legend, new_figure, styled
from akmlib.exhibits.text import for_plot

MOST_NODES = 20  # on each side
MOVER, STAYER = "#882255", "#8A8A8A"


@styled
def draw_network(data: Panel | pd.DataFrame, title: str = "") -> Figure:
    """From a panel, or a frame with the columns worker and firm. More rows make a thicker line."""
    frame = data.to_frame() if isinstance(data, Panel) else data
    if not {"worker", "firm"} <= set(frame.columns):
        raise InputError("The frame has no columns 'worker' and 'firm'. Rename those that are.")
    matches = frame.groupby(["worker", "firm"]).size().reset_index(name="rows")
    if not 0 < max(matches[["worker", "firm"]].nunique()) <= MOST_NODES:
        raise InputError(f"Only 1 to {MOST_NODES} nodes a side can be drawn. Select some workers.")

    firm_x = _spread(matches["firm"].drop_duplicates().sort_values())
    # Workers stand in the order of their firms' mean position, so that few lines cross.
    careers = matches["firm"].map(firm_x).groupby(matches["worker"])
    worker_x = _spread(careers.mean().sort_values(kind="stable").index)
    moves = careers.size() > 1

    figure, (axes,) = new_figure(height=2.5)
    for worker, firm, rows in matches.itertuples(index=False):
        colour, width = MOVER if moves[worker] else STAYER, 1.2 * min(rows, 4)
        axes.plot([worker_x[worker], firm_x[firm]], [0, 1], color=colour, linewidth=width)
    for label, x, y, marker, face, edge, ink in [
        ("Firm", firm_x, 1, "s", "#E8E8E8", "black", "black"),
        ("Mover", worker_x.loc[moves], 0, "o", MOVER, MOVER, "white"),
        ("Stayer", worker_x.loc[~moves], 0, "o", "white", STAYER, "black"),
    ]:
        axes.plot(x, np.full(len(x), y), marker, ms=20, mfc=face, mec=edge)
        axes.plot([], [], marker, ms=8, mfc=face, mec=edge, label=label)
        for name, position in x.items():
            _name_node(axes, str(name), position, y, ink)
    axes.set(xlim=(0, 1), ylim=(-0.35, 1.3), title=for_plot(title))
    axes.set_axis_off()
    add_legend(figure)
    return figure


def _spread(names: pd.Series | pd.Index) -> pd.Series:
    return pd.Series((np.arange(len(names)) + 0.5) / len(names), pd.Index(names))


def _name_node(axes: Axes, name: str, x: float, y: float, ink: str) -> None:
    """Inside the node if the name fits, and otherwise beyond it."""
    if len(name) > 3:
        y, ink = (y + 0.2 if y else y - 0.22), "black"
    size = 10 if len(name) < 3 else 8
    axes.text(x, y, for_plot(name), ha="center", va="center", color=ink, size=size)
