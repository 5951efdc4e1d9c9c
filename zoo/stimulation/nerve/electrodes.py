"""The paper's two electrodes: insulating bodies with some bare metal."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
import shapely
from shapely import Geometry, Polygon

ON_SURFACE_MM = 3e-4  # a node of the mesh this near to a surface lies on it


@dataclass(frozen=True)
class Electrode(ABC):
    """It lies across the nerve, and points at `angle_deg` from the x axis."""

    site_mm: tuple[float, float]
    angle_deg: float = 90.0

    @property
    @abstractmethod
    def footprint(self) -> Geometry:
        """The body's section in the plane z = 0."""

    @property
    @abstractmethod
    def metal(self) -> Geometry:
        """The part of the footprint that is bare, around which the mesh is finest."""

    @property
    def edges_z_mm(self) -> tuple[float, ...]:
        """Where metal or body ends along the nerve, so that the mesh needs a level there."""
        return ()

    @property
    def round_z_mm(self) -> float:
        """How far a curved surface reaches along the nerve. Close levels must trace it."""
        return 0.0

    @abstractmethod
    def half_height_mm(self, points_mm: np.ndarray) -> np.ndarray:
        """How far the insulation reaches along z above each point [..., (x, y)]."""

    @abstractmethod
    def sites(self, points_mm: np.ndarray, z_mm: np.ndarray) -> dict[str, np.ndarray]:
        """For each active site, a mask [z, point] of what touches its metal."""

    @property
    def _axes(self) -> np.ndarray:
        cos, sin = math.cos(math.radians(self.angle_deg)), math.sin(math.radians(self.angle_deg))
        return np.array([[cos, sin], [-sin, cos]])

    def _ahead_and_left_mm(self, points_mm: np.ndarray) -> np.ndarray:
        return np.moveaxis((points_mm - self.site_mm) @ self._axes.T, -1, 0)

    def _mirrored(self, left_side_mm: list[tuple[float, float]]) -> Polygon:
        """The shape whose left side has these corners (ahead, left)."""
        right_side_mm = [(ahead, -left) for ahead, left in left_side_mm[::-1] if left]
        return Polygon(np.array(left_side_mm + right_side_mm) @ self._axes + self.site_mm)


@dataclass(frozen=True)
class Needle(Electrode):
    """A shank and a cone, whose tip is at the site."""

    bare_mm: float | None = None  # from the tip; by default the whole cone

    SHANK_MM = 3.0
    RADIUS_MM = 0.125
    CONE_MM = RADIUS_MM / math.tan(math.radians(12.78))

    @property
    def footprint(self) -> Geometry:
        return self._section(self.CONE_MM + self.SHANK_MM)

    @property
    def metal(self) -> Geometry:
        return self._section(self._bare_mm)

    @property
    def round_z_mm(self) -> float:
        return self.RADIUS_MM

    def half_height_mm(self, points_mm: np.ndarray) -> np.ndarray:
        ahead_mm, left_mm = self._ahead_and_left_mm(points_mm)
        squared = np.maximum(self._radius_mm(-ahead_mm) ** 2 - left_mm**2, 0)
        coated = (self._bare_mm < -ahead_mm) & (-ahead_mm <= self.CONE_MM + self.SHANK_MM)
        return np.sqrt(squared) * coated

    def sites(self, points_mm: np.ndarray, z_mm: np.ndarray) -> dict[str, np.ndarray]:
        ahead_mm, left_mm = self._ahead_and_left_mm(points_mm)
        bare = (ahead_mm <= ON_SURFACE_MM) & (-ahead_mm <= self._bare_mm + ON_SURFACE_MM)
        # The surface is rounded to the nearest level, or the steps would make the cone too thin.
        from_mm = np.append(0, (z_mm[:-1] + z_mm[1:]) / 2)[:, None]
        within = np.hypot(left_mm, from_mm) <= self._radius_mm(-ahead_mm) + ON_SURFACE_MM
        return {"tip": bare & within}

    @property
    def _bare_mm(self) -> float:
        return self.bare_mm or self.CONE_MM

    def _radius_mm(self, behind_mm: np.ndarray | float) -> np.ndarray:
        return self.RADIUS_MM * np.clip(behind_mm / self.CONE_MM, 0, 1)

    def _section(self, length_mm: float) -> Polygon:
        behind_mm = sorted({0.0, min(length_mm, self.CONE_MM), length_mm})
        return self._mirrored([(-each, float(self._radius_mm(each))) for each in behind_mm])


@dataclass(frozen=True)
class Time(Electrode):
    """A transverse intrafascicular multichannel electrode: a ribbon with a site on each face.

    The ribbon is centred on that pair of sites. Its other sites carry no current, and are left out.
    """

    LENGTH_MM = 4.0
    WIDTH_MM = 0.35  # along the nerve
    THICKNESS_MM = 0.02
    SITE_RADIUS_MM = 0.04

    @property
    def footprint(self) -> Geometry:
        return self._section(self.LENGTH_MM / 2)

    @property
    def metal(self) -> Geometry:
        return self._section(self.SITE_RADIUS_MM)

    @property
    def edges_z_mm(self) -> tuple[float, ...]:
        return self.SITE_RADIUS_MM, self.WIDTH_MM / 2

    def half_height_mm(self, points_mm: np.ndarray) -> np.ndarray:
        ahead_mm, left_mm = np.abs(self._ahead_and_left_mm(points_mm))
        inside = (ahead_mm < self.LENGTH_MM / 2) & (left_mm < self.THICKNESS_MM / 2 + ON_SURFACE_MM)
        return inside * self.WIDTH_MM / 2

    def sites(self, points_mm: np.ndarray, z_mm: np.ndarray) -> dict[str, np.ndarray]:
        ahead_mm, left_mm = self._ahead_and_left_mm(points_mm)
        disc = np.hypot(ahead_mm, z_mm[:, None]) <= self.SITE_RADIUS_MM + ON_SURFACE_MM
        return {
            face: disc & (np.abs(left_mm - sign * self.THICKNESS_MM / 2) <= ON_SURFACE_MM)
            for face, sign in (("left", 1), ("right", -1))
        }

    def _section(self, reach_mm: float) -> Polygon:
        # With corners at the sites' rims, which so get nodes.
        ahead_mm = sorted({-reach_mm, -self.SITE_RADIUS_MM, self.SITE_RADIUS_MM, reach_mm})
        return self._mirrored([(each, self.THICKNESS_MM / 2) for each in ahead_mm])


@dataclass(frozen=True)
class PointSource(Electrode):
    """The ideal electrode of the textbooks, for which the field is known in closed form."""

    @property
    def footprint(self) -> Geometry:
        return shapely.Point(self.site_mm)

    @property
    def metal(self) -> Geometry:
        return self.footprint

    def half_height_mm(self, points_mm: np.ndarray) -> np.ndarray:
        return np.zeros(points_mm.shape[:-1])

    def sites(self, points_mm: np.ndarray, z_mm: np.ndarray) -> dict[str, np.ndarray]:
        distance_mm = np.hypot(*self._ahead_and_left_mm(points_mm))
        return {"point": np.hypot(distance_mm, z_mm[:, None]) <= ON_SURFACE_MM}
