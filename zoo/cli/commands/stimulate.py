"""somatozoo stimulate"""

from argparse import Namespace

from pydantic import PositiveFloat

from _somatozoo.errors import InputError, concerning
from _somatozoo.files import check_output
from _somatozoo.folders import check_free, sole_writer
from _somatozoo.settings import Settings
from datamodules.texture.simulator import GratingSimulator
from zoo.cli.commands.study import print_sections
from zoo.cli.stimulation_tables import read_outlines, read_pulses
from zoo.config import with_overrides
from zoo.families import TextureAfferent
from zoo.stimulation import Pulse, PulseRow, pulse_train, write_pulses
from zoo.stimulation.nerve.delivery import Delivery, deliver, pulses_section
from zoo.studies._study import write_sections, write_table


class Grating(Settings):
    """One slide of the simulated fingertip; the defaults are the paper's."""

    period_mm: PositiveFloat = 1.5
    speed_mm_s: PositiveFloat = 10.0
    load_mn: PositiveFloat = 400.0
    slide_s: PositiveFloat = 2.0


def run(arguments: Namespace) -> None:
    given = with_overrides({"pulse": {}, "nerve": {}, "grating": {}}, arguments.overrides)
    pulse, delivery = Pulse.parse(given["pulse"], "pulse"), Delivery.parse(given["nerve"], "nerve")
    out, seed = arguments.out, arguments.seed
    check_free(out, "study", arguments.overwrite)
    for name in ("spikes.csv", "pulses.csv"):
        check_output(out / name)
    if arguments.fascicles is None:
        nerve = delivery.nerve(None, seed)
    else:
        with concerning(arguments.fascicles):
            nerve = delivery.nerve(read_outlines(arguments.fascicles), seed)

    if arguments.spikes is None:
        if arguments.population is not None or arguments.neuron is not None:
            raise InputError("--population and --neuron choose from the file of --spikes")
        rows, origin = _from_grating(Grating.parse(given["grating"], "grating"), pulse, seed)
    elif given["grating"]:
        raise InputError("the spikes come from --spikes, so there is no grating to set")
    else:
        rows, origin = _from_file(arguments, pulse), f"read from {arguments.spikes.name}"

    with sole_writer(out):
        sections = [pulses_section(rows, pulse, origin), deliver(nerve, delivery, pulse, seed)]
        spikes = [{"trial": r.trial, "neuron": r.channel, "time_s": r.onset_s} for r in rows]
        write_table(out / "spikes.csv", spikes)
        write_pulses(out / "pulses.csv", rows)
        print_sections(sections, write_sections(out, "stimulate", sections))


def _from_grating(grating: Grating, pulse: Pulse, seed: int) -> tuple[list[PulseRow], str]:
    simulator = grating.model_dump(exclude={"period_mm"})
    simulator |= {"periods_mm": [grating.period_mm], "repeats": 1, "seed": seed}
    slides = GratingSimulator.parse(simulator, "grating").simulate()
    assert slides.rate_hz
    times_s = TextureAfferent().spike_times_s(slides.signals[0], slides.rate_hz)
    if not len(times_s):
        raise InputError("this slide draws no spike from the afferent; raise grating.load_mn")
    origin = (
        f"the artificial afferent's, on a simulated grating of {grating.period_mm:g} mm "
        f"at {grating.speed_mm_s:g} mm/s"
    )
    return pulse_train(times_s, pulse), origin


def _from_file(arguments: Namespace, pulse: Pulse) -> list[PulseRow]:
    rows = read_pulses(arguments.spikes, pulse, arguments.population, arguments.neuron)
    if len(channels := {row.channel for row in rows}) > 1:
        raise InputError(
            f"{arguments.spikes}: these are spikes of {len(channels)} neurons, and the electrode "
            f"has one active site; choose one, such as --neuron {min(channels)}"
        )
    return rows
