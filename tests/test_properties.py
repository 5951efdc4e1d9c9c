"""Properties of the readers, the netlist and the streams, on generated cases. All are seeded."""

import contextlib
import csv
import functools
import io
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

import zoo
from _somatozoo.errors import InputError
from datamodules.live import read_samples
from datamodules.motor_units.readers import read_units
from datamodules.skin.readers import read_presses
from datamodules.texture.readers import read_slides
from tests import netlists
from tests.format_files import make
from zoo.dynapse.hardware import SYNAPSE_TYPES
from zoo.dynapse.netlist_file import as_record, from_record, read_netlist

FILES = Path(make.__file__).parent / "1"


def seeded(examples):
    return settings(max_examples=examples, derandomize=True, database=None, deadline=None)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("properties") / "file"


@st.composite
def saved_tables(draw):
    """[time, channel] values, and a file of them in some program's habits."""
    channels = draw(st.integers(3, 6))
    row = st.lists(st.floats(-1e6, 1e6, width=32), min_size=channels, max_size=channels)
    values = draw(st.lists(row, min_size=2, max_size=6))
    delimiter, point = draw(st.sampled_from([",.", ";.", ";,", "\t.", "\t,", "|."]))
    rows = [[f"{value:.16e}".replace(".", point) for value in row] for row in values]
    if name := draw(st.sampled_from(["", "ch{}", " FBG {} ", "µ_{} (nm)"])):
        rows.insert(0, [name.format(channel) for channel in range(channels)])
        if (clock := draw(st.sampled_from([None, "", "Index", "Time (ms)"]))) is not None:
            rows = [[str(10 * k) if k else clock, *row] for k, row in enumerate(rows)]
    rows.insert(draw(st.integers(0, len(rows))), draw(st.sampled_from([[], [""] * len(rows[0])])))
    rows = draw(st.sampled_from([[], [["Left forearm"], []]])) + rows
    text, end = io.StringIO(), draw(st.sampled_from(["\n", "\r\n", "\r"]))
    quoting = draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]))
    csv.writer(text, delimiter=delimiter, lineterminator=end, quoting=quoting).writerows(rows)
    encoding = draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))
    return values, text.getvalue().encode(encoding)


@seeded(100)
@given(saved_tables())
def test_a_table_reads_the_same_however_it_is_saved(path, table):
    values, content = table
    path.write_bytes(content)
    assert read_presses(path, 100).trial(0).tolist() == values
    assert read_slides(path, 100).trial(0).tolist() == values
    piped = read_samples(io.BufferedReader(io.BytesIO(content)), len(values[0]))
    assert [sample.tolist() for _, sample in piped] == values


@functools.cache
def saved(family, form):
    file, arrays = io.BytesIO(), make.arrays(family)
    if form == "npz":
        np.savez_compressed(file, **arrays)
    elif form == "mat":
        savemat(file, arrays, do_compression=True)
    elif form == "pickle":
        pickle.dump(arrays, file)
    return file.getvalue() or (FILES / f"{family}.h5").read_bytes()


READERS = {
    "skin": lambda path: read_presses(path).survey(),
    "texture": lambda path: read_slides(path).survey(),
    "force": lambda path: read_units(path).digest(),
}


@seeded(100)
@given(st.sampled_from(list(READERS)), st.sampled_from(["npz", "mat", "pickle", "h5"]), st.data())
def test_a_file_cut_off_anywhere_is_refused_by_name(path, family, form, data):
    content = saved(family, form)
    path.write_bytes(content[: data.draw(st.integers(0, len(content) - 10))])
    with pytest.raises(InputError, match=path.name):
        READERS[family](path)


CELLS = ["trial", "label", "unit", "time_s", "x_mm", "y_mm", "force", "split", "rate_hz", "index"]
CELLS += ["a", "", "0", "1", "2", "-1", "0.5", "1,5", "nan", "inf", "1e99", '"', "#"]


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@seeded(150)
@given(
    st.lists(st.sampled_from(CELLS), min_size=1, max_size=4, unique=True),
    st.lists(st.lists(st.sampled_from(CELLS[9:]), min_size=4, max_size=4), max_size=4),
)
def test_any_table_is_read_or_refused_and_never_a_crash(path, header, rows):
    path.write_text("\n".join(",".join(row[: len(header)]) for row in [header, *rows]))
    for read in READERS.values():
        try:
            assert len(read(path)) == 16
        except InputError as error:
            assert str(error).startswith(str(path))


TAG = st.integers(0, 3), st.integers(0, 255)
NEURONS = st.lists(
    st.tuples(
        st.tuples(st.integers(0, 3), *TAG),
        st.lists(st.tuples(*TAG, st.sampled_from(SYNAPSE_TYPES)), max_size=8),
        st.dictionaries(st.integers(0, 3), st.integers(1, 15)).map(lambda d: sorted(d.items())),
    ),
    min_size=1,
    max_size=5,
)


@seeded(30)
@given(NEURONS)
def test_a_netlist_comes_back_as_it_was_given(described):
    neurons = [netlists.neuron(index, *each) for index, each in enumerate(described)]
    record = json.loads((FILES / "netlist.json").read_text()) | {"neurons": neurons}
    assert as_record(from_record(record))["neurons"] == neurons


@seeded(60)
@given(st.data(), st.sampled_from([None, -1, 1.5, 2**70, True, "a", [], {}, [[]], 3]))
def test_a_spoiled_netlist_is_refused_or_read_as_it_stands(path, data, value):
    record = json.loads((FILES / "netlist.json").read_text())
    holder, key = record, data.draw(st.sampled_from(["neurons", "biases"]))
    while isinstance(holder[key], dict | list) and holder[key]:
        holder = holder[key]
        keys = (
            range(len(holder))
            if isinstance(holder, list)
            else sorted(holder.keys() - {"population"})
        )
        key = data.draw(st.sampled_from(keys))
    holder[key] = value
    path.write_text(json.dumps(record))
    with contextlib.suppress(InputError):
        found = as_record(read_netlist(path))
        assert (found["neurons"], found["biases"]) == (record["neurons"], record["biases"])


@functools.cache
def model_and_signals(family):
    if family == "force":
        return zoo.load(FILES / "force.ckpt"), np.random.default_rng(0).poisson(0.3, (48, 5))
    name = "cuneate/calcium.forearm_sim" if family == "cuneate" else FILES / f"{family}.ckpt"
    signals = make.arrays("texture" if family == "texture" else "skin")["signals"]
    return zoo.load(name), np.concatenate(signals)[:48]


@pytest.mark.parametrize("family", ["skin", "texture", "force", "cuneate"])
@seeded(8)
@given(st.lists(st.integers(0, 48), max_size=6), st.floats(40, 130), st.integers(0, 2**32 - 1))
def test_a_stream_cut_anywhere_gives_the_result_of_one_call(family, cuts, rate_hz, seed):
    model, signals = model_and_signals(family)
    options = {} if family == "cuneate" else {"seed": seed}
    stream = model.stream(rate_hz, **options)
    pushed = [stream.push(chunk) for chunk in np.split(signals, sorted(cuts))]
    if family == "force":
        found = [row for rows in pushed for row in rows]
    else:
        found = pushed[-1:] if family == "texture" else stream.contacts
    assert found == model.predict(signals, rate_hz, **options)
    assert found
