"""All that a deployment does on its target chip: calibrate, test, fine-tune and test again.

1. Probe trains measure each neuron's threshold and the strength of its four synapses.
2. Each model neuron is paired with the likest chip neuron of its population's cores.
3. Excerpts of training trials are played. Weights are rounded stochastically for the first 80 % of
   the updates. A model learns from its own loss, with its readout. A skin's map learns a bump at
   the true position, as high as the model's times `map_gain`. Its hidden neurons, and a cuneate
   map, learn the model's counts.
4. If validation is worse, step 3 is undone. A skin is judged by the mean of ln(1 + error in mm).
"""

import logging
from pathlib import Path
from typing import Any

from _somatozoo.errors import InputError
from zoo.dynapse.calibration import calibrate, check_calibration, usual_board_seconds
from zoo.dynapse.calibration_file import Calibration, write_calibration
from zoo.dynapse.chip import Chip
from zoo.dynapse.comparison import Comparison
from zoo.dynapse.emulator import Emulator
from zoo.dynapse.metering import Metered
from zoo.dynapse.saved_state import restore_progress, saving_progress
from zoo.dynapse.settings import Target
from zoo.dynapse.stages import Progress, Stages

log = logging.getLogger(__name__)


class Fitting:
    """Refuses, as it is made, a calibration that is not this chip's or no longer fits it."""

    def __init__(
        self, stages: Stages, target: Target, board: Chip | None, calibration: Calibration | None
    ) -> None:
        self._stages, self._target, self._board = stages, target, board
        self._calibration, self._tuning = calibration, stages.adapter.tuning(on_target=True)
        self._calibrated = target.settings.calibrate and target.circuit != "nominal"
        if calibration is None:
            return
        if not self._calibrated:
            why = (
                "--deploy.calibrate is false" if target.circuit != "nominal" else "it began without"
            )
            raise InputError(f"this deployment takes no calibration: {why}")
        chip = self._chip(0.0)
        if calibration.serial_number != (found := getattr(chip, "serial_number", "")):
            raise InputError(
                f"the calibration is of '{calibration.serial_number}', and this chip is '{found}'. "
                "Each needs its own: run `somatozoo calibrate` on this one"
            )
        check_calibration(chip, calibration, stages.design.cores)

    def announce(self, updates_done: int) -> None:
        """Log the board time that is still needed."""
        seconds, self._without_chip = self._stages.rehearse(self._tuning, updates_done)
        if self._calibrated and self._calibration is None:
            seconds = {"calibration": usual_board_seconds(self._stages.design.cores)} | seconds
        parts = ", ".join(f"{purpose} {each / 60:.1f}" for purpose, each in seconds.items())
        log.info(
            "board time needed: about %.0f min (%s)", max(sum(seconds.values()) / 60, 1), parts
        )

    def run(
        self, metrics: dict[str, Any], progress_file: Path, calibration_file: Path
    ) -> tuple[dict[str, Any], Comparison]:
        """Continue from the progress file, if there is one. Returns the metrics of all stages."""
        stages, design, progress, spent_us = self._stages, self._stages.design, Progress(), None
        if progress_file.exists():
            progress, spent_us, metrics = restore_progress(progress_file, design)
            log.info("resuming after %d updates", max(progress.updates, 0))
        played_s = sum(stimuli_us for stimuli_us, _ in (spent_us or {}).values()) / 1e6
        chip = Metered(self._chip(played_s), spent_us)
        if self._calibrated:
            if self._calibration is None:
                log.info("calibrating the %s", self._target.chip)
            calibration = self._calibration or calibrate(chip, design.cores)
            design.circuit = calibration.circuit(design.cores)
            write_calibration(calibration_file, calibration)
        if "chip_before" not in metrics:
            chip.purpose = "testing"
            metrics["chip_before"] = stages.test(chip)
        log.info("matching and fine-tuning on the %s", self._target.chip)
        chip.purpose = "tuning"
        with saving_progress(progress_file, design, progress, chip, metrics) as remember:
            remember()
            validation = stages.adapt(chip, self._tuning, progress, remember)
        chip.purpose = "testing"
        after, comparison = stages.test_and_watch(chip)
        power, warnings = stages.power_and_faults(chip)
        if stages.slowdown != 1:
            warnings.append(
                f"the chip runs {stages.slowdown:g} times slower than the signal, so it cannot "
                "follow a live one. For that, train at a lower sampling rate or with sparser "
                "spikes, or try --deploy.slowdown 1"
            )
        for warning in warnings:
            log.warning(warning)
        return metrics | {
            "chip_after": after,
            "without_chip": self._without_chip,
            "validation": validation,
            "power_uw": power["active"]["total"],
            "rest_power_uw": power["rest"]["total"],
            "power_breakdown_uw": power,
            "chip_time_s": chip.stimulus_seconds,
            "board_time_s": chip.board_seconds,
            "readout_tuned": bool(design.off_chip),
            "calibrated": self._calibrated,
            "slowdown": stages.slowdown,
            "warnings": progress.warnings + warnings,
        }, comparison

    def _chip(self, played_s: float) -> Chip:
        target = self._target
        return self._board or Emulator(target.chip_seed, target.settings.emulator, clock_s=played_s)
