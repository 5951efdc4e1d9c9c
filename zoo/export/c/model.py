"""A model's encoder, network and readout as `model.h` and `model.c`, with a `main.c` for them."""

import csv
import io
import math
from collections.abc import Iterable, Mapping
from importlib.metadata import version
from pathlib import Path
from string import Template
from typing import Any, NamedTuple

import torch

from zoo.encoders import Encoder
from zoo.evaluation.report import csv_cell
from zoo.export.c.network import TIDY_STEPS, NetworkCode
from zoo.export.c.symbols import Symbol, Term, as_number, stored, symbol, walk, with_zeros
from zoo.export.c.writing import (
    MASK,
    REAL,
    WHOLE,
    Function,
    Program,
    block,
    comment,
    loop,
    real,
    type_of,
)
from zoo.export.tracing import tracing
from zoo.models import SpikingModel
from zoo.models.inputs import Resampler
from zoo.network.network import MOST_SPIKES_PER_STEP

C_FORMAT = 1
_LARGEST = 1e15  # no sensor gives more, and its square is still finite
_BYTES_OF_POINTERS = 16


class Source(NamedTuple):
    files: dict[str, str]
    flash_bytes: int  # of the constants
    ram_bytes: int
    operations_per_s: float  # without those of the synapses, which depend on the spikes
    takes_snapshots: bool


@torch.no_grad()
def to_c(
    model: SpikingModel, rate_hz: float, notes: Mapping[str, str], weight_bits: int = 32
) -> Source:
    """Return the C for signals at this rate. `notes` go into a comment."""
    program, spec, readout = Program(), model.inputs, model.readout
    resampler, dt_ms = Resampler(spec, rate_hz), model.network.graph.dt_ms
    program.variable("clock", "steps", WHOLE)
    sample_operations = _write_admission(program, model, rate_hz)
    encoder_operations = _write_encoder(program, model, resampler.rate_hz)
    network = NetworkCode(
        program, model.network, spec.population, dict(readout.populations), weight_bits
    )
    with tracing(readout, "C"):
        readout_operations = _write_readout(program, readout)
    for name in ("samples", "estimated_steps", "sample_phase", "step_phase"):
        program.variable("clock", name, WHOLE)
    program.variable("clock", "steps_in_bin", MASK)
    for name, kind in (
        ("offset", REAL),
        ("held", REAL),
        ("resampled", REAL),
        ("strays", "uint8_t"),
    ):
        program.variable("input", name, kind, model.channels)
    program.variable("input", "waiting", MASK)
    if program.scratch:
        program.variable("scratch", "values", REAL, program.scratch)

    outputs, reach = readout.outputs, math.inf if spec.counts else model.encoder.plausible_reach
    given, taken = resampler.hold.steps_per_sample.as_integer_ratio()
    steps, samples = model.hold(resampler.rate_hz).steps_per_sample.as_integer_ratio()
    step_s = dt_ms / 1000 * (1 if resampler.changes_rate else resampler.rate_hz / rate_hz)
    about = f"A spiking network for {model.task}, written by SomatoZoo {version('somatozoo')}."
    snapshots = spec.trained_on_snapshots and rate_hz == model.held_rate_hz(0)
    trained_names = model.provenance.get("data", {}).get("channel_names") or ()
    values = {
        "notes": "\n".join(map(comment, [about, *(f"{k}: {x}" for k, x in notes.items())])),
        "format": C_FORMAT,
        "channels": model.channels,
        "takes": comment(
            f"A sample is {model.encoder.takes}: "
            f"{', '.join(trained_names or model.encoder.channel_names)}."
        ),
        "estimates": len(outputs.names),
        "gives": comment(f"An estimate is {outputs.gives}: {', '.join(outputs.names)}."),
        "rate_hz": real(rate_hz),
        "step_s": real(step_s),
        "exact_step_s": repr(step_s),
        "bin_steps": readout.bin_steps,
        "snapshots": int(snapshots),
        "members": "\n".join(block("", program.members())[1:-1]),
        "constants": "\n".join(program.constants),
        "functions": "\n".join(program.functions),
        "rests": "\n".join(
            f"    rest_{name}_neurons(model);" for name in model.network.layout.sizes
        ),
        "counts": int(spec.counts),
        "reach": real(min(reach, _LARGEST)),
        "largest": real(_LARGEST),
        "longest_wait": max(round(rate_hz), 5),
        "given": given,
        "taken": taken,
        "steps": steps,
        "samples": samples,
        "reports_bins": int(not outputs.per_trial),
        "removes_offset": int(spec.removes_offset),
        "rows": outputs.rows.upper(),
        "header": _string(_csv(outputs.columns)),
        "names": ", ".join(_string(_csv([name])) for name in outputs.names),
        "channel_names": ", ".join(map(_string, trained_names)) or "NULL",
    }
    files = {
        name: Template(Path(__file__).with_name(f"{name}.in").read_text()).substitute(values)
        for name in ("model.h", "model.c", "main.c")
    }
    per_step = network.operations + readout_operations / readout.bin_steps
    per_s = sample_operations * rate_hz + encoder_operations * resampler.rate_hz
    return Source(
        files,
        program.flash_bytes,
        program.ram_bytes + _BYTES_OF_POINTERS,
        per_s + per_step * 1000 / dt_ms,
        snapshots,
    )


