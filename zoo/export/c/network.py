"""One step of any graph, without noise, in C. It follows `zoo.network.pure`."""

from typing import Any

import torch
from torch import Tensor

from zoo.export.c.symbols import stored, symbol
from zoo.export.c.writing import MASK, REAL, Function, Loop, Program, block, loop, real
from zoo.export.tracing import tracing
from zoo.kernels.plan import NEGLIGIBLE
from zoo.network import Network, Projection
from zoo.network.layout import consecutive

TIDY_STEPS = 64
_LARGEST_BYTE = 127

TIDY = f"""\
/* Ends a decay before it reaches the subnormal numbers, on which many processors are slow. */
static float tidied(float value)
{{
    return fabsf(value) < {real(NEGLIGIBLE)} ? 0.0f : value;
}}
"""


def in_bytes(weights: Tensor) -> tuple[Tensor, Tensor]:
    """Return [source, target] weights as whole numbers of 8 bits, and each source's scale."""
    largest = weights.abs().amax(1, keepdim=True)
    scales = torch.where(largest > 0, largest / _LARGEST_BYTE, 1)
    return (weights / scales).round(), scales


class NetworkCode:
    """Writes `rest_NAME` and `step_NAME` for each population, and `step_network` for them all."""

    def __init__(
        self, program: Program, network: Network, fed: str, read: dict[str, int], weight_bits: int
    ) -> None:
        """`fed` takes the encoder's output, and the spikes of `read` are counted side by side."""
        self._program, self._network, self._weight_bits = program, network, weight_bits
        self._fed, self._read = fed, consecutive(read)
        self._weights, self._neurons = network.effective_weights_pa(), network.neurons()
        graph, own_delays = network.graph, network.delays()
        self._delays = {
            each.name: own_delays.get(each.name, torch.tensor(graph.delay_steps(each))).round()
            for each in graph.projections
        }
        self._depths = {
            name: 1 + max(int(self._delays[each.name].max()) for each in leaving)
            for name in graph.populations
            if (leaving := [each for each in graph.projections if each.source == name])
        }
        self.operations = 0  # of a step, without the synapses
        self._tidies = False
        for name in network.layout.sizes:
            self._write_population(name)
        turns = [
            f"model->{name}_neurons.newest = (model->{name}_neurons.newest + 1) % {depth};"
            for name, depth in self._depths.items()
            if depth > 1
        ]
        steps = [f"step_{name}_neurons(model);" for name in network.layout.sizes]
        about = f"One step of {graph.dt_ms:g} ms."
        program.function(about, "static void step_network(Model *model)", turns + steps)
        program.functions[:0] = [TIDY] * self._tidies

    def _write_population(self, name: str) -> None:
        program, network, part = self._program, self._network, f"{name}_neurons"
        population, size = network.graph.populations[name], network.layout.sizes[name]
        neuron: Any = self._neurons[name]
        rests, incoming = neuron.resting_state(), network.layout.incoming[name]
        arriving = [line for projection in incoming for line in self._synapses(projection)]
        drives = {
            drive: stored(f"model->arriving.{drive}", size, is_array=True)
            for drive in ("current", "excitation", "inhibition")
            if any(drive in self._drives(each) for each in incoming)
        }
        for drive in drives:
            widest = program.variables.get("arriving", {}).get(drive, (REAL, (0,)))[1][0]
            program.variable("arriving", drive, REAL, max(widest, size))
        offsets = network.offsets_pa[name] + (population.bias_pa + population.mean_noise_pa)
        given = stored("model->encoder.output", size, is_array=True) if name == self._fed else 0
        state = tuple(stored("", size, is_array=True) for _ in rests)
        with tracing(neuron, "C"):
            output, after = neuron.step(
                state,
                symbol(offsets) + given + drives.get("current", 0),
                symbol(drives.get("excitation", 0)),
                symbol(drives.get("inhibition", 0)),
                network.graph.dt_ms,
            )
        names = getattr(after, "_fields", ("v", "state_1", "state_2"))
        for k, variable in enumerate(state):
            word = names[k] if k < len(names) else f"state_{k}"
            variable.term.data = program.variable(part, word, REAL, size)
        resting = {x.term: symbol(rest).term for x, rest in zip(state, rests, strict=True)}
        code = Function(program, f"{name}_rest", list(resting.values()))
        at_rest = code.assign(resting)
        about = f"The {size} '{neuron.model}' neurons of '{name}'"
        head = f"static void rest_{part}(Model *model)"
        program.function(f"{about}, at rest.", head, code.lines + at_rest or ["(void)model;"])

        updates = {x.term: symbol(new).float().term for x, new in zip(state, after, strict=True)}
        updates = {old: new for old, new in updates.items() if new is not old}
        output = symbol(output).float().term
        code = Function(program, name, [output, *updates.values()])
        body = Loop(code, size)
        stores = body.stores(updates)
        values = {old: body.local(new, REAL) for old, new in updates.items()}
        # With nothing arriving, neurons that have stopped changing need no step.
        may_sleep = bool(updates) and name != self._fed and neuron.spikes
        sends = self._sending(name, body, output, may_sleep)
        before = self._clearing(name) + ["int arrived = 0;"] * bool(incoming) + arriving
        tidy = [f"const int tidy = model->clock.steps % {TIDY_STEPS} == 0;"] * bool(updates)
        if may_sleep:
            asleep = program.variable(part, "asleep", MASK)
            quiet = " && !arrived" * bool(incoming)
            before += [f"if ({asleep}{quiet}) return;", *tidy, f"{asleep} = tidy{quiet};"]
            same = " && ".join(f"{body.local(old)} == {new}" for old, new in values.items())
            checks = [f"{asleep} &= {same};"]
        else:
            before, checks = before + ["(void)arrived;"] * bool(incoming) + tidy, []
        if updates:
            self._tidies = True
            checks += [f"{old.data}[i] = tidied({new});" for old, new in values.items()]
            stores = [*block("if (tidy)", checks)[:-1], *block("} else", stores)]
        stores += [f"{drive.term.data}[i] = 0.0f;" for drive in drives.values()]
        lines = before + code.lines + loop(size, body.lines + stores + sends)
        head = f"static void step_{part}(Model *model)"
        program.function(f"{about} take a step.", head, ["(void)model;"] * (not updates) + lines)
        self.operations += code.operations

    def _row(self, name: str, earlier: str = "") -> str:
        """The row of a population's recent spikes that holds those of some steps ago."""
        depth, newest = self._depths[name], f"model->{name}_neurons.newest"
        if depth == 1:
            return "0"
        return f"({newest} + {depth} - {earlier}) % {depth}" if earlier else newest

    def _clearing(self, name: str) -> list[str]:
        if name not in self._depths:
            return []
        program, depth, size = self._program, self._depths[name], self._network.layout.sizes[name]
        part, row = f"{name}_neurons", self._row(name)
        spikes = program.variable(part, "spikes", "uint8_t", depth, size)
        fired = program.variable(part, "any_spikes", "uint8_t", depth)
        if depth > 1:
            program.variable(part, "newest", MASK)
        return [
            f"uint8_t *const spikes = {spikes}[{row}];",
            f"uint8_t *const any_spikes = &{fired}[{row}];",
            f"if (*any_spikes) memset(spikes, 0, {size});",
            "*any_spikes = 0;",
        ]

    def _sending(self, name: str, body: Loop, output: Any, may_sleep: bool) -> list[str]:
        binary = output.kind == "real"
        value = "1" if binary else body.local(output, REAL)
        lines = [f"model->{name}_neurons.asleep = 0;"] * may_sleep
        if name in self._read:
            start = f"{self._read[name].start} + " * bool(self._read[name].start)
            lines.append(f"model->readout.input[{start}i] += {'1.0f' if binary else value};")
            lines.append("model->readout.busy = 1;")
        if name in self._depths:
            lines += [f"spikes[i] = {'(uint8_t)' * (not binary)}{value};", "*any_spikes = 1;"]
        fires = body.local(output.operands[0]) if binary else f"{value} != 0.0f"
        return block(f"if ({fires})", lines)

    def _drives(self, projection: Projection) -> list[str]:
        if self._network.graph.is_direct(projection):
            return ["current"]
        weights = self._weights[projection.name]
        inhibits, excites = bool((weights < 0).any()), bool((weights > 0).any())
        return ["excitation"] * (excites or not inhibits) + ["inhibition"] * inhibits

    def _synapses(self, projection: Projection) -> list[str]:
        """Each spike that arrives adds its row of weights."""
        program, source, delays = self._program, projection.source, self._delays[projection.name]
        weights, name = self._weights[projection.name], f"{source}_to_{projection.target}"
        sources, targets = weights.shape
        scale, kind = "", REAL
        if self._weight_bits == 8:
            (weights, scales), kind = in_bytes(weights), "int8_t"
            scale = f" * {program.table(f'{name}_scales', scales[:, 0])}[i]"
        adding = {
            "current": "model->arriving.current[j] += weight;",
            "excitation": "model->arriving.excitation[j] += weight;",
            "inhibition": "model->arriving.inhibition[j] -= weight;",
        }
        lines = [adding[drive] for drive in self._drives(projection)]
        if len(lines) == 2:
            lines = [f"if (weight > 0.0f) {lines[0]}", f"else {lines[1]}"]
        earlier = str(int(delays)) * bool(delays) if not delays.ndim else ""
        if delays.ndim and delays.any():
            earlier = f"{program.table(f'{name}_delays', delays, 'uint16_t')}[i]"
        row, own = self._row(source, earlier), f"model->{source}_neurons"
        spreading = loop(
            sources,
            [
                f"const int count = {own}.spikes[{row}][i];",
                "if (!count) continue;",
                f"const {kind} *const row = {program.table(name, weights, kind)} + {targets} * i;",
                f"const float scale = (float)count{scale};",
                *loop(targets, ["const float weight = scale * row[j];", *lines], "j"),
                "arrived = 1;",
            ],
        )
        guarded = spreading if delays.ndim else block(f"if ({own}.any_spikes[{row}])", spreading)
        return [f"/* {projection.name} */", *guarded]
