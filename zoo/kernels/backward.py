"""Trials through a graph, backward in time.

Gradients are linear, so each part of a trial passes back what its own tiles contribute.
"""

from collections.abc import Iterator

from zoo.kernels.forward import Forward
from zoo.kernels.lanes import Array, Code, Value, Variable
from zoo.kernels.plan import SEGMENT_ROWS, Plan, Stage
from zoo.kernels.target import LANES
from zoo.kernels.tracing import CURRENT
from zoo.kernels.workspace import Tiles, clear


class Adjoint:
    """The gradients of one population."""

    def __init__(self, work: Forward, population: Tiles) -> None:
        self.work, self.population, self.incoming = work, population, work.incoming[population]
        code, plan, tiles = work.code, population.plan, population.tiles
        self.d_state = code.scratch(code.real, tiles, work.group, population.variables, LANES)
        # A last layer takes its gradient straight from the counts.
        self.has_d_spikes = plan.sends or not population.step
        self.has_d_spikes |= work.plan.through_state and work.plan.remembers and plan.spikes
        self.d_spikes = code.scratch(code.real, tiles * int(self.has_d_spikes), work.rows, LANES)
        self.drives = sorted({drive for each in self.incoming for drive in each.drives})
        self.passing = [
            each for each in self.incoming if each.plan.to_source or each.plan.to_delays
        ]
        # Where nothing needs them later, all tiles take turns in one place, which stays in cache.
        self._apart = int(plan.sends or bool(self.passing))
        self._kinds = max(self.drives, default=0) + 1
        self.d_drives = code.scratch(
            code.real, tiles if self._apart else 1, self._kinds, SEGMENT_ROWS, LANES
        )
        rows = population.step.tape_rows if population.step else 0
        self._tape = code.scratch(code.real, tiles if plan.sends else 1, SEGMENT_ROWS, rows, LANES)
        if plan.sends:
            work.tapes[population] = self._tape

    def begin_sums(self, share: Value) -> None:
        """Find the task's own sums of gradients, and make them zero."""
        work, population = self.work, self.population
        # The parts share out a last layer's tiles, and so can add to the same sums.
        self._part = work.part if population.plan.sends else work.code.index(0)
        self._sums = self._part * work.code.argument("shares") + share
        self.own_sums = work.part * work.code.argument("shares") + share
        for tile in population.computed() if population.step else ():
            clear(self._d_own(tile), work.code.index(1 + population.plan.each))
            for each in (each for each in self.incoming if each.plan.to_weights):
                clear(each.d_weights(self._sums, tile), each.source.neurons)

    def _d_own(self, tile: Value) -> Array:
        rows = self.population.tiles, 1 + self.population.plan.each, LANES
        return self.population.array("d own", *rows)[self._sums, tile]

    def take(self) -> None:
        """Start on a group of trials, from the gradient of their last state."""
        work, population = self.work, self.population
        clear(self.d_state, population.tiles * work.group * population.variables)
        if self._apart:
            work.clear_if_short(self.d_drives, population.tiles * self._kinds * SEGMENT_ROWS)
        for tile in population.computed() if self.has_d_spikes else ():
            clear(self.d_spikes[tile], work.old_rows)
        for tile in population.owned() if work.plan.through_state else ():
            for given, own in self._state_places(tile, *work.state_arrays("d last")):
                own.store(given.load_first(population.left(tile)))

    def hand_back(self) -> None:
        """Store the gradient of the first state, which is [part, trial, ...]."""
        work, population = self.work, self.population
        arrays = (each.from_row(self._part * work.trials) for each in work.state_arrays("d first"))
        variables, recent = arrays
        for tile in population.computed():
            for result, own in self._state_places(tile, variables, recent):
                result.store_first(population.left(tile), own.load())

    def _state_places(self, tile: Value, variables: Array, recent: Array) -> Iterator[list[Array]]:
        yield from self.population.state_places(tile, variables, self.d_state)
        if self.has_d_spikes:
            yield from self.population.recent_places(tile, recent, self.d_spikes)

    def _from_counts(self, tile: Value, trial: Value, steps: Value) -> Iterator[list[Value]]:
        """Yield the segment's steps from last to first, each with the gradient of its count."""
        work, population, code = self.work, self.population, self.work.code
        if not population.plan.counted:
            yield from ([t, code.zeros()] for t in code.backwards(0, steps))
            return
        d_counts = population.array("d counts", code.argument("bins"), population.neurons)[trial]
        left = population.left(tile)
        if not work.plan.binned:
            for t in code.backwards(0, steps):
                yield [t, d_counts[work.start + t, tile * LANES].load_first(left)]
            return
        for number, begin, end in work.bins(steps, backwards=True):
            d_count = d_counts[number, tile * LANES].load_first(left)
            yield from ([t, d_count] for t in code.backwards(begin, end))

    def seed(self, steps: Value) -> None:
        """Start a segment's spike gradients from those of the later steps, and of the counts."""
        work, population, rows = self.work, self.population, steps * self.work.group
        for tile in population.computed():
            for row in work.code.backwards(0, work.old_rows):
                self.d_spikes[tile, rows + row].store(self.d_spikes[tile, row].load())
            clear(self.d_spikes[tile], rows)
        for tile in population.owned() if population.plan.counted else ():
            for member, trial in work.members():
                for t, d_count in self._from_counts(tile, trial, steps):
                    self._d_spike(tile, t, member).add(d_count)

    def _d_spike(self, tile: Value, t: Value, member: Value) -> Array:
        return self.d_spikes[tile, self.work.old_rows + t * self.work.group + member]

    def _add_to_input(self, tile: Value, trial: Value, t: Value, gradient: Value) -> None:
        work, population = self.work, self.population
        if population.plan.to_input:
            d_input = population.array("d input", work.code.argument("samples"), population.neurons)
            place = d_input[self._part * work.trials + trial, work.sample(t), tile * LANES]
            place.add_first(population.left(tile), gradient)

    def retreat(self, tile: Value, begin: Value, end: Value) -> None:
        """Undo `run_tile`. A last layer's tile runs again just before."""
        work, population, code = self.work, self.population, self.work.code
        if population.step and not population.plan.sends:
            work.run_tile(population, tile, begin, end, tape=self._tape[0])
        for member, trial in work.members():
            steps = (
                ([t, self._d_spike(tile, t, member).load()] for t in code.backwards(begin, end))
                if self.has_d_spikes
                else self._from_counts(tile, trial, end)
            )
            if population.step:
                self._retreat_neurons(tile, member, trial, steps)
            else:
                for t, d_spike in steps:
                    self._add_to_input(tile, trial, t, d_spike)

    def _retreat_neurons(
        self, tile: Value, member: Value, trial: Value, steps: Iterator[list[Value]]
    ) -> None:
        work, population, plan = self.work, self.population, self.population.plan
        constants, tape = population.constants(tile), self._tape[tile * int(plan.sends)]
        places = [self.d_state[tile, member, k] for k in range(population.variables)]
        d_state = [Variable(place.load()) for place in places]
        # As in `population.own`: the offset is a part of the current.
        leaves = {0: ("drive", CURRENT)} | {1 + k: ("learned", k) for k in plan.learned}
        totals = {k: Variable(work.code.zeros()) for k in leaves}
        for t, d_output in steps:
            row = t * work.group + member
            taped = [tape[row, k].load() for k in range(population.step.tape_rows)]
            d = population.step.backward(constants, taped, d_output, [v.value for v in d_state])
            for k, variable in enumerate(d_state):
                variable.value = d["state", k]
            with work.code.contracting():
                for k, leaf in leaves.items():
                    totals[k].value += d[leaf]
            for drive in self.drives:
                self.d_drives[tile * self._apart, drive, row].store(d["drive", drive])
            self._add_to_input(tile, trial, t, d["drive", CURRENT])
        for place, variable in zip(places, d_state, strict=True):
            place.store(variable.value)
        for k, total in totals.items():
            self._d_own(tile)[k].add(total.value)

    def add_weight_gradients(self, tile: Value, steps: Value) -> None:
        for each in self.incoming:
            if each.plan.to_weights:
                d_drives = self.d_drives[tile * self._apart]
                each.add_weight_gradients(tile, steps * self.work.group, d_drives, self._sums)


