import csv

import mne
import networkx
import numpy as np
import pytest
from scipy import signal, stats

from zoo.stimulation.eeg.cleaning import Cleaning, clean, filtered, slowed
from zoo.stimulation.eeg.connectivity import clustering, lagged_coherence
from zoo.stimulation.eeg.recording import event_counts, has_positions, quietly, read_recording
from zoo.stimulation.eeg.responses import compare
from zoo.stimulation.eeg.sources import Inverse, read_head, spherical_head

NO_ICA = Cleaning(ica=None, reject_uv=None)
NAMES = ["Fp1", "Fp2", "F3", "F4", "C3", "Cz", "C4", "P3", "P4", "O1", "O2", "T7", "T8"]
PLANTED_MM = [(-42, -5, 48), (30, -45, 20), (10, 40, 30)]


@pytest.fixture(autouse=True, scope="module")
def quiet():
    with mne.use_log_level("error"):
        yield


@pytest.fixture(scope="module")
def sample_path(real_data):
    return real_data("eeglab-sample") / "eeglab_data.set"


@pytest.fixture(scope="module")
def sample(sample_path):
    return read_recording(sample_path)


@pytest.fixture(scope="module")
def background(sample):
    """Epochs of the real recording that neither overlap nor follow its events."""
    raw = sample.copy().set_annotations(mne.Annotations(np.arange(2, 236, 2.1), 0, "any"))
    return clean(raw, ["any"], NO_ICA.model_copy(update={"after_s": 0.5})).epochs["any"]


@pytest.fixture(scope="module")
def head(background):
    return spherical_head(background.info)


