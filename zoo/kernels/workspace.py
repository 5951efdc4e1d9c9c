"""A kernel's arguments and scratch arrays, and the share of the work that a thread has in hand.

A share is a group of trials, and in it one of `parts` ranges of the last layers' tiles. Every part
computes the layers before those for itself, so no thread waits for another.
"""

from collections.abc import Iterator
from typing import Any

from zoo.kernels.lanes import BYTE, INDEX, WORD, Array, Code, Value, Variable
from zoo.kernels.plan import NEGLIGIBLE, SEGMENT_ROWS, Plan, PopulationPlan, tiles_for
from zoo.kernels.steps import Constants, LaneStep
from zoo.kernels.target import LANES
from zoo.kernels.tracing import Step


class Tiles:
    """One population. Its spikes are [tile, row, lane]: `history` old steps, then a segment."""

    def __init__(self, work: "Workspace", number: int, plan: PopulationPlan) -> None:
        self.work, self.number, self.plan, code = work, number, plan, work.code
        self.neurons = self.argument("neurons")
        self.tiles = tiles_for(self.neurons)
        self.step: Any = LaneStep(code, plan.step) if isinstance(plan.step, Step) else plan.step
        self.variables = plan.variables
        self.state = code.scratch(code.real, self.tiles, work.group, self.variables, LANES)
        self.spikes = code.scratch(BYTE, self.tiles, work.rows, LANES)
        # Each neuron's offset, and then its other constants.
        self.own = code.scratch(code.real, self.tiles, 1 + plan.each, LANES)

    def argument(self, name: str) -> Value:
        return self.work.code.argument(f"{name} {self.number}")

    def array(self, name: str, *inner: Any, kind: str = "") -> Array:
        return self.work.code.array(f"{name} {self.number}", kind or self.work.code.real, *inner)

    def left(self, tile: Value) -> Value:
        """Return how many neurons there are from this tile on."""
        return self.neurons - tile * LANES

    def spikes_at(self, tile: Value, member: Value, t: Value) -> Array:
        return self.spikes[tile, self.work.old_rows + t * self.work.group + member]

    def gather_constants(self) -> None:
        for k, name in enumerate(["offsets", *(f"each {k}" for k in range(self.plan.each))]):
            for tile in self.work.code.range(0, self.tiles):
                self.own[tile, k].store(self.array(name)[tile * LANES].load_first(self.left(tile)))

    def constants(self, tile: Value) -> Constants:
        return Constants(
            [self.array("numbers")[k].item().spread() for k in range(self.plan.numbers)],
            [self.own[tile, 1 + k].load() for k in range(self.plan.each)],
        )

    def computed(self) -> Iterator[Value]:
        """Yield the tiles that the share computes."""
        part, parts = self.work.part, self.work.parts
        if self.plan.sends:
            return self.work.code.range(0, self.tiles)
        return self.work.code.range(self.tiles * part // parts, self.tiles * (part + 1) // parts)

    def owned(self) -> Iterator[Value]:
        """Yield the tiles whose results the share hands back. Each has exactly one owner."""
        if not self.plan.sends:
            return self.computed()
        return self.work.code.range(0, self.work.part.equals(0).where(self.tiles, 0))

    def state_places(self, tile: Value, variables: Array, state: Array) -> Iterator[list[Array]]:
        """Pair each lane of a [trial, variable] array with its place in one like `self.state`."""
        first = self.argument("state at") + tile * LANES
        for member, trial in self.work.members():
            for k in range(self.variables):
                yield [variables[trial, first + k * self.neurons], state[tile, member, k]]

    def recent_places(self, tile: Value, recent: Array, spikes: Array) -> Iterator[list[Array]]:
        """Likewise for a [trial, step, neuron] array, and the first rows of `self.spikes`."""
        work, first = self.work, self.argument("neurons at") + tile * LANES
        for member, trial in work.members() if work.plan.remembers else ():
            for t in work.code.range(0, work.history):
                yield [recent[trial, t, first], spikes[tile, t * work.group + member]]

    def checkpoint_places(self, tile: Value) -> Iterator[list[Array]]:
        """Pair the lanes that the segment starts from with their places in the checkpoints."""
        work = self.work
        segment = (
            work.group_number * tiles_for(work.steps, work.segment) + work.start // work.segment
        )
        rows = work.group * self.variables
        kept = self.array("kept state", self.tiles, rows, LANES)
        for row in work.code.range(0, rows):
            yield [kept[segment, tile, row], self.state[tile, 0, row]]
        if self.plan.sends and work.plan.remembers:
            kept = self.array("kept spikes", self.tiles, work.old_rows, LANES, kind=BYTE)
            for row in work.code.range(0, work.old_rows):
                yield [kept[segment, tile, row], self.spikes[tile, row]]

    def flush(self, state: Array) -> None:
        for tile in self.computed():
            for row in self.work.code.range(0, self.work.present * self.variables):
                lanes = (place := state[tile, 0, row]).load()
                # As a product, which LLVM does not turn into a slow masked store.
                place.store(lanes * (abs(lanes) >= NEGLIGIBLE))


class Workspace:
    """Steps count from the start of the segment in hand, which is `start` in the run."""

    part: Value
    group_number: Value
    present: Value  # how many trials the group has: the last one may have fewer
    start: Value

    def __init__(self, plan: Plan) -> None:
        self.plan, self.group, self.segment = plan, plan.group, plan.segment_steps
        self.code = code = Code(plan.real)
        self.trials, self.steps, self.parts = map(code.argument, ("trials", "steps", "parts"))
        self.groups = tiles_for(self.trials, self.group)
        self.history = code.argument("history") if plan.remembers else code.index(0)
        self.old_rows = self.history * self.group
        self.rows = self.old_rows + SEGMENT_ROWS
        self.seeds = code.scratch(WORD, SEGMENT_ROWS)
        self.populations = [Tiles(self, *each) for each in enumerate(plan.populations)]

    def begin(self) -> None:
        self.code.begin()
        for population in self.populations:
            if population.step:
                population.gather_constants()

    def tasks(self, per_part: Value) -> Iterator[Value]:
        """Claim tasks until none is left. Those of a part are in a row, as they share weights."""
        code = self.code
        claimed = code.array("claimed", INDEX)
        task = Variable(code.claim(claimed))
        with code.as_long_as(lambda: task.value < per_part * self.parts):
            self.part = task.value // per_part
            yield task.value % per_part
            task.value = code.claim(claimed)

    def take(self, group_number: Value) -> None:
        self.group_number, self.present = group_number, self.code.index(1)
        if self.group > 1:
            self.present = (self.trials - group_number * self.group).at_most(self.group)
        for population in self.populations:
            if population.plan.sends:
                self.clear_if_short(population.spikes, population.tiles * self.rows)

    def clear_if_short(self, rows: Array, count: Value) -> None:
        """Make the rows of trials that the group lacks zero."""
        if self.group > 1:
            with self.code.when(self.present < self.group):
                clear(rows, count)

    def members(self) -> Iterator[tuple[Value, Value]]:
        """Yield each trial's place in the group, and its number."""
        for member in self.code.range(0, self.present) if self.group > 1 else [self.code.index(0)]:
            yield member, self.group_number * self.group + member

    def enter(self, start: Value) -> Value:
        """Take up the segment that begins at this step, and return its length."""
        self.start = start
        return (self.steps - start).at_most(self.segment)

    def sample(self, t: Value) -> Value:
        return self.code.array("sample of step", INDEX)[self.start + t].item()

    def bins(self, steps: Value, backwards: bool = False) -> Iterator[tuple[Value, Value, Value]]:
        """Yield each bin of the counts that the segment meets, with its first step and its end."""
        code, width = self.code, self.code.argument("bin steps")
        loop = code.backwards if backwards else code.range
        for number in loop(self.start // width, (self.start + steps - 1) // width + 1):
            first = number * width - self.start
            yield number, first.at_least(0), (first + width).at_most(steps)

    def state_arrays(self, prefix: str) -> tuple[Array, Array]:
        """Return the [trial, variable] and [trial, step, neuron] arrays of a network's state."""
        code = self.code
        return (
            code.array(f"{prefix} variables", code.real, code.argument("variables")),
            code.array(f"{prefix} recent", code.real, self.history, code.argument("neurons")),
        )


def clear(rows: Array, count: Value) -> None:
    """Make `count` rows of lanes zero, from this place on."""
    code, flat = rows.code, Array(rows.start, rows.kind, (LANES, 1))
    for row in code.range(0, count):
        flat[row].store(code.constant(0, rows.kind, LANES))
