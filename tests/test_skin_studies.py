"""Each skin study at a small size, on a skin that is not the paper's."""

import csv

import numpy as np
import pytest

from tests import skins
from zoo.studies.skin_receptive_fields import fit_field


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """One folder for all, so that they share their trained models."""
    folder = tmp_path_factory.mktemp("study")
    np.savez(folder / "own.npz", **skins.snapshots(120))
    return folder


@pytest.fixture
def study(folder, somatozoo):
    def run(name, table, *options):
        small = [
            "--overwrite",
            *skins.QUICK,
            "--trainer.max_epochs",
            12,
            "--trainer.check_val_every_n_epoch",
            12,
            "--model.learning.press_ms",
            300,
        ]
        outcome = somatozoo(
            "study", name, "--out", folder, "--data.path", folder / "own.npz", *small, *options
        )
        assert "the paper finds" in outcome.out
        assert "data:image/png" in (folder / "report.html").read_text()
        return list(csv.DictReader((folder / f"{table}.csv").read_text().splitlines()))

    return run


def column(rows, name):
    return [float(row[name]) for row in rows]


def test_architectures_on_folds(study):
    options = [
        "--study.configs",
        "[skin/sf_dir]",
        "--study.folds",
        2,
        "--study.positive_only",
        False,
    ]
    rows = study("skin-architectures", "architectures", *options)
    assert [row["model"] for row in rows] == [
        "skin/sf_dir",
        "weighted centroid",
        "tuned conventional model",
    ]
    assert rows[0]["paper_median_mm"] == "3.05"
    assert max(column(rows, "median_mm")) < 10  # guessing gives 16


@pytest.mark.slow
def test_energy(study):
    rows = study("skin-energy", "error-against-activity", "--study.limits", "[0, 1]")
    free, limited = column(rows[2:], "rest_spikes_per_s")
    assert limited < free


def test_quantisation(study):
    options = ["--study.bits", "[1, 12]", "--study.trained_bits", "[]", "--study.neurons", "[36]"]
    exact, one_bit, twelve_bits = column(
        study("skin-quantisation", "weight-precision", *options), "mean_mm"
    )
    assert twelve_bits == pytest.approx(exact, rel=0.1)
    assert one_bit > 1.5 * exact


def test_multitouch(study):
    rows = study("skin-multitouch", "multi-touch", "--study.trials", 12)
    assert column(rows, "contacts") == [1, 2, 3, 4]
    assert column(rows, "median_mm")[0] < 6


def test_connectivity(study):
    (row,) = study("skin-connectivity", "radial-profiles", "--study.models", "[skin/sf_dir]")
    assert float(row["centre_pa"]) > 0 > float(row["trough_pa"])


def test_receptive_fields(study):
    positive, negative = column(study("skin-receptive-fields", "receptive-fields"), "radius_mm")
    assert positive < negative


def test_the_fit_recovers_a_known_radius():
    distances_mm = np.random.default_rng(0).uniform(0, 60, 20_000)
    field = fit_field(distances_mm, 0.3 * np.exp(-distances_mm / 6.1))
    assert (field.peak, field.radius_mm) == pytest.approx((0.3, 6.1), rel=0.01)


def test_unknown_studies_and_options(refused, tmp_path):
    assert "Did you mean 'skin-energy'" in refused("study", "skin-enrgy", "--out", tmp_path)
    assert "unknown key 'study.limit'" in refused(
        "study", "skin-energy", "--out", tmp_path, "--study.limit", 1
    )
