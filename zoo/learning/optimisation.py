"""How gradients become updates: the optimiser, its schedule, and weight decay."""

import math
from collections.abc import Mapping, Sequence
from typing import Annotated, Any, Literal, Self

import torch
from pydantic import BeforeValidator, Field, NonNegativeFloat, PositiveFloat, model_validator
from torch import Tensor, nn

from _somatozoo.errors import InputError
from _somatozoo.settings import Settings
from zoo.learning.soap import Soap
from zoo.network import Network

Group = dict[str, Any]  # one of an optimiser's `param_groups`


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

    left_out_at_default = ("constant_learning_rate", "encoder_weight_decay")

    # The parts that do not learn.
    freeze: Annotated[
        tuple[Literal["encoder", "network", "readout"], ...],
        BeforeValidator(lambda parts: [parts] if isinstance(parts, str) else parts),
    ] = ()
    # SGD is the skin paper's. SOAP (arXiv:2409.11321) learns sooner from correlated inputs.
    optimiser: Literal["adam", "sgd", "soap"] = "adam"
    learning_rate: PositiveFloat = 0.5  # of the network's weights
    offset_learning_rate: NonNegativeFloat = 0.05  # of the neurons' own currents
    encoder_learning_rate: NonNegativeFloat = 0.5  # the readout's too
    constant_learning_rate: NonNegativeFloat = 0.01  # of neurons' constants and of delays
    # Beyond this fan-in a projection's steps shrink with its root, as its weights act together.
    reference_fan_in: PositiveFloat | None = None
    schedule: Literal["cosine", "adaptive", "constant"] = "cosine"  # `adaptive` is the skin paper's
    adaptive: AdaptiveRate = AdaptiveRate()
    # At each update w −= κ·w, with κ = weight_decay · (1 + M / (1 + exp(−y/s))) and y the mean
    # rate of the projection's target (Ortone et al. 2026, eq. 16 and 19).
    weight_decay: Annotated[float, Field(ge=0, lt=1)] = 0.0
    encoder_weight_decay: Annotated[float, Field(ge=0, lt=1)] = 0.0  # κ of encoder and readout
    activity_decay_gain: NonNegativeFloat = 0.0  # M: more decay while the target population fires
    activity_decay_scale_hz: PositiveFloat = 1.0  # s in that equation

    def build(
        self, model: nn.Module, network: Network, fused: bool = True
    ) -> torch.optim.Optimizer:
        """Return the optimiser. Each parameter has a group, with its first rate in `full_lr`."""
        rates = dict.fromkeys(model.parameters(), self.encoder_learning_rate)
        rates |= dict.fromkeys(network.offsets_pa.values(), self.offset_learning_rate)
        rates |= dict.fromkeys(network.constants.parameters(), self.constant_learning_rate)
        for weights in network.weights_pa.values():
            crowding = max(len(weights) / (self.reference_fan_in or math.inf), 1)
            rates[weights] = self.learning_rate / math.sqrt(crowding)
        groups = [
            {"params": [parameter], "lr": rate, "full_lr": rate}
            for parameter, rate in rates.items()
            if parameter.requires_grad
        ]
        if not groups:
            raise InputError("nothing is left to train: see model.optimisation.freeze")
        if self.optimiser == "sgd":
            return torch.optim.SGD(groups)
        if self.optimiser == "soap":
            return Soap(groups)
        # The count rule's gradients are small by its slope factor, and so must ε be.
        return torch.optim.Adam(groups, eps=1e-12, fused=fused)

    def rate_factor(self, progress: float, epoch_errors: Sequence[float]) -> float:
        """Return what the learning rates are multiplied by, `progress` (0 to 1) into the run."""
        if self.schedule == "cosine":
            return 0.5 * (1 + math.cos(math.pi * min(progress, 1)))
        return self.adaptive.factor(epoch_errors) if self.schedule == "adaptive" else 1.0

    def _followed(self, group: Group) -> float:
        # A rate that falls to zero must take the decay with it, or nothing would oppose it.
        follows = self.schedule == "cosine" or not is_scheduled(group)
        return (
            group["lr"] / group["full_lr"] if follows and group["full_lr"] else float(not follows)
        )

    @torch.no_grad()
    def decay(
        self, network: Network, rates_hz: Mapping[str, Tensor], groups: Sequence[Group]
    ) -> None:
        """Shrink the weights that are in these groups. An optimiser that a user built has none."""
        ours = {group["params"][0]: group for group in groups if "full_lr" in group}
        for projection in network.graph.projections if self.weight_decay else ():
            weights_pa = network.weights_pa[projection.name]
            if (group := ours.get(weights_pa)) and weights_pa.requires_grad:
                kappa = self.weight_decay * self._followed(group)
                busy = torch.sigmoid(rates_hz[projection.target] / self.activity_decay_scale_hz)
                weights_pa.mul_(1 - (kappa * (1 + self.activity_decay_gain * busy)).clamp(max=1))
        inner = set(network.parameters()) if self.encoder_weight_decay else ours
        for weights in (each for each in ours if each not in inner and each.ndim > 1):
            weights.mul_(1 - self.encoder_weight_decay * self._followed(ours[weights]))


def is_scheduled(group: Group) -> bool:
    """Return whether the config's schedule sets this group's rate.

    It lets go of a rate that a user or a PyTorch scheduler has set, and never had that of another
    optimiser.
    """
    ours = "full_lr" in group and "initial_lr" not in group
    return ours and group["lr"] == group.get("scheduled_lr", group["full_lr"])


def schedule(groups: Sequence[Group], factor: float) -> None:
    """Set the rate of each scheduled group to `factor` times its full rate."""
    for group in groups:
        if is_scheduled(group):
            group["lr"] = group["scheduled_lr"] = group["full_lr"] * factor
