"""Readouts that weigh the neurons' rates. Each serves classes and real targets alike."""

import torch
from pydantic import Field, PositiveFloat
from torch import Tensor, nn

from _somatozoo.errors import InputError
from zoo.network import exact
from zoo.readouts.base import READOUTS, Readout, ReadoutLayout, ReadoutSettings, State

_WHOLE_TRIAL_BINS = 10_000.0


class Spikes(Readout):
    """Gives the spikes themselves."""

    def step(self, counts: Tensor, state: State) -> tuple[Tensor, State]:
        return counts, state

    def run(self, counts: Tensor, state: State | None = None) -> tuple[Tensor, State]:
        return counts, {}


class MeanRateSettings(ReadoutSettings):
    kind: str = "mean_rates"
    knee: PositiveFloat = 0.05  # in spikes per step: higher rates are compressed
    gain: PositiveFloat = 0.5  # multiplies the weights, and so their learning rate


@READOUTS.add("mean_rates")
class MeanRates(Readout):
    """Each estimate is a trained sum over the neurons of ln(1 + rate / knee) − ln 2.

    The rate is the mean since the trial began. So there is an answer after any number of steps,
    it settles as they add up, and one spike count for each neuron is all that has to be kept.
    """

    settings_type = MeanRateSettings

    def __init__(self, settings: MeanRateSettings, layout: ReadoutLayout) -> None:
        super().__init__(settings, layout)
        self.weights = nn.Parameter(torch.zeros(self.neurons, self.estimates))
        self.bias = nn.Parameter(torch.zeros(self.estimates))
        self.state_widths = {"totals": self.neurons, "bins": 1}

    def operations(self) -> tuple[float, float, float]:
        return 1, 0, self.weights.numel() + self.neurons

    def _weigh(self, totals: Tensor, bins: Tensor) -> Tensor:
        levels = torch.log(0.5 + totals * (0.5 / self.settings.knee / (self.bin_steps * bins)))
        scores = levels @ self.weights.to(totals) + self.bias.to(totals)
        return self.settings.gain / self.neurons * scores

    def step(self, counts: Tensor, state: State) -> tuple[Tensor, State]:
        totals, bins = state["totals"] + counts, state["bins"] + 1
        return self._weigh(totals, bins), {"totals": totals, "bins": bins}

    def run(self, counts: Tensor, state: State | None = None) -> tuple[Tensor, State]:
        counts = exact(self, counts)
        totals, bins = _so_far(counts, state or self.resting_state(counts))
        return self._weigh(totals, bins), {"totals": totals[:, -1].clone(), "bins": bins[:, -1]}

    def at(self, counts: Tensor, bins: Tensor) -> Tensor:
        counts = exact(self, counts)
        bins = bins[..., None].to(counts)
        so_far = torch.arange(counts.shape[1], device=counts.device) < bins
        return self._weigh(so_far.to(counts) @ counts, bins)


class TraceSettings(ReadoutSettings):
    kind: str = "traces"
    # The traces' time constants.
    tau_samples: tuple[PositiveFloat, ...] = Field(default=(1, 4, 16), min_length=1)
    gain: PositiveFloat = 4.0  # multiplies the weights, and so their learning rate