def _retreat_stage(work: Forward, adjoints: dict[int, Adjoint], stage: Stage, steps: Value) -> None:
    members = [adjoints[p] for p in reversed(stage.populations) if p in adjoints]

    def pass_back(target: Adjoint, begin: Value, end: Value, within_loop: bool) -> None:
        for each in target.passing:
            if (each.plan.source in stage.populations) == within_loop:
                d_spikes = adjoints.get(each.plan.source, target).d_spikes
                rows = begin * work.group, end * work.group
                each.pass_back(*rows, target.d_drives, d_spikes, target.own_sums)

    for begin, end in work.blocks(stage, steps, backwards=True) if members else ():
        for target in members:
            for tile in target.population.computed():
                target.retreat(tile, begin, end)
                if not stage.is_loop:
                    target.add_weight_gradients(tile, steps)
            pass_back(target, begin, end, within_loop=True)
    # What the loop itself does not wait for is done for the whole segment at once.
    for target in members:
        for tile in target.population.computed() if stage.is_loop else ():
            target.add_weight_gradients(tile, steps)
        pass_back(target, work.code.index(0), steps, within_loop=False)
        target.population.flush(target.d_state)


def backward_kernel(plan: Plan) -> Code:
    """Write the kernel that adds to the gradients. A task is a part of every `shares`-th group."""
    work = Forward(plan)
    code, shares = work.code, work.code.argument("shares")
    adjoints = {p.number: Adjoint(work, p) for p in work.populations if p.plan.differentiable}
    work.begin()
    for share in work.tasks(shares):
        for adjoint in adjoints.values():
            adjoint.begin_sums(share)
        for group in code.range(share, work.groups, shares):
            work.take(group)
            for adjoint in adjoints.values():
                adjoint.take()
            for start in code.backwards(0, work.steps, work.segment):
                steps = work.enter(start)
                for each in work.populations:
                    for tile in each.computed():
                        for kept, own in each.checkpoint_places(tile):
                            own.store(kept.load())
                work.advance(steps)
                for adjoint in adjoints.values():
                    if adjoint.has_d_spikes:
                        adjoint.seed(steps)
                for stage in reversed(plan.stages):
                    _retreat_stage(work, adjoints, stage, steps)
            for adjoint in adjoints.values() if plan.through_state else ():
                adjoint.hand_back()
    return code
