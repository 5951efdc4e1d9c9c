"""What a robot or a prosthesis gets, on real recordings: python benchmarks/live.py"""

import argparse
import itertools
import logging
import time

import numpy as np
import torch

import datamodules
import zoo

SKIN = "skin/accurate.eflesh"
QUIET = {"trainer.enable_progress_bar": False}
FOLLOW_MS = 20, 40, 100
TEST_FROM_S, CHUNK = 16.1, 33  # 16 ms at 2048 Hz


def snapshots(part: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the signals [press, channel] and the places of one part of eflesh."""
    data = datamodules.load("eflesh")
    presses = [data[trial] for trial in np.flatnonzero(data.split == part).tolist()]
    signals, places_mm = (
        np.array([p[key][0] for p in presses]) for key in ("signals", "positions_mm")
    )
    return signals, places_mm


def position(jumps: int) -> None:
    """Hold test snapshots for a second each, and read the live position every 100 ms."""
    model, (signals, places_mm) = zoo.load_model(SKIN), snapshots(2)
    chosen = np.random.default_rng(0).permutation(len(signals))[:jumps]
    random = np.random.default_rng(0)
    held = np.repeat(signals[chosen], 100, 0)
    noisy = held + 0.2 * signals.std(0) * random.standard_normal(held.shape)
    for (name, own), follow_ms in itertools.product(
        {"real": held, "noisy": noisy}.items(), FOLLOW_MS
    ):
        stream = model.stream(100, follow_ms=follow_ms)
        answers = [stream.push(chunk) for chunk in np.split(own, 10 * jumps)]
        live_mm = np.reshape(
            [a[-1][3:] if a else (np.nan, np.nan) for a in answers], (jumps, 10, 2)
        )
        errors_mm = np.linalg.norm(live_mm - places_mm[chosen, None], axis=2)[1:, [0, 1, 4, 9]]
        moves_mm = np.linalg.norm(np.diff(live_mm[:, 6:], axis=1), axis=2)
        print(
            f"{name}, follow_ms {follow_ms}: median error 0.1, 0.2, 0.5 and 1 s after a jump "
            f"{np.median(np.nan_to_num(errors_mm, nan=np.inf), 0).round(2)} mm; "
            f"a still press moves {np.nanmean(moves_mm):.2f} mm in 100 ms"
        )


def recalibration(skins: int, counts: tuple[int, ...], tests: int) -> None:
    """Swap the skin for one with other gains and cross-talk. The presses are random ones."""
    model, (pool, pool_mm), (test, test_mm) = zoo.load(SKIN), snapshots(1), snapshots(2)
    errors_mm, seconds = np.zeros((skins, 1 + len(counts))), 0.0
    for skin in range(skins):
        random = np.random.default_rng([1, skin])
        swap = np.diag(random.lognormal(0, 0.25, 15)) + random.normal(0, 0.05, (15, 15))
        unseen = random.permutation(len(test))[:tests]
        later = datamodules.from_arrays(signals=test[unseen] @ swap, positions_mm=test_mm[unseen])
        for column, count in enumerate((0, *counts)):
            few, fitted, began = random.permutation(len(pool))[:count], model, time.process_time()
            if count:
                presses = datamodules.from_arrays(
                    signals=pool[few] @ swap, positions_mm=pool_mm[few]
                )
                fitted = zoo.train(
                    "skin/recalibrate", presses, init=model, overrides=QUIET | {"baseline_s": 0}
                )
            seconds = max(seconds, time.process_time() - began)
            errors_mm[skin, column] = fitted.evaluate(later.predict_dataloader())["mean_error_mm"]
    for count, own in zip((0, *counts), errors_mm.T, strict=True):
        print(f"{count} presses: mean error {own.mean():.2f} mm; worst skin {own.max():.2f}")
    print(f"a training took at most {seconds:.0f} s of CPU")


def force(variants: int, updates: int) -> None:
    """Train on the first 16.1 s, as recorded and then with other orders and units of channels."""
    recorded = datamodules.load("openhdemg-sample", family="emg")[0]
    truth, rate_hz = recorded["force_pct_mvc"][:, 0], recorded["emg_rate_hz"]
    for variant in range(variants):
        emg = recorded["emg"]
        if variant:
            emg = emg[:, np.random.default_rng(variant).permutation(64)] / 1000**variant
        data = datamodules.from_arrays(
            emg=emg, force=truth, rate_hz=rate_hz, test_from_s=TEST_FROM_S
        )
        model = zoo.train("force/live", data, overrides=QUIET | {"updates": updates})
        late, cases = (np.arange(len(emg)) / rate_hz - TEST_FROM_S)[:, None], {"as it is": emg}
        if not variant:
            cases["heights falling by 30 %"] = emg * (1 - 0.3 * late.clip(0, 10) / 10)
            cases["3 electrodes lost"] = np.where(
                (late > 0) & (np.arange(64) % 21 == 9), np.nan, emg
            )
        metrics = model.provenance["metrics"]
        print(
            f"variant {variant}: {len(model.unit_ids)} units. {metrics['comparison']['sentence']}"
        )
        print(
            {key: round(metrics[key], 2) for key in ("ridge_rmse", "spike_delay_ms", "response_ms")}
        )
        for name, own in cases.items():
            stream, misses, began = model.stream(), [], time.process_time()
            for end in range(CHUNK, len(own), CHUNK):
                rows = stream.push(own[end - CHUNK : end])
                misses += [r.force_pct_mvc - truth[end] for r in rows if r.time_s > TEST_FROM_S]
            share = (time.process_time() - began) * rate_hz / len(own)
            rmse = np.sqrt(np.mean(np.square(misses)))
            print(f"  {name}: {rmse:.2f} %MVC on delivery, with {share:.1%} of a core")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["position", "recalibration", "force"])
    parser.add_argument("--quick", action="store_true", help="only show that it runs")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    logging.disable(logging.WARNING)
    quick = arguments.quick
    if arguments.only in (None, "position"):
        position(3 if quick else 100)
    if arguments.only in (None, "recalibration"):
        recalibration(*((1, (10,), 10) if quick else (3, (10, 20, 50), 150)))
    if arguments.only in (None, "force"):
        force(*((1, 20) if quick else (2, 300)))
