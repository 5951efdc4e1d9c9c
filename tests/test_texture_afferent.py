import csv
import io
import json

import numpy as np
import pytest
from scipy.special import logit
from scipy.stats import binomtest, norm

import zoo
from datamodules import TextureDataModule
from zoo.evaluation.bursts import burst_onsets, firing
from zoo.evaluation.psychophysics import Observer, best_accuracy, clopper_pearson, fit_logistic

NAME = "texture/afferent.oddo2016"


@pytest.fixture(scope="module")
def afferent():
    return zoo.load(NAME)


@pytest.fixture(scope="module")
def slide():
    return TextureDataModule(simulator={"periods_mm": [2.0], "repeats": 1})[0]["signals"]


def test_it_follows_the_papers_equations(afferent, slide):
    v, u, expected_s = -65.0, -13.0, []
    for step in range(20_000):
        plus, minus = slide[step * 38 // 1000].tolist()
        current = 15_000 * max(plus - minus, 0)
        v, u = v + 0.1 * (0.04 * v * v + 5 * v + 140 - u + current), u + 0.002 * (0.2 * v - u)
        if v >= 30:
            v, u = -65, u + 8
            expected_s.append(step / 10_000)
    assert len(expected_s) > 30
    found_s = [spike.time_s for spike in afferent.predict(slide, rate_hz=380)]
    assert found_s == pytest.approx(expected_s, abs=1.5e-4)  # one step, for single precision


def test_a_stream_gives_the_spikes_of_one_call(afferent, slide):
    stream = afferent.stream(rate_hz=380)
    chunks = np.split(slide, [0, 1, 2, 2, 39, 400, 407])
    assert [s for chunk in chunks for s in stream.push(chunk)] == afferent.predict(slide, 380)


def test_the_command_prints_spikes_and_refuses_millivolts(
    afferent, slide, tmp_path, somatozoo, refused
):
    np.savetxt(tmp_path / "v.csv", slide, delimiter=",")
    out = somatozoo(
        "predict", NAME, tmp_path / "v.csv", "--rate-hz", 380, "--spikes", tmp_path / "s.csv"
    ).out
    expected_s = afferent.spike_times_s(slide, 380)
    assert [float(row["time_s"]) for row in csv.DictReader(io.StringIO(out))] == pytest.approx(
        expected_s
    )
    written = csv.DictReader(io.StringIO((tmp_path / "s.csv").read_text()))
    assert [float(row["time_ms"]) for row in written] == pytest.approx(1000 * expected_s)
    np.savetxt(tmp_path / "mv.csv", 1000 * slide, delimiter=",")
    assert "in volts" in refused("predict", NAME, tmp_path / "mv.csv", "--rate-hz", 380)


def test_ridges_give_bursts_down_to_single_spikes(afferent):
    data = TextureDataModule(simulator={"repeats": 3, "seed": 5})
    responses = afferent.respond(data.loader(range(len(data))))
    periods_mm = responses.periods_mm
    assert responses.inter_burst_interval_s == pytest.approx(periods_mm / 10, rel=0.05)
    per_ridge = responses.rate_hz * periods_mm / 10
    assert per_ridge[periods_mm == 0.5] == pytest.approx(1, abs=0.15)
    assert (per_ridge[periods_mm == 3] > 4).all()


def test_timing_tells_the_gratings_apart_and_rate_does_not(somatozoo):
    metrics = json.loads(somatozoo("evaluate", NAME, "--json").out)
    assert metrics["trials"] == 80
    assert metrics["accuracy"] >= 77 / 80 and metrics["interval_r_squared"] >= 0.99
    assert metrics["rate_observer_accuracy"] < 0.5


@pytest.mark.parametrize("period_s", [0.03, 0.2, 4.0])
@pytest.mark.parametrize("spikes", [1, 2, 5])
def test_bursts_are_found_at_any_time_scale(period_s, spikes):
    onsets_s = period_s * np.arange(12)
    times_s = (onsets_s[:, None] + 0.05 * period_s * np.arange(spikes)).ravel()
    assert burst_onsets(times_s) == pytest.approx(onsets_s)
    assert firing(times_s, 0, 12 * period_s) == pytest.approx((period_s, spikes, spikes / period_s))


def test_missed_ridges_do_not_merge_bursts():
    onsets_s = np.array([0, 1, 2, 7, 8, 9])
    assert burst_onsets((onsets_s[:, None] + 0.04 * np.arange(9)).ravel()) == pytest.approx(
        onsets_s
    )


@pytest.mark.parametrize("times_s", [[], [0.5]])
def test_too_few_spikes_give_no_interval(times_s):
    interval_s, _, rate_hz = firing(np.array(times_s), 0, 2)
    assert np.isnan(interval_s) and rate_hz == len(times_s) / 2


def test_the_observer_errs_as_signal_detection_theory_says():
    answers = Observer(weber_fraction=0.2, criterion=0.3).answers(np.tile([1.5, 1], (40_000, 1)))
    difference = norm(np.log(1.5), 0.2 * np.sqrt(2))
    assert np.mean(answers == 1) == pytest.approx(difference.sf(0.3), abs=0.01)
    assert np.mean(answers == -1) == pytest.approx(difference.cdf(-0.3), abs=0.002)
    assert Observer().answers(np.array([[np.nan, 1], [0, 1]])).tolist() == [0, 0]
    assert best_accuracy(np.array([-2, 0.5, 1, 3]), np.array([1, 0, -1, 0])) == 0.75


@pytest.mark.parametrize(("right", "trials"), [(77, 80), (107, 138), (0, 5), (20, 20)])
def test_intervals_match_scipy(right, trials):
    assert clopper_pearson(right, trials) == pytest.approx(
        tuple(binomtest(right, trials).proportion_ci())
    )


def test_a_logistic_fit_to_two_levels_passes_through_both():
    fit = fit_logistic(np.repeat([0.0, 2.0], 10), np.r_[np.arange(10) < 2, np.arange(10) < 9])
    assert fit == pytest.approx((logit(0.2), (logit(0.9) - logit(0.2)) / 2, 1), abs=1e-3)


def test_the_gratings_study_writes_its_tables(tmp_path, somatozoo, refused):
    small = ["--study.sessions", 1, "--study.sessions_per_speed", 1, "--study.speeds_mm_s", "[20]"]
    somatozoo(
        "study", "texture-gratings", "--out", tmp_path, *small, "--data.simulator.speed_mm_s", 8
    )
    for row in csv.DictReader(io.StringIO((tmp_path / "spikes-per-ridge.csv").read_text())):
        assert float(row["inter_burst_interval_ms"]) == pytest.approx(
            125 * float(row["period_mm"]), rel=0.05
        )
    assert (tmp_path / "report.html").read_text().count("<img") == 4
    assert "does not apply" in refused(
        "study", "texture-gratings", "--out", tmp_path / "other", "--updates", 3
    )


def test_the_real_boards_period_is_recovered(real_data, tmp_path, somatozoo):
    boards = real_data("fabricslide") / "data" / "board"
    somatozoo("study", "texture-boards", "--data.path", boards, "--out", tmp_path)
    rows = list(csv.DictReader(io.StringIO((tmp_path / "period-from-spikes.csv").read_text())))
    assert len(rows) == 12
    assert sum(abs(float(row["period_mm"]) - 20) <= 2 for row in rows) >= 10
