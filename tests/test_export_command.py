"""`somatozoo export` to C and to portable NIR."""

import csv
import functools
import io
import re
import subprocess

import nir
import numpy as np
import pytest

import zoo
from tests import labelled
from tests.test_c_export import SANITISED, assert_rows, needs_compiler
from zoo import InputError
from zoo.encoders import Encoder
from zoo.export.c.folder import as_lines, compiled, rows_of_program
from zoo.export.c.model import to_c
from zoo.export.tracing import example


def test_the_released_form_hands_adaptive_layers_to_the_portable_one(somatozoo, refused, tmp_path):
    np.savez(tmp_path / "tones.npz", **labelled.tones(30))
    zoo.train(
        "general/classifier", tmp_path / "tones.npz", out=tmp_path / "run", overrides={"updates": 2}
    )
    export = ["export", tmp_path / "run", "--to", "nir", "--out", tmp_path / "m.nir"]
    assert "the adaptation of 'hidden'" in refused(*export)
    assert re.search(r"accuracy +\S+ -> ", somatozoo(*export, "--approximate").out)
    assert zoo.load_nir(tmp_path / "m.nir").layers is not None


@needs_compiler
def test_the_command_writes_a_program_that_prints_what_predict_does(
    somatozoo, tmp_path, monkeypatch
):
    name, out = "force/adexp.openhdemg", tmp_path / "c"
    said = somatozoo("export", name, "--to", "c", "--out", out)
    assert "it prints the model's rows" in said.err
    assert sorted(each.name for each in out.iterdir()) == ["main.c", "model.c", "model.h"]
    assert re.search(r"flash: 0\.\d kB.*\nRAM: .*\noperations a second: [\d,]{7}", said.out)
    probe = (
        '#include <stdio.h>\n#include "model.h"\nint main(void) { printf("%zu", sizeof(Model)); }'
    )
    size = int(subprocess.check_output(compiled({"size.c": probe}, out, ["cc"])))
    assert float(re.search(r"RAM: (\S+)", said.out)[1]) == pytest.approx(size / 1024, abs=0.06)

    lines = as_lines(np.random.default_rng(0).poisson(0.02, (420, 5)))
    monkeypatch.setattr(
        "sys.stdin", io.TextIOWrapper(io.BufferedReader(io.BytesIO(lines.encode())))
    )
    expected = somatozoo("predict", name, "-", "--no-noise", "--rate-hz", 1000).out
    subprocess.run([*SANITISED, "main.c", "model.c", "-lm", "-o", "model"], cwd=out, check=True)
    run = functools.partial(subprocess.run, out / "model", capture_output=True, text=True)
    printed = run(input="# a note\n\n" + lines.replace("\n", "\r\n")).stdout
    assert printed.splitlines()[:2] == expected.splitlines()[:2]
    _, *rows = csv.reader(printed.splitlines())
    assert_rows(
        rows,
        [(0, float(r[1]), r[2], float(r[3])) for r in [*csv.reader(expected.splitlines())][1:]],
    )
    for bad, message in (("1,2\n", "5 numbers"), ("0,0,x,0,0\n", "other than"), ("0," * 9, "more")):
        result = run(input=lines + bad)
        assert (result.returncode, "line 421" in result.stderr) == (2, True)
        assert message in result.stderr


def test_8_bit_weights_take_a_quarter_and_their_cost_is_printed(somatozoo, tmp_path):
    name = "force/adexp.hand_sim"
    few = ["--weight-bits", 8, "--data.simulator.trials", 2]
    said = somatozoo("export", name, "--to", "c", "--out", tmp_path, *few, "--rate-hz", 1000).out
    before, after = map(float, re.search(r"rmse_pct_mvc +(\S+) -> (\S+)", said).groups())
    assert after == pytest.approx(before, rel=0.05)
    whole_kb = to_c(zoo.load_model(name), 1000, {}).flash_bytes / 1024
    assert float(re.search(r"flash: (\S+)", said)[1]) < 0.33 * whole_kb


@needs_compiler
def test_what_cannot_be_exported_leaves_nothing_behind(refused, tmp_path, monkeypatch):
    export = ["export", "force/adexp.openhdemg", "--to", "c", "--out"]
    (tmp_path / "main.c").write_text("int main(void) {}")
    assert "no export wrote this file" in refused(*export, tmp_path)
    assert "names a folder" in refused(*export, tmp_path / "main.c")
    assert "--approximate has no meaning" in refused(*export, tmp_path / "c", "--approximate")
    monkeypatch.setattr(
        "zoo.export.c.folder.rows_of_program", lambda *_: [["0", "0.05", "force", "77"]] * 30
    )
    assert "nothing was written" in refused(*export, tmp_path / "c")
    assert [each.name for each in tmp_path.iterdir()] == ["main.c"]

    class Sorting(Encoder):
        def encode(self, signals, rate_hz):
            return signals.sort(-1).values

    model = zoo.load_model("force/adexp.openhdemg")
    model.encoder = Sorting(None, 5)
    with pytest.raises(InputError, match=r"Sorting cannot be exported to C: .*'sort'"):
        to_c(model, 1000, {})


def test_the_command_names_the_losses_and_measures_them(somatozoo, refused, real_data, tmp_path):
    real_data("ortone2026")
    export = ["export", "skin/sf_dir.ortone2026", "--to", "nir-portable", "--out", tmp_path / "m"]
    message = refused(*export)
    assert all(word in message for word in ("refractory", "delays", "second synapse"))
    assert not list(tmp_path.iterdir())
    said = somatozoo(*export, "--approximate").out
    before, after = map(float, re.search(r"mean_error_mm +(\S+) -> (\S+)", said).groups())
    assert before != after < 1.3 * before
    kinds = sorted(type(node).__name__ for node in nir.read(tmp_path / "m").nodes.values())
    assert kinds == ["Affine", "Affine", "CubaLIF", "Input", "LIF", "Output"]


@needs_compiler
def test_a_skins_live_estimate_in_c_follows_as_quickly_as_it_is_told(somatozoo, tmp_path):
    name, model = "skin/sf_dir.forearm_sim", zoo.load_model("skin/sf_dir.forearm_sim")
    somatozoo("export", name, "--to", "c", "--out", tmp_path, "--rate-hz", 100, "--follow-ms", 7)
    main = (tmp_path / "main.c").read_text().replace("model_record(", "model_estimate(")
    program = compiled({"main.c": main}, tmp_path, ["cc", "-O1", "model.c"])
    jump = np.concatenate([example(model, 100, np.random.default_rng(k))[-60:] for k in (0, 1)])
    places = []
    for options in ({"follow_ms": 7}, {}):
        places.append(model.stream(100, noise=False, **options).push(jump)[-1])
    assert abs(places[0].x_mm - places[1].x_mm) + abs(places[0].y_mm - places[1].y_mm) > 0.1
    assert_rows(rows_of_program(program, jump)[-1:], places[:1])
