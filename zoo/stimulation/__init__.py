"""From spikes to the nerve and the brain, after Oddo et al. 2016."""

from zoo.stimulation.pulses import Pulse, PulseRow, pulse_train, write_pulses

__all__ = ["Pulse", "PulseRow", "pulse_train", "write_pulses"]

RESEARCH_ONLY = "This is a research model, and not for setting the dose given to a person."
