"""What a readout's estimates stand for, and the records that `predict` makes of them."""

import functools
from collections import namedtuple
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from zoo.network import upload


class Contact(NamedTuple):
    """One touch of a skin. Its times count from the recording's first sample."""

    trial: int
    start_s: float
    end_s: float
    x_mm: float
    y_mm: float


class Classification(NamedTuple):
    """The likeliest class. `confidence` runs from 0 to 1, and is not calibrated."""

    trial: int
    label: str
    confidence: float  # the readout's probability of that label


class Spike(NamedTuple):
    trial: int
    time_s: float


class Outputs:
    """The meaning of the k numbers that a readout gives after each bin of time."""

    names: Sequence[str]  # of the k numbers
    row_type: Any  # the named tuple of a record
    gives: str  # in words, for the metadata of an export
    per_trial = True  # one answer for a whole trial, or else one for each moment
    episodic = False  # records have a start and an end, and there is rest between them
    usual_steps = 0.0  # of the trials from which the model learned to answer, if that matters

    @property
    def rows(self) -> str:
        """How an exported program makes the records: see zoo/export/c/main.c.in."""
        return "episodes" if self.episodic else "latest" if self.per_trial else "wide"

    @property
    def columns(self) -> Sequence[str]:
        """The header of `somatozoo predict`."""
        return self.row_type._fields

    def finished(self, estimates: Tensor, steps: Tensor) -> Tensor:
        """Return a readout's [..., k] estimates after [..., 1] `steps` steps in their own unit."""
        return estimates

    def exported(self, estimates: Tensor) -> Tensor:
        """Return finished [batch, k] estimates as an exported model gives them."""
        return estimates

    def shaped(self, estimates: Tensor, bins_after_sample: Tensor) -> Tensor:
        """Return finished [batch, bin, k] estimates as `forward` gives them."""
        if self.per_trial:
            return estimates[:, -1]
        at_rest = estimates.new_zeros(len(estimates), 1, estimates.shape[2])
        return torch.cat([at_rest, estimates], 1)[:, upload(bins_after_sample, estimates.device)]

    def records(self, trial: int, estimates: Tensor, starts_s: Sequence[float]) -> list[Any]:
        """Return the records of finished [bin, k] estimates, whose bins start at these times."""
        raise NotImplementedError


class Contacts(Outputs):
    names, row_type = Contact._fields[1:], Contact
    gives = "the contact in progress, or NaN"
    episodic = True


class SpikeTimes(Outputs):
    row_type, gives = Spike, "1 in a step with a spike"
    per_trial, rows = False, "events"

    def __init__(self, neurons: int) -> None:
        self.names = ["spike"] if neurons == 1 else [f"spike_{k}" for k in range(neurons)]

    def shaped(self, estimates: Tensor, bins_after_sample: Tensor) -> Tensor:
        return estimates

    def records(self, trial: int, estimates: Tensor, starts_s: Sequence[float]) -> list[Any]:
        steps, neurons = estimates.nonzero().T.tolist()
        if len(self.names) == 1:
            return [Spike(trial, starts_s[step]) for step in steps]
        row = _row_type(("neuron",))
        return [row(trial, starts_s[step], k) for step, k in zip(steps, neurons, strict=True)]


class Classes(Outputs):
    """The estimates are logits."""

    row_type, rows = Classification, "best"
    gives = "each class's probability, from all samples so far"

    def __init__(self, names: Sequence[str], usual_steps: float = 0, earliest: float = 1) -> None:
        """`earliest` is the first step at which answers are trained."""
        self.names, self.usual_steps, self._earliest = list(names), usual_steps, earliest

    def finished(self, estimates: Tensor, steps: Tensor) -> Tensor:
        # Earlier, silence says only that little time has passed, but would pass for evidence.
        return estimates * (steps / self._earliest).clamp(max=1)

    def exported(self, estimates: Tensor) -> Tensor:
        return estimates.softmax(-1)

    def records(self, trial: int, estimates: Tensor, starts_s: Sequence[float]) -> list[Any]:
        confidence, best = estimates[-1].softmax(0).max(0)
        return [Classification(trial, self.names[int(best)], float(confidence))]


class Targets(Outputs, nn.Module):
    """A readout gives real values in standard deviations from their mean in training."""

    gives = "each target, in the unit of the training data"

    def __init__(
        self,
        names: Sequence[str],
        mean: Sequence[float],
        spread: Sequence[float],
        per_trial: bool,
        has_axis: bool = True,
    ) -> None:
        """Without `has_axis`, the data gave its one target as a number and not as a vector."""
        super().__init__()
        self.names, self.per_trial, self._has_axis = list(names), per_trial, has_axis
        self.mean, self.spread = torch.tensor([mean, spread], dtype=torch.float64)

    # They are in the `state_dict`, but no buffers, which would lose digits to `.float()`.
    def get_extra_state(self) -> Tensor:
        return torch.stack([self.mean, self.spread])

    def set_extra_state(self, state: Tensor) -> None:
        self.mean, self.spread = state.to("cpu", torch.float64, copy=True)

    @property
    def row_type(self) -> Any:
        return _row_type(tuple(self.names))

    @property
    def columns(self) -> Sequence[str]:
        return "trial", "time_s", *self.names

    def standardised(self, targets: Tensor) -> Tensor:
        """Return [..., k] targets as the readout should give them."""
        return (targets - self.mean) / self.spread

    def finished(self, estimates: Tensor, steps: Tensor) -> Tensor:
        return estimates * self.spread.to(estimates) + self.mean.to(estimates)

    def shaped(self, estimates: Tensor, bins_after_sample: Tensor) -> Tensor:
        shaped = super().shaped(estimates, bins_after_sample)
        return shaped if self._has_axis else shaped[..., 0]

    def records(self, trial: int, estimates: Tensor, starts_s: Sequence[float]) -> list[Any]:
        row, moments = self.row_type, zip(starts_s, estimates.tolist(), strict=True)
        return [row(trial, time_s, *values) for time_s, values in moments]


@functools.cache
def _row_type(names: tuple[str, ...]) -> Any:
    """A name that Python does not allow for a field is replaced by its position."""
    fields: Any = namedtuple("Estimate", ("trial", "time_s", *names), rename=True)  # type: ignore[misc]
    return type(
        "Estimate", (fields,), {"__reduce__": lambda row: (_unpickled_row, (names, row[:]))}
    )


def _unpickled_row(names: tuple[str, ...], values: tuple[Any, ...]) -> Any:
    return _row_type(names)(*values)
