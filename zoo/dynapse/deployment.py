"""The folder that `somatozoo deploy` writes, and the model that is loaded from it.

- `netlist.json`: `inputs` (spike generators), `neurons` with their `cams` and `routes`, and
  `biases`.
- `biases.txt`: the same 400 biases in INI's text format.
- `model.ckpt`, `readout.npz`: the encoder, afferents and readout, which run off the chip, and the
  readout's tuned weights.
- `deployment.json`, `calibration.json`: the settings, and the chip that it was tuned for.
- `quantised.npz`: the retrained weights, for the next chip.
- `metrics.json`, `report.html`: test metrics, power, board time and warnings.

The metrics are for each stage:

- `float` is the trained model. For a skin, `float_filtered` adds the later stages' spatial filter.
- `lowered` and `quantised` are its netlist on an emulated chip without mismatch, before and after
  retraining.
- `chip_before` and `chip_after` are that netlist on the calibrated target, before and after
  matching and fine-tuning.
"""

import copy
import hashlib
import json
import logging
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from _somatozoo.errors import InputError, concerning, parsing
from _somatozoo.files import check_format_version, decode_text, write_text
from _somatozoo.folders import check_free, sole_writer
from zoo.checkpoint import Checkpoint, Model, open_checkpoint, save_model
from zoo.dynapse.adapter import model_on
from zoo.dynapse.calibration_file import Calibration, read_calibration
from zoo.dynapse.chip import Chip
from zoo.dynapse.chip_network import ChipNetwork
from zoo.dynapse.circuit import CIRCUITS
from zoo.dynapse.comparison import Comparison
from zoo.dynapse.emulator import Emulator
from zoo.dynapse.fitting import Fitting
from zoo.dynapse.health import unusual_biases
from zoo.dynapse.netlist_file import BIAS_FILE, NETLIST_FILE, read_netlist, write_netlist
from zoo.dynapse.saved_state import (
    DEPLOYMENT_FORMAT,
    load_state,
    save_state,
    updates_done,
)
from zoo.dynapse.settings import DeploySettings, Target
from zoo.dynapse.stages import Stages
from zoo.dynapse.verdict import far_worse
from zoo.evaluation.report import write_report

if TYPE_CHECKING:
    from zoo.tasks import Task

log = logging.getLogger(__name__)


