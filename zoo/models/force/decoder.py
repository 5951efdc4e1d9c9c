"""The force family's LightningModule."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Self

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from _somatozoo.errors import InputError
from zoo.evaluation.force_baselines import LinearBaselines
from zoo.evaluation.report import Section
from zoo.models.base import Batch, TrialResult, ZooModel
from zoo.models.force import wiring
from zoo.models.force.scoring import SPIKING, Scored, summarise
from zoo.models.force.settings import INHIBITION, INPUT, ForceSettings
from zoo.models.force.stream import ForceStream, Frames, as_counts
from zoo.models.force.trials import FRAME_S, Trial, draw_windows
from zoo.models.force.units import match_units, warn_of_doubts
from zoo.network import Network, upload
from zoo.readouts.force import DIRECTIONS, ForceReadout, ForceSample


class ForceDecoder(ZooModel):
    """Motor `units` -> `flexors` and `extensors` for each finger -> their mean rates -> force.

    A batch is one trial, as spike times and force. `trial(batch)` turns it into arrays.
    """

    family = "force"
    task = "force from motor units"
    settings_type = ForceSettings
    row_type = ForceSample
    monitor = "rmse_pct_mvc"
    settings: ForceSettings

    def __init__(
        self, settings: Mapping[str, Any], sizes: Mapping[str, Any], seed: int = 0
    ) -> None:
        super().__init__(settings, sizes, seed)
        self.sizes, readout = dict(sizes), self.settings.readout
        self.unit_ids: list[str] = list(sizes["unit_ids"])  # the columns of `predict`
        self.fingers: list[str] = list(sizes["fingers"])
        self.directions = [name for name in DIRECTIONS if name in sizes["routes"]]
        self.network = Network(wiring.graph_for(self.settings, sizes), seed)
        self.masks = wiring.synapse_masks(self.network.graph, sizes, readout.neurons)
        pct_mvc_per_hz = sizes["peak_pct_mvc"] / readout.peak_rate_hz
        self.readout = ForceReadout(len(self.fingers), readout.tau_ms, pct_mvc_per_hz)
        self.baselines = LinearBaselines(self.channels, len(self.fingers))
        for weights, gain in self._unit_weights().items():
            weights.data *= gain * sizes["weight_scale"]
        self.constrain(np.random.default_rng(seed))

    @classmethod
    def for_data(cls, settings: Mapping[str, Any], batches: Iterable[Batch], seed: int = 0) -> Self:
        # The loader repeats trials to fill an epoch.
        distinct: dict[int, Any] = {
            int(b["trial"]): b for b in getattr(batches, "dataset", batches)
        }
        layout = next(iter(distinct.values()))["layout"]
        columns = np.arange(len(layout["unit_ids"]))
        trials = [Trial.of(distinct[n], columns, len(columns)) for n in sorted(distinct)]
        # The baselines stop no training early, so they learn from the validation blocks too.
        features = np.concatenate([trial.baseline_features() for trial in trials], 1)
        force = np.concatenate([trial.labels()[0] for trial in trials])
        model = cls(settings, {**layout, **wiring.plan(layout, features[0], force)}, seed)
        model.baselines.fit(features, force, wiring.units_of_fingers(layout))
        return model

    @property
    def channels(self) -> int:
        return len(self.unit_ids)

    @property
    def synapse_pa(self) -> float | None:
        """One synapse's weight before its population's gain, if weights are counts of them."""
        synapses = self.settings.synapses
        return synapses.weight_pa * self.sizes["weight_scale"] if synapses else None

    def _unit_weights(self) -> dict[Tensor, float]:
        """The weights from the units, each with its population's factor on `weight_scale`."""
        gains = self.sizes.get("population_gains", {})
        return {
            self.network.weights_pa[each.name]: gains.get(each.target, 1.0)
            for each in self.network.graph.projections
            if each.source == INPUT
        }

    @torch.no_grad()
    def constrain(self, random: np.random.Generator) -> None:
        """Remove the synapses that may not exist, and round the others if they are counted."""
        self.network.constrain()
        for name, mask in self.masks.items():
            weights = self.network.weights_pa[name]
            weights.masked_fill_(upload(~mask, weights.device), 0)
        if self.settings.synapses and self.synapse_pa:
            for weights, gain in self._unit_weights().items():
                synapse_pa, most = gain * self.synapse_pa, self.settings.synapses.most
                counts = round_stochastically(weights / synapse_pa, random)
                weights.copy_(counts.clamp(-most, most) * synapse_pa)

    def predict(
        self, counts: ArrayLike | Tensor, rate_hz: float, *, seed: int = 0, noise: bool = True
    ) -> list[ForceSample]:
        """Each finger's force every 50 ms, from spike counts [time, unit] or [trial, time, unit].

        The columns are the units of `unit_ids`, in that order.
        """
        counts = as_counts(counts)
        rows = [
            row
            for number, trial in enumerate(counts if counts.ndim == 3 else [counts])
            for row in ForceStream(self, rate_hz, seed, noise, number).push(trial)
        ]
        if not rows:
            raise InputError(f"the spike counts cover less than one frame of {FRAME_S:g} s")
        return rows

    def stream(self, rate_hz: float, *, seed: int = 0, noise: bool = True) -> ForceStream:
        return ForceStream(self, rate_hz, seed, noise)

    def trial(self, batch: Mapping[str, Any]) -> Trial:
        """A batch with its units and fingers in the model's order. Other units are refused."""
        trial = Trial.of(batch, match_units(self.sizes, batch["layout"]), self.channels)
        fingers = batch["layout"]["fingers"]
        if not len(trial.scored) or len(fingers) == len(self.fingers) == 1:
            return trial
        if sorted(fingers) != sorted(self.fingers):
            raise InputError(
                f"the force is of the fingers {', '.join(fingers)}, "
                f"and the model's are {', '.join(self.fingers)}"
            )
        order = [fingers.index(name) for name in self.fingers]
        return trial._replace(force_pct_mvc=trial.force_pct_mvc[:, order])

    def interpret(self, recording: Mapping[str, Any]) -> dict[str, Any]:
        trials = [self.trial(batch) for batch in recording["trials"]]
        warn_of_doubts(self.sizes, recording["trials"][0]["layout"])
        return {"trials": trials}

    def run_trials(
        self,
        recording: Mapping[str, Any],
        numbers: Iterable[int],
        *,
        seed: int = 0,
        noise: bool = True,
        record: bool = False,
    ) -> Iterator[TrialResult]:
        for number in numbers:
            trial = recording["trials"][number]
            frames = Frames(self, trial.number, seed, noise, record)
            yield TrialResult(trial.number, frames.rows(frames.run(trial)), frames.spikes)

    def loss(self, counts: Mapping[str, Tensor], force_pct_mvc: Tensor, scored: Tensor) -> Tensor:
        """The mean squared error, in Hz², of each population's rate against its own direction.

        `counts` are [batch, frame, neuron], the force is [batch, frame, finger], and `scored`
        is [batch, frame]. Rates start at their targets, so a window need not start at rest.
        """
        squares = []
        for name in self.directions:
            target_hz = self.readout.target_hz(name, upload(force_pct_mvc, counts[name]))
            rate_hz = self.readout.rate_hz(counts[name], target_hz[:, 0])
            squares.append((rate_hz - target_hz).square().mean(2) * upload(scored, rate_hz))
        return torch.stack(squares).sum() / max(int(scored.sum()), 1)

    def _random(self, *stream: int) -> np.random.Generator:
        """A function of the update's number, so that a resumed run draws the same."""
        return np.random.default_rng([self.seed, self.global_step, *stream])

    def training_step(self, batch: Batch, batch_index: int) -> Tensor:
        learning, dt_ms = self.settings.learning, self.network.graph.dt_ms
        # Every process has the same trial and draws all the windows, and then runs its share.
        number, random = int(batch["windows"]) * self.processes.number, self._random(1, 0)
        windows = draw_windows(self.trial(batch), number, learning, dt_ms, random)
        keys = self.training_noise_keys(torch.from_numpy(random.integers(2**31, size=number)))
        share = self.processes.share(number)
        spikes, force_pct_mvc, scored = (each[share.rows] for each in windows)
        # As in the paper, the extensors inhibit the flexors only at inference.
        silenced = {
            f"weights_pa.{name}": torch.zeros_like(weights)
            for name, weights in self.network.weights_pa.items()
            if name == INHIBITION and not weights.requires_grad
        }
        options = {
            "noise_keys": keys[share.rows],
            "bin_steps": self.settings.frame_steps,
            "observe": [name for name in self.network.graph.populations if name != INPUT],
        }
        counts = torch.func.functional_call(self.network, silenced, {INPUT: spikes}, options).counts
        own_frames = int(scored.sum()) / max(int(windows.scored.sum()), 1)
        loss = share.of_sum * own_frames * self.loss(counts, force_pct_mvc, scored)
        error = self.processes.mean(loss).sqrt() * self.readout.pct_mvc_per_hz
        return self.finish_step(loss, error, counts, learning.window_s, share)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        optimiser, scaled = super().configure_optimizers(), self._unit_weights()
        for group in optimiser.param_groups:
            if group["params"][0] in scaled:
                group["full_lr"] *= scaled[group["params"][0]] * self.sizes["weight_scale"]
        return optimiser

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        super().optimizer_step(*args, **kwargs)
        self.constrain(self._random(0))

    def trial_scores(self, batch: Batch) -> Tensor:
        trial = self.trial(batch)
        scored = Scored(trial, {SPIKING: Frames(self, trial.number, 0, True).run(trial)})
        return torch.tensor([scored.rmse_pct_mvc().mean()])

    def score(self, batches: Iterable[Batch], seed: int = 0, noise: bool = True) -> list[Scored]:
        """Each labelled trial with the force that the network and the baselines make of it."""
        scored = []
        for trial in self.interpret({"trials": list(batches)})["trials"]:
            force = Frames(self, trial.number, seed, noise).run(trial)
            scored.append(
                Scored(trial, {SPIKING: force} | self.baselines(trial.baseline_features()))
            )
        return scored

    def evaluate(
        self, batches: Iterable[Batch], seed: int = 0, noise: bool = True
    ) -> dict[str, Any]:
        return summarise(self.score(batches, seed, noise), self.fingers)

    def report(self, data: Any) -> list[Section]:
        from zoo.models.force.report import sections  # Matplotlib is slow to import

        return sections(self, data)


def round_stochastically(values: Tensor, random: np.random.Generator) -> Tensor:
    """Up with the probability of the fractional part, so that small updates add up on average."""
    return (values + upload(torch.from_numpy(random.random(values.shape)), values)).floor()
