"""A clean file, damaged at random: the clean result, a warning or a refusal, and nothing else."""

import functools
import io
import logging
import logging.handlers
import tracemalloc
from contextlib import contextmanager

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import zoo
from _somatozoo.errors import InputError
from datamodules.live import read_samples
from datamodules.motor_units import read_emg
from datamodules.skin.readers import read_presses
from tests.cases import EMG, SKIN
from tests.test_properties import seeded

JUNK = ["", "nan", "inf", "ERR", "65535", "-32768", "1e30", "0.0.1", "\0\0", '"', "#", "1,2"]
LOGS = ["clean.csv", "clock_stamps.csv", "rostopic.csv", "ros2_topic.csv", "illumisense.txt"]
LOGS += ["enlight_peaks.txt", "catman.asc", "unwired_channels.lvm", "trials_clean.csv"]


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("damage") / "file"


@contextmanager
def warned():
    handler = logging.handlers.BufferingHandler(10_000)
    handler.setLevel(logging.WARNING)
    logging.getLogger().addHandler(handler)
    try:
        yield handler.buffer
    finally:
        logging.getLogger().removeHandler(handler)


@st.composite
def damaged(draw, lines, first):
    """The lines with one to three faults below the `first`, and none in the very last."""
    lines, delimiter = list(lines), "\t" if "\t" in lines[-1] else ","
    for _ in range(draw(st.integers(1, 3))):
        at, count = draw(st.integers(first + 8, len(lines) - 3)), draw(st.integers(1, 30))
        count, line = min(count, len(lines) - 2 - at), lines[at]
        cells, cut = line.split(delimiter), draw(st.integers(0, len(line)))
        cells[draw(st.integers(0, len(cells) - 1))] = draw(st.sampled_from(JUNK))
        lines[at : at + count] = draw(
            st.sampled_from(
                [
                    [],  # dropped
                    lines[at : at + count][::-1],
                    lines[at : at + count] * 2,
                    [delimiter.join(cells), *lines[at + 1 : at + count]],
                    [
                        delimiter.join(line.split(delimiter)[: cut // 20]),
                        *lines[at + 1 : at + count],
                    ],
                    [line[:cut], line[cut:], *lines[at + 1 : at + count]],
                    [line + lines[at + 1], *lines[at + 2 : at + count]],
                    ["Booting...", *lines[:first], *lines[at : at + count]],
                ]
            )
        )
    return lines


@functools.cache
def clean_signals(name):
    return signals_of(SKIN / name)


def signals_of(path):
    presses = read_presses(path)
    return np.concatenate([presses.trial(k) for k in range(len(presses))]), presses.rate_hz


@pytest.mark.filterwarnings("error")
@seeded(60)
@given(st.sampled_from(LOGS), st.data())
def test_a_damaged_log_is_never_misread_in_silence(path, name, data):
    lines = (SKIN / name).read_text("latin-1").splitlines()
    first = len(lines) - (1000 if "trials" in name else 240)
    clean, clean_hz = clean_signals(name)
    path.write_text("\n".join(data.draw(damaged(lines, first))) + "\n", "latin-1")
    with warned() as said:
        try:
            signals, rate_hz = signals_of(path)
        except InputError as error:
            assert str(error).startswith(str(path)) and "line " in str(error)
            return
    assert np.isfinite(signals).all()
    if not said and "trials" in name:  # rows lost at a trial's end leave no trace
        assert {*map(bytes, signals)} <= {*map(bytes, clean)}
    elif not said:
        np.testing.assert_array_equal(signals, clean)
        assert rate_hz == pytest.approx(clean_hz, rel=1e-3)


@seeded(60)
@given(st.data())
def test_mending_shifts_no_later_sample(path, data):
    header, *rows = (SKIN / "clean.csv").read_text().splitlines()
    touched = data.draw(st.sets(st.integers(1, 236), min_size=1, max_size=12))
    for row in sorted(touched, reverse=True):
        time, first, rest = rows[row].split(",", 2)
        spoilt = [
            [],
            [rows[row][:40]],
            [f"{time},nan,{rest}"],
            [rows[row]] * 2,
            [f"?,{first},{rest}"],
        ]
        rows[row : row + 1] = data.draw(st.sampled_from(spoilt))
    path.write_text("\n".join([header, *rows]))
    (signals, rate_hz), (clean, _) = signals_of(path), clean_signals("clean.csv")
    np.testing.assert_array_equal(*(np.delete(each, list(touched), 0) for each in (signals, clean)))
    assert rate_hz == 100


@seeded(60)
@given(st.data())
def test_a_damaged_pipe_is_never_misread_in_silence(data):
    lines = (SKIN / "clean.csv").read_text().splitlines()
    clean = clean_signals("clean.csv")[0]
    pipe = io.BufferedReader(io.BytesIO("\n".join(data.draw(damaged(lines, 1))).encode()))
    with warned() as said:
        try:
            samples = np.array([sample for _, sample in read_samples(pipe, 21, None, 100)])
        except InputError as error:
            assert "line " in str(error)
            return
    # Stray values are for the stream to notice.
    assert said or (
        samples.shape == clean.shape and ((samples == clean) | (abs(samples) > 1e4)).all()
    )


@pytest.mark.filterwarnings("ignore")
@seeded(60)
@given(
    st.sampled_from(
        [
            "clean.otb+",
            "clean.otb4",
            "clean.bdf",
            "clean.rhd",
            "clean.Poly5",
            "clean.xdf",
            "trigno.csv.gz",
            "muedit2_decomp.npz",
        ]
    ),
    st.floats(0, 0.9),
)
def test_a_cut_off_recording_is_refused_or_named(path, name, share):
    content, file = (EMG / name).read_bytes(), path.with_name(name)
    file.write_bytes(content[: int(share**2 * len(content))])
    with warned() as said:
        try:
            samples = read_emg(file).samples
        except InputError as error:
            assert str(error).startswith(str(file))
            return
    assert said
    np.testing.assert_array_equal(samples, read_emg(EMG / name).samples[: len(samples)])


@pytest.fixture(scope="module")
def model():
    return zoo.load_model("skin/sf_dir.forearm_sim")


@seeded(12)
@given(st.data())
def test_a_stream_bridges_damage_alike_however_it_is_cut(model, data):
    clean = clean_signals("clean.csv")[0]
    signals = clean.copy()
    for start in data.draw(st.sets(st.integers(0, 23), min_size=1, max_size=4)):
        value, channels = (
            data.draw(st.sampled_from([np.nan, np.inf, 65535])),
            data.draw(st.sampled_from([3, slice(None)])),
        )
        signals[10 * start + (value == 65535) :][: data.draw(st.integers(1, 3)), channels] = value
    with warned() as said:
        whole = model.predict(signals, 100, noise=False)
    stream = model.stream(100, noise=False)
    for chunk in np.split(signals, sorted(data.draw(st.lists(st.integers(0, 240), max_size=30)))):
        stream.push(chunk)
    assert stream.contacts == whole and len(said) == 1
    np.testing.assert_allclose(whole, model.predict(clean, 100, noise=False), atol=1)


def test_a_stream_refuses_a_long_loss_and_goes_on(model):
    clean, stream = clean_signals("clean.csv")[0], model.stream(100)
    stream.push(clean[:130])
    with pytest.raises(InputError, match=r"sample 130, channel 0 .* too long a loss"):
        stream.push(np.full((101, 21), np.nan))
    stream.push(clean[130:])
    assert stream.contacts == model.predict(clean, 100)


def test_mending_takes_memory_in_proportion_to_the_file(tmp_path):
    header, *rows = (line.partition(",")[2] for line in (SKIN / "clean.csv").read_text().split())
    peaks = []
    for repeats in (2, 20):
        lines = [f"{k / 100},{row}" for k, row in enumerate(rows * repeats) if k % 97 != 50]
        (tmp_path / "a").write_text("\n".join([f"time_s,{header}", *lines]))
        tracemalloc.start()
        assert len(read_presses(tmp_path / "a").trial(0)) == 240 * repeats
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 11 * peaks[0]