def _csv(cells: Iterable[str]) -> str:
    csv.writer(text := io.StringIO(), lineterminator="\n").writerow(map(csv_cell, cells))
    return text.getvalue()[:-1]


def _string(text: str) -> str:
    plain = set(range(32, 127)) - set(b'"\\?')
    return '"' + "".join(chr(x) if x in plain else f"\\{x:03o}" for x in text.encode()) + '"'


class _State:
    """The variables that a traced step carries. Those that only count become integers."""

    def __init__(self, program: Program, part: str, widths: Mapping[str, int]) -> None:
        self._program, self._part = program, part
        self.old: dict[str, Symbol] = {}
        for name, width in widths.items():
            self.add(name, width)

    def add(self, name: str, width: int) -> Symbol:
        member = "".join(x if x.isascii() and x.isalnum() else "_" for x in f"{name}_")
        self.old[name] = stored(f"model->{self._part}.{member}", 1, width)
        return self.old[name]

    def updates(self, new: Mapping[str, Any]) -> dict[Term, Term]:
        """Declare the variables, and return each one's next value."""
        updates = {old.term: symbol(new[name]).float().term for name, old in self.old.items()}
        updates = {old: new if old.size else as_number(new) for old, new in updates.items()}
        whole = {old.data for old in updates if not old.size}
        while reals := whole & {x.data for x in updates if type_of(updates[x], whole) == REAL}:
            whole -= reals
        for old in updates:
            kind, shape = WHOLE if old.data in whole else REAL, [old.size] * bool(old.size)
            self._program.variable(self._part, old.data.rpartition(".")[2], kind, *shape)
        return updates


def _assigned(program: Program, name: str, updates: Mapping[Term, Term]) -> Function:
    code = Function(program, name, list(updates.values()))
    stores = code.assign(updates)
    code.lines += stores
    return code


def _write_admission(program: Program, model: SpikingModel, rate_hz: float) -> int:
    """Write `admit`, which takes off the drift, and return its operations."""
    channels, updates = model.channels, {}
    sample = stored("model->input.held", 1, channels, is_array=True)
    if rule := model.rest_rule(rate_hz):
        state = _State(program, "rest", rule.state_widths)
        drift, after = rule.step(sample, state.old, rate_hz)
        sample, updates = sample - drift, state.updates(after)
    admitted = program.variable("input", "admitted", REAL, channels)
    updates[stored(admitted, channels, is_array=True).term] = sample.term
    code = _assigned(program, "rest", updates)
    about = "Takes any drift off the newest sample."
    program.function(about, "static void admit(Model *model)", code.lines)
    return code.operations


def _write_encoder(program: Program, model: SpikingModel, rate_hz: float) -> int:
    encoder: Any = model.encoder
    channels, past = model.channels, encoder.memory * model.channels
    window = program.variable("encoder", "window", REAL, past + channels)
    started = program.variable("encoder", "started", MASK) if past else ""
    output = program.variable("encoder", "output", REAL, encoder.afferents)
    signals = stored(window, 1, encoder.memory + 1, channels, is_array=True)
    with tracing(encoder, "C"):
        if (type(encoder).run, type(encoder).forward) != (Encoder.run, Encoder.forward):
            raise NotImplementedError("it carries a state of its own")
        currents = symbol(encoder.encode(encoder.rounded(signals), rate_hz)).float()
    if model.network.graph.populations[model.inputs.population].is_source:
        currents = currents.clamp(0, MOST_SPIKES_PER_STEP)
    target = stored(output, encoder.afferents, is_array=True)
    code = _assigned(program, "encoder", {target.term: currents.term})
    shift = [
        "/* The window holds the latest samples. A stream begins with copies of its first. */",
        *loop(
            past, [f"{window}[i] = {started} ? {window}[i + {channels}] : sample[i % {channels}];"]
        ),
        f"{started} = 1;",
    ] * bool(past)
    newest = f"memcpy({window} + {past}, sample, {channels} * sizeof *sample);"
    about = f"The {type(encoder).__name__}: from a sample to the input of the network."
    head = "static void encode(Model *model, const float *sample)"
    program.function(about, head, [*shift, newest, *code.lines])
    return code.operations


