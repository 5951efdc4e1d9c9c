"""Populations joined by projections, and the one engine that runs them."""

from zoo.network.activity import Activity, NetworkState, Spikes
from zoo.network.device import exact, upload
from zoo.network.engines import Backend
from zoo.network.graph import Background, Graph, Population, Projection
from zoo.network.network import Network
from zoo.network.noise import noise_keys

__all__ = [
    "Activity",
    "Backend",
    "Background",
    "Graph",
    "Network",
    "NetworkState",
    "Population",
    "Projection",
    "Spikes",
    "exact",
    "noise_keys",
    "upload",
]
