"""Triangles across the nerve and levels along it, which together make prisms.

Elements are finest at the electrode's metal, and grow in proportion to the distance from it.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import shapely
from scipy.spatial import Delaunay
from shapely import Polygon

from _somatozoo.errors import InputError
from zoo.stimulation.nerve.anatomy import Nerve
from zoo.stimulation.nerve.electrodes import Electrode

_FINEST_MM = 0.016
_GROWTH = 0.25  # mm of element size for each mm of distance
_SNAP_MM = 1e-4  # corners nearer to each other than this become one
_MOST_SPLITS = 20

Size = Callable[[np.ndarray], np.ndarray]  # from points to the element size wanted there, in mm


@dataclass(frozen=True)
class CrossSection:
    """A point on a fascicle's outline is two nodes, one on each side of the perineurium."""

    delaunay: Delaunay
    fascicle: np.ndarray  # [triangle]: its place in `Nerve.fascicles`, or −1
    triangles: np.ndarray  # [triangle, corner]: nodes
    point_of_node: np.ndarray

    @property
    def nodes_mm(self) -> np.ndarray:
        return self.delaunay.points[self.point_of_node]

    @property
    def on_boundary(self) -> np.ndarray:
        return np.isin(self.point_of_node, self.delaunay.convex_hull)

    def perineurium(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The edges of the fascicles: inner nodes [edge, 2], outer nodes [edge, 2], fascicle."""
        beyond = self.delaunay.neighbors
        own = self.fascicle[:, None]
        triangle, opposite = np.nonzero((own >= 0) & (own != self.fascicle[beyond]))
        inner = self.triangles[triangle[:, None], (opposite[:, None] + np.array([1, 2])) % 3]
        others = self.triangles[beyond[triangle, opposite]]
        twin = self.point_of_node[inner][:, :, None] == self.point_of_node[others][:, None, :]
        return inner, np.take_along_axis(others, twin.argmax(2), 1), self.fascicle[triangle]

    def interpolate(self, values: np.ndarray, points_mm: np.ndarray) -> np.ndarray:
        """From [..., node] to [..., point]."""
        triangle = self.delaunay.find_simplex(points_mm)
        if (triangle < 0).any():
            raise InputError("a point lies outside the volume conductor")
        transform = self.delaunay.transform[triangle]
        weights = np.einsum("pij,pj->pi", transform[:, :2], points_mm - transform[:, 2])
        weights = np.column_stack([weights, 1 - weights.sum(1)])
        return (values[..., self.triangles[triangle]] * weights).sum(-1)


def mesh_section(
    nerve: Nerve, electrode: Electrode, bath: Polygon, refinement: float
) -> CrossSection:
    """Triangles whose edges follow the nerve, each fascicle and the electrode."""
    metal = electrode.metal

    def size_mm(points_mm: np.ndarray) -> np.ndarray:
        distance_mm = shapely.distance(metal, shapely.points(points_mm))
        return (_FINEST_MM + _GROWTH * distance_mm) / refinement

    shapes = [nerve.outline, *nerve.fascicles.values(), electrode.footprint, metal]
    # The union cuts the lines where they cross.
    lines = shapely.union_all(shapely.boundary(shapes), grid_size=_SNAP_MM)
    parts = [shapely.get_coordinates(line) for line in shapely.get_parts(lines)]
    edges = np.concatenate([np.stack([part[:-1], part[1:]], 1) for part in parts])
    while (long := np.hypot(*(edges[:, 0] - edges[:, 1]).T) > size_mm(edges.mean(1))).any():
        edges = _halved(edges, long)

    filling = _filling(bath, size_mm)
    filling = filling[shapely.contains_xy(bath, *filling.T)]
    sites = shapely.get_coordinates(metal) if metal.area == 0 else np.zeros((0, 2))
    fixed = shapely.GeometryCollection([lines, bath.exterior, *shapely.points(sites)])
    filling = filling[shapely.distance(fixed, shapely.points(filling)) > 0.4 * size_mm(filling)]
    rim = shapely.get_coordinates(bath)[:-1]
    delaunay = _conforming(edges, np.concatenate([filling, rim, sites]))

    centres_mm = delaunay.points[delaunay.simplices].mean(1)
    fascicle = np.full(len(centres_mm), -1)
    for index, shape in enumerate(nerve.fascicles.values()):
        fascicle[shapely.contains_xy(shape, *centres_mm.T)] = index
    points = len(delaunay.points)
    sided = delaunay.simplices + points * (fascicle[:, None] + 1)
    nodes, triangles = np.unique(sided, return_inverse=True)
    return CrossSection(delaunay, fascicle, triangles.reshape(-1, 3), nodes % points)


def levels_mm(electrode: Electrode, end_mm: float, refinement: float) -> np.ndarray:
    """From the electrode's plane to the end of the bath."""
    offset_mm = 0.7 * _FINEST_MM / _GROWTH  # squares of the section are 0.7 of their limit
    count = int(np.ceil(refinement * np.log1p(end_mm / offset_mm) / _GROWTH))
    round_mm = electrode.round_z_mm
    close = np.linspace(0, round_mm, int(np.ceil(refinement * round_mm / _FINEST_MM / 0.7)), False)
    beyond = np.geomspace(offset_mm, end_mm - round_mm + offset_mm, count + 1) - offset_mm
    levels = np.append(close, round_mm + beyond)
    for edge_mm in electrode.edges_z_mm:
        levels[np.abs(levels - edge_mm).argmin()] = edge_mm
    return levels


def _filling(region: Polygon, size_mm: Size) -> np.ndarray:
    """The centres of a quadtree's squares."""
    low, high = np.reshape(region.bounds, (2, 2))
    centres, side_mm, found = (low + high)[None] / 2, (high - low).max(), []
    quarters = np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]]) / 4
    while len(centres):
        small_enough = side_mm <= size_mm(centres)
        found.append(centres[small_enough])
        centres = (centres[~small_enough, None] + side_mm * quarters).reshape(-1, 2)
        side_mm /= 2
    return np.concatenate(found)


def _conforming(edges: np.ndarray, others: np.ndarray) -> Delaunay:
    """A Delaunay triangulation has any edge that is short enough, so missing ones are halved."""
    for _ in range(_MOST_SPLITS):
        everything = np.concatenate([edges.reshape(-1, 2), others])
        points, index = np.unique(everything, axis=0, return_inverse=True)
        delaunay = Delaunay(points)
        code = [len(points), 1]  # an edge as one number
        present = np.sort(delaunay.simplices[:, [[0, 1], [1, 2], [2, 0]]]) @ code
        missing = ~np.isin(np.sort(index[: 2 * len(edges)].reshape(-1, 2)) @ code, present)
        if not missing.any():
            return delaunay
        edges = _halved(edges, missing)
    x_mm, y_mm = edges[-1, 0]
    raise InputError(
        f"outlines graze each other or the electrode near ({x_mm:.3f}, {y_mm:.3f}) mm, and cannot "
        "be meshed; move one of them by a few µm"
    )


def _halved(edges: np.ndarray, which: np.ndarray) -> np.ndarray:
    start, middle, end = edges[which, 0], edges[which].mean(1), edges[which, 1]
    return np.concatenate([edges[~which], np.stack([start, middle], 1), np.stack([middle, end], 1)])
