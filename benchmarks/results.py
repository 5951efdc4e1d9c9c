"""Train each set's recommended config beside its baseline, and write the table of results.

    python -m benchmarks.results [ROW ...] [--seeds N] [--out DIR]

Runs that are already in DIR are kept. Rows that are not named stay as they are on the page.
"""

import argparse
import json
import time
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

import datamodules
from _somatozoo.files import data_home
from zoo.api import train_repeatedly

PAGE = Path(__file__).parents[1] / "docs/results/baselines.md"
BEGIN, END = "<!-- benchmarks/results.py writes from here -->\n", "<!-- to here -->\n"
HEADING = ["Data", "Config", "Measure", "Ours (95 %)", "Baseline", "Winner", "Published spiking"]
HEADING += ["Synaptic ops/s", "Multiply-adds/s", "Seeds"]
ARMBAND = "general/classifier.myo_readings"
ARMBAND_RECIPE = (
    ("model.learning.ring_turn_channels", 1),
    ("model.learning.gain_spread", 0.15),
    ("updates", 2500),
)
MEASURES = {
    "accuracy": ("accuracy, %", 100),
    "rmse": ("RMSE, N", 1),
    "rmse_pct_mvc": ("RMSE, %MVC", 1),
    "median_error_mm": ("median error, mm", 1),
}


class Row(NamedTuple):
    config: str
    data: dict[str, Any]
    published: str = ""
    overrides: tuple[tuple[str, Any], ...] = ()


def leg_muscle(name: str, **data: Any) -> Row:
    """Caillet et al.'s files cannot be downloaded by name; put them beside the other sets."""
    return Row("force/accurate", {"path": str(data_home() / "caillet2022" / name)} | data)


TIBIALIS = {"test_from_s": 15.5, "force_offset": 0.00569, "force_mvc": 0.5926}
CALF = {"test_from_s": 18.6, "until_s": 36, "force_offset": 4.242e7, "force_mvc": 7.892e9}
ROWS = {
    "braille": Row("general/classifier", {"path": "braille"}, "63.7"),
    "ev-objects": Row("general/classifier", {"path": "ev-objects"}, "95.8"),
    "roshambo": Row("general/classifier", {"path": "roshambo"}, "89.7"),
    "fabricslide": Row("general/classifier", {"path": "fabricslide"}),
    "myo-readings": Row("general/classifier", {"path": "myo-readings"}, overrides=ARMBAND_RECIPE),
    "eflesh-force": Row("general/regressor", {"path": "eflesh-force"}),
    "hydrogel-eit": Row("skin/accurate", {"path": "hydrogel-eit"}),
    "eflesh": Row("skin/accurate", {"path": "eflesh"}),
    "forearm_sim": Row("skin/accurate", {"path": "forearm_sim"}),
    "openhdemg-sample": Row("force/accurate", {"path": "openhdemg-sample", "test_from_s": 16.1}),
    "TA_35_D": leg_muscle("TA_35_D.mat", **TIBIALIS),
    "TA_35_H": leg_muscle("TA_35_H.mat", **TIBIALIS),
    "GM_30": leg_muscle("GM_30.mat", **CALF),
}


def cells(name: str, row: Row, summary: dict[str, Any]) -> list[str]:
    metric, theirs = summary["comparison"]["metric"], summary["baseline"]
    measure, scale = MEASURES[metric]
    ours = [scale * summary[metric + end] for end in ("", "_low", "_high")]
    figures = ["{:.3g} ({:.3g} to {:.3g})".format(*ours), f"{scale * theirs[metric]:.3g}"]
    if mean := "mean_error_mm" in summary:
        pairs = zip(figures, (summary, theirs), strict=True)
        figures = [f"{text}; {each['mean_error_mm']:.3g}" for text, each in pairs]
    cost = summary["cost"]
    return [
        f"`{name}`" + " (simulated)" * summary["simulated"],
        f"`{row.config}`",
        measure + "; mean" * mean,
        figures[0],
        f"{figures[1]}, {theirs['name'].partition(' on ')[0].partition(' (')[0]}",
        summary["comparison"]["winner"],
        row.published,
        *(f"{cost[key] / 1e6:.2g} M" for key in ("synaptic_ops_per_s", "multiply_adds_per_s")),
        str(summary["runs"]),
    ]


def write(found: dict[str, list[str]]) -> None:
    before, _, rest = PAGE.read_text(encoding="utf-8").partition(BEGIN)
    table, _, after = rest.partition(END)
    lines = {line.split("`")[1]: line for line in table.splitlines()[2:]}
    lines |= {name: f"| {' | '.join(each)} |" for name, each in found.items()}
    head = [f"| {' | '.join(HEADING)} |", "|---" * len(HEADING) + "|"]
    table = "\n".join([*head, *(lines[name] for name in (*ROWS, "armband") if name in lines)])
    PAGE.write_text(f"{before}{BEGIN}{table}\n{END}{after}", encoding="utf-8")


def fine_tuned_armband(out: Path, seeds: int) -> list[str]:
    """Each test person's first day trains, and their other day tests. Intervals are over people."""
    everyone, found = datamodules.load("myo-readings"), []
    for person in np.unique(everyone.trials.groups[everyone.split == 2]):
        own = [everyone[trial] for trial in np.flatnonzero(everyone.trials.groups == person)]
        data = datamodules.from_arrays(
            signals=[each["signals"] for each in own],
            labels=[each["label"] for each in own],
            split=np.repeat([0, 2], len(own) // 2),
            rate_hz=200,
        )
        options = {"init": ARMBAND, "seeds": seeds, "resume": True, "overrides": {"updates": 400}}
        summary = train_repeatedly("general/classifier", data, out=out / person, **options)
        found.append([100 * summary["accuracy"], 100 * summary["baseline"]["accuracy"]])
    print("each person, fine-tuned and by their baseline:", np.round(found, 1).tolist())
    ours, theirs = np.transpose(found)
    low, high = stats.ttest_1samp(ours, 0).confidence_interval()
    differs = stats.ttest_rel(ours, theirs).pvalue < 0.05
    return [
        "`armband`",
        f"`{ARMBAND}`, fine-tuned",
        "accuracy, %",
        f"{ours.mean():.3g} ({low:.3g} to {min(high, 100):.3g})",
        f"{theirs.mean():.3g}, each person's own",
        ("spiking" if ours.mean() > theirs.mean() else "baseline") if differs else "tie",
        *[""] * 3,
        str(seeds),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("rows", nargs="*", help=f"of {', '.join(ROWS)}, armband; default: all")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--out", type=Path, default=Path("runs/results"))
    arguments = parser.parse_args()
    for name in arguments.rows or [*ROWS, "armband"]:
        began, out = time.process_time(), arguments.out / name
        if name == "armband":
            write({name: fine_tuned_armband(out, arguments.seeds)})
            continue
        row = ROWS[name]
        keys = {f"data.{key}": value for key, value in row.data.items()} | dict(row.overrides)
        summary = train_repeatedly(
            row.config, out=out, seeds=arguments.seeds, overrides=keys, resume=True
        )
        write({name: cells(name, row, summary)})
        print(name, f"{time.process_time() - began:.0f} s of CPU time", json.dumps(summary))


if __name__ == "__main__":
    main()
