"""Trials through a graph, forward in time."""

import functools
from collections.abc import Callable, Iterator

from zoo.kernels.background import draw_background, step_seed
from zoo.kernels.lanes import BYTE, INDEX, WORD, Array, Code, Value, Variable
from zoo.kernels.plan import SEGMENT_ROWS, Plan, Stage
from zoo.kernels.synapses import Synapses
from zoo.kernels.target import LANES
from zoo.kernels.tracing import CURRENT, EXCITATION
from zoo.kernels.workspace import Tiles, Workspace


class Forward(Workspace):
    """Writes the code that runs a segment. The backward pass runs it again."""

    def __init__(self, plan: Plan) -> None:
        super().__init__(plan)
        self.incoming = {
            target: [Synapses(each, target) for each in target.plan.incoming]
            for target in self.populations
        }
        self._noise = self.code.scratch(plan.real, SEGMENT_ROWS, LANES)
        self.tapes: dict[Tiles, Array] = {}  # [tile, row, value, lane]

    def blocks(self, stage: Stage, steps: Value, backwards: bool = False) -> Iterator[list[Value]]:
        """Yield the first step and the end of each block."""
        if not stage.is_loop:
            yield [self.code.index(0), steps]
            return
        length = self.populations[stage.populations[0]].argument("block steps")
        for begin in (self.code.backwards if backwards else self.code.range)(0, steps, length):
            yield [begin, (begin + length).at_most(steps)]

    def advance(self, steps: Value) -> None:
        """Run the populations that send, and list the spikes that arrive at all."""
        code = self.code
        if any(each.plan.noise_levels for each in self.populations):
            for member, trial in self.members():
                key = code.array("noise keys", INDEX)[trial].item()
                for t in code.range(0, steps):
                    seed = step_seed(key, code.argument("first step") + self.start + t)
                    self.seeds[t * self.group + member].store(seed)
        for stage in self.plan.stages:
            for begin, end in self.blocks(stage, steps):
                for population in (self.populations[p] for p in stage.populations):
                    for synapses in self.incoming[population]:
                        synapses.list_spikes(begin * self.group, end * self.group)
                    for tile in population.computed() if population.plan.sends else ():
                        tape = self.tapes[population][tile] if population in self.tapes else None
                        self.run_tile(population, tile, begin, end, keep=True, tape=tape)

    def run_tile(
        self,
        population: Tiles,
        tile: Value,
        begin: Value,
        end: Value,
        keep: bool = False,
        count: bool = False,
        tape: Array | None = None,
    ) -> None:
        """Run a tile through a block. `keep` stores its spikes, and `count` counts a segment's."""
        if usual := population.plan.noise_levels:
            rows = self.code.range(begin * self.group, end * self.group)
            first = population.argument("neurons at") + tile * LANES
            levels = population.array("noise levels", kind=WORD)
            weight_pa = population.array("numbers")[population.plan.numbers].item()
            draw_background(self._noise, self.seeds, rows, first, levels, usual, weight_pa)
        for member, trial in self.members():
            places = [population.state[tile, member, k] for k in range(population.variables)]
            state = [Variable(place.load()) for place in places]
            fire = (
                self._neurons(population, tile, member, trial, state, tape)
                if population.step
                else self._source(population, tile, trial)
            )

            def output(
                t: Value, fire: Callable[..., Value] = fire, member: Value = member
            ) -> Value:
                spikes = fire(t)
                if keep:
                    population.spikes_at(tile, member, t).store(spikes)
                return spikes

            if count:
                self.count(population, tile, trial, end, output)
            else:
                for t in self.code.range(begin, end):
                    output(t)
            for place, variable in zip(places, state, strict=True):
                place.store(variable.value)

    def _input(self, population: Tiles, tile: Value, trial: Value, t: Value) -> Array:
        kind, samples = "" if population.step else BYTE, self.code.argument("samples")
        given = population.array("input", samples, population.neurons, kind=kind)
        return given[trial, self.sample(t), tile * LANES]

    def _source(self, population: Tiles, tile: Value, trial: Value) -> Callable[[Value], Value]:
        code = self.code

        def fire(t: Value) -> Value:
            lanes = Variable(code.constant(0, BYTE, LANES))
            if not population.plan.has_input:
                return lanes.value
            # Few processors mask bytes. So the lanes beyond the last neuron take what follows it.
            place = self._input(population, tile, trial, t)
            for fits in code.either(place.address() + LANES <= population.argument("input end")):
                if fits:
                    lanes.value = place.load()
                else:
                    spare = Array(code.local(lanes.value.type), BYTE, (1,))
                    spare.store(lanes.value)
                    for lane in code.range(0, population.left(tile)):
                        spare[lane].store(place[lane].item())
                    lanes.value = spare.load()
            return lanes.value

        return fire

    def _neurons(
        self,
        population: Tiles,
        tile: Value,
        member: Value,
        trial: Value,
        state: list[Variable],
        tape: Array | None,
    ) -> Callable[[Value], Value]:
        code, plan = self.code, population.plan
        constants, offsets = population.constants(tile), population.own[tile, 0].load()

        def fire(t: Value) -> Value:
            row = t * self.group + member
            drives = [Variable(each) for each in (offsets, code.zeros(), code.zeros())]
            if plan.has_input:
                given = self._input(population, tile, trial, t)
                drives[CURRENT].value += given.load_first(population.left(tile))
            if plan.noise_levels:
                drives[EXCITATION].value = self._noise[row].load()
            for synapses in self.incoming[population]:
                synapses.deliver(tile, row, drives)
            before, arriving = ([each.value for each in part] for part in (state, drives))
            output, after, taped = population.step.forward(
                constants, before, arriving, tape is not None
            )
            for variable, value in zip(state, after, strict=True):
                variable.value = value
            for k, value in enumerate(taped):
                tape[row, k].store(value)  # type: ignore[index]
            return output

        return fire

    def count(
        self,
        population: Tiles,
        tile: Value,
        trial: Value,
        steps: Value,
        output: Callable[[Value], Value],
    ) -> None:
        """Add each step's `output` in the segment to its bin."""
        code, left = self.code, population.left(tile)
        counts = population.array("counts", code.argument("bins"), population.neurons)[trial]
        if not self.plan.binned:
            for t in code.range(0, steps):
                counts[self.start + t, tile * LANES].store_first(left, output(t))
            return
        for number, begin, end in self.bins(steps):
            total = Variable(code.constant(0, WORD if population.plan.binary else code.real, LANES))
            for t in code.range(begin, end):
                total.value += output(t)
            # Untouched pages of a sparse result take no memory.
            with code.when(total.value.differs(0).any()):
                counts[number, tile * LANES].add_first(left, total.value.to(code.real))


