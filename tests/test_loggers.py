"""Files as recording programs, spreadsheets and MATLAB leave them."""

import numpy as np
import pytest
from scipy.io import savemat

from _somatozoo.errors import InputError
from datamodules.skin.readers import read_presses
from tests import skins

SIGNALS = np.random.default_rng(0).normal(size=(40, 2)).round(3)


def read(tmp_path, lines, rate_hz=None):
    (tmp_path / "log").write_text("\r\n".join(lines) + "\r\n", newline="")
    return read_presses(tmp_path / "log", rate_hz)


def labview(segments, timed, mark=".", step_s="0.020000"):
    lines = [
        "LabVIEW Measurement\t",
        "Writer_Version\t2",
        "Separator\tTab",
        "***End_of_Header***\t",
    ]
    for rows in np.array_split(np.arange(40), segments):
        lines += ["\t", "Channels\t2\t\t", f"Samples\t{len(rows)}\t{len(rows)}\t"]
        lines += [f"Delta_X\t{step_s}\t{step_s}\t", "***End_of_Header***\t\t\t"]
        lines += ["X_Value\tleft\tright\tComment"]
        lines += [f"{f'{k / 50:f}' * timed}\t{SIGNALS[k, 0]}\t{SIGNALS[k, 1]}" for k in rows]
    return [line.replace(".", mark) for line in lines]


@pytest.mark.parametrize("segments", [1, 3])
@pytest.mark.parametrize("timed", [True, False])
@pytest.mark.parametrize("mark", ".,")
def test_labview_files_give_their_samples_names_and_rate(segments, timed, mark, tmp_path):
    presses = read(tmp_path, labview(segments, timed, mark))
    np.testing.assert_allclose(presses.trial(0), SIGNALS, rtol=1e-6)
    assert (presses.rate_hz, presses.channel_names) == (50, ["left", "right"])


def test_labview_segments_must_be_alike(tmp_path):
    first, second = labview(1, False), labview(1, False, step_s="0.010000")[4:]
    with pytest.raises(InputError, match="differ in rate"):
        read(tmp_path, first + second)
    with pytest.raises(InputError, match="other channels than the first"):
        read(tmp_path, first + [line.replace("left", "top") for line in first[4:]])


@pytest.mark.parametrize("stamp", ["", "12:00:{:06.3f} -> ", "[2024-03-01 12:00:{:06.3f}] "])
@pytest.mark.parametrize("form", ["{},{}", "left:{}, right:{}", "left={}\tright={}"])
def test_what_a_serial_monitor_saves(stamp, form, tmp_path, caplog):
    lines = ["Sensor ready"] + [form.format(*row) for row in SIGNALS]
    presses = read(tmp_path, [stamp.format(k / 50) + line for k, line in enumerate(lines)], 50)
    np.testing.assert_allclose(presses.trial(0), SIGNALS, rtol=1e-6)
    assert presses.channel_names == (["left", "right"] if "left" in form else None)
    assert not caplog.text


def test_a_pause_or_a_broken_line_in_a_monitors_log_is_named(tmp_path, caplog):
    lines = [
        f"12:00:{k / 50 + 9 * (k >= 30):06.3f} -> a:{a}, b:{b}" for k, (a, b) in enumerate(SIGNALS)
    ]
    read(tmp_path, lines, 50)
    assert "line 31 arrived after a gap of 9.02 s" in caplog.text
    lines[7] = lines[7].partition(",")[0]
    mended = read(tmp_path, lines, 50).trial(0)
    assert "line 8 has 1 values" in caplog.text
    np.testing.assert_allclose(mended[7:], [SIGNALS[[6, 8]].mean(0), *SIGNALS[8:]])


def timed_lines(times_s):
    return ["time_s,a,b", *(f"{t},{k % 7},{k % 3}" for k, t in enumerate(times_s))]


@pytest.mark.parametrize("last", ["Mean,3,1", ",3,1"])
def test_a_row_of_means_is_no_sample(last, tmp_path):
    with pytest.raises(InputError, match=r"line 42, column 1 .* means or totals"):
        read(tmp_path, [*timed_lines(np.arange(40) / 50), last])


@pytest.mark.parametrize("later_step_s", [0.01, 0.02])
def test_a_rate_that_changes_midway_is_named(later_step_s, tmp_path, caplog):
    read(tmp_path, timed_lines(np.cumsum([0.01] * 100 + [later_step_s] * 100)))
    assert ("Does the rate change" in caplog.text) == (later_step_s != 0.01)


@pytest.mark.parametrize("rate_hz", [50, 100])
def test_a_clock_without_a_unit_is_compared_with_the_stated_rate(rate_hz, tmp_path, caplog):
    lines = timed_lines(20 * np.arange(40))
    read(tmp_path, ["timestamp,a,b", *lines[1:]], rate_hz)
    assert ("does not fit 100 Hz" in caplog.text) == (rate_hz == 100) == bool(caplog.text)


def test_a_mat_file_may_hold_one_struct(tmp_path):
    arrays = skins.recordings()
    savemat(tmp_path / "a.mat", {"data": arrays})
    presses = read_presses(tmp_path / "a.mat")
    np.testing.assert_allclose(presses.trial(3), arrays["signals"][3], rtol=1e-6)
    np.testing.assert_allclose(presses.positions_mm[:, 0], arrays["positions_mm"], rtol=1e-6)
