import gc
import io
import re
import subprocess
import sys
import threading
import tracemalloc

import numpy as np
import pytest
import torch
from PIL import Image

import zoo
from datamodules.live import read_samples
from tests.tiny_models import spike_counts
from zoo.families import CuneateNucleus, TextureAfferent
from zoo.network import Background, Network
from zoo.wiring import data_for_model

SKIN, FORCE = "skin/sf_dir.forearm_sim", "force/adexp.hand_sim"
MODELS = [
    SKIN,
    FORCE,
    "texture/classifier.gratings_sim",
    "texture/afferent.oddo2016",
    "cuneate/calcium.forearm_sim",
]


def recording(model):
    data = data_for_model(model, {})
    if model.family == "force":
        return spike_counts(model, next(iter(data.test_dataloader())))[3000:4000], 1000
    trial = data[0]
    start = int(trial["slides_s"][0][0] * trial["rate_hz"]) if "slides_s" in trial else 0
    return trial["signals"][: trial["length"]][start : start + 600], float(trial["rate_hz"])


def as_text(signals):
    return "".join(",".join(map(repr, row)) + "\n" for row in signals.tolist())


def as_pipe(content):
    return io.BufferedReader(io.BytesIO(content.encode() if isinstance(content, str) else content))


@pytest.fixture
def piped(monkeypatch):
    return lambda content: monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(as_pipe(content)))


@pytest.mark.parametrize("name", MODELS)
def test_any_chunking_gives_the_result_of_one_call_with_noise(name):
    model = zoo.load(name)
    signals, rate_hz = recording(model)
    options = {} if isinstance(model, TextureAfferent | CuneateNucleus) else {"seed": 3}
    if options:  # not every config has noise of its own
        graph, weights = model.network.graph, model.network.state_dict()
        noisy = {
            n: p
            if p.is_source
            else p.model_copy(update={"noise": p.noise or Background(rate_hz=20)})
            for n, p in graph.populations.items()
        }
        model.network = Network(graph.model_copy(update={"populations": noisy}))
        model.network.load_state_dict(weights)
        assert model.predict(signals, rate_hz, seed=4) != model.predict(signals, rate_hz, seed=3)
    expected = model.predict(signals, rate_hz, **options)
    cuts = sorted([0, 1, 1, *np.random.default_rng(0).integers(len(signals), size=20)])
    stream = model.stream(rate_hz, **options)
    results = [stream.push(chunk) for chunk in np.split(signals, cuts)]
    if hasattr(stream, "contacts"):
        assert stream.contacts == expected
    elif isinstance(results[-1], list):
        assert [row for rows in results for row in rows] == expected
    else:
        assert results[-1] == pytest.approx(expected[0], abs=1e-12)
    assert expected


@pytest.mark.parametrize("name", MODELS)
def test_a_stream_does_not_grow(name):
    model = zoo.load(name)
    signals, rate_hz = recording(model)
    stream, marks = model.stream(rate_hz), []
    stream.push(signals)
    tracemalloc.start()
    for _ in range(2):
        for chunk in np.array_split(signals, 100):
            stream.push(chunk)
        stream.push(signals[:0])  # it keeps the last chunk's estimates, whose number varies
        gc.collect()
        sys._clear_type_cache()  # it keeps up to 4096 attribute names alive
        tensors = sum(x.numel() for x in gc.get_objects() if type(x) is torch.Tensor)
        marks.append([tracemalloc.get_traced_memory()[0], tensors])
    tracemalloc.stop()
    assert marks[1][0] - marks[0][0] < 4000
    assert marks[1][1] == marks[0][1]


@pytest.mark.parametrize("name", MODELS)
def test_standard_input_gives_the_rows_of_predict(name, somatozoo, piped):
    model = zoo.load(name)
    signals, rate_hz = recording(model)
    piped(as_text(signals))
    header, *lines = somatozoo("predict", name, "-", "--rate-hz", rate_hz).out.splitlines()
    expected = [
        ",".join(str(round(x, 4) if isinstance(x, float) else x) for x in row)
        for row in model.predict(signals, rate_hz)
    ]
    assert header == ",".join(model.row_type._fields)
    if "classifier" in name:  # an answer for each sample
        assert len(lines) == len(signals)
        lines = lines[-1:]
    assert lines == expected != []


def test_a_contact_in_progress_is_printed_at_the_end_or_on_request(somatozoo, piped):
    text = as_text(recording(zoo.load(SKIN))[0][:200])
    piped(text)
    _, last = somatozoo("predict", SKIN, "-", "--rate-hz", 100).out.splitlines()
    piped(text)
    lines = somatozoo("predict", SKIN, "-", "--rate-hz", 100, "--ongoing").out.splitlines()
    assert len(lines) > 50
    assert lines[-1] == last