def _write_readout(program: Program, readout: Any) -> int:
    """Write `read_out` for the end of each bin, and the estimates for when they are asked for."""
    outputs, state = readout.outputs, _State(program, "readout", readout.state_widths)
    counts = program.variable("readout", "input", REAL, readout.neurons)
    given = stored(counts, 1, readout.neurons, is_array=True)
    raw, after = readout.step(given, dict(state.old))
    recorded = readout.as_recorded(dict(state.old))
    after = {name: symbol(value).float() for name, value in after.items()}
    wanted = [symbol(raw).float()]
    if outputs.episodic:
        if raw.term.kind != "where" or raw.term.operands[0].size:
            raise NotImplementedError("its estimate is not torch.where(known, contact, nan)")
        wanted.append(Symbol(raw.term.operands[0], (1, 1)))
    latest, *was_known = _for_later(wanted, state, after, given)
    updates = state.updates(after) | {given.term: symbol(0).term}

    def write(name: str, about: str, value: Symbol) -> int:
        steps = stored("model->clock.estimated_steps", 1, 1)
        estimate = outputs.exported(outputs.finished(value, steps))
        target = stored("estimate", readout.estimates, is_array=True)
        program.whole.add(steps.term.data)
        code = _assigned(program, "readout", {target.term: estimate.term})
        program.function(about, f"static void {name}(Model *model, float *estimate)", code.lines)
        return code.operations

    first_scratch = program.scratch
    estimating = write("write_estimate", "The estimate after the last whole bin.", latest)
    if recorded is None:
        program.functions.append("#define write_record write_estimate\n")
    else:  # the two never run at once, so they share their scratch
        last_scratch, program.scratch = program.scratch, first_scratch
        write("write_record", "The record, if it ended now.", recorded)
        program.scratch = max(program.scratch, last_scratch)

    ends = [(known & ~wanted[1]).term for known in was_known]

    def step(ends: list[Term], updates: dict[Term, Term]) -> Function:
        code = Function(program, "readout", [*ends, *updates.values()])
        stores = code.assign(updates)
        reports = [f"if ({code.number(each)}) report(model); /* it has ended */" for each in ends]
        code.lines += reports + stores
        return code

    code, busy = step(ends, updates), program.variable("readout", "busy", MASK)
    lines, wide = code.lines, [old for old in updates if old.size == readout.neurons]
    zeros = dict.fromkeys(wide, symbol(0).term)
    idle = {old: with_zeros(new, zeros) for old, new in updates.items()}
    if outputs.episodic and all(idle.pop(old).equals(0) for old in wide):
        about = "Between contacts, all that is kept for each neuron is 0, and needs no work."
        resting = step([with_zeros(each, zeros) for each in ends], idle).lines
        program.function(about, "static void read_out_at_rest(Model *model)", resting)
        nonzero = " || ".join(f"{old.data}[i] != 0.0f" for old in wide)
        check = [f"{busy} = 0;", *loop(readout.neurons, [f"if ({nonzero}) {busy} = 1;"])]
        lines = [*block(f"if (!{busy})", ["read_out_at_rest(model);", "return;"]), *lines]
        lines += block(f"if (model->clock.steps % {TIDY_STEPS} == 0)", check)
    about = f"The {type(readout).__name__} takes the spike counts of one bin."
    program.function(about, "static void read_out(Model *model)", lines)
    return code.operations + (0 if outputs.per_trial else estimating)


def _for_later(
    wanted: list[Symbol], state: _State, after: dict[str, Symbol], given: Symbol
) -> list[Symbol]:
    """Return these results of a step in terms of what it leaves stored.

    So they cost nothing until someone wants them. What else they need joins `state` and `after`.
    """
    gone = {given.term, *(old.term for old in state.old.values())}
    computed = set(walk([new.term for new in after.values()]))
    known: dict[Term, Term] = {}

    def keep(new: Term, old: Term) -> None:
        known[new] = Term("stored", data=old.data, size=old.size)
        if new.kind == "real":
            known[new.operands[0]] = (Symbol(known[new], (1, old.size or 1)) > 0).term

    def later(term: Term) -> Term:
        if term in known or not gone.intersection(walk([term])):
            return known.get(term, term)
        if term in computed or term in gone:
            name = f"{term.name or 'kept'}_{len(after)}"
            after[name] = Symbol(term, (1, term.size or 1)).float()
            keep(after[name].term, state.add(name, term.size or 1).term)
        else:
            operands = tuple(map(later, term.operands))
            known[term] = Term(term.kind, operands, term.data, term.size, term.name)
        return known[term]

    for name, new in after.items():
        if new.term.size == state.old[name].term.size and new.term.kind != "literal":
            keep(new.term, state.old[name].term)
    return [Symbol(later(each.term), each.shape) for each in wanted]