def _record(work: Forward, population: Tiles, tile: Value, steps: Value) -> None:
    """Write (trial·steps + step)·neurons + neuron for the spikes that fit, and count them all."""
    code, events = work.code, population.array("events", kind=INDEX)
    real = code.first_lanes(population.left(tile)).bits()
    for member, trial in work.members():
        for t in code.range(0, steps):
            lanes = population.spikes_at(tile, member, t)
            left = Variable(lanes.load().differs(0).bits() & real)
            with code.as_long_as(lambda left=left: left.value.differs(0)):  # type: ignore[misc]
                lane, moment = left.value.lowest_bit(), trial * work.steps + work.start + t
                for _ in code.range(0, lanes[lane].item().to(INDEX)):
                    k = code.claim(population.array("found", kind=INDEX))
                    with code.when(k < population.argument("room")):
                        events[k].store(moment * population.neurons + tile * LANES + lane)
                left.value &= left.value - 1


def _finish_segment(work: Forward, population: Tiles, steps: Value) -> None:
    """Run the population if it is a last layer, and hand back its results."""
    code, plan = work.code, population.plan
    records = work.plan.records and plan.counted and population.plan.spikes
    keeps = plan.sends or (plan.spikes and (records or work.plan.remembers))
    for tile in population.owned():
        if not plan.sends:
            work.run_tile(population, tile, code.index(0), steps, keeps, plan.counted)
        elif plan.counted:
            for member, trial in work.members():
                stored = functools.partial(population.spikes_at, tile, member)
                work.count(population, tile, trial, steps, lambda t, at=stored: at(t).load())  # type: ignore[misc]
        if records:
            _record(work, population, tile, steps)
    population.flush(population.state)


def forward_kernel(plan: Plan) -> Code:
    """Write the kernel that fills the counts, the events and the last state from the first."""
    work = Forward(plan)
    code = work.code
    work.begin()
    for group in work.tasks(work.groups):
        work.take(group)
        variables, recent = work.state_arrays("first")
        for each in work.populations:
            for tile in each.computed():
                for given, own in each.state_places(tile, variables, each.state):
                    own.store(given.load_first(each.left(tile)))
                for given, own in each.recent_places(tile, recent, each.spikes):
                    own.store(given.load_first(each.left(tile)))
        for start in code.range(0, work.steps, work.segment):
            steps = work.enter(start)
            for each in work.populations if plan.checkpoints else ():
                for tile in each.owned():
                    for kept, own in each.checkpoint_places(tile):
                        kept.store(own.load())
            work.advance(steps)
            for each in work.populations:
                _finish_segment(work, each, steps)
            for each in work.populations if plan.remembers else ():
                for tile in each.computed() if each.plan.spikes else ():
                    for row in code.range(0, work.old_rows):
                        each.spikes[tile, row].store(
                            each.spikes[tile, steps * work.group + row].load()
                        )
        variables, recent = work.state_arrays("last")
        for each in work.populations:
            for tile in each.owned():
                for result, own in each.state_places(tile, variables, each.state):
                    result.store_first(each.left(tile), own.load())
                for result, own in each.recent_places(tile, recent, each.spikes):
                    result.store_first(each.left(tile), own.load())
    return code
