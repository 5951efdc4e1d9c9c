"""What a projection does to one tile of its targets, and the gradients of that.

Spikes are summed in one order: by projection, then by source neuron. They are taken one by one
at any activity, since a matrix product wins only if most sources fire.
"""

from zoo.kernels.lanes import BYTE, INDEX, WORD, Array, Value, Variable
from zoo.kernels.plan import PRODUCT_LANES, PRODUCT_ROWS, SEGMENT_ROWS, ProjectionPlan
from zoo.kernels.target import LANES
from zoo.kernels.tracing import CURRENT, EXCITATION, INHIBITION
from zoo.kernels.workspace import Tiles, clear

_SPARE = 4  # entries after the end of a list of spikes


class Synapses:
    """One projection, with a list of the spikes that arrive in the segment."""

    def __init__(self, plan: ProjectionPlan, target: Tiles) -> None:
        self.plan, self.target, self.work = plan, target, target.work
        self.source, self.code = self.work.populations[plan.source], self.work.code
        code, most = self.code, self.source.neurons * SEGMENT_ROWS + _SPARE
        self.drives = (CURRENT,) if plan.direct else (EXCITATION, INHIBITION)
        self._senders, self._rows = code.scratch(WORD, most), code.scratch(WORD, most)
        self._counts = code.scratch(code.real, 0 if self.source.plan.binary else most)
        self._starts = code.scratch(INDEX, SEGMENT_ROWS + 1)  # of each row's entries
        tiles = self.source.tiles * int(plan.own_delays)
        self._arriving = code.scratch(BYTE, tiles, SEGMENT_ROWS, LANES)
        self._d_arriving = code.scratch(code.real, tiles, SEGMENT_ROWS, LANES)

    def _argument(self, name: str) -> Value:
        return self.code.argument(f"{name} of {self.plan.number}")

    def _array(self, name: str, *inner: object, kind: str = "") -> Array:
        return self.code.array(f"{name} of {self.plan.number}", kind or self.code.real, *inner)

    def _weights(self, tile: Value) -> Array:
        return self._array("weights", self.source.neurons, LANES)[tile]

    def d_weights(self, slot: Value, tile: Value) -> Array:
        return self._array("d weights", self.target.tiles, self.source.neurons, LANES)[slot, tile]

    def _sent_row(self, row: Value, delay: Value) -> Value:
        """Return the source's row whose spikes arrive in this row of the segment."""
        return row + self.work.old_rows - delay * self.work.group

    def list_spikes(self, first_row: Value, stop_row: Value) -> None:
        code, source = self.code, self.source
        spikes, first = source.spikes, self._sent_row(code.index(0), self._argument("delay"))
        if self.plan.own_delays:
            spikes, first = self._arriving, code.index(0)
            for neuron in code.range(0, source.neurons):
                tile, lane = neuron // LANES, neuron % LANES
                delay = self._array("delays", kind=INDEX)[neuron].item()
                for row in code.range(first_row, stop_row):
                    sent = source.spikes[tile, self._sent_row(row, delay), lane]
                    spikes[tile, row, lane].store(sent.item())
        self._starts[0].store(code.index(0))
        found = Variable(self._starts[first_row].item())
        for row in code.range(first_row, stop_row):
            for tile in code.range(0, source.tiles):
                self._list_tile(spikes[tile, first + row], tile, row, found)
            self._starts[row + 1].store(found.value)

    def _list_tile(self, lanes: Array, tile: Value, row: Value, found: Variable) -> None:
        code = self.code
        real = code.index(-1) >> (64 - self.source.left(tile).at_most(LANES))
        left, k = Variable(lanes.load().differs(0).bits() & real), Variable(found.value)
        found.value += left.value.ones()
        # Writing a few entries too many is cheaper than a branch that cannot be predicted.
        with code.until(lambda: left.value.equals(0)):
            self._rows[k.value].store(row.to(WORD).spread(_SPARE))
            for spare in range(_SPARE):
                lane = left.value.lowest_bit()
                self._senders[k.value + spare].store(tile * LANES + lane)
                if not self.source.plan.binary:
                    self._counts[k.value + spare].store(lanes[lane % LANES].item())
                left.value &= left.value - 1
            k.value += _SPARE

    def _times_count(self, k: Value, lanes: Value) -> Value:
        return lanes if self.source.plan.binary else self._counts[k].item() * lanes

    def deliver(self, tile: Value, row: Value, drives: list[Variable]) -> None:
        """Add a row of weights to the drives for each spike that arrives."""
        code, weights = self.code, self._weights(tile)
        for k in code.range(self._starts[row].item(), self._starts[row + 1].item()):
            parts = [weight := weights[self._senders[k].item()].load()]
            if not self.plan.direct:
                excitatory = (weight > 0).where(weight, 0)
                parts = [excitatory, excitatory - weight]
            with code.contracting():
                for drive, part in zip(self.drives, parts, strict=True):
                    drives[drive].value += self._times_count(k, part)

    def add_weight_gradients(self, tile: Value, rows: Value, d_drives: Array, slot: Value) -> None:
        """`d_drives` is the tile's [drive, row, lane]."""
        code, d_weights = self.code, self.d_weights(slot, tile)
        for k in code.range(0, self._starts[rows].item()):
            sender, row = self._senders[k].item(), self._rows[k].item()
            d_weight = d_drives[self.drives[0], row].load()
            if not self.plan.direct:
                excites = self._weights(tile)[sender].load() >= 0
                d_weight = excites.where(d_weight, -d_drives[INHIBITION, row].load())
            with code.contracting():
                d_weights[sender].add(self._times_count(k, d_weight))

    def pass_back(
        self, first_row: Value, stop_row: Value, d_drives: Array, d_spikes: Array, slot: Value
    ) -> None:
        """Add to the gradient of the source's spikes, from the [tile, drive, row, lane] `d_drives`.

        It is a matrix product, since a silent source has a gradient too.
        """
        code, source, plan = self.code, self.source, self.plan
        into, first = d_spikes, self._sent_row(code.index(0), self._argument("delay"))
        if plan.own_delays:
            into, first = self._d_arriving, code.index(0)
            for tile in code.range(0, source.tiles):
                clear(into[tile, first_row], stop_row - first_row)
        whole = stop_row - (stop_row - first_row) % PRODUCT_ROWS
        for neuron in code.range(0, source.neurons, PRODUCT_LANES):
            sums = into[neuron // LANES].from_row(first, neuron % LANES)
            for row in code.range(first_row, whole, PRODUCT_ROWS):
                self._product(neuron // PRODUCT_LANES, row, PRODUCT_ROWS, d_drives, sums)
            for row in code.range(whole, stop_row) if self.work.group == 1 else ():
                self._product(neuron // PRODUCT_LANES, row, 1, d_drives, sums)
        if plan.own_delays:
            self._undelay(first_row, stop_row, d_spikes, slot)

    def _product(self, strip: Value, row: Value, rows: int, d_drives: Array, into: Array) -> None:
        code, target = self.code, self.target
        transposed = self._array("transposed", len(self.drives), target.neurons, PRODUCT_LANES)
        sums = [Variable(into[row + r].load(PRODUCT_LANES)) for r in range(rows)]
        for tile in target.computed():
            for lane in code.range(0, target.left(tile).at_most(LANES)):
                for k, drive in enumerate(self.drives):
                    weights = transposed[strip, k, tile * LANES + lane].load(PRODUCT_LANES)
                    for r, total in enumerate(sums):
                        d_drive = d_drives[tile, drive, row + r, lane].item()
                        with code.contracting():
                            total.value += weights * d_drive
        for r, total in enumerate(sums):
            into[row + r].store(total.value)

    def _undelay(self, first_row: Value, stop_row: Value, d_spikes: Array, slot: Value) -> None:
        """The gradients of `zoo.network.delays.delayed`."""
        code, source = self.code, self.source
        for neuron in code.range(0, source.neurons):
            tile, lane = neuron // LANES, neuron % LANES
            delay, total = self._array("delays", kind=INDEX)[neuron].item(), Variable(code.zeros(0))
            beside = delay + 1, (delay - 1).at_least(self._argument("delay"))
            for row in code.range(first_row, stop_row):
                d_arriving = self._d_arriving[tile, row, lane].item()
                if self.plan.to_source:
                    d_spikes[tile, self._sent_row(row, delay), lane].add(d_arriving)
                older, newer = (source.spikes[tile, self._sent_row(row, d), lane] for d in beside)
                total.value += d_arriving * (older.item().to(WORD) - newer.item())
            if self.plan.to_delays:
                self._array("d delays", source.neurons)[slot, neuron].add(0.5 * total.value)
