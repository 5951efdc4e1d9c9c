"""What a study is given, and how its results are written.

A study takes the options of `train`, and its own as `--study.KEY`. It writes `report.html`, and
each table and figure as a file. It trains in one process. Its models are kept in `DIR/models`, so a
stopped study does not train them again, nor does another one with the same `--out` and
`--overwrite`.
"""

import hashlib
import json
import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from _somatozoo.errors import InputError
from _somatozoo.files import replacing, write_text
from zoo.checkpoint import read_checkpoint, save_model
from zoo.config import load_config, section
from zoo.evaluation.report import Section, file_stem, pictures_of, table_as_csv, write_report
from zoo.loading import load
from zoo.registry import bundled_configs
from zoo.training import fit, prepare
from zoo.training.identity import completed

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Study:
    name: str
    out: Path
    # The user's --data.*, --model.* and --trainer.* options, `seed` and `updates`, as dotted keys.
    overrides: Mapping[str, Any]
    # From a config's `data` section and a seed to the family's datamodule.
    open_data: Callable[[Mapping[str, Any], int], Any]
    # From a MODEL argument and `data.*` overrides to that model and its datamodule.
    open_model: Callable[[str, Mapping[str, Any]], tuple[Any, Any]] | None = None
    # From a table to its fascicle outlines, by name.
    read_outlines: Callable[[Path], Mapping[str, Any]] | None = None

    def load(self, name: str) -> tuple[Any, Any]:
        """A trained model of any family, and the user's data or else the model's own."""
        assert self.open_model
        for key in self.overrides:
            if not key.startswith("data."):
                raise InputError(f"{self.name} trains no model, so it has no option --{key}")
        return self.open_model(name, self.overrides)

    def data(self, overrides: Mapping[str, Any] | None = None) -> Any:
        """The user's data, or else the family's simulator. `overrides` are dotted `data.*` keys."""
        settings = section("data", {**self.overrides, **(overrides or {})})
        return self.open_data(settings, self.overrides.get("seed", 0))

    def train(
        self, config_name: str, overrides: Mapping[str, Any] | None = None
    ) -> tuple[Any, Any]:
        """A trained model and its datamodule.

        Models are kept in the study's folder under a digest of config and data, so a study
        that was stopped, or another one with the same --out, does not train them again.
        """
        config = load_config(config_name, {**self.overrides, **(overrides or {})})
        data = self.open_data(config.data, config.seed)
        run = prepare(config, data)
        if run.trainer.world_size > 1:  # each process would write the study's files
            raise InputError(
                "a study trains in one process, which uses all threads; leave trainer.devices at 1"
            )
        recipe = json.dumps(run.model.provenance, sort_keys=True)
        digest = hashlib.sha256(recipe.encode()).hexdigest()[:12]
        path = self.out / "models" / f"{Path(config_name).stem}-{digest}.ckpt"
        # An earlier release's digest did not know the defaults of newer keys.
        for stored in () if path.exists() else path.parent.glob(f"{Path(config_name).stem}-*.ckpt"):
            before = read_checkpoint(stored)["somatozoo"]["provenance"]
            before = {"split": data.split_digest} | before
            if before | {"config": completed(before["config"], data)} == run.model.provenance:
                path = stored
        if not path.exists():
            changes = "".join(f", {key} = {value}" for key, value in (overrides or {}).items())
            log.info("training %s%s", config_name, changes)
            save_model(fit(run, data), path)
        return load(path), data

    def model_and_data(self, name: str, family: str, strict: bool = False) -> tuple[Any, Any]:
        """`name` is a config, which is trained on the study's data, or else a trained model.

        That comes without data. If `strict`, options that would change its training are refused.
        """
        if name in bundled_configs() or name.endswith((".yaml", ".yml")):
            return self.train(name)
        for key in (key for key in self.overrides if strict and not key.startswith("data.")):
            raise InputError(f"{name} is trained already, so --{key} would change nothing")
        if (model := load(name)).family != family:
            raise InputError(f"{name}: this is not a {family} model")
        return model, None

    def file_and_seed(self) -> tuple[Path | None, int]:
        """--data.path and --seed, which are all that a study without a family takes."""
        for key in self.overrides:
            if key not in ("data.path", "seed"):
                raise InputError(f"{self.name} has no option --{key}; its own are --study.KEY")
        path = self.overrides.get("data.path")
        return None if path is None else Path(path).expanduser(), self.overrides.get("seed", 0)

    def write(self, sections: Sequence[Section]) -> Path:
        return write_sections(self.out, self.name, sections)


def write_table(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    write_text(path, table_as_csv(rows))


def write_sections(out: Path, title: str, sections: Sequence[Section]) -> Path:
    """report.html, and each section's table and figure as files of their own."""
    pictures = pictures_of(sections)
    for each, picture in zip(sections, pictures, strict=True):
        stem = file_stem(each)
        if each.table:
            write_table(out / f"{stem}.csv", each.table)
        if picture:
            with replacing(out / f"{stem}.png") as temporary:
                temporary.write_bytes(picture.png)
    write_report(out / "report.html", title, sections, pictures)
    return out / "report.html"