def table(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def bump(times_s, at_s=0.25):
    return np.exp(-0.5 * ((times_s - at_s) / 0.03) ** 2)


def with_added(epochs, volts):
    return mne.EpochsArray(epochs.get_data() + volts, epochs.info, tmin=epochs.tmin)


def scalp_pattern(info, position_mm, direction):
    """Volts for each A·m, in a head with MNE's own conductivities rather than the paper's."""
    sphere = mne.make_sphere_model((0, 0, 0), 0.1)
    direction = np.array([direction]) / np.linalg.norm(direction)
    dipole = mne.Dipole([0], np.array([position_mm]) / 1000, [1], direction, [1])
    pattern = mne.make_forward_dipole(dipole, sphere, info)[0]["sol"]["data"].astype(float)
    return pattern - pattern.mean()


def made_up(names=NAMES, rate_hz=200.0, seconds=60):
    """Noise, with an event each 2.5 s that alternates between 1 and 2 on a trigger channel."""
    volts = np.random.default_rng(0).normal(0, 5e-6, (len(names) + 1, int(seconds * rate_hz)))
    volts[-1] = 0
    for number, onset_s in enumerate(np.arange(2, seconds - 2, 2.5)):
        volts[-1, int(onset_s * rate_hz) :][:5] = 1 + number % 2
        if number % 2:
            volts[4] += 20e-6 * bump(np.arange(volts.shape[1]) / rate_hz - onset_s)
    info = mne.create_info([*names, "STI 014"], rate_hz, ["eeg"] * len(names) + ["stim"])
    return mne.io.RawArray(volts, info, first_samp=777)


def test_the_evoked_response_is_the_one_of_mne(sample, sample_path):
    raw = mne.io.read_raw_eeglab(sample_path, preload=True).drop_channels(["EOG1", "EOG2"])
    for low_hz, high_hz, order in ((None, 45, 71), (0.5, None, 94)):
        design = {"ftype": "cheby2", "order": order, "rs": 80, "output": "sos"}
        raw.filter(low_hz, high_hz, method="iir", iir_params=design)
    events, codes = mne.events_from_annotations(raw.set_eeg_reference())
    direct = mne.Epochs(raw, events, codes, -1, 1)
    for event, epochs in clean(sample, ["square", "rt"], NO_ICA).epochs.items():
        assert len(epochs) > 70
        np.testing.assert_allclose(epochs.average().data, direct[event].average().data, atol=1e-14)


def test_the_filters_keep_their_band_at_the_papers_sampling_rate():
    time_s = np.arange(2000 * 120) / 2000
    waves = np.sin(2 * np.pi * np.array([[0.2], [2], [40], [50]]) * time_s)
    raw = mne.io.RawArray(waves + 100, mne.create_info(4, 2000, "eeg"))
    result = filtered(slowed(filtered(raw, None, 45, 71), 256), 0.5, None, 94)
    middle = slice(40 * 256, 80 * 256)
    expected = np.sin(2 * np.pi * np.array([[0], [2], [40], [0]]) * result.times[middle])
    np.testing.assert_allclose(result.get_data()[:, middle], expected, atol=0.02)


def test_the_cluster_test_finds_a_planted_effect(background):
    planted = ["C3", "CP1", "CP5", "FC5", "FC1"]
    volts = 10e-6 * np.isin(background.ch_names, planted)[:, None] * bump(background.times)
    result = compare(with_added(background[::2], volts), background[1::2], permutations=200)
    [found] = [cluster for cluster in result.clusters if cluster.p_value <= 0.05]
    assert found.t_sum > 0
    assert 0.1 < found.start_s < 0.25 < found.end_s < 0.4
    assert set(planted) <= set(found.channels)


@pytest.mark.slow
def test_the_cluster_test_holds_its_false_positive_rate(sample):
    settings = NO_ICA.model_copy(update={"after_s": 0.25})
    epochs, random = clean(sample, ["square"], settings).epochs["square"], np.random.default_rng(0)
    least = []
    for seed in range(100):
        order = random.permutation(len(epochs))
        clusters = compare(epochs[order[::2]], epochs[order[1::2]], 100, seed).clusters
        least.append(min((cluster.p_value for cluster in clusters), default=1))
    # At 0.5 too, so that a test which never finds anything fails.
    for level in (0.05, 0.5):
        assert stats.binomtest(int(np.sum(np.array(least) <= level)), 100, level).pvalue > 0.01


@pytest.mark.parametrize("position_mm", PLANTED_MM)
def test_a_planted_dipole_is_found(background, head, position_mm):
    pattern = scalp_pattern(background.info, position_mm, (1, 2, 1))
    epochs = with_added(
        background, 10e-6 * pattern / np.abs(pattern).max() * bump(background.times)
    )
    inverse, evoked = Inverse(head, [epochs]), epochs.average()
    assert np.linalg.norm(inverse.dipole(evoked, 0.25).position_mm - position_mm) < 10
    # eLORETA's points are 10 mm apart.
    assert np.linalg.norm(head.points_mm[inverse.eloreta(evoked, 0.25).argmax()] - position_mm) < 20


def test_a_users_forward_model_gives_its_own_source_point(background, head, tmp_path):
    mne.write_forward_solution(tmp_path / "own-fwd.fif", head.forward)
    point = np.linalg.norm(head.points_mm - PLANTED_MM[0], axis=1).argmin()
    pattern = head.forward["sol"]["data"][:, [3 * point + 1]]
    epochs = with_added(background, 300e-9 * (pattern - pattern.mean()) * bump(background.times))
    epochs.reorder_channels(epochs.ch_names[::-1])
    inverse = Inverse(read_head(tmp_path / "own-fwd.fif", epochs.ch_names), [epochs])
    dipole = inverse.dipole(epochs.average(), 0.25)
    np.testing.assert_allclose(dipole.position_mm, head.points_mm[point], atol=0.01)
    assert dipole.moment_nam == pytest.approx(300, rel=0.1)


def test_lagged_coherence_ignores_mixing_without_delay(background):
    # Two real signals from different moments, and so independent.
    volts = background.get_data(["Pz"])
    pair = np.concatenate([volts, np.roll(volts, 40, axis=0)], 1)
    mixing = np.array([[1, 0.8], [0.7, 1]])
    _, ordinary = signal.coherence(*(mixing @ pair).transpose(1, 0, 2).reshape(2, -1), 128)
    assert ordinary[4:60].min() > 0.8
    assert max(each[0, 1] for each in lagged_coherence(mixing @ pair, 128).values()) < 0.03
    assert not any(each.any() for each in lagged_coherence(volts * [[1], [-3]], 128).values())

    pair[:, 1] += 2 * np.roll(pair[:, 0], 3, axis=-1)  # a quarter of an alpha cycle
    plain, mixed = (lagged_coherence(each, 128)["alpha"][0, 1] for each in (pair, mixing @ pair))
    assert plain == pytest.approx(4 / 5, abs=0.07)
    assert mixed == pytest.approx(plain)


def test_only_the_regions_that_are_coupled_with_a_delay_are_coherent(background, head):
    random = np.random.default_rng(0)
    phases = random.uniform(0, 2 * np.pi, (3, len(background), 1, 1))
    phases[1] = phases[0] + np.pi / 2
    patterns = [scalp_pattern(background.info, each, (0, 1, 1)) for each in PLANTED_MM]
    waves = np.sin(2 * np.pi * 16 * background.times + phases) * (background.times > 0)
    epochs = with_added(background, 300e-9 * sum(map(np.multiply, patterns, waves)))
    volts = epochs.get_data(tmin=0)
    filters = Inverse(head, [epochs]).region_filters(dict(enumerate(PLANTED_MM)), 19, volts)
    weights = lagged_coherence(filters @ volts, 128)["low beta"]
    assert weights[0, 1] > 0.7
    assert max(weights[0, 2], weights[1, 2]) < 0.2


def test_the_clustering_coefficient_is_the_one_of_networkx():
    weights = np.triu(np.random.default_rng(0).uniform(-0.3, 1, (7, 7)).clip(0), 1)
    weights += weights.T
    theirs = networkx.clustering(networkx.from_numpy_array(weights), weight="weight")
    # NetworkX first divides by the greatest weight.
    np.testing.assert_allclose(clustering(weights) / weights.max(), list(theirs.values()))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["infomax", "fastica"])
