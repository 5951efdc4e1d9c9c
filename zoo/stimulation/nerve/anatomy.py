"""A nerve's cross-section."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
import shapely
from pydantic import PositiveFloat, PositiveInt
from shapely import Point, Polygon, affinity

from _somatozoo.errors import InputError
from _somatozoo.settings import Settings

NERVE = "nerve"  # the name of the outline around all fascicles

_GAP_MM = 0.06  # of epineurium around each generated fascicle
_MARGIN_MM = 0.1  # of epineurium, where the nerve's own outline is not given
_DETAIL_MM = 0.002  # finer steps in a traced outline would only add elements
_PLAUSIBLE_DIAMETER_MM = (0.02, 20.0)


@dataclass(frozen=True)
class Nerve:
    outline: Polygon
    fascicles: Mapping[str, Polygon]

    @classmethod
    def from_outlines(cls, outlines_mm: Mapping[str, np.ndarray]) -> Self:
        """From each outline's points [point, (x, y)], in order around it."""
        fascicles = {name: _polygon(name, points) for name, points in outlines_mm.items()}
        outline = fascicles.pop(NERVE, None)
        if not fascicles:
            raise InputError("there is no outline of a fascicle")
        for (first, one), (second, other) in itertools.combinations(fascicles.items(), 2):
            if one.contains(other) or other.contains(one):
                raise InputError(
                    f"of the fascicles '{first}' and '{second}', one lies inside the other. "
                    f"If the outer one is the nerve's outline, name it '{NERVE}'"
                )
            if one.intersects(other):
                raise InputError(f"the fascicles '{first}' and '{second}' cross or touch")
        if outline is None:
            hull = shapely.union_all(list(fascicles.values())).convex_hull
            outline = hull.buffer(_MARGIN_MM).simplify(_DETAIL_MM)
        for name, fascicle in fascicles.items():
            if not outline.contains_properly(fascicle):
                raise InputError(f"the fascicle '{name}' crosses or lies outside the nerve")
        return cls(outline, fascicles)

    def representatives(self) -> dict[str, str]:
        """The median fascicle of each third by size. Fewer than three fill the larger classes."""
        names = sorted(self.fascicles, key=lambda name: -self.fascicles[name].area)
        thirds = zip(("large", "medium", "small"), np.array_split(names, 3), strict=True)
        return {size: str(third[len(third) // 2]) for size, third in thirds if len(third)}


class NerveGenerator(Settings):
    """An elliptic nerve of the paper's size. It gives no sizes of fascicles, so those are ours."""

    width_mm: PositiveFloat = 4.6
    height_mm: PositiveFloat = 2.3
    fascicles: PositiveInt = 15
    largest_mm: PositiveFloat = 0.9
    smallest_mm: PositiveFloat = 0.25

    def generate(self, seed: int = 0) -> Nerve:
        random = np.random.default_rng(seed)
        outline = affinity.scale(Point(0, 0).buffer(0.5, 16), self.width_mm, self.height_mm)
        fascicles: dict[str, Polygon] = {}
        for across_mm in np.geomspace(self.largest_mm, self.smallest_mm, self.fascicles):
            taken = shapely.union_all(list(fascicles.values()))
            clearance_mm = across_mm / 2 + _GAP_MM
            free = outline.buffer(-clearance_mm).difference(taken.buffer(clearance_mm))
            if free.area < _DETAIL_MM**2:
                raise InputError(
                    f"only {len(fascicles)} of {self.fascicles} fascicles fit into a nerve of "
                    f"{self.width_mm:g} by {self.height_mm:g} mm; ask for fewer or smaller ones"
                )
            centre = Point(random_points(free, 1, random)[0])
            fascicles[str(len(fascicles) + 1)] = centre.buffer(across_mm / 2, 8)
        return Nerve(outline, fascicles)


def diameter_mm(shape: Polygon) -> float:
    """Of the circle with the same area."""
    return 2 * math.sqrt(shape.area / math.pi)


def centre_mm(shape: Polygon) -> np.ndarray:
    """The centroid, or another inner point for a shape as bent as a crescent."""
    centre = shape.centroid if shape.contains(shape.centroid) else shape.point_on_surface()
    return np.array([centre.x, centre.y])


def random_points(region: Polygon, count: int, random: np.random.Generator) -> np.ndarray:
    """Uniform over the region. Asking for more leaves the first ones where they were."""
    triangles = shapely.get_parts(shapely.constrained_delaunay_triangles(region))
    corners = shapely.get_coordinates(triangles).reshape(-1, 4, 2)[:, :3]
    areas = np.cumsum(shapely.area(triangles))
    which, reach, turn = random.random((count, 3)).T
    weights = np.stack([1 - reach**0.5, reach**0.5 * (1 - turn), reach**0.5 * turn], 1)
    return np.einsum("pc,pcx->px", weights, corners[np.searchsorted(areas, which * areas[-1])])


def _polygon(name: str, points_mm: np.ndarray) -> Polygon:
    if len(np.unique(points_mm, axis=0)) < 3:
        raise InputError(f"the outline '{name}' has fewer than 3 points")
    polygon = Polygon(points_mm)
    if not polygon.is_valid:
        raise InputError(f"the outline '{name}' crosses itself; list its points in order around it")
    smallest_mm, largest_mm = _PLAUSIBLE_DIAMETER_MM
    if not smallest_mm <= diameter_mm(polygon) <= largest_mm:
        raise InputError(
            f"the outline '{name}' is {diameter_mm(polygon):.3g} mm across, where "
            f"{smallest_mm:g} to {largest_mm:g} mm is expected. Is the unit right?"
        )
    return polygon.simplify(_DETAIL_MM)
