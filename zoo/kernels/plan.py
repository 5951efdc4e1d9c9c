"""What a kernel is specialised to. Sizes and the values of constants are its arguments instead.

A population is cut into tiles of LANES neurons. One tile runs through a block of steps before
the next one starts, so that its state stays in registers and its weights in the cache.
"""

from typing import Any, NamedTuple

from zoo.kernels.target import LANES

# Time is walked in segments of this many rows, a row being one step of one trial. The backward
# pass keeps only each segment's first state and recomputes the rest, so that its tape stays in
# the cache.
SEGMENT_ROWS = 64

# A spike's gradient is a matrix product, which takes this many rows and lanes at a time. In a
# tight loop, the rows come from as many trials, which run side by side.
PRODUCT_ROWS, PRODUCT_LANES = 4, LANES // 2

# After each segment a variable below this is set to zero, or it would decay to a denormal number
# and stay there. On those, many processors are a hundred times slower.
NEGLIGIBLE = 1e-20


class ProjectionPlan(NamedTuple):
    number: int
    source: int
    direct: bool  # it adds to the current, and not to the synapse of each weight's sign
    own_delays: bool  # each source neuron has one
    # Where its gradient goes.
    to_weights: bool = False
    to_source: bool = False
    to_delays: bool = False


class PopulationPlan(NamedTuple):
    step: Any  # a `Step` or one written by hand; None for a spike source
    variables: int
    numbers: int  # of its constants, those that all neurons share
    each: int  # and the others
    learned: tuple[int, ...]  # which of those want a gradient
    incoming: tuple[ProjectionPlan, ...]
    sends: bool  # if not, threads can share out its tiles
    has_input: bool
    spikes: bool  # or else it gives real values
    binary: bool  # no neuron fires twice in a step
    counted: bool
    noise_levels: int  # that are compared in every step; 0 without noise
    differentiable: bool
    to_input: bool  # whether its input wants a gradient


class Stage(NamedTuple):
    """One population, or those of a loop, which take turns in blocks as short as its delay."""

    populations: tuple[int, ...]
    is_loop: bool


class Plan(NamedTuple):
    real: str  # "float" or "double"
    populations: tuple[PopulationPlan, ...]
    stages: tuple[Stage, ...]
    group: int  # how many trials run side by side
    remembers: bool  # whether any spike is delayed, so that the state holds recent ones
    binned: bool  # whether a bin of the counts has more than one step
    records: bool = False
    checkpoints: bool = False  # whether the forward pass keeps each segment's first state
    through_state: bool = False  # whether gradients come from the last state, or go to the first

    @property
    def segment_steps(self) -> int:
        return SEGMENT_ROWS // self.group

    def without_gradients(self) -> "Plan":
        """Return the plan less what only the backward pass depends on, so that fewer differ."""
        populations = (
            each._replace(
                learned=(),
                incoming=tuple(ProjectionPlan(*projection[:4]) for projection in each.incoming),
                differentiable=False,
                to_input=False,
            )
            for each in self.populations
        )
        return self._replace(populations=tuple(populations))


def tiles_for(neurons: Any, lanes: int = LANES) -> Any:
    return (neurons + (lanes - 1)) // lanes
