"""The bipartite graph of workers and firms."""

from akmlib.network.graph import Network

__all__ = ["Network"]
