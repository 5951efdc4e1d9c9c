"""A myelinated fibre of McIntyre, Richardson and Grill (MRG), as PyFibers builds it on NEURON."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from zoo.stimulation.nerve.mechanism import start_neuron
from zoo.stimulation.pulses import Pulse

STEP_US = 5.0
STRONGEST_UA = 50_000.0  # a fibre that this does not recruit has an infinite threshold

_SPIKE_MV = -30.0
_AT_REST_MV = 8.0  # with every node this near to rest after the pulse, no spike can follow
# Fitted to thresholds. They only choose where a search starts.
_COUPLING, _RHEOBASE_MV, _CHRONAXIE_US = 3.0, 7.0, 200.0


class Fibre:
    """A straight fibre along z, whose middle node is `shift` internodes from z = 0.

    NEURON advances every fibre that exists, so keep only one at a time.

    PyFibers' own runs settle the fibre anew for each amplitude and set each section from Python
    at each step. These start from a stored rest and stop when the outcome is known, which gives
    the same thresholds several times faster.
    """

    def __init__(
        self, diameter_um: float, shift: float = 0.0, nodes: int = 21, step_us: float = STEP_US
    ) -> None:
        self._h, pyfibers = start_neuron()
        model = pyfibers.FiberModel.MRG_INTERPOLATION
        self._fibre = fibre = pyfibers.build_fiber(model, diameter_um, n_nodes=nodes)
        self._step_us = step_us
        along_um = fibre.longitudinal_coordinates
        self.z_mm = (along_um - along_um[len(along_um) // 2] + shift * fibre.delta_z) / 1000
        self._outside = self._pointers([each(0.5)._ref_e_extracellular for each in fibre.sections])
        # PyFibers makes the node at each end passive, so that the cut does not excite the fibre.
        self._membrane = self._pointers([each(0.5)._ref_v for each in fibre.nodes[1:-1]])
        pyfibers.Stimulation().pre_run_setup(fibre)
        self._rest = self._h.SaveState()
        self._rest.save()

    def is_recruited(self, mv_per_ua: np.ndarray, pulse: Pulse) -> bool:
        """Does a spike reach the last node? `mv_per_ua` is the potential at each of `z_mm`."""
        h, fibre = self._h, self._fibre
        self._rest.restore()
        nodes_mv = h.Vector(len(fibre.nodes) - 2)
        seen_mv = nodes_mv.as_numpy()
        travel_us = 1000 + 50 * len(fibre.nodes)  # twice what a spike at threshold needs
        phases = [(-1, pulse.width_us), (0, pulse.gap_us), (1, pulse.width_us), (0, travel_us)]
        for phase, (sign, duration_us) in enumerate(phases):
            self._outside.scatter(h.Vector(sign * pulse.amplitude_ua * mv_per_ua))
            steps = math.ceil(duration_us / self._step_us)
            for _ in range(steps):
                h.dt = duration_us / steps / 1000
                h.fadvance()
                self._membrane.gather(nodes_mv)
                if seen_mv[-1] > _SPIKE_MV:
                    return True
                if phase == 3 and np.abs(seen_mv - fibre.v_rest).max() < _AT_REST_MV:
                    return False
        return False

    def threshold_ua(self, mv_per_ua: np.ndarray, pulse: Pulse, resolution: float = 0.02) -> float:
        """The least amplitude that recruits, on a ladder whose rungs are `resolution` apart."""
        ratio = 1 + resolution
        rung = _lowest_rung(
            lambda rung: self.is_recruited(mv_per_ua * ratio**rung / pulse.amplitude_ua, pulse),
            start=round(math.log(min(self._estimate_ua(mv_per_ua, pulse), STRONGEST_UA), ratio)),
            top=math.floor(math.log(STRONGEST_UA, ratio)),
        )
        return ratio**rung

    def _estimate_ua(self, mv_per_ua: np.ndarray, pulse: Pulse) -> float:
        """Where the search starts: the amplitude that depolarises a passive chain of nodes enough.

        It must be near, because a pulse many times too strong blocks its own spike.
        """
        every = (len(mv_per_ua) - 1) // (len(self._fibre.nodes) - 1)
        outside = mv_per_ua[::every][1:-1]
        links = np.diff(np.eye(len(outside)), axis=0)
        inside = np.linalg.solve(np.eye(len(outside)) + _COUPLING * links.T @ links, outside)
        drive_mv_per_ua = max(np.abs(outside - inside).max(), 1e-12)
        return _RHEOBASE_MV * (1 + _CHRONAXIE_US / pulse.width_us) / drive_mv_per_ua

    def _pointers(self, references: list) -> Any:
        pointers = self._h.PtrVector(len(references))
        for index, reference in enumerate(references):
            pointers.pset(index, reference)
        return pointers


def _lowest_rung(holds: Callable[[int], bool], start: int, top: int) -> float:
    """Steps that double until they pass the rung sought, and then bisection."""
    step = 1
    if holds(start):
        high = start
        while holds(low := high - step):
            high, step = low, 2 * step
    else:
        low = start
        while not holds(high := min(low + step, top)):
            if high == top:
                return math.inf
            low, step = high, 2 * step
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high
