"""A user's program that makes every documented call, written against the first release.

It stays as it is. `expected.json` holds what it gave with that release.
"""

import contextlib
import hashlib
import io
import json
from pathlib import Path

import numpy as np
import onnxruntime
import torch

import datamodules
import zoo
from datamodules.motor_units import Filters, HandSimulator, decompose, read_emg, write_hyser
from zoo.cli import main
from zoo.dynapse import (
    DeploymentFolder,
    Emulator,
    Events,
    lower,
    read_biases,
    read_netlist,
    write_biases,
    write_netlist,
)
from zoo.stimulation import Pulse, pulse_train, write_pulses

STORED = Path(__file__).parent / "stored"


def command(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as out:
        assert main([str(argument) for argument in arguments]) == 0
    return out.getvalue()


def digest(content):
    return hashlib.sha256(content).hexdigest()[:16]


def press(channels=21, size=0.25, samples=150):
    """Made of rounded numbers, so that every machine gets the same."""
    pattern = np.exp(-(((np.arange(channels) - 4) / 3) ** 2)).round(2)
    return size * (abs(np.arange(samples) - 60) < 45)[:, None] * pattern


def slide(channels, size, level=0.0):
    return level + size * np.sin(np.arange(200)[:, None] * 0.17 + np.arange(channels) * 3).round(2)


def spike_counts(units):
    return 1 * ((np.arange(3000)[:, None] + 37 * np.arange(units)) % (90 + np.arange(units)) == 0)


def emg():
    """Two units at 2048 Hz on 8 channels."""
    random, samples = np.random.default_rng(0), 6 * 2048
    signals = random.normal(0, 0.05, (samples, 8))
    for period in (190, 233):
        shape = random.normal(size=(6, 8))
        for start in np.arange(100, samples - 100, period):
            start += random.integers(-15, 15)
            signals[start : start + 6] += shape
    return signals


def times(contacts):
    """A contact's place is left out: the first release took it after the press had ended."""
    return [[each.trial, each.start_s, each.end_s] for each in contacts]


def registry():
    return {
        record.name: [record.task, record.data, record.simulated, record.licence, record.sha256]
        for record in zoo.list_models()
        if isinstance(record, zoo.ModelRecord)
    }


def shipped_spikes():
    """Every spike of every shipped checkpoint, with noise."""
    inputs = {
        "skin/accurate.eflesh": (press(15, 300), 100),
        "texture/classifier.fabricslide": (slide(16, 40), 35.6),
        "texture/classifier.gratings_sim": (slide(2, 0.0005, 0.004), 380),
        "texture/afferent.oddo2016": (slide(2, 0.0007), 380),
    }
    for name in ("sf_dir", "sc_bio", "sc_bio_efficient", "feedback", "combined", "no_inhibition"):
        inputs[f"skin/{name}.forearm_sim"] = press(), 100
    inputs["cuneate/calcium.forearm_sim"] = press(), 100
    found = {}
    for name in (*inputs, "force/adexp.openhdemg", "force/adexp.hand_sim"):
        if name in inputs:
            np.savez("input.npz", signals=inputs[name][0], rate_hz=inputs[name][1])
        else:
            unit_ids = np.array(zoo.load(name).unit_ids)
            sample, unit = spike_counts(len(unit_ids)).nonzero()
            np.savez("input.npz", spike_times_s=sample / 2048, spike_units=unit_ids[unit])
        command("predict", name, "input.npz", "--spikes", "spikes.csv", "--seed", 3)
        content = Path("spikes.csv").read_bytes()
        found[name] = [content.count(b"\n"), digest(content)]
    return found


def state_dicts():
    """The names and shapes of what each model stores, and of what its optimiser trains."""
    found = {}
    for name in ("skin", "texture", "force", "cuneate"):
        model = zoo.load(STORED / f"{name}-run" / "last.ckpt")
        found[name] = {key: list(each.shape) for key, each in model.state_dict().items()}
        if name != "cuneate":
            names = {parameter: key for key, parameter in model.named_parameters()}
            groups = model.configure_optimizers().param_groups
            found[f"{name} groups"] = [[names[g["params"][0]], g["full_lr"]] for g in groups]
    return found


def skin():
    model, signals = zoo.load("skin/sf_dir.forearm_sim"), press()
    stream = model.stream(rate_hz=100)
    pushed = [stream.push(chunk) for chunk in (signals[:80], signals[80], signals[81:])]
    currents_pa = model.encoder(torch.tensor(signals).float())
    model.network.backend = "pure"
    counts = model.network({"afferents": currents_pa[None]}).counts["output"]
    model.network.backend = "auto"
    counts.sum().backward()
    return {
        "predict": times(model.predict(signals, rate_hz=100)),
        "options": times(model.predict(signals, rate_hz=100, seed=1, noise=False, multitouch=True)),
        "pushed": list(map(times, pushed)),
        "contacts": times(stream.contacts),
        "fields": list(stream.contacts[0]._fields),
        "currents": float(currents_pa.sum()),
        "counts": float(counts.detach().sum()),
        "quantised": times(model.quantise(3).predict(signals, 100)),
        "snapshots": times(zoo.load("skin/accurate.eflesh").predict(press(15, 300)[58:60])),
    }


def cuneate():
    model, signals = zoo.load("cuneate/calcium.forearm_sim"), press()
    stream = model.stream(rate_hz=100, window_ms=200, stride_ms=200)
    return {
        "predict": model.predict(signals, rate_hz=100),
        "track": model.track(signals, rate_hz=100, window_ms=10, stride_ms=10)[:5],
        "pushed": stream.push(signals[:70]),
        "estimates": stream.estimates,
        "reseeded": model.reseed().predict(signals, 100),
    }


def texture():
    model, signals = zoo.load("texture/classifier.fabricslide"), slide(16, 40)
    afferent, volts = zoo.load("texture/afferent.oddo2016"), slide(2, 0.0007)
    return {
        "predict": model.predict([signals, 2 * signals[:90]], rate_hz=35.6),
        "resampled": model.predict(signals, rate_hz=50),
        "pushed": model.stream(rate_hz=35.6).push(signals[:50]),
        "afferent": afferent.predict(volts, rate_hz=380),
        "afferent pushed": afferent.stream(rate_hz=380).push(volts[:38]),
    }


def force():
    model, counts = zoo.load("force/adexp.openhdemg"), spike_counts(5)
    found = decompose(emg(), rate_hz=2048)
    np.savez("emg.npz", emg=emg(), emg_rate_hz=2048)
    hand = HandSimulator(fingers=1, duration_s=4, flexor_units=2, extensor_units=2)
    return {
        "units": model.unit_ids,
        "predict": model.predict(counts=counts, rate_hz=2048)[-3:],
        "pushed": model.stream(rate_hz=2048).push(counts[:256]),
        "decomposed": sorted(map(len, found.trains_s)),
        "tracked": sorted(map(len, found.filters.apply(emg()[4096:], rate_hz=2048).trains_s)),
        "stored filters": [
            train_s[:3].tolist()
            for train_s in Filters.load(STORED / "filters.npz").apply(emg()[4096:], 2048).trains_s
        ],
        "emg": list(read_emg("emg.npz").samples.shape),
        "hyser": len(list(write_hyser("hyser", hand, side=2).rglob("*.hea"))),
    }


def data():
    """Fingerprints, drawn splits and batches."""
    labels = np.arange(30) % 3
    signals = np.stack([(1 + k) * press(4, 1, 70) for k in range(30)])
    places_mm = np.arange(60.0).reshape(30, 2)
    # The first release knew no groups, so they did not change its splits.
    shared = {"signals": signals, "rate_hz": 50, "groups": np.arange(30) // 5}
    np.savez("presses.npz", **shared, positions_mm=places_mm, sensor_positions_mm=places_mm[:4])
    np.savez("slides.npz", **shared, labels=labels, lengths=70 - labels)
    command("convert", "slides.npz", "--out", "slides.h5")
    hand = {"fingers": 1, "trials": 5, "duration_s": 4, "flexor_units": 3, "extensor_units": 2}
    modules = {
        "skin": datamodules.SkinDataModule("presses.npz"),
        "skin fold": datamodules.SkinDataModule("presses.npz", fold=1, folds=3, split_seed=2),
        "skin simulator": datamodules.FAMILIES["skin"](simulator={"presses": 12}),
        "cuneate": datamodules.CuneateDataModule("presses.npz", test_fraction=0.4),
        "texture": datamodules.TextureDataModule("slides.npz", batch_size=4, seed=3),
        "texture store": datamodules.TextureDataModule("slides.h5", fold=2),
        "texture simulator": datamodules.TextureDataModule(simulator={"repeats": 3}),
        "force": datamodules.ForceDataModule(simulator=hand, fold=0),
    }
    found = {}
    for name, module in modules.items():
        assert isinstance(module, datamodules.TrialDataModule)
        assert isinstance(module.settings, datamodules.DataSettings)
        batch = next(iter(module.train_dataloader()))
        found[name] = {
            "fingerprint": module.fingerprint,
            "split": module.split.tolist(),
            "first batch": torch.as_tensor(batch["trial"]).tolist(),
            "shapes": {key: list(x.shape) for key, x in batch.items() if torch.is_tensor(x)},
        }
    return found


def chip():
    netlist = lower(zoo.load("force/adexp.openhdemg").network).netlist()
    write_netlist(Path("netlist"), netlist)
    write_biases(Path("biases.json"), read_biases(Path("netlist/biases.txt")))
    emulator = Emulator(chip_seed=1)
    emulator.configure(read_netlist(STORED / "force-deployment"))
    time_us = np.arange(0, 1_000_000, 20_000)
    (spikes,) = emulator.play([Events(time_us, unit=np.arange(50) % 5, duration_us=1_000_000)])
    deployed = DeploymentFolder(STORED / "force-deployment").load()
    return {
        "neurons": len(json.loads(Path("netlist/netlist.json").read_text())["neurons"]),
        "spikes": [len(spikes.time_us), int(spikes.time_us.sum())],
        "force": deployed.predict(spike_counts(5), 2048)[-3:],
        "skin": times(zoo.load(STORED / "skin-deployment").predict(press(), 100)),
    }


def exports():
    found = {}
    for name, signals in (
        ("texture/classifier.gratings_sim", slide(2, 0.0005, 0.004)),
        ("force/adexp.openhdemg", spike_counts(5)[:400]),
    ):
        command("export", name, "--to", "onnx", "--out", "model.onnx")
        session = onnxruntime.InferenceSession("model.onnx")
        notes = session.get_modelmeta().custom_metadata_map
        state = np.zeros((1, int(notes["state_size"])))
        estimate, spikes, _ = session.run(
            None, {"signals": signals[None].astype(np.float32), "state": state}
        )
        kept = ("family", "rate_hz", "dt_ms", "channels", "estimate_columns", "spike_populations")
        found[name] = [estimate[0, -1].tolist(), int(spikes.sum()), [notes[key] for key in kept]]
    command("export", "texture/classifier.gratings_sim", "--to", "nir", "--out", "model.nir")
    currents = 90 * press(256, 1)[None]
    found["nir"] = float(zoo.load_nir("model.nir").predict(currents).sum())
    return found


def stimulation():
    write_pulses("pulses.csv", pulse_train([0.010, 0.018, 0.160], Pulse(width_us=80)))
    return Path("pulses.csv").read_text()


def evaluations():
    found = {}
    for name in ("texture-run/last.ckpt", "force-run/last.ckpt", "force-deployment"):
        found[name] = json.loads(command("evaluate", STORED / name, "--json"))
    for name in ("skin-run/last.ckpt", "cuneate-run/last.ckpt"):
        metrics = json.loads(command("evaluate", STORED / name, "--json"))
        found[name] = {key: metrics[key] for key in ("trials", "contact_spikes_per_s")}
    return found


PARTS = [registry, shipped_spikes, state_dicts, skin, cuneate, texture, force]
PARTS += [data, chip, exports, stimulation, evaluations]