@READOUTS.add("traces")
class Traces(Readout):
    """Each estimate is a trained sum of the neurons' recent rates, at several time scales.

    With n the spikes per step in a bin, and d = exp(−1/τ) for each τ:

        y ← d·y + (1 − d)·W·n        u ← d·u + (1 − d)        estimate = bias + Σ_τ y/u

    u makes up for the time before the trial began. A readout that gives one answer for a whole
    trial has one more τ, far longer than a trial.
    """

    settings_type = TraceSettings
    decay: Tensor  # d, [τ · k]
    summing: Tensor  # [τ · k, k]

    def __init__(self, settings: TraceSettings, layout: ReadoutLayout) -> None:
        super().__init__(settings, layout)
        taus = torch.tensor([*settings.tau_samples, *[_WHOLE_TRIAL_BINS] * self.outputs.per_trial])
        width = len(taus) * self.estimates
        self.weights = nn.Parameter(torch.zeros(self.neurons, width))
        self.bias = nn.Parameter(torch.zeros(self.estimates))
        self.register_buffer("decay", (-1 / taus).exp().repeat_interleave(self.estimates), False)
        self.register_buffer("summing", torch.eye(self.estimates).repeat(len(taus), 1), False)
        self.state_widths = {"y": width, "u": width}

    def operations(self) -> tuple[float, float, float]:
        return self.weights.shape[1], 3 * self.weights.shape[1], 0

    def _inflow(self, counts: Tensor) -> Tensor:
        scale = self.settings.gain / self.neurons / self.bin_steps
        return counts @ self.weights.to(counts) * (scale * (1 - self.decay))

    def _sum(self, y: Tensor, u: Tensor) -> Tensor:
        return (y / u) @ self.summing.to(y) + self.bias

    def step(self, counts: Tensor, state: State) -> tuple[Tensor, State]:
        y = self.decay * state["y"] + self._inflow(counts)
        u = self.decay * state["u"] + (1 - self.decay)
        return self._sum(y, u), {"y": y, "u": u}

    def run(self, counts: Tensor, state: State | None = None) -> tuple[Tensor, State]:
        counts = exact(self, counts)
        state, inflow = state or self.resting_state(counts), self._inflow(counts)
        if self.training and torch.is_grad_enabled():
            y = _leaky_sums(inflow, self.decay.to(inflow), state["y"])
            powers = self.decay ** torch.ones_like(inflow[:1, :, :1]).cumsum(1)
            u = 1 - powers * (1 - state["u"][:, None])
            return self._sum(y, u), {"y": y[:, -1], "u": u[:, -1]}
        both, history = torch.stack([state["y"], state["u"]]), []
        for arriving in torch.stack([inflow, (1 - self.decay).expand_as(inflow)]).unbind(2):
            history.append(both := torch.addcmul(arriving, both, self.decay))
        return self._sum(*torch.stack(history, 2)), {"y": both[0], "u": both[1]}


def _leaky_sums(inflow: Tensor, decay: Tensor, first: Tensor) -> Tensor:
    """y[t] = decay·y[t−1] + inflow[t] in log₂(time) operations. Its rounding depends on the cut."""
    y, span = torch.cat([inflow[:, :1] + (decay * first)[:, None], inflow[:, 1:]], 1), 1
    while span < y.shape[1]:
        y = y + decay * nn.functional.pad(y[:, :-span], (0, 0, span, 0))
        decay, span = (decay * decay).where(decay > 1e-9, 0), 2 * span
    return y


class VoltageSettings(ReadoutSettings):
    kind: str = "voltages"


@READOUTS.add("voltages")
class Voltages(Readout):
    """Each estimate is one leaky integrator's voltage, or for a whole trial its mean so far."""

    settings_type = VoltageSettings

    def __init__(self, settings: VoltageSettings, layout: ReadoutLayout) -> None:
        super().__init__(settings, layout)
        if self.neurons != self.estimates:
            raise InputError(
                f"the last layer has {self.neurons} neurons, but the data needs {self.estimates}: "
                "one for each class or target"
            )
        self.state_widths = {"totals": self.neurons, "bins": 1} if self.outputs.per_trial else {}

    def operations(self) -> tuple[float, float, float]:
        return 0, self.neurons, 0

    def step(self, counts: Tensor, state: State) -> tuple[Tensor, State]:
        if not self.outputs.per_trial:
            return counts / self.bin_steps, state
        totals, bins = state["totals"] + counts, state["bins"] + 1
        return totals / (self.bin_steps * bins), {"totals": totals, "bins": bins}

    def run(self, counts: Tensor, state: State | None = None) -> tuple[Tensor, State]:
        counts = exact(self, counts)
        if not self.outputs.per_trial:
            return counts / self.bin_steps, {}
        totals, bins = _so_far(counts, state or self.resting_state(counts))
        last = {"totals": totals[:, -1].clone(), "bins": bins[:, -1]}
        return totals / (self.bin_steps * bins), last


def _so_far(counts: Tensor, state: State) -> tuple[Tensor, Tensor]:
    """Return the totals and the number of bins after each bin."""
    bins = state["bins"][:, None] + torch.ones_like(counts[..., :1]).cumsum(1)
    return state["totals"][:, None] + counts.cumsum(1), bins
