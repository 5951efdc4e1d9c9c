"""Models as C: their metric on this machine, and their cost on an emulated Cortex-M4.

The emulator counts instructions, which are not cycles. No board was tried.
"""

import argparse
import csv
import shutil
import subprocess
import tempfile
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import torch

import zoo
from benchmarks.exports import signals_of
from zoo.evaluation.localisation import responses, score_press
from zoo.evaluation.regression import SPIKING
from zoo.export.c.folder import as_lines, compiled, rows_of_program
from zoo.export.c.model import to_c
from zoo.export.tracing import own_rate_hz
from zoo.readouts import Contact
from zoo.wiring import model_and_data

TOOLS = "arm-none-eabi-gcc", "qemu-system-arm"
STRICT = ["-std=c99", "-Wall", "-Wextra", "-Werror"]
# The linker refuses a program that does not fit these memories, with its stack.
FLASH_BYTES, RAM_BYTES = 512 * 1024, 64 * 1024
_FOR_M4 = [
    *(TOOLS[0], *STRICT, "-O2", "-mcpu=cortex-m4", "-mthumb"),
    *("-mfloat-abi=hard", "-mfpu=fpv4-sp-d16"),
    *("--specs=picolibc.specs", "--oslib=semihost", "--crt0=semihost"),
    f"-Wl,--defsym=__flash=0,--defsym=__flash_size={FLASH_BYTES}",
    f"-Wl,--defsym=__ram=0x20000000,--defsym=__ram_size={RAM_BYTES},--defsym=__stack_size=4096",
    "-Wl,--wrap=model_push,--wrap=model_record,--wrap=main",
]
_EMULATOR = [
    *(TOOLS[1], "-M", "mps2-an386", "-nographic", "-monitor", "none", "-serial", "none"),
    *("-nic", "none", "-icount", "shift=0", "-kernel", "model"),
    *("-chardev", "file,id=printed,path=printed.csv"),
    *("-semihosting-config", "enable=on,target=native,chardev=printed"),
]
# With -icount, the SysTick timer counts instructions in a ratio that a loop of known length tells.
_COUNTER = r"""
#include <stdio.h>
#include "model.h"

static volatile uint32_t *const timer = (volatile uint32_t *)0xE000E010;
static uint64_t ticks;
static uint32_t since(uint32_t start) { return (start - timer[2]) & 0xFFFFFF; }

int __real_model_push(Model *, const float *), __real_main(int, char **);
void __real_model_record(Model *, float *);

int __wrap_model_push(Model *model, const float *sample)
{
    const uint32_t start = timer[2];
    const int replaced = __real_model_push(model, sample);
    ticks += since(start);
    return replaced;
}

void __wrap_model_record(Model *model, float *estimate)
{
    const uint32_t start = timer[2];
    __real_model_record(model, estimate);
    ticks += since(start);
}

int __wrap_main(void)
{
    char program[] = "model", file[] = "signals.csv", *arguments[] = {program, file};
    uint32_t rounds = 500000;
    timer[1] = 0xFFFFFF;
    timer[0] = 5;
    const uint32_t start = timer[2];
    __asm__ volatile("1: subs %0, #1\n bne 1b" : "+r"(rounds) : : "cc");
    const uint32_t per_million = since(start);
    const int status = __real_main(2, arguments);
    printf("%.0f\n", 1e6 * (double)ticks / per_million);
    return status;
}
"""


def has_tools() -> bool:
    return all(map(shutil.which, TOOLS))


class CortexM4(NamedTuple):
    folder: Path
    flash_bytes: int  # with main.c and the C library
    ram_bytes: int  # with the stack

    @classmethod
    def build(cls, files: dict[str, str], folder: Path) -> "CortexM4":
        program = compiled(files | {"counter.c": _COUNTER}, folder, _FOR_M4)
        table = subprocess.check_output(["arm-none-eabi-size", program], text=True)
        code, data, zeros = map(int, table.splitlines()[1].split()[:3])
        return cls(folder, code + data, data + zeros)

    def run(self, signals: np.ndarray) -> tuple[list[list[str]], int]:
        """Return the rows that it prints, and the instructions spent in the model's calls."""
        (self.folder / "signals.csv").write_text(as_lines(signals))
        subprocess.run(_EMULATOR, cwd=self.folder, check=True, capture_output=True, timeout=600)
        _, *rows, (instructions,) = csv.reader(
            (self.folder / "printed.csv").read_text().splitlines()
        )
        return rows, int(instructions)


