"""Where an electrode lies beside the fascicle that it should stimulate (the paper's Fig. 6)."""

import math
from typing import Literal

import numpy as np
import shapely
from shapely import Point, Polygon

from _somatozoo.errors import InputError
from zoo.stimulation.nerve.anatomy import Nerve, centre_mm, diameter_mm
from zoo.stimulation.nerve.electrodes import Needle

Placement = Literal["within", "close", "shielded"]

_CLEARANCE_MM = 0.05  # of a site outside a fascicle; the paper gives none
_CANDIDATES = 72  # around each fascicle


def place(nerve: Nerve, target: str, placement: Placement) -> tuple[tuple[float, float], float]:
    """The site in mm, and the electrode's angle in degrees.

    `within` is the fascicle's centre, `close` is just outside it, and `shielded` is just beyond
    a neighbour. Outside the target the electrode passes it, with the target on its left.
    Where there is room, the needle's bare cone stays in the nerve: the saline would drain it.
    """
    fascicle = nerve.fascicles[target]
    centre = centre_mm(fascicle)
    if placement == "within":
        needles = [Needle((float(centre[0]), float(centre[1])), 90 + 45 * k) for k in range(8)]
        chosen = min(needles, key=lambda needle: _leaks(needle, nerve))
        return chosen.site_mm, chosen.angle_deg % 360

    others = [shape for name, shape in nerve.fascicles.items() if name != target]
    if placement == "close":
        sites = _beside(fascicle, nerve)
        # Midway between two fascicles is as close to the wrong one.
        costs = [-min((site.distance(other) for other in others), default=0) for site in sites]
    else:
        sites = [
            site
            for other in others
            for site in _beside(other, nerve)
            if shapely.LineString([centre, site]).distance(Point(centre_mm(other)))
            < diameter_mm(other) / 8
        ]
        costs = [site.distance(fascicle) for site in sites]
    if not sites:
        raise InputError(
            f"this nerve has no room for a site that is '{placement}' for the fascicle "
            f"'{target}'; choose other placements, or give site_mm"
        )
    outwards = [math.atan2(site.y - centre[1], site.x - centre[0]) for site in sites]
    needles = [
        Needle((site.x, site.y), math.degrees(angle) + 90)
        for site, angle in zip(sites, outwards, strict=True)
    ]
    chosen = needles[min(range(len(sites)), key=lambda k: (_leaks(needles[k], nerve), costs[k]))]
    return chosen.site_mm, chosen.angle_deg


def _leaks(needle: Needle, nerve: Nerve) -> bool:
    return not nerve.outline.contains(needle.metal.buffer(_CLEARANCE_MM))


def _beside(fascicle: Polygon, nerve: Nerve) -> list[Point]:
    """Points around a fascicle that lie in the epineurium."""
    ring = fascicle.buffer(_CLEARANCE_MM).exterior
    points = ring.interpolate(np.arange(_CANDIDATES) / _CANDIDATES, normalized=True)
    taken = shapely.union_all(list(nerve.fascicles.values()))
    free = nerve.outline.contains(points) & (taken.distance(points) > _CLEARANCE_MM / 2)
    return list(points[free])
