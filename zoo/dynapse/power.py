"""An estimate of the chips' dynamic power. Static power and the FPGA are not in it.

P = Σ_senders rate·[E_spike + E_encode + cores reached·(E_broadcast + E_route) + matches·E_pulse]

A spike generator pays no spike or encode. Rates are measured on the target chip, while the model is
active and for 100 s at rest.
"""

import numpy as np
from pydantic import NonNegativeFloat

from _somatozoo.settings import Settings
from zoo.dynapse.netlist import Netlist

SOURCE = (
    "The formula and the default energies (1.8 V) are recalled from Moradi et al. 2018 and "
    "Risi et al. 2020, and are unverified."
)


class Energies(Settings):
    """At 1.8 V. Recalled from Moradi et al. 2018 and Risi et al. 2020, and unverified."""

    spike_pj: NonNegativeFloat = 883.0
    encode_pj: NonNegativeFloat = 883.0
    broadcast_pj: NonNegativeFloat = 6840.0  # within one core
    route_pj: NonNegativeFloat = 360.0  # to one core
    pulse_pj: NonNegativeFloat = 324.0  # for one CAM match


def power_uw(netlist: Netlist, rates_hz: np.ndarray, energies: Energies) -> dict[str, float]:
    """From each sender's rate. A generator's spike costs only its delivery."""
    on_chip_hz = rates_hz[len(netlist.inputs) :].sum()
    broadcasts_hz = rates_hz @ netlist.reaches.sum(1)
    matches_hz = rates_hz @ (netlist.listeners()[:, netlist.sender_tags].T * netlist.reaches).sum(1)
    parts_pw = {
        "spike": on_chip_hz * energies.spike_pj,
        "encode": on_chip_hz * energies.encode_pj,
        "broadcast": broadcasts_hz * energies.broadcast_pj,
        "route": broadcasts_hz * energies.route_pj,
        "pulse": matches_hz * energies.pulse_pj,
    }
    parts = {name: float(value) / 1e6 for name, value in parts_pw.items()}
    return parts | {"total": sum(parts.values())}
