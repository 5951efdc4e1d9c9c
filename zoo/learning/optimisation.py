"""How gradients become updates: the optimiser, its schedule, and weight decay."""

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Literal, Self

import torch
from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator
from torch import Tensor, nn

from _somatozoo.settings import Settings
from zoo.network import Network


class AdaptiveRate(Settings):
    """Ortone et al. 2026, eq. 15: learn fast while the training error falls fast.

    The improvements are relative to the previous epoch's error.
    """

    min_factor: Annotated[float, Field(ge=0, le=1)] = 0.1
    min_improvement: float = 0.0
    max_improvement: float = 0.02

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min_improvement >= self.max_improvement:
            raise ValueError("min_improvement must be below max_improvement")
        return self

    def factor(self, epoch_errors: Sequence[float]) -> float:
        if len(epoch_errors) < 2 or not epoch_errors[-2]:
            return 1.0
        improvement = 1 - epoch_errors[-1] / epoch_errors[-2]
        ramp = (improvement - self.min_improvement) / (self.max_improvement - self.min_improvement)
        return self.min_factor + (1 - self.min_factor) * min(max(ramp, 0), 1)


class Optimisation(Settings):
    """A config's `optimisation` section. With Adam, a learning rate is a step in pA."""

    optimiser: Literal["adam", "sgd"] = "adam"
    learning_rate: PositiveFloat = 0.5
    offset_learning_rate: NonNegativeFloat = 0.05
    encoder_learning_rate: NonNegativeFloat = 0.5
    # Beyond this fan-in a projection's steps shrink with its root, as its weights act together.
    reference_fan_in: PositiveFloat | None = None
    schedule: Literal["cosine", "adaptive", "constant"] = "cosine"
    adaptive: AdaptiveRate = AdaptiveRate()
    # Eq. 16 and 19: w −= κ·w at each update, with κ = weight_decay · (1 + M / (1 + exp(−y/s)))
    # and y the mean rate of the projection's target.
    weight_decay: Annotated[float, Field(ge=0, lt=1)] = 0.0
    activity_decay_gain: NonNegativeFloat = 0.0  # M
    activity_decay_scale_hz: PositiveFloat = 1.0  # s

    def build(self, model: nn.Module, network: Network) -> torch.optim.Optimizer:
        rates = dict.fromkeys(model.parameters(), self.encoder_learning_rate)
        rates |= dict.fromkeys(network.offsets_pa.values(), self.offset_learning_rate)
        for weights in network.weights_pa.values():
            crowding = max(len(weights) / (self.reference_fan_in or math.inf), 1)
            rates[weights] = self.learning_rate / math.sqrt(crowding)
        groups = [
            {"params": [parameter], "lr": rate, "full_lr": rate}
            for parameter, rate in rates.items()
            if parameter.requires_grad
        ]
        if self.optimiser == "sgd":
            return torch.optim.SGD(groups)
        # The count rule's gradients are small by its slope factor, and so must ε be.
        return torch.optim.Adam(groups, eps=1e-12, fused=True)

    def rate_factor(self, progress: float, epoch_errors: Sequence[float]) -> float:
        """What the learning rates are multiplied by, `progress` (0 to 1) into the run."""
        if self.schedule == "cosine":
            return 0.5 * (1 + math.cos(math.pi * min(progress, 1)))
        return self.adaptive.factor(epoch_errors) if self.schedule == "adaptive" else 1.0

    @torch.no_grad()
    def decay(self, network: Network, rates_hz: Mapping[str, Tensor], rate_factor: float) -> None:
        if not self.weight_decay:
            return
        # A schedule that ends at zero must take the decay with it, or nothing would oppose it.
        kappa = self.weight_decay * (rate_factor if self.schedule == "cosine" else 1)
        for projection in network.graph.projections:
            if projection.train_weights:
                busy = torch.sigmoid(rates_hz[projection.target] / self.activity_decay_scale_hz)
                shrink = (kappa * (1 + self.activity_decay_gain * busy)).clamp(max=1)
                network.weights_pa[projection.name].mul_(1 - shrink)