def held_out(name: str, most_trials: int, overrides: Any = None) -> tuple[Any, list[Any], float]:
    """Return a model, its first batches of test trials, and their rate."""
    model, data = model_and_data(name, overrides or {})
    batches, trials = [], 0
    for batch in model.held_out(data):
        batches.append(batch)
        if (
            trials := trials + len(batch["length"]) if "length" in batch else trials + 1
        ) >= most_trials:
            break
    rate_hz = model.held_rate_hz(float(batch["rate_hz"][0])) if "rate_hz" in batch else None
    return model, batches, rate_hz or own_rate_hz(model)


def metrics_of_rows(model: Any, batches: list[Any], printed: list[Any]) -> dict[str, Any]:
    """Score each trial's printed rows in the place of the model's own answers."""
    outputs = model.readout.outputs
    if outputs.episodic:
        scored = []
        for press, rows in zip(responses(model, batches, noise=False), printed, strict=True):
            contacts = [Contact(0, *map(float, row[1:])) for row in rows]
            decoder = SimpleNamespace(push=lambda *_, own=contacts: own, touching=[])
            skin = SimpleNamespace(
                dt_ms=model.readout.dt_ms,
                positions_mm=model.readout.positions_mm,
                decoder=lambda own=decoder: own,
            )
            scored.append(score_press(skin, press))
        return model.summarise(scored)
    scored = []
    for own, rows in zip(model.score(batches, noise=False), printed, strict=True):
        if outputs.rows == "best":
            answers = torch.tensor([outputs.names.index(row[1]) for row in rows])
            scored.append(own._replace(answers=answers))
        else:
            values = np.array([row[3 if outputs.rows == "long" else 2 :] for row in rows], float)
            values = values.reshape(-1, len(outputs.names))[-len(own.estimates[SPIKING]) :]
            scored.append(own._replace(estimates=own.estimates | {SPIKING: values}))
    return model.summarise(scored)


def measure(name: str, most_trials: int, emulated_trials: int, bits: int) -> None:
    model, batches, rate_hz = held_out(name, most_trials)
    trials = [signals for batch in batches for signals in signals_of(model, batch)]
    files, outputs = to_c(model, rate_hz, {}, bits).files, model.readout.outputs
    with tempfile.TemporaryDirectory() as folder:
        program = compiled(files, Path(folder), ["cc", *STRICT, "-O2"])
        printed = [rows_of_program(program, signals) for signals in trials]
        if outputs.rows == "events":  # its metric is a function of these times
            records = [model.predict(signals, rate_hz, noise=False) for signals in trials]
            times = [[float(row[1]) for row in rows] for rows in printed]
            same = sum(
                x == [round(r[1], 4) for r in own] for x, own in zip(times, records, strict=True)
            )
            said = f"{same} with every spike at the model's time"
        else:
            ours, theirs = (
                model.evaluate(batches, noise=False),
                metrics_of_rows(model, batches, printed),
            )
            keys = dict.fromkeys([next(iter(ours)), model.monitor])
            said = ", ".join(f"{key} {ours[key]:.4f} -> {theirs[key]:.4f}" for key in keys)
        print(f"{name}, {len(trials)} test trials: {said}", flush=True)
        if not emulated_trials or not has_tools():
            return
        chip, seconds, counted = CortexM4.build(files, Path(folder)), [], []
        for signals in trials[:emulated_trials]:
            signals = signals[: max(round(10 * rate_hz), 1)]
            seconds.append(len(signals) / rate_hz)
            counted.append(chip.run(signals)[1])
        rest = model.encoder.baseline.numpy()[None].repeat(max(round(5 * rate_hz), 1), 0)
        print(
            f"  emulated Cortex-M4: flash {chip.flash_bytes / 1024:.0f} kB, RAM "
            f"{chip.ram_bytes / 1024:.0f} kB; million instructions a second: "
            f"{sum(counted) / sum(seconds) / 1e6:.1f} over {len(counted)} trials, at most "
            f"{max(np.divide(counted, seconds)) / 1e6:.1f}, and "
            f"{chip.run(rest)[1] * rate_hz / len(rest) / 1e6:.1f} at rest",
            flush=True,
        )


if __name__ == "__main__":
    shipped = [each.name for each in zoo.list_models() if not each.name.startswith("cuneate/")]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("models", nargs="*", default=shipped, help="names, runs or checkpoints")
    parser.add_argument("--trials", type=int, default=100, help="about how many, at most")
    parser.add_argument("--emulated", type=int, default=5, help="how many of them on the Cortex-M4")
    parser.add_argument("--weight-bits", type=int, choices=[8, 32], default=32)
    parser.add_argument("--quick", action="store_true")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    if not has_tools():
        print(f"without {' and '.join(TOOLS)}, nothing is emulated")
    if arguments.quick:
        arguments.models, arguments.trials, arguments.emulated = ["force/adexp.hand_sim"], 1, 1
    for model_name in arguments.models:
        measure(model_name, arguments.trials, arguments.emulated, arguments.weight_bits)
