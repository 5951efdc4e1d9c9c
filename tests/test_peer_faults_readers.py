"""Faults that users met in the readers of other libraries."""

import json
import struct

import numpy as np
import pytest
from scipy.io import savemat

from _somatozoo.errors import InputError
from datamodules.motor_units.hyser import read_record
from datamodules.motor_units.readers import read_units

GAIN, BASELINE = 200, -100


def write_record(folder, kind, samples):
    """Two signals, packed by hand as the WFDB specification says."""
    if kind == 212:  # two 12-bit samples in three bytes
        content = b"".join(
            bytes([a & 255, (a >> 8 & 15) | (b >> 8 & 15) << 4, b & 255]) for a, b in samples
        )
    else:
        content = b"".join(struct.pack("<hh" if kind == 16 else "<ii", *row) for row in samples)
    (folder / "r.dat").write_bytes(content)
    signals = [f"r.dat {kind} {GAIN}({BASELINE})/mV 0 0 0 0 0 {name}" for name in "ab"]
    (folder / "r.hea").write_text("\n".join([f"r 2 2048 {len(samples)}", *signals, ""]))
    return folder / "r.hea"


@pytest.mark.parametrize(("kind", "bits"), [(16, 16), (212, 12), (32, 32)])
def test_fault_19_negative_and_extreme_wfdb_samples_decode_to_physical_units(kind, bits, tmp_path):
    """wfdb-python #11 and #493: negative samples decoded wrongly, and overflows on NumPy 2."""
    top = 2 ** (bits - 1) - 1
    samples = [(-1, 1), (-top, top), (top, -top), (0, -300)]
    record = read_record(write_record(tmp_path, kind, samples))
    expected_mv = [[(value - BASELINE) / GAIN for value in row] for row in samples]
    np.testing.assert_allclose(record.values, expected_mv, rtol=1e-6)
    assert (record.rate_hz, record.names) == (2048, ["a", "b"])


@pytest.mark.parametrize(("kind", "needed"), [(16, 40), (212, 30), (32, 80)])
def test_fault_19_a_short_wfdb_file_is_named_with_both_lengths(kind, needed, tmp_path, refused):
    """wfdb-python #66: a truncated file gave a cryptic shape error."""
    header = write_record(tmp_path, kind, [(1, -2)] * 10)
    (tmp_path / "r.dat").write_bytes((tmp_path / "r.dat").read_bytes()[:-7])
    said = refused("decompose", header, "--out", tmp_path / "units.csv")
    assert f"r.dat is cut off: it has {needed - 7} bytes, and its header needs {needed}" in said


RATE_HZ, SAMPLES = 100, 60


def as_arrays(path, trains):
    units = [unit for unit, train in enumerate(trains) for _ in train]
    times_s = [sample / RATE_HZ for train in trains for sample in train]
    with path.open("wb") as file:
        np.savez(file, spike_times_s=times_s, spike_units=units, unit_ids=range(len(trains)))


def as_counts(path, trains):
    rows = [["time_s", "force", *(f"mu{unit}" for unit in range(len(trains)))]]
    rows += [[k / RATE_HZ, k, *(int(k in train) for train in trains)] for k in range(SAMPLES)]
    path.write_text("\n".join(",".join(map(str, row)) for row in rows))


def as_demuse(path, trains):
    cells = np.empty((1, len(trains)), object)
    for unit, train in enumerate(trains):
        cells[0, unit] = np.array([train]) + 1
    variables = {"MUPulses": cells, "fsamp": RATE_HZ, "ref_signal": np.arange(SAMPLES)}
    savemat(path, variables, appendmat=False)


def as_openhdemg(path, trains):
    path.write_text(json.dumps({"FSAMP": json.dumps(RATE_HZ), "MUPULSES": json.dumps(trains)}))


def as_otb(path, trains):
    columns = [np.isin(range(SAMPLES), train) for train in trains] + [np.arange(SAMPLES)]
    labels = [f"Decomposition of TA ({unit + 1})" for unit in range(len(trains))]
    variables = {
        "Data": np.stack(columns, 1).astype(float),
        "Description": np.array([*labels, "acquired data"], object),
        "SamplingFrequency": RATE_HZ,
    }
    savemat(path, variables, appendmat=False)


FORMS = pytest.mark.parametrize("write", [as_arrays, as_counts, as_demuse, as_openhdemg, as_otb])


@FORMS
@pytest.mark.parametrize(
    "trains",
    [[[3, 14, 25]], [[7]], [[], [3, 14], [], [5], []], [[9], [4]], [[30, 40], [3, 14]]],
    ids=["one unit", "one spike", "silent units", "a spike each", "equal counts"],
)
def test_fault_20_single_and_silent_units_keep_their_shape_and_order(
    write, trains, tmp_path, somatozoo
):
    """openhdemg PR #3: files with one motor unit, or with silent ones, were mishandled."""
    write(tmp_path / "units", trains)
    somatozoo("convert", tmp_path / "units", "--out", tmp_path / "store.h5")
    for name in ("units", "store.h5"):
        recording = read_units(tmp_path / name)
        times_s, units = recording.trials[0][:2]
        assert recording.unit_ids == [str(unit) for unit in range(len(trains))]
        assert [
            np.round(times_s[units == k] * RATE_HZ).tolist() for k in range(len(trains))
        ] == trains


@FORMS
@pytest.mark.parametrize("trains", [[], [[], []]], ids=["no unit", "only silent units"])
def test_fault_20_a_file_without_units_is_refused(write, trains, tmp_path):
    write(tmp_path / "units", trains)
    with pytest.raises(InputError, match="units: there are no motor units"):
        read_units(tmp_path / "units")
