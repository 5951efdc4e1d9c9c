"""Whole deployments, as a user runs them."""

import functools
import html
import io
import json
import re
import shutil

import numpy as np
import pytest
import torch

import zoo
from datamodules import ForceDataModule
from tests import skins
from tests.fake_samna import FakeSamna, device
from zoo.cli import main
from zoo.cli.commands import deploy as deploy_command
from zoo.dynapse import (
    Board,
    DeploymentFolder,
    Emulator,
    read_biases,
    read_calibration,
    read_netlist,
    write_calibration,
)
from zoo.dynapse.biases import PUBLIC_RANGE_PA
from zoo.dynapse.relays import RELAYS
from zoo.dynapse.settings import DeploySettings, Tuning
from zoo.dynapse.stages import Stages
from zoo.dynapse.verdict import loss_table
from zoo.evaluation.report import write_report
from zoo.readouts import ContactDecoder
from zoo.readouts.spatial_filter import FilteredDecoder
from zoo.wiring import model_and_data

RMSE, MEDIAN = "rmse_pct_mvc", "median_error_mm"
SKIN = "skin/sc_bio_efficient.forearm_sim"
SILENT_SEED, SATURATED_SEED = 8, 2  # of chips with a bias error of 10
FEW_PRESSES = ["--data.simulator.presses", 100]


def updates(retraining, tuning):
    return ["--deploy.retraining.updates", retraining, "--deploy.tuning.updates", tuning]


def command(*arguments):
    assert main([str(argument) for argument in arguments]) == 0


def metrics_of(folder):
    return json.loads((folder / "metrics.json").read_text())


