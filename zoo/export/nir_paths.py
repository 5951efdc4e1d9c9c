"""Read a NIR file, and reduce the linear nodes between its spiking ones to matrices."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import nir
import numpy as np

from _somatozoo import limits
from _somatozoo.errors import InputError, parsing

SPIKING = ("LIF", "CubaLIF", "IF")
INTEGRATING = ("LI", "CubaLI")
_SUPPORTED = (*SPIKING, *INTEGRATING, "Linear", "Affine", "Scale", "Delay", "Flatten")
_STRUCTURE = ("Input", "Output", "NIRGraph")


def read_graph(path: Path) -> tuple[nir.NIRGraph, list[str]]:
    """Return the graph, and the spiking nodes whose reset the file does not state."""
    with path.open("rb") as file, parsing("NIR file"):
        if not h5py.is_hdf5(path):
            raise InputError("this is not a NIR file, which is HDF5")
        with h5py.File(file) as content:
            limits.check_size(limits.check_hdf5(content), limits.ARRAYS)
            if "node/nodes" not in content:
                raise InputError("this HDF5 file holds no NIR graph")
            unstated = list(_checked_nodes(content["node/nodes"], ""))
        # Some exporters count a batch axis in their shapes. `Wiring` checks the sizes.
        return nir.read(file, type_check=False), unstated


def _checked_nodes(nodes: h5py.Group, prefix: str) -> Iterator[str]:
    """Before `nir.read`, whose errors name no node, and which fills in a missing reset."""
    for name, node in nodes.items():
        with parsing(f"file's node '{prefix}{name}'"):
            kind = node["type"][()].decode()
            _check_kind(prefix + name, kind)
            if kind == "NIRGraph":
                yield from _checked_nodes(node["nodes"], f"{prefix}{name}.")
            else:
                nir.dict2NIRNode(nir.serialization.hdf2dict(node))
            if kind in SPIKING and "v_reset" not in node:
                yield prefix + name


def _check_kind(name: str, kind: str) -> None:
    if kind not in _SUPPORTED + _STRUCTURE:
        raise InputError(
            f"node '{name}' is a {kind}, which is not supported; {', '.join(_SUPPORTED)} are"
        )


def kind_of(node: nir.NIRNode) -> str:
    return type(node).__name__


class Route(NamedTuple):
    """A way from the input or a spiking node to a later node."""

    source: str
    weights: np.ndarray  # [that node's output, source]
    delay_s: Any = 0.0  # one number, or each source's
    synapse: str | None = None  # the LI node on the way
    target_delay_s: Any = None  # each output's, of a Delay that follows weights


class Wiring:
    """A graph with its subgraphs opened."""

    def __init__(self, graph: nir.NIRGraph) -> None:
        self.nodes: dict[str, Any] = {}
        self.before: dict[str, list[str]] = {}
        self._open(graph, "")
        if len(graph.inputs) != 1:
            raise InputError(f"the graph needs one Input node; it has {list(graph.inputs)}")
        (self.input,) = graph.inputs
        spiking = [name for name, node in self.nodes.items() if kind_of(node) in SPIKING]
        self.sizes = {self.input: int(np.prod(self.nodes[self.input].input_type["input"]))}
        self.sizes |= {name: self.nodes[name].v_threshold.size for name in spiking}
        widest = max(self.sizes.values())  # routes are dense matrices
        limits.check_size(8 * widest**2, limits.ARRAYS, f"a node of {widest} values needs")
        self.outputs = [source for name in sorted(graph.outputs) for source in self._shown(name)]
        if not self.outputs:
            raise InputError("no Output node of the graph takes spikes")
        self.populations = [name for name in self.sizes if name != self.input]

    def _open(self, graph: nir.NIRGraph, prefix: str) -> None:
        for name, node in graph.nodes.items():
            _check_kind(prefix + name, kind_of(node))
            if kind_of(node) == "NIRGraph":
                self._open(node, f"{prefix}{name}.")
            else:
                self.nodes[prefix + name], self.before[prefix + name] = node, []

        def port(name: str, side: str) -> str:
            head, _, inner = name.partition(".")
            if name not in graph.nodes and f"{prefix}{head}.{inner}" not in self.nodes:
                raise InputError(f"an edge names the node '{prefix}{name}', which does not exist")
            if prefix + name in self.nodes:
                return prefix + name
            ports = list(getattr(graph.nodes[name], side))
            if len(ports) != 1:
                raise InputError(f"the subgraph '{prefix}{name}' needs one Input and one Output")
            return f"{prefix}{name}.{ports[0]}"

        for source, target in graph.edges:
            self.before[port(target, "inputs")].append(port(source, "outputs"))

    def values(self, name: str, field: str) -> np.ndarray:
        values = np.asarray(getattr(self.nodes[name], field), float)
        if not values.size or not np.isfinite(values).all():
            raise InputError(f"node '{name}': {field} is empty, NaN or infinite")
        return values

    def shared(self, name: str, field: str, values: np.ndarray | None = None) -> float:
        """A value that all of a node's neurons must have in common."""
        values = self.values(name, field) if values is None else values
        if not np.allclose(values, values.flat[0], rtol=1e-6, atol=0):
            raise InputError(
                f"node '{name}': its neurons differ in {field}, and here a population has one"
            )
        return float(values.flat[0])

    def arriving(
        self, name: str, size: int, visiting: tuple[str, ...] = ()
    ) -> tuple[list[Route], np.ndarray]:
        """What a node of this many inputs receives: its routes, and a constant."""
        routes: list[Route] = []
        constant = np.zeros(size)
        for earlier in self.before[name]:
            if earlier in visiting:
                raise InputError(f"node '{earlier}' is in a loop without a spiking node")
            own_routes, own_constant = self._leaving(earlier, size, (*visiting, earlier))
            if len(own_constant) != size:
                raise InputError(
                    f"node '{name}' takes {size} values, but '{earlier}' gives {len(own_constant)}"
                )
            routes, constant = routes + own_routes, constant + own_constant
        return routes, constant

    def _leaving(
        self, name: str, size: int, visiting: tuple[str, ...]
    ) -> tuple[list[Route], np.ndarray]:
        kind = kind_of(self.nodes[name])
        if kind == "CubaLI" or (kind == "LI" and name in self.sizes):
            raise InputError(
                f"node '{name}' ({kind}) gives no spikes, so only an Output may follow"
            )
        if name in self.sizes:
            return [Route(name, np.eye(self.sizes[name]))], np.zeros(self.sizes[name])
        if kind in ("Linear", "Affine"):
            weights = self.values(name, "weight")
            bias = self.values(name, "bias").ravel() if kind == "Affine" else np.zeros(len(weights))
            if weights.ndim != 2 or len(bias) != len(weights):
                raise InputError(f"node '{name}' needs a matrix, and a bias for each of its rows")
            routes, constant = self.arriving(name, weights.shape[1], visiting)
            if any(route.target_delay_s is not None for route in routes):
                raise InputError(
                    f"node '{name}' follows a Delay that differs between its channels and itself "
                    "follows weights; put that Delay before all weights"
                )
            routes = [route._replace(weights=weights @ route.weights) for route in routes]
            return routes, weights @ constant + bias
        if kind in ("Scale", "LI"):
            gain = self.values(name, "scale" if kind == "Scale" else "r").ravel()
            routes, constant = self.arriving(name, len(gain), visiting)
            routes = [route._replace(weights=gain[:, None] * route.weights) for route in routes]
            if kind == "Scale":
                return routes, gain * constant
            if any(route.synapse for route in routes):
                raise InputError(f"node '{name}' follows another LI node; a synapse has only one")
            routes = [route._replace(synapse=name) for route in routes]
            return routes, gain * constant + self.values(name, "v_leak").ravel()
        routes, constant = self.arriving(name, size, visiting)
        if kind != "Delay":
            return routes, constant
        delay_s = self.values(name, "delay").ravel()
        if delay_s.min() < 0 or len(delay_s) not in (1, size):
            raise InputError(f"node '{name}': its delay is negative, or not one for each channel")
        return [_delayed(route, delay_s) for route in routes], constant

    def _shown(self, output: str, visiting: tuple[str, ...] = ()) -> Iterator[str]:
        """The nodes that an Output node shows. Those that do not spike are given a size."""
        for name in self.before[output]:
            kind, node = kind_of(self.nodes[name]), self.nodes[name]
            if kind in INTEGRATING:
                self.sizes[name] = np.size(node.r)
            elif kind in ("Linear", "Affine") and len(self.before[output]) == 1:
                # The Output node stands for neurons that give their input as it is.
                name, self.sizes[output] = output, len(self.values(name, "weight"))
            if name in self.sizes:
                yield name
            elif kind in ("Output", "Flatten") and name not in visiting:
                yield from self._shown(name, (*visiting, name))
            else:
                raise InputError(
                    f"node '{name}' ({kind}) gives an output, which only neurons or one matrix may"
                )


def _delayed(route: Route, delay_s: np.ndarray) -> Route:
    if not np.ptp(delay_s):
        return route._replace(delay_s=route.delay_s + delay_s[0])
    weights = route.weights
    if weights.shape == (len(delay_s),) * 2 and np.array_equal(weights, np.diag(np.diag(weights))):
        return route._replace(delay_s=route.delay_s + delay_s)
    earlier_s = 0 if route.target_delay_s is None else route.target_delay_s
    return route._replace(target_delay_s=earlier_s + delay_s)
