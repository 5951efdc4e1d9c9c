"""Populations of fibres, and how many of them a pulse recruits."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Annotated, Any, NamedTuple, Self

import joblib
import numpy as np
import shapely
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt, model_validator
from scipy import stats
from shapely import Point

from _somatozoo.errors import InputError
from _somatozoo.settings import Settings
from zoo.stimulation.nerve.anatomy import (
    Nerve,
    NerveGenerator,
    diameter_mm,
    random_points,
)
from zoo.stimulation.nerve.conductor import Conductor, Potential
from zoo.stimulation.nerve.electrodes import Electrode, Needle, Time
from zoo.stimulation.nerve.fibres import Fibre
from zoo.stimulation.nerve.mechanism import start_neuron
from zoo.stimulation.nerve.placement import Placement, place
from zoo.stimulation.pulses import Pulse

log = logging.getLogger(__name__)

_DIAMETERS_UM = (2.0, 16.0)  # for which PyFibers interpolates the MRG fibre
_DENSEST_RADIUS_MM = 0.07  # in which 100 fibres almost touch
_CLEARANCE_MM = 0.005  # of a fibre's axis from the perineurium and from an electrode


class Population(NamedTuple):
    positions_mm: np.ndarray  # [fibre, (x, y)]
    diameters_um: np.ndarray
    shifts: np.ndarray  # of the middle node from the electrode's plane, in internodes


class HybridModel(Settings):
    """The settings that the study and `somatozoo stimulate` share."""

    generator: NerveGenerator = NerveGenerator()
    conductor: Conductor = Conductor()
    fibres: PositiveInt = 100  # in a population
    # The paper draws diameters from a Gaussian, and does not say which.
    diameter_um: Annotated[float, Field(ge=_DIAMETERS_UM[0], le=_DIAMETERS_UM[1])] = 9.0
    diameter_sd_um: NonNegativeFloat = 2.0
    nodes: Annotated[int, Field(ge=11)] = 21
    # How much of the needle is bare; by default its cone.
    needle_bare_mm: Annotated[PositiveFloat, Field(le=Needle.SHANK_MM)] | None = None
    site_mm: tuple[float, float] | None = None  # in place of the paper's placements
    angle_deg: float | None = None
    workers: PositiveInt | None = None  # processes; by default one for each core

    @model_validator(mode="after")
    def _has_a_middle_node(self) -> Self:
        if self.nodes % 2 == 0:
            raise ValueError("nodes must be odd, so that a fibre has a middle node")
        return self

    def nerve(self, outlines_mm: Mapping[str, np.ndarray] | None, seed: int) -> Nerve:
        if outlines_mm is None:
            return self.generator.generate(seed)
        if "generator" in self.model_fields_set:
            raise InputError("the outlines come from this file, so the generator has no settings")
        return Nerve.from_outlines(outlines_mm)

    def electrodes(self, nerve: Nerve, target: str, placement: Placement) -> dict[str, Electrode]:
        """Both electrodes at one site."""
        site_mm, angle_deg = (
            (self.site_mm, 90.0) if self.site_mm else place(nerve, target, placement)
        )
        angle_deg = angle_deg if self.angle_deg is None else self.angle_deg
        electrodes = {
            "needle": Needle(site_mm, angle_deg, self.needle_bare_mm),
            "time": Time(site_mm, angle_deg),
        }
        for electrode in electrodes.values():
            self.conductor.bath(nerve, electrode)
        if not nerve.outline.contains(Point(site_mm)):
            log.warning("the site (%g, %g) mm lies outside the nerve, in the saline", *site_mm)
        return electrodes

    def populations_in(
        self, nerve: Nerve, target: str, count: int, electrodes: Sequence[Electrode], seed: int
    ) -> list[Population]:
        """From one that fills the fascicle to one that is packed around a random point.

        No fibre passes through any of the electrodes, so all of them meet the same fibres.
        """
        fascicle = nerve.fascicles[target]
        bodies = shapely.union_all([each.footprint for each in electrodes])
        room = fascicle.buffer(-_CLEARANCE_MM).difference(bodies.buffer(_CLEARANCE_MM))
        if room.is_empty:
            raise InputError(f"the electrode leaves no room for fibres in the fascicle '{target}'")
        radius_mm = diameter_mm(fascicle) / 2
        populations = []
        for index, reach_mm in enumerate(
            np.geomspace(radius_mm, min(_DENSEST_RADIUS_MM, radius_mm), count)
        ):
            key = [seed, list(nerve.fascicles).index(target), index]
            where, size, shift = np.random.default_rng(key).spawn(3)
            around = Point(random_points(room, 1, where)[0]).buffer(reach_mm)
            region = room.intersection(around) if index else room
            positions_mm = random_points(region, self.fibres, where)
            shifts = shift.uniform(-0.5, 0.5, self.fibres)
            populations.append(Population(positions_mm, self._diameters_um(size), shifts))
        return populations

    def thresholds_ua(
        self, population: Population, potentials: Sequence[Potential], pulse: Pulse
    ) -> np.ndarray:
        """[potential, fibre]"""
        return self._measure(Fibre.threshold_ua, population, potentials, pulse)

    def recruited(
        self, population: Population, potentials: Sequence[Potential], pulse: Pulse
    ) -> np.ndarray:
        """[potential, fibre]: does this very pulse send a spike to the fibre's end?"""
        return self._measure(Fibre.is_recruited, population, potentials, pulse)

    def in_parallel(self, function: Callable, jobs: Sequence[tuple]) -> Iterator[Any]:
        """In processes, since NEURON has one simulation in each."""
        parallel = joblib.Parallel(self.workers or -1, return_as="generator", max_nbytes=None)
        return parallel(joblib.delayed(function)(*job) for job in jobs)

    def _measure(
        self,
        method: Callable,
        population: Population,
        potentials: Sequence[Potential],
        pulse: Pulse,
    ) -> np.ndarray:
        start_neuron()  # so that it is compiled once, not by every worker
        jobs = [
            (method, [each.along(position) for each in potentials], pulse, size, shift, self.nodes)
            for position, size, shift in zip(*population, strict=True)
        ]
        return np.array(list(self.in_parallel(_one_fibre, jobs))).T

    def _diameters_um(self, random: np.random.Generator) -> np.ndarray:
        if not self.diameter_sd_um:
            return np.full(self.fibres, self.diameter_um)
        limits = (np.array(_DIAMETERS_UM) - self.diameter_um) / self.diameter_sd_um
        quantiles = random.random(self.fibres)
        return stats.truncnorm.ppf(quantiles, *limits, self.diameter_um, self.diameter_sd_um)


def _one_fibre(
    method: Callable,
    lines: Sequence[Callable],
    pulse: Pulse,
    diameter_um: float,
    shift: float,
    nodes: int,
) -> list[Any]:
    fibre = Fibre(diameter_um, shift, nodes)
    return [method(fibre, line(fibre.z_mm), pulse) for line in lines]


def recruitment_curve(thresholds: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The fraction of a population at each level, which has the thresholds' unit."""
    return np.searchsorted(np.sort(thresholds), levels, side="right") / len(thresholds)


def level_for(thresholds: np.ndarray, fraction: float) -> float:
    """The least level that recruits this fraction."""
    return float(np.sort(thresholds)[int(np.ceil(round(fraction * len(thresholds), 9))) - 1])
