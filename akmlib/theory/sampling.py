"""Draws of (μ, μ̂) from the sparse limit, by running `cavity`'s recursion on sampled messages."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from akmlib.arrays import Floats, Integers
from akmlib.theory.cavity import Messages
from akmlib.theory.operators import SIDES

# Messages in all, and at least for each type. Half as many nodes of each side are drawn at the end.
POPULATION = 400_000
FEWEST_OF_A_TYPE = 2000
FEWEST_SWEEPS = 12
MOST_SWEEPS = 200


class Nodes(NamedTuple):
    """Fresh nodes: their degree, their true effect, their precision x, and the Σ η they receive."""

    degree: Integers
    effect: Floats
    x: Floats
    eta: Floats


def sample_nodes(messages: Messages, rng: np.random.Generator) -> pd.DataFrame:
    tree = messages.tree
    population = _Population(messages, rng)
    for _ in range(np.clip(messages.sweeps, FEWEST_SWEEPS, MOST_SWEEPS)):
        population.sweep()

    frames = []
    for side, is_member in zip(SIDES, (~tree.is_firm, tree.is_firm), strict=True):
        chance = tree.count * is_member[tree.kind]
        classes = rng.choice(len(chance), POPULATION // 2, p=chance / chance.sum())
        nodes = population.nodes(classes)
        kind = tree.kind[classes]
        from_links = nodes.x - messages.penalty[kind, 0]
        columns = {
            "side": side,
            "type": kind - is_member.argmax(),  # each side numbers its types from 0
            "degree": nodes.degree,
            "effect": nodes.effect,
            "estimate": (from_links * nodes.effect + nodes.eta) / nodes.x,
        }
        frames.append(pd.DataFrame(columns))
    return pd.concat(frames, ignore_index=True)


class _Population:
    """`size` messages (g, η) from each type, one type after another."""

    def __init__(self, messages: Messages, rng: np.random.Generator) -> None:
        self.messages = messages
        self.tree = tree = messages.tree
        self.rng = rng
        self.types = len(tree.links)
        self.size = max(FEWEST_OF_A_TYPE, POPULATION // self.types)
        self.g = np.ones(self.types * self.size)
        self.eta = np.zeros(self.types * self.size)
        # The type behind each place in a type's inbox, and the class of each message's sender.
        self.senders = self._picks(tree.mixing)
        self.classes = self._picks(tree.along_link.toarray())

    def sweep(self) -> None:
        nodes = self.nodes(self.classes)
        noise = self.rng.normal(0, np.sqrt(self.tree.effects.noise_variance), len(nodes.x))
        penalty = np.repeat(self.messages.penalty[:, 0], self.size)
        self.g = nodes.x / (1 + nodes.x)
        self.eta = (nodes.x * noise + penalty * nodes.effect - nodes.eta) / (1 + nodes.x)

    def nodes(self, classes: Integers) -> Nodes:
        """One of each of these classes, at a cost that is the same for any degree."""
        tree = self.tree
        kind = tree.kind[classes]
        degree = self.rng.poisson(tree.degree[classes, 0])

        # Each type has an inbox, in a row, of messages drawn from its neighbours' types.
        drawn = self.senders * self.size + self.rng.integers(self.size, size=len(self.g))
        g = self.g[drawn].reshape(self.types, -1)
        eta = self.eta[drawn].reshape(self.types, -1)
        # Hold each inbox's mean at its known value, which sweeps alone would be slow to find.
        miss = tree.mixing @ self.messages.eta[:, 0] - eta.mean(axis=1)
        eta += g**2 * (miss / np.mean(g**2, axis=1))[:, None]

        # A run of consecutive messages in a shuffled inbox is a sum of independent ones.
        start = self.rng.integers(self.size, size=len(kind))
        laps, stop = np.divmod(start + degree, self.size)

        def received(inbox: Floats) -> Floats:
            totals = np.pad(np.cumsum(inbox, axis=1), [(0, 0), (1, 0)])
            return laps * totals[kind, -1] + totals[kind, stop] - totals[kind, start]

        effect = self.rng.normal(tree.mean[kind, 0], np.sqrt(tree.variance[kind, 0]))
        return Nodes(degree, effect, self.messages.penalty[kind, 0] + received(g), received(eta))

    def _picks(self, chances: Floats) -> Integers:
        """`size` picks for each type. One without links is never heard, so any will do."""
        rows = np.where(chances.any(axis=1, keepdims=True), chances, 1)
        picks = [self.rng.choice(len(row), self.size, p=row / row.sum()) for row in rows]
        return np.concatenate(picks)