@pytest.fixture(scope="module", autouse=True)
def short_survey():
    """Three surveys of 100 excerpts would be a third of each of these small deployments."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("zoo.dynapse.stages._SURVEYED_EXCERPTS", 20)
        yield


@pytest.fixture
def undrawn(monkeypatch):
    """For further deployments of the decoder, whose figures `deployed` has drawn already."""

    def write_text_only(path, title, sections):
        write_report(path, title, sections, [None] * len(sections))

    monkeypatch.setattr("zoo.dynapse.deployment.write_report", write_text_only)


@pytest.fixture(scope="module")
def decoder(tmp_path_factory):
    """One finger, whose flexors have more inputs than a chip neuron has CAM entries."""
    out = tmp_path_factory.mktemp("decoder")
    hand = {"fingers": 1, "trials": 2, "duration_s": 20, "flexor_units": 80, "extensor_units": 70}
    options = [
        "--data.simulator",
        json.dumps(hand),
        "--data.batch_size",
        4,
        "--trainer.max_epochs",
        6,
    ]
    command("train", "--config", "force/adexp", "--out", out, *options)
    return out


def deploy_force(decoder, out):
    return "deploy", decoder, "--out", out, "--chip-seed", 3, *updates(5, 12)


@pytest.fixture(scope="module")
def deployed(decoder, tmp_path_factory):
    out = tmp_path_factory.mktemp("deployed")
    command(*deploy_force(decoder, out))
    return out


def test_a_decoder_with_over_64_inputs_deploys_with_little_loss(decoder, deployed):
    assert zoo.load(decoder).masks["units->flexors"].sum(0).min() > 64
    metrics = metrics_of(deployed)
    assert metrics["float"][RMSE] == pytest.approx(metrics_of(decoder)[RMSE])
    assert metrics["chip_after"][RMSE] < 1.15 * metrics["float"][RMSE]
    assert metrics["power_uw"] > 10 * metrics["rest_power_uw"]
    assert read_biases(deployed / "biases.txt").records() == read_netlist(deployed).biases.records()
    report = (deployed / "report.html").read_text()
    assert all(words in report for words in ("not silicon", "were calibrated", "unverified"))


def test_the_report_says_what_each_step_cost_and_names_each_unusual_bias(deployed):
    metrics, report = metrics_of(deployed), (deployed / "report.html").read_text()
    rows = {row["step"]: row for row in loss_table(metrics, RMSE)}
    assert len(rows) == 8 and all(row["change"] for row in rows.values())
    assert all(f"<td>{html.escape(step)}</td>" in report for step in rows)
    assert rows["pruning"]["without"] == rows["rounding"]["without"] == metrics["float"][RMSE]
    whole_way = "those four together", "retraining", "mismatch", "matching and fine-tuning"
    lost = metrics["chip_after"][RMSE] - metrics["float"][RMSE]
    assert sum(rows[step]["change"] for step in whole_way) == pytest.approx(lost)
    assert metrics["validation"]["after"] <= metrics["validation"]["before"]
    netlist = read_netlist(deployed)
    assert (netlist.circuit, netlist.calibrated, metrics["warnings"]) == ("measured", True, [])
    for name, (least_pa, most_pa) in PUBLIC_RANGE_PA.items():
        currents_pa = netlist.biases.current_pa(name)[netlist.cores]
        outside = (currents_pa > most_pa) | ((currents_pa > 0) & (currents_pa < least_pa))
        assert outside.any() == (f"<td>{name}</td>" in report)


@pytest.mark.usefixtures("undrawn")
def test_a_foreign_chip_needs_its_calibration(deployed, somatozoo, refused, tmp_path):
    def deploy(name, seed, *options):
        foreign = "--chip-seed", seed, "--deploy.emulator.bias_error", 10
        return "deploy", deployed, "--out", tmp_path / name, *foreign, *options

    blind = "--deploy.calibrate", "false", "--deploy.tuning.updates", 2
    assert "the chip is silent: population" in refused(*deploy("silent", SILENT_SEED, *blind))
    said = somatozoo(*deploy("saturated", SATURATED_SEED, *blind)).err
    assert "is saturated" in said and "main cause is the target's uncalibrated biases" in said
    assert "far worse" in (tmp_path / "saturated" / "report.html").read_text()

    assert "warning" not in somatozoo(*deploy("calibrated", SILENT_SEED)).err
    metrics = metrics_of(tmp_path / "calibrated")
    assert metrics["chip_after"][RMSE] < 1.15 * metrics["float"][RMSE]
    file = tmp_path / "calibrated" / "calibration.json"
    assert "its own" in refused(*deploy("other", SATURATED_SEED, "--calibration", file))
    same_but_even = "--calibration", file, "--deploy.emulator.bias_error", 1
    assert "does not fit this chip" in refused(*deploy("other", SILENT_SEED, *same_but_even))
    assert not (tmp_path / "other").exists()


def test_evaluate_runs_the_stored_netlist(deployed, somatozoo, tmp_path):
    def rmse(folder):
        return json.loads(somatozoo("evaluate", folder, "--json").out)[RMSE]

    expected = metrics_of(deployed)["chip_after"][RMSE]
    assert rmse(deployed) == pytest.approx(expected, rel=0.05)
    netlist = shutil.copytree(deployed, tmp_path / "cut") / "netlist.json"
    record = json.loads(netlist.read_text())
    for neuron in record["neurons"]:
        del neuron["cams"][::2]
    netlist.write_text(json.dumps(record))
    assert rmse(netlist.parent) > 2 * expected


@pytest.mark.usefixtures("undrawn")
def test_a_stopped_deployment_resumes_to_the_same_netlist(
    decoder, deployed, tmp_path, somatozoo, refused, monkeypatch
):
    play, calls = Emulator.play, iter(range(1000))

    def interrupted(self, trials):
        if self._chip_seed == 3 and len(trials) == 8 and next(calls) == 6:
            raise KeyboardInterrupt
        return play(self, trials)

    with monkeypatch.context() as patch:
        patch.setattr(Emulator, "play", interrupted)
        somatozoo(*deploy_force(decoder, tmp_path), status=130)
    assert "unfinished" in refused("evaluate", tmp_path)
    assert "--resume" in refused(*deploy_force(decoder, tmp_path))
    assert "another model" in refused(*deploy_force(decoder, tmp_path), "--resume", "--chip-seed=4")
    assert "resuming after 6 updates" in somatozoo(*deploy_force(decoder, tmp_path), "--resume").err
    assert (tmp_path / "netlist.json").read_text() == (deployed / "netlist.json").read_text()
    assert metrics_of(tmp_path) == metrics_of(deployed)


def test_fine_tuning_needs_only_the_two_calls_and_no_test_data(decoder, monkeypatch):
    class Sealed:
        """Its neurons tire after they are characterised, which only fine-tuning can repair."""

        def __init__(self):
            emulator = Emulator(3)
            self.configure = emulator.configure
            self.play = lambda trials: [self.thin(each) for each in emulator.play(trials)]

        def thin(self, events):
            kept = (np.arange(len(events.unit)) % 4 > 0) | (events.duration_us == 1_400_000)
            return events._replace(time_us=events.time_us[kept], unit=events.unit[kept])

    model, data = model_and_data(str(decoder), {})
    errors = []
    for steps in (0, 60):
        stages, chip = Stages(model, data, DeploySettings()), Sealed()
        with monkeypatch.context() as patch:
            patch.setattr(ForceDataModule, "test_dataloader", None)
            stages.adapt(chip, Tuning(updates=steps, batch_size=4, threshold_step_hz=0.3))
        errors.append(stages.test(chip)[RMSE])
    assert errors[1] < 0.7 * errors[0]


def test_a_harmful_fine_tuning_is_not_kept(decoder):
    model, data = model_and_data(str(decoder), {})
    matched, tuned = (Stages(model, data, DeploySettings()) for _ in range(2))
    matched.adapt(Emulator(3), Tuning(updates=0))
    validation = tuned.adapt(Emulator(3), Tuning(updates=3, weight_step=100))
    assert validation["undone"] and validation["after"] == validation["before"]
    np.testing.assert_array_equal(
        tuned.design.netlist().cam_tags, matched.design.netlist().cam_tags
    )


@pytest.mark.slow
@pytest.mark.usefixtures("undrawn")
def test_a_board_is_deployed_to_as_the_emulator_is(
    deployed, tmp_path, somatozoo, refused, monkeypatch
):
    samna = FakeSamna(Emulator(3), [device("07"), device("33")])
    monkeypatch.setattr(deploy_command, "_samna", lambda: samna)
    monkeypatch.setattr(deploy_command, "Board", functools.partial(Board, sleep=samna.sleep))
    known = read_calibration(deployed / "calibration.json")
    write_calibration(
        file := tmp_path / "chip.json", known.model_copy(update={"serial_number": "33"})
    )
    options = "--chip=board", "--calibration", file, "--deploy.tuning.updates=2"
    somatozoo("deploy", deployed, "--out", out := tmp_path / "out", *options)
    assert not samna.is_open
    metrics, emulated = metrics_of(out), metrics_of(deployed)
    # All but the check of the calibration is counted.
    assert samna.clock_us / 1e6 - 7 == pytest.approx(metrics["board_time_s"]["total"], abs=1)
    assert metrics["quantised"] == emulated["quantised"]
    assert metrics["chip_before"][RMSE] == pytest.approx(emulated["chip_before"][RMSE], rel=0.05)
    assert metrics["chip_after"][RMSE] < metrics["chip_before"][RMSE]
    assert "tuned for a real board" in refused("evaluate", out)
    with Board(samna) as other, pytest.raises(zoo.InputError, match="board 33, and this is 07"):
        DeploymentFolder(out).load(other)


@pytest.mark.usefixtures("undrawn")
def test_chip_time_is_all_that_was_played(deployed, tmp_path, somatozoo, monkeypatch):
    play, played_us = Emulator.play, []

    def counted(self, trials):
        played_us.extend(trial.duration_us for trial in trials)
        return play(self, trials)

    monkeypatch.setattr(Emulator, "play", counted)
    said = somatozoo("deploy", deployed, "--out", tmp_path, "--deploy.tuning.updates", 4).err
    # It is announced before the first spike is played.
    announced = re.search(
        r"calibration (.*), tuning (.*), testing (.*)\)\n(.*\n)*calibrating", said
    )
    spent_s = metrics_of(tmp_path)["board_time_s"]
    for minutes, purpose, error in zip(
        announced.groups(), spent_s, (0.3, 0.05, 0.02), strict=False
    ):
        assert 60 * float(minutes) == pytest.approx(spent_s[purpose], rel=error)
    seconds = metrics_of(tmp_path)["chip_time_s"]
    assert seconds["total"] == pytest.approx(sum(played_us) / 1e6)
    assert 4 * 8 * 2.5 < seconds["tuning"] < seconds["total"]


def test_the_real_recording_deploys_below_least_squares(real_data, somatozoo, tmp_path):
    real_data("openhdemg-sample")
    somatozoo("deploy", "force/adexp.openhdemg", "--out", tmp_path, *updates(10, 10))
    metrics = metrics_of(tmp_path)
    assert metrics["chip_after"][RMSE] < metrics["float"]["least_squares_rmse"]
    assert not metrics["simulated"]


@pytest.mark.slow
def test_the_skin_network_recovers_from_mismatch(somatozoo, tmp_path):
    options = *FEW_PRESSES, "--data.fold", 0, "--data.folds", 2, *updates(0, 25)
    uneven = "--deploy.emulator.mismatch.scale", 2
    somatozoo("deploy", SKIN, "--out", tmp_path, "--chip-seed", 5, *options, *uneven)
    metrics = metrics_of(tmp_path)
    assert metrics["chip_after"][MEDIAN] < 0.8 * metrics["chip_before"][MEDIAN]
    assert not any("at once" in warning or "relays" in warning for warning in metrics["warnings"])

    model, data = model_and_data(str(tmp_path), {})
    trial = data[int(np.flatnonzero(data.split == 2)[0])]
    (contact,) = model.predict(trial["signals"], rate_hz=100)
    assert np.hypot(*(contact[3:] - trial["positions_mm"][0])) < 10


def test_a_map_that_was_learned_without_labels_is_lowered_and_tuned_to_imitate_it():
    model, data = model_and_data("cuneate/calcium.forearm_sim", {"data.simulator.presses": 20})
    stages, chip = Stages(model, data, DeploySettings()), Emulator(3)
    validation = stages.adapt(chip, Tuning(updates=2, batch_size=2))
    assert validation["after"] <= validation["before"]
    assert stages.test(chip)[MEDIAN] < 1.5 * model.evaluate(data.test_dataloader())[MEDIAN]


def test_a_model_of_snapshots_deploys_and_predicts(somatozoo, tmp_path):
    arrays, run, out = skins.snapshots(), tmp_path / "run", tmp_path / "chip"
    np.savez(tmp_path / "skin.npz", **arrays)
    data = "--data.path", tmp_path / "skin.npz"
    somatozoo("train", "--config", "skin/sf_dir", "--out", run, *data, *skins.QUICK)
    somatozoo("deploy", run, "--out", out, *updates(3, 3))
    np.savez(tmp_path / "few.npz", signals=arrays["signals"][:9])
    table = io.StringIO(somatozoo("predict", out, tmp_path / "few.npz").out)
    rows = np.loadtxt(table, delimiter=",", skiprows=1)
    missed_mm = rows[:, 3:] - arrays["positions_mm"][rows[:, 0].astype(int)]
    assert len(rows) >= 8
    assert np.median(np.hypot(*missed_mm.T)) < 2 * metrics_of(out)["float"][MEDIAN]


def test_the_spatial_filter_ignores_a_lone_neuron():
    model = zoo.load(SKIN)
    places_mm = model.map.positions_mm
    centre, lone = 400, 900
    bump = torch.cdist(places_mm[centre, None], places_mm)[0].argsort()[:9].numpy()
    step = np.repeat(np.arange(0, 1000, 5), 2)
    neuron = np.stack([np.resize(bump, 200), np.full(200, lone)], 1).ravel()

    def missed_mm(decoder_type, kept=slice(None)):
        decoder = decoder_type(
            model.settings.decoder, places_mm.double().numpy(), float(model.map.sigma_mm), 1.0
        )
        decoder.push(step[kept], neuron[kept], 1000)
        return [np.hypot(*(c[3:] - places_mm[centre].numpy())) for c in decoder.touching]

    assert missed_mm(ContactDecoder)[0] > 30
    assert missed_mm(FilteredDecoder)[0] < 2
    assert missed_mm(ContactDecoder, neuron == lone)
    assert not missed_mm(FilteredDecoder, neuron == lone)


def test_export_writes_either_scheme_or_a_deployments_own_netlist(deployed, somatozoo, tmp_path):
    def most_entries(*options):
        somatozoo("export", SKIN, "--to", "dynapse", "--out", tmp_path, *options)
        netlist = read_netlist(tmp_path)
        tags = netlist.cam_tags[[label.population != RELAYS for label in netlist.neurons]]
        return max(np.bincount(row[row >= 0], minlength=1).max() for row in tags)

    assert most_entries() > most_entries("--deploy.scheme", "2bit") == 1
    somatozoo("export", deployed, "--to", "dynapse", "--out", tmp_path)
    assert (tmp_path / "netlist.json").read_text() == (deployed / "netlist.json").read_text()


@pytest.mark.slow
@pytest.mark.usefixtures("undrawn")
def test_the_study_deploys_at_each_spread(decoder, somatozoo, tmp_path):
    options = [str(each).replace("--", "--study.") for each in updates(0, 2)]
    options += ["--study.model", decoder, "--study.scales", "[0, 3]", "--study.chips", 1]
    options += ["--study.deploy.calibrate", "false"]  # so that the even chip is the ideal one
    somatozoo("study", "dynapse-mismatch", "--out", tmp_path, *options)
    even, uneven = (metrics_of(tmp_path / "deployments" / f"x{k}-chip0") for k in (0, 3))
    assert even["chip_before"][RMSE] == pytest.approx(even["quantised"][RMSE], rel=0.05)
    assert uneven["chip_after"][RMSE] < uneven["chip_before"][RMSE]
    report = (tmp_path / "report.html").read_text()
    assert "<th>power_uw</th>" in report and f"<td>{uneven['power_uw']:.3g}</td>" in report


def test_mistakes_are_refused_before_anything_is_lost(decoder, deployed, refused, tmp_path):
    out = tmp_path / "out"
    assert "holds a metrics.json" in refused("deploy", decoder, "--out", decoder, "--overwrite")
    assert "tuned netlist" in refused("export", decoder, "--to", "dynapse", "--out", deployed)
    assert "scheme" in refused("deploy", decoder, "--out", out, "--deploy.scheme", "3bit")
    assert "does not install" in refused("deploy", decoder, "--out", out, "--chip", "board")
    assert not out.exists()


def test_a_deployment_streams(deployed):
    model = DeploymentFolder(deployed).load()
    flexing = model.masks["units->flexors"].any(1).numpy()
    counts = np.random.default_rng(0).random((3000, model.channels)) < 0.008 * flexing
    whole = [row.force_pct_mvc for row in model.predict(counts, 1000, noise=False)]
    stream = model.stream(1000, noise=False)
    parts = [row.force_pct_mvc for part in np.split(counts, 12) for row in stream.push(part)]
    assert np.abs(whole).max() > 5
    # Each chunk starts the chip afresh on recent input, so rates carry over and phases do not.
    assert np.abs(np.subtract(parts, whole)).mean() < 0.1 * np.abs(whole).mean()