def test_ica_removes_blinks_and_keeps_the_response(method):
    raw = made_up(seconds=120, rate_hz=128.0)
    random, time_s = np.random.default_rng(1), raw.times
    # Sources that are far from Gaussian, with the falling spectrum of the brain's.
    sources = signal.lfilter([1], [1, -0.8], random.laplace(0, 1e-6, (13, len(time_s))))
    raw[:13] = raw.get_data("eeg") / 50 + random.normal(0, 1, (13, 13)) @ sources
    raw[4] = raw.get_data([4]) + sum(10e-6 * bump(time_s - each) for each in np.arange(2, 118, 2.5))
    raw.set_annotations(mne.Annotations(np.arange(2, 118, 2.5), 0, "touch"))
    raw.pick("eeg").set_montage("colin27_1005")
    truth = clean(raw, ["touch"], NO_ICA).epochs["touch"]
    blinks = sum(150e-6 * bump(time_s, each) for each in random.uniform(0, 120, 60))
    raw[:4] = raw.get_data()[:4] + np.array([[1], [1], [0.3], [0.3]]) * blinks

    dirty = clean(raw, ["touch"], NO_ICA).epochs["touch"]
    cleaned = clean(raw, ["touch"], Cleaning(ica=method, reject_uv=None)).epochs["touch"]
    before, after = (
        np.std(each.get_data("Fp1") - truth.get_data("Fp1")) for each in (dirty, cleaned)
    )
    assert after < before / 3
    peaks = [each.average().get_data("C3").max() for each in (cleaned, truth)]
    assert peaks[0] == pytest.approx(peaks[1], rel=0.2)


@pytest.mark.parametrize("form", ["{}.", "EEG {}-REF"])
@pytest.mark.filterwarnings(
    "ignore:FastICA did not converge"
)  # Gaussian noise has no best rotation
def test_blinks_are_removed_from_eight_channels_and_nothing_else_is(form, tmp_path):
    raw = made_up([form.format(name) for name in NAMES[:8]], rate_hz=100.0, seconds=40)
    settings = Cleaning(ica="fastica", reject_uv=None, low_pass_hz=25)

    def cleaned():
        raw.save(tmp_path / "raw.fif", overwrite=True)
        return clean(read_recording(tmp_path / "raw.fif"), ["1"], settings)

    truth = cleaned()
    assert truth.ica.exclude == []  # though each component is much like one channel
    blinks = sum(150e-6 * bump(raw.times, each) for each in np.arange(0.7, 40, 1.9))
    raw[:4] = raw.get_data()[:4] + np.array([[1], [1], [0.3], [0.3]]) * blinks
    result = cleaned()
    assert len(result.ica.exclude) == 1
    left = result.epochs["1"].get_data() - truth.epochs["1"].get_data()
    assert np.abs(left).max() < 10e-6


def test_a_trigger_directly_after_a_higher_one_is_counted(tmp_path):
    raw = made_up(seconds=10)
    raw[-1] = np.repeat([[0, 8, 2, 0, 2, 8, 0, 0]], 250, axis=1)
    raw.save(tmp_path / "raw.fif")
    assert event_counts(read_recording(tmp_path / "raw.fif")) == {"8": 2, "2": 2}


def test_flat_noisy_and_marked_channels_are_left_out(sample):
    raw = sample.copy()
    raw["F3"], raw["O1"] = 0, np.nan
    raw["T7"] = raw.get_data("T7") + np.random.default_rng(0).normal(0, 300e-6, raw.n_times)
    raw.info["bads"] = ["Cz"]
    cleaned = clean(raw, ["square"], NO_ICA.model_copy(update={"bad_channels": ("P4",)}))
    assert sorted(cleaned.bad_channels) == ["Cz", "F3", "O1", "P4", "T7"]
    assert len(cleaned.epochs["square"].ch_names) == 25


def test_clinical_channel_names_get_their_positions(tmp_path):
    made_up([*(f"EEG {name.upper()}-REF" for name in NAMES), "EKG1", "HEOG", "Resp"]).save(
        tmp_path / "raw.fif"
    )
    with quietly():
        raw = read_recording(tmp_path / "raw.fif")
    assert raw.get_channel_types() == ["eeg"] * 13 + ["eog"]
    assert has_positions(raw.info)
    assert raw.info["chs"][4]["loc"][0] < -0.05  # C3 is on the left
    assert event_counts(raw) == {"1": 12, "2": 11}


