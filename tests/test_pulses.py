import csv

import numpy as np
import pytest

from _somatozoo.errors import InputError
from zoo.stimulation import Pulse, pulse_train

SPIKES = """trial,population,time_ms,neuron
0,afferents,12,3
0,output,12.05,3
0,afferents,2,3
0,afferents,2,0
1,afferents,0.05,3
"""


def table(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_each_spike_is_a_balanced_pulse_with_the_cathodic_phase_first(somatozoo, tmp_path):
    (tmp_path / "spikes.csv").write_text(SPIKES)
    somatozoo("pulses", tmp_path / "spikes.csv", "--out", tmp_path / "pulses.csv")
    assert (tmp_path / "pulses.csv").read_text().splitlines() == [
        "trial,channel,onset_s,cathodic_ua,cathodic_us,gap_us,anodic_ua,anodic_us",
        "0,0,0.002,-160,100,0,160,100",
        "0,3,0.002,-160,100,0,160,100",
        "0,3,0.012,-160,100,0,160,100",
        "1,3,0.00005,-160,100,0,160,100",
    ]


@pytest.mark.parametrize(
    "text",
    [
        "unit,time_s\n1,0.25\n2,0.5\n",
        "Neuron;Time (ms)\r\n1;250,0\r\n2;500,0\r\n",
        "channel\ttime [µs]\n1\t250000\n2\t500000\n",
        "population,neuron,time_s\nafferents,1,0.25\nAfferents,2,0.5\noutput,2,0.7\n",
    ],
)
def test_times_are_read_in_their_columns_unit(somatozoo, tmp_path, text):
    (tmp_path / "in.csv").write_text(text, encoding="utf-8")
    somatozoo("pulses", tmp_path / "in.csv", "--out", tmp_path / "out.csv", "--neuron", 2)
    assert [(r["channel"], r["onset_s"]) for r in table(tmp_path / "out.csv")] == [("2", "0.5")]


def test_a_skin_models_afferents_become_pulses(somatozoo, tmp_path):
    signals = np.zeros((60, 21))
    signals[20:, 5:8] = 0.02
    np.savetxt(tmp_path / "press.csv", signals, delimiter=",")
    spikes, pulses = tmp_path / "spikes.csv", tmp_path / "pulses.csv"
    model = "skin/sf_dir.forearm_sim"
    somatozoo("predict", model, tmp_path / "press.csv", "--rate-hz", 100, "--spikes", spikes)
    somatozoo("pulses", spikes, "--out", pulses, "--pulse.amplitude_ua", 40)
    afferent = [row for row in table(spikes) if row["population"] == "afferents"]
    assert len(afferent) > 5
    assert {(row["channel"], float(row["onset_s"])) for row in table(pulses)} == {
        (row["neuron"], round(float(row["time_ms"]) / 1000, 9)) for row in afferent
    }
    assert {row["anodic_ua"] for row in table(pulses)} == {"40"}


def test_pulses_may_touch_but_not_overlap():
    assert len(pulse_train([1.0001, 1.0003])) == 2
    assert len(pulse_train([1, 1, 1], channels=[0, 1, 1], trials=[0, 0, 1])) == 3
    with pytest.raises(InputError, match=r"1\.0001 s and 1\.0003 s would overlap"):
        pulse_train([1.0003, 0.5, 1.0001], Pulse(gap_us=1))


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (SPIKES, ["--pulse.amplitude_ua", 1201], "120.1 nC a phase, above the limit of 120"),
        (SPIKES, ["--pulse.max_charge_nc", 15], "16 nC a phase, above the limit of 15"),
        (SPIKES, ["--pulse.width_us", 6000, "--pulse.amplitude_ua", 1], "trial 0, channel 3"),
        (SPIKES, ["--pulse.amplitude_ua", -160], "pulse.amplitude_ua"),
        (SPIKES, ["--population", "outptu"], "Did you mean 'output'"),
        (SPIKES, ["--neuron", 9], "no spikes of neuron 9"),
        ("neuron,time\n0,1\n0,2\n", [], "time_s or time_ms"),
        ("neuron,time_s\n0,1\n0,-2\n", [], "negative"),
        ("neuron,time_s\n0,1\n0.5,2\n", [], "whole number from 0, not 0.5"),
        ("neuron,time_s\n0,1\n1,\n2,3\n", [], "line 3"),
    ],
)
def test_what_cannot_be_delivered_is_refused(refused, tmp_path, text, options, message):
    (tmp_path / "in.csv").write_text(text)
    assert message in refused("pulses", tmp_path / "in.csv", "--out", tmp_path / "out", *options)
    assert not (tmp_path / "out").exists()


def test_the_spikes_are_not_overwritten(refused, tmp_path):
    (tmp_path / "in.csv").write_text(SPIKES)
    assert "overwrite" in refused("pulses", tmp_path / "in.csv", "--out", tmp_path / "in.csv")
    assert (tmp_path / "in.csv").read_text() == SPIKES
