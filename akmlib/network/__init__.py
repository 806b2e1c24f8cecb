"""The bipartite graph of workers and firms."""

from akmlib.network.graph import Network
from akmlib.network.outcomes import MatchOutcomes

__all__ = ["MatchOutcomes", "Network"]