def test_real_snapshots_in_a_row_are_followed_within_a_fifth_of_a_second(
    somatozoo, piped, real_data
):
    real_data("eflesh")
    model = zoo.load_model("skin/accurate.eflesh")
    data = data_for_model(model, {})
    chosen = np.random.default_rng(0).choice(np.flatnonzero(data.split == 2), 20)
    presses, live, default = [data[int(k)] for k in chosen], model.stream(100), model.stream()
    errors_mm = []
    for press in presses:
        answers = live.push(press["signals"].repeat(20, 0)), default.push(press["signals"])
        errors_mm += [np.linalg.norm(a[-1][3:] - press["positions_mm"][0]) for a in answers]
        live.push(press["signals"].repeat(80, 0))
    assert np.median(errors_mm[::2]) < 1.5 and np.median(errors_mm[1::2]) < 1.5
    assert default.steps == 20 * 400

    text, last_mm = as_text(np.repeat([each["signals"][0] for each in presses[:2]], 30, 0)), []
    for follow_ms in (40, 4000):
        piped(text)
        command = "predict", "skin/accurate.eflesh", "-", "--rate-hz", 100, "--ongoing"
        line = somatozoo(*command, "--follow-ms", follow_ms).out.splitlines()[-3]
        last_mm.append(np.array(line.split(",")[3:], float) - presses[1]["positions_mm"][0])
    assert np.linalg.norm(last_mm[0]) < 1.5 < np.linalg.norm(last_mm[1])


def test_without_a_rate_each_line_is_a_snapshot(somatozoo, piped, tmp_path, real_data):
    real_data("eflesh")
    data = data_for_model(zoo.load("skin/accurate.eflesh"), {})
    text = as_text(np.concatenate([data[k]["signals"] for k in (100, 300, 500)]))
    (tmp_path / "rows.csv").write_text(text)
    piped(text)
    live = somatozoo("predict", "skin/accurate.eflesh", "-").out
    assert live == somatozoo("predict", "skin/accurate.eflesh", tmp_path / "rows.csv").out
    assert len(live.splitlines()) == 4


@pytest.mark.slow
def test_a_result_comes_out_while_the_pipe_is_open():
    signals, _ = recording(zoo.load(SKIN))
    command = [sys.executable, "-m", "zoo.cli", "predict", SKIN, "-", "--rate-hz", "100"]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen(command, text=True, **pipes) as process:
        # If the row were held back, this would end the wait with no row.
        watchdog = threading.Timer(300, process.kill)
        watchdog.start()
        process.stdin.write(as_text(np.concatenate([signals, 0 * signals])))
        process.stdin.flush()
        header, row = process.stdout.readline(), process.stdout.readline()
        watchdog.cancel()
    assert (header[:13], row[:2], process.returncode) == ("trial,start_s", "0,", 0)


@pytest.mark.parametrize(
    "content",
    [
        "1.5,-2\n3,4e1",
        "\ufeffa,b\r\n1.5,-2\r\n\r\n# remark\r\n3,40\r\n",
        "Time (s);a;b\n0,0;1,5;-2\n0,1;3;40\n",
        " 1.5   -2\r3\t40\r",
        "1,5 -2\n3 40\n",
        '"1.5", "-2",\n3, 40,\n',
        "1.5,-2\n3,40\n".encode("utf-16"),
    ],
)
def test_forms_of_lines(content):
    assert [x.tolist() for _, x in read_samples(as_pipe(content), 2)] == [[1.5, -2], [3, 40]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("0,0\n\n0\n", "line 3 has 1 values, where 2 are needed"),
        ("0,0\n0,x\n", "line 2, column 2 is 'x'"),
        ("0,0\n#N/A,0\n", "line 2, column 1 is '#N/A'"),
        ("0,x\n", "line 1, column 2 is 'x'"),
        ("0,0\nnan,0\n", "line 2, column 1 is 'nan'"),
        ("0,0\na,b\n", "line 2, column 1 is 'a'"),
        ("a,b,c\n", "line 1 names 3 channels"),
        ("0,0\n900,0\n", "line 2: .* Are they in volts"),
        (b"\x89PNG\x00\xff\n", "line 1 has 1 values"),
        (b"\xff\xd8\xff\xe0", "line 1 is not text"),
        ("", "it ended without a sample"),
    ],
)
def test_a_fault_that_goes_on_is_refused(content, message, somatozoo, piped):
    piped(
        content + 400 * content[content[:-1].rfind("\n") + 1 :]
        if str(content)[:3] == "0,0"
        else content
    )
    outcome = somatozoo("predict", MODELS[3], "-", "--rate-hz", 380, status=2)
    assert re.search(f"error: standard input: {message}", outcome.err)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ([SKIN, "-"], "give it with --rate-hz"),
        ([SKIN, "-", "--rate-hz", 100, "--trial", 0], "--trial is for files"),
        ([SKIN, "x.csv", "--ongoing"], "for standard input"),
        ([FORCE, "x.csv", "--animate", "x.gif"], "--animate is for skin models"),
        ([SKIN, "x.csv", "--animate", "x.mp4"], "end the name with .gif"),
    ],
)
def test_mistakes(arguments, message, refused):
    assert message in refused("predict", *arguments)


def test_the_animation_shows_the_estimate_during_the_press_alone(somatozoo, tmp_path):
    (tmp_path / "press.csv").write_text(as_text(recording(zoo.load(SKIN))[0]))
    predict = "predict", SKIN, tmp_path / "press.csv", "--rate-hz", 100
    assert somatozoo(*predict, "--animate", tmp_path / "a.gif").out == somatozoo(*predict).out
    orange = []
    with Image.open(tmp_path / "a.gif") as gif:
        assert gif.n_frames == 60
        for frame in (0, 35):
            gif.seek(frame)
            pixels = np.asarray(gif.convert("RGB"), int)
            orange.append((pixels[..., 0] - pixels[..., 2] > 120).sum())
    assert orange[1] > orange[0] + 50
