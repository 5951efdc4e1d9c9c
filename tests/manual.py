"""The commands and snippets of the manual, and the options that make each command quick."""

import re
import shlex
from pathlib import Path
from typing import NamedTuple

from tests.tiny_runs import TINY, options
from zoo.studies import study_names

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted([*ROOT.glob("docs/*.md"), *ROOT.glob("docs/results/*.md")])]
PAGES += [ROOT / "CHANGELOG.md", ROOT / "CONTRIBUTING.md"]
REFERENCE = sorted(ROOT.glob("docs/reference/*.md"))

_FENCE = re.compile(r"^```(\w*)\n(.*?)^```", re.DOTALL | re.MULTILINE)
_NEEDS_MORE_THAN_THIS_MACHINE = ("cuda", "benchmarks/gpu.py", "download hyser")

_SHORT = {"trainer.max_epochs": 1, "trainer.limit_train_batches": 2}
_SHORT |= {"trainer.limit_val_batches": 1, "trainer.check_val_every_n_epoch": 1}
_TUNING = {"deploy.retraining.updates": 1, "deploy.tuning.updates": 1}
_TUNING |= {"deploy.retraining.batch_size": 2, "deploy.tuning.batch_size": 2}
_FEW_PRESSES = {"data.simulator.presses": 20}
_NERVE = {"conductor.refinement": 0.5, "fibres": 2, "workers": 1}
_SEARCH = {"decomposition.extension": 8, "decomposition.starts": 16}


def _under(section, values):
    return {f"{section}.{key}": value for key, value in values.items()}


_STUDIES = {
    "skin-architectures": {"study.configs": ["skin/sf_dir"], "study.positive_only": False},
    "skin-energy": {"study.limits": [0, 1]},
    "skin-quantisation": {"study.bits": [4], "study.trained_bits": [], "study.neurons": [36]},
    "skin-multitouch": {"study.trials": 3},
    "skin-connectivity": {"study.models": ["skin/sf_dir"], "study.duration_s": 1},
    "cuneate-learning": {"study.folds": 2, "data.simulator.presses": 12},
    "force-fingers": {"study.synapse_counts": False},
}
_STUDIES_WITHOUT_TRAINING = {
    "skin-receptive-fields": {"data.simulator.presses": 100},
    "cuneate-intensity": {"study.presses": 6},
    "cuneate-two-point": {"study.trials": 1, "study.separations_mm": [20, 50, 80]},
    "texture-gratings": {"study.sessions": 1, "study.sessions_per_speed": 1},
    "texture-boards": {},
    "dynapse-mismatch": _under("study", _TUNING | {"scales": [1]}) | _FEW_PRESSES,
    "nerve-recruitment": _under("study", _NERVE | {"placements": ["within"]})
    | {"study.populations": {"large": 0, "medium": 0, "small": 1}},
    "eeg-response": {"study.cleaning.ica": None, "study.permutations": 20},
}


class Example(NamedTuple):
    language: str  # sh, python or yaml
    text: str


def examples(page):
    """Those in blocks, in the page's order; then the whole commands in its running text."""
    text = page.read_text(encoding="utf-8")
    found = []
    for language, block in _FENCE.findall(text):
        if language in ("python", "yaml"):
            found.append(Example(language, block))
        elif language != "text":
            found += [Example("sh", line) for line in block.splitlines()]
    spans = re.findall(r"`([^`]+)`", _FENCE.sub("", text))
    # A span of two words only names a command.
    found += [Example("sh", x) for x in spans if x.startswith("somatozoo ") and len(x.split()) > 2]
    return [
        each
        for each in found
        if not any(sign in each.text for sign in _NEEDS_MORE_THAN_THIS_MACHINE)
    ]


def small(line):
    """The words of a `somatozoo` command, with options for a small size at their end."""
    _, command, *words = shlex.split(line, comments=True)
    subject = words[1 if command == "train" else 0] if words else ""
    more = {}
    if command == "study" and subject in _STUDIES_WITHOUT_TRAINING:
        more = _STUDIES_WITHOUT_TRAINING[subject]
    elif command in ("train", "study"):
        assert command == "train" or subject in study_names()
        more = TINY.get(re.split("[-/]", subject)[0], TINY["skin"]) | _SHORT
        if "--data.path" in words:
            more = {key: value for key, value in more.items() if not key.startswith("data.")}
        more |= _under("data", _SEARCH) if "FOLDER" in words else {}
        more |= _STUDIES.get(subject, {})
    elif command == "deploy":
        more = _TUNING | ({} if "force" in subject else _FEW_PRESSES)
    elif command == "decompose" and "--filters" not in words:
        more = _SEARCH
    elif command == "stimulate":
        more = _under("nerve", _NERVE)
    return [command, *words, *options(more)]