class DeploymentFolder:
    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self.record = self.path / "deployment.json"
        self.model = self.path / "model.ckpt"
        self.quantised = self.path / "quantised.npz"
        self.calibration = self.path / "calibration.json"
        self.readout = self.path / "readout.npz"
        self.progress = self.path / "progress.npz"
        self.metrics = self.path / "metrics.json"
        self.report = self.path / "report.html"

    def check_free(self, may_hold_deployment: bool = False) -> None:
        check_free(self.path, "deployment", may_hold_deployment)
        if not self.record.exists():  # an exported netlist, perhaps
            for file in filter(Path.exists, self._results):
                raise InputError(f"{self.path}: this folder holds a {file.name}; choose another")

    @property
    def _results(self) -> tuple[Path, ...]:
        """The metrics come first: without them, a deployment counts as unfinished."""
        chip_files = self.path / NETLIST_FILE, self.path / BIAS_FILE
        return (
            self.metrics,
            self.report,
            *chip_files,
            self.progress,
            self.quantised,
            self.calibration,
            self.readout,
        )

    def target(self) -> Target:
        record = self._read_record()
        first_release = {"circuit": "nominal"} if record["format_version"] == 1 else {}
        with concerning(self.record), parsing("file"):
            stored = record["target"] | first_release
        return Target.parse(stored, str(self.record))

    def deploy(
        self,
        model: "Task",
        data: Any,
        target: Target,
        *,
        resume: bool = False,
        reuse: "DeploymentFolder | None" = None,
        board: Chip | None = None,
        calibration: Calibration | None = None,
    ) -> dict[str, Any]:
        """Run every stage, write everything, and return the metrics.

        Args:
            resume: continue what is in the folder. Otherwise a deployment in it is replaced.
            reuse: an earlier deployment, whose stages up to `quantised` are taken over if it
                had the same model, data and settings.
            board: the opened board, if that is the target.
            calibration: the target's. Without one, the cores that the model needs are calibrated.
        """
        self.check_free(may_hold_deployment=True)
        if (target.chip == "board") != (board is not None):
            raise InputError("give an opened board if, and only if, the target is a board")
        model, resume = (
            _tied_to(model, data),
            resume and self.record.exists() and self.model.exists(),
        )
        recipe = _recipe(model, data, target.settings)
        if board is not None:
            target = target.model_copy(
                update={"serial_number": getattr(board, "serial_number", None)}
            )
        if resume:
            target = self._resumed_target(target, recipe, data, calibration)
        if resume and self.metrics.exists():
            self.progress.unlink(missing_ok=True)
            with concerning(self.metrics), parsing("file"):
                return json.loads(self.metrics.read_bytes())

        stages = Stages(model, data, target.settings, CIRCUITS[target.circuit])
        if resume and self.progress.exists() and self.calibration.exists():
            calibration = read_calibration(self.calibration)
        fitting = Fitting(stages, target, board, calibration)
        earlier = self if resume else reuse
        with sole_writer(self.path):
            quantised = earlier._quantised_by(recipe, data) if earlier else None
            # The model may have been read from this very folder, so it is replaced, not removed.
            for stale in () if resume else self._results:
                stale.unlink(missing_ok=True)
            record = {
                "format_version": DEPLOYMENT_FORMAT,
                "target": target.model_dump(mode="json"),
                "recipe": recipe,
            }
            write_text(self.record, json.dumps(record, indent=2) + "\n")
            save_model(model, self.model)
            fitting.announce(updates_done(self.progress))
            if earlier and quantised:
                log.info("the stages float and quantised are taken from %s", earlier.path)
                stages.design.restore(quantised[1])
            metrics = quantised[0] if quantised else stages.quantise()
            save_state(self.quantised, metrics, stages.design.state())
            metrics, comparison = fitting.run(metrics, self.progress, self.calibration)
            metrics |= {"simulated": data.describe()["simulated"], "chip": target.chip}
            return self._finish(stages, target, metrics, comparison)

    def _resumed_target(
        self, target: Target, recipe: str, data: Any, calibration: Calibration | None
    ) -> Target:
        """The stored target, which keeps its circuit; or InputError if another was asked for."""
        stored = self.target()
        kept: dict[str, Any] = {"circuit": stored.circuit}
        if stored.serial_number:  # it names the board, wherever that now is in samna's list
            kept |= {"chip_seed": stored.chip_seed}
        else:
            kept |= {"serial_number": None}
        known = self._read_record()["recipe"] == recipe or self._recipe(data) == recipe
        if calibration and self.progress.exists():
            known &= self.calibration.exists() and read_calibration(self.calibration) == calibration
        if not known or stored != target.model_copy(update=kept):
            raise InputError(
                f"{self.path}: this deployment was begun with another model, data, chip or "
                "settings. Repeat its command to resume it, or use --overwrite"
            )
        return stored

    def _finish(
        self, stages: Stages, target: Target, metrics: dict[str, Any], comparison: Comparison
    ) -> dict[str, Any]:
        from zoo.dynapse.report import sections  # Matplotlib is slow to import

        netlist, headline = stages.design.netlist(), stages.adapter.headline
        for warning in far_worse(metrics, headline, stages.model.higher_is_better):
            log.warning(warning)
            metrics["warnings"].append(warning)
        metrics["warnings"] += write_netlist(self.path, netlist)
        if stages.design.off_chip:
            save_state(self.readout, {}, stages.design.off_chip)
        metrics["unusual_biases"] = unusual_biases(netlist)
        title = f"{stages.model.task.capitalize()} on DYNAP-SE"
        write_report(self.report, title, sections(netlist, metrics, target, headline, comparison))
        write_text(self.metrics, json.dumps(metrics, indent=2) + "\n")  # last: it marks the end
        self.progress.unlink(missing_ok=True)
        return metrics

    def load(self, board: Chip | None = None) -> "Task":
        """Return the model, with the stored netlist on the chip that it was tuned for."""
        from zoo.families import task_from  # Lightning is slow to import

        return self.load_with(task_from, board)

    def load_with(self, build: Callable[[Checkpoint], Model], board: Chip | None = None) -> Model:
        """Like `load`, with the model that `build` makes of the folder's checkpoint."""
        target = self.target()
        if not self.metrics.exists():
            raise InputError(f"{self.path}: this deployment is unfinished; use deploy --resume")
        if target.chip == "board" and board is None:
            raise InputError(
                f"{self.path}: this deployment was tuned for a real board. To run it there, use "
                "DeploymentFolder(DIR).load(Board(samna)) from zoo.dynapse"
            )
        if target.serial_number not in (
            None,
            found := getattr(board, "serial_number", target.serial_number),
        ):
            raise InputError(
                f"{self.path}: this deployment was tuned for board {target.serial_number}, and "
                f"this is {found}. Deploy it to that one first"
            )
        model, netlist = open_checkpoint(self.model, build), read_netlist(self.path)
        with concerning(self.metrics), parsing("file"):
            metrics = json.loads(self.metrics.read_bytes())
            age_s, slowdown = (
                float(metrics["chip_time_s"]["total"]),
                float(metrics.get("slowdown", 1)),
            )
        emulator = Emulator(target.chip_seed, target.settings.emulator, clock_s=age_s)
        with concerning(self.path / NETLIST_FILE):
            network = ChipNetwork(model.network, board or emulator, netlist, slowdown)
        network.on_noise = emulator.restart_noise
        off_chip = load_state(self.readout)[1] if metrics.get("readout_tuned") else None
        with concerning(self.readout), parsing("file"):
            return model_on(model, network, target.settings, off_chip)

    def _quantised_by(
        self, recipe: str, data: Any
    ) -> tuple[dict[str, Any], dict[str, np.ndarray]] | None:
        if self.quantised.exists() and self._recipe(data) == recipe:
            return load_state(self.quantised)
        return None

    def _recipe(self, data: Any) -> str:
        """Worked out anew, because a stored digest would not know the defaults of newer keys."""
        from zoo.families import task_from

        return _recipe(open_checkpoint(self.model, task_from), data, self.target().settings)

    def _read_record(self) -> dict[str, Any]:
        content = self.record.read_bytes()
        with concerning(self.record), parsing("file"):
            record = json.loads(decode_text(content))
            check_format_version(record["format_version"], DEPLOYMENT_FORMAT, "deployment")
            return {key: record[key] for key in ("format_version", "target", "recipe")}


def _tied_to(model: "Task", data: Any) -> "Task":
    """A copy that names the deployment's data, so that `evaluate` takes the same test trials."""
    if isinstance(model.network, ChipNetwork):
        raise InputError("this model is on a chip already; deploy its folder's model.ckpt")
    model = copy.deepcopy(model)
    model.note_data(data)
    return model


def _recipe(model: "Task", data: Any, settings: DeploySettings) -> str:
    """A digest of all that the stages up to `quantised` depend on."""
    of_the_target: Any = {
        "tuning": True,
        "energies": True,
        "calibrate": True,
        "emulator": {"mismatch", "drift_per_hour", "bias_error"},
    }
    stored = model.provenance["config"]["data"] | {"path": model.provenance["data"]["fingerprint"]}
    plain = (
        dict(model.hparams),
        data.section_for(model.family, stored),
        settings.model_dump(exclude=of_the_target),
    )
    digest = hashlib.sha256(json.dumps(plain, sort_keys=True).encode())
    for values in model.state_dict().values():
        digest.update(values.cpu().numpy().tobytes())
    return digest.hexdigest()
