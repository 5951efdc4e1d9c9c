"""somatozoo pulses"""

from argparse import Namespace

from zoo.cli.stimulation_tables import read_pulses
from zoo.config import section
from zoo.stimulation import Pulse, write_pulses


def run(arguments: Namespace) -> None:
    pulse = Pulse.parse(section("pulse", arguments.overrides), "pulse")
    rows = read_pulses(arguments.file, pulse, arguments.population, arguments.neuron)
    write_pulses(arguments.out, rows)
    channels = len({row.channel for row in rows})
    print(
        f"{arguments.out}: {len(rows)} pulses of {pulse.charge_nc:g} nC a phase, "
        f"on {channels} channel{'s' * (channels != 1)}"
    )