@pytest.mark.parametrize("form", ["unnamed", pytest.param("epochs", marks=pytest.mark.slow)])
def test_other_forms_of_recording_show_the_planted_response(somatozoo, tmp_path, form):
    if form == "epochs":
        raw, path, channel = made_up(), tmp_path / "own-epo.fif", "C3"
        mne.Epochs(raw, mne.find_events(raw), None, -1.2, 1.2).save(path)
    else:
        path, channel = tmp_path / "raw.fif", "lead 4"
        made_up([f"lead {number}" for number in range(6)], rate_hz=500.0).save(path)
    settings = ["--study.events=[2, 1]", "--study.cleaning.ica=null", "--study.permutations=100"]
    somatozoo("study", "eeg-response", "--data.path", path, "--out", tmp_path, *settings)
    peak = table(tmp_path / "responses.csv")[0]
    assert (peak["event"], peak["peak_channel"]) == ("2", channel)
    assert float(peak["peak_time_s"]) == pytest.approx(0.25, abs=0.025)
    assert float(table(tmp_path / "difference.csv")[0]["p_value"]) <= 0.05
    assert (tmp_path / "sources.csv").exists() == (form == "epochs")


@pytest.mark.slow
def test_the_study_runs_on_the_real_recording(somatozoo, sample, sample_path, tmp_path):
    regions = "{a: [-40, 0, 50], b: [-30, -40, 50], c: [-30, 30, 45], d: [40, 0, 50]}"
    settings = ["--study.cleaning={ica: null, reject_uv: null}", f"--study.regions_mm={regions}"]
    command = ["study", "eeg-response", "--data.path", sample_path, "--out", tmp_path]
    outcome = somatozoo(*command, *settings, "--study.permutations=50")
    assert "overlap another" in outcome.out  # a response follows its square by 0.4 s

    volts = clean(sample, ["square"], NO_ICA).epochs["square"].get_data("Oz")[:, 0]
    rows = [
        r for r in table(tmp_path / "evoked.csv") if (r["event"], r["channel"]) == ("square", "Oz")
    ]
    np.testing.assert_allclose([float(row["mean_uv"]) for row in rows], 1e6 * volts.mean(0))
    in_sd = volts / volts[:, :129].std(1, keepdims=True)
    np.testing.assert_allclose([float(row["mean_sd"]) for row in rows], in_sd.mean(0), atol=1e-9)

    # The left hemisphere's regions make one triangle.
    pairs = [
        r for r in table(tmp_path / "coherence.csv") if (r["event"], r["band"]) == ("rt", "alpha")
    ]
    triangle = [float(row["after"]) for row in pairs if row["second"] != "d"]
    network = {(r["event"], r["nodes"], r["band"]): r for r in table(tmp_path / "network.csv")}
    found = float(network["rt", "left", "alpha"]["clustering_after"])
    assert found == pytest.approx(stats.gmean(triangle))


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("events=[1, touch]", "no event 'touch'. The recording has '1' (12), '2' (11)"),
        ("events=[1, 1]", "cannot be compared with itself"),
        ("montage=biosemi46", "Did you mean 'biosemi64'"),
        ("montage=EGI_256", "lacks the channels"),
        ("forward=none-fwd.fif", "none-fwd.fif: there is no such file"),
        ("cleaning.bad_channels=[C33]", "Did you mean 'C3'"),
        ("cleaning.reject_uv=1", "12 of 12 exceed cleaning.reject_uv"),
        ("cleaning.after_s=100", "0 lie wholly in good parts"),
        ("cleaning.high_pass_hz=50", "must lie below low_pass_hz"),
    ],
)
def test_a_setting_that_does_not_fit_the_recording_is_refused(refused, tmp_path, setting, message):
    made_up().save(tmp_path / "raw.fif")
    command = ["study", "eeg-response", "--data.path", tmp_path / "raw.fif", "--out", tmp_path]
    assert message in refused(*command, "--study.cleaning.ica=null", f"--study.{setting}")


def test_a_file_that_is_no_eeg_is_refused(refused, tmp_path):
    command = ["study", "eeg-response", "--out", tmp_path / "out"]
    assert "--data.path FILE" in refused(*command)
    assert "No such file" in refused(*command, "--data.path", tmp_path / "none.edf")
    for name in ("cut.edf", "cut.set", "cut.fif", "notes.csv"):
        (tmp_path / name).write_text("0 not much")
        assert f"{name}: MNE cannot read this" in refused(*command, "--data.path", tmp_path / name)
    made_up().pick("eeg").save(tmp_path / "raw.fif")
    assert "has no events" in refused(*command, "--data.path", tmp_path / "raw.fif")
