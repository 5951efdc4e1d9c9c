"""The datamodule of motor units with force. It decomposes EMG that comes without units."""

import functools
import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from _somatozoo.errors import InputError, concerning
from datamodules.base import Arrays
from datamodules.contractions import ContractionDataModule
from datamodules.emg_contractions import FEW_CHANNELS, FEW_UNITS, EmgDataModule
from datamodules.motor_units.own import as_arrays
from datamodules.motor_units.readers import Opened, holds_motor_units, join, open_units
from datamodules.motor_units.recording import Recording
from datamodules.settings import ForceDataSettings
from datamodules.store import write_store

log = logging.getLogger(__name__)


class ForceDataModule(ContractionDataModule):
    """Contractions of one set of motor units.

    EMG is decomposed when its units are first needed, since a model may bring its own filters.
    """

    family = "force"

    def __init__(
        self, path: str | Path | Arrays | None = None, *, seed: int = 0, **settings: Any
    ) -> None:
        super().__init__(path, seed=seed, **settings)
        self._trained: Mapping[str, Any] = {}
        self._opened: Opened | None = self._open(self.arrays or self.source, self.settings)
        if not self._opened.is_to_be_decomposed:
            self.recording  # noqa: B018
        elif isinstance(content := self._opened.content, Recording) and not content.has_force:
            with concerning(self.settings.path):
                self._labelled(content)  # refuses it

    @classmethod
    def _open(cls, source: Path | Arrays | None, settings: ForceDataSettings) -> Opened:
        if source is None:
            return Opened(settings.simulator.simulate(), False, settings.decomposition)
        force_path = cls.locate(settings.force_path) if settings.force_path else None
        options = settings.rate_hz, force_path, settings.decompose, settings.decomposition
        return open_units(source, *options)

    @functools.cached_property
    def _read(self) -> tuple[Recording, str, dict[str, Any], str]:
        """The labelled recording, its fingerprint, its layout, and advice if its units are few."""
        opened = self._opened or self._open(self.arrays or self.source, self.settings)
        decomposes = opened.is_to_be_decomposed and not self._trained
        with concerning(self.settings.path):
            try:
                recording = opened.units(self._trained)
            except InputError as error:
                if decomposes and isinstance(content := opened.content, Recording) and content.emg:
                    advice = self._shortfall(content.emg.samples.shape[1], 0)
                    raise InputError(f"{error}. {advice}") from None
                raise
            labelled, self._opened = self._labelled(recording), None
        filters = [*recording.filters.values()] if decomposes else []
        advice = self._shortfall(filters[0].channels, len(recording.unit_ids)) if filters else ""
        if advice:
            log.warning("%s: %s", self.settings.path, advice)
        return labelled, recording.digest(), recording.layout(), advice

    def _shortfall(self, channels: int, units: int) -> str:
        if channels >= FEW_CHANNELS and units >= FEW_UNITS:
            return ""
        settings = self.settings.model_dump(exclude_unset=True, exclude={"path"})
        return EmgDataModule(self.arrays or self.source, **settings).shortfall(channels, units)

    @property
    def recording(self) -> Recording:  # type: ignore[override]
        return self._read[0]

    @property
    def fingerprint(self) -> str:
        return self._read[1]

    def describe(self) -> dict[str, Any]:
        if not (recording := self.recording).filters:
            return super().describe()
        decomposition = {
            "filters": {name: each.as_text() for name, each in recording.filters.items()},
            "emg": recording.emg_digest,
            "settings": self.settings.decomposition.model_dump(mode="json"),
            "shortfall": self._read[3],
        }
        return super().describe() | {"decomposition": decomposition}

    def read_as_trained(self, provenance: Mapping[str, Any]) -> None:
        """Find the model's own units in this EMG, if it has kept its filters."""
        trained = provenance.get("data", {})
        if "decomposition" in trained and trained != self._trained:
            self._trained = trained
            if "_read" in vars(self) and self.fingerprint != trained["fingerprint"]:
                del self._read

    def _batch(self, number: int, from_s: float, until_s: float | None) -> dict[str, Any]:
        return super()._batch(number, from_s, until_s) | {"layout": self._read[2]}

    @classmethod
    def recognises(cls, path: Path) -> bool:
        return holds_motor_units(path)

    @classmethod
    def convert(cls, names: Sequence[str], out: Path, rate_hz: float | None) -> str:
        settings = [ForceDataSettings.parse({"path": n, "rate_hz": rate_hz}) for n in names]
        recording = join(
            [cls._open(cls.locate(each.path), each).units() for each in settings], names
        )
        if recording.has_force and recording.force_rate_hz is None:
            raise InputError(f"{names[0]}: the force's rate is missing; give it with --rate-hz")
        write_store(out, cls.family, as_arrays(recording))
        force = f"force in {len(recording.fingers)} columns" if recording.has_force else "no force"
        return f"{len(recording.trials)} trials, {len(recording.unit_ids)} motor units, {force}"
