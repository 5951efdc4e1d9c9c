"""Each script in examples/ runs as it is, and does what it says."""

import runpy

import pytest

from tests.manual import ROOT


def same_contact(found):
    (contact,) = found["in_pytorch"]
    printed = [float(word) for word in found["in_c"].splitlines()[-1].split(",")]
    return printed == pytest.approx(list(contact), abs=0.02)


def near_the_press(found):
    (contact,) = found["stream"].contacts
    return contact[3:] == pytest.approx(tuple(found["press"]["positions_mm"][0]), abs=8)


def like_software(found):
    rows = found["zoo"].load(found["MODEL"]).predict(found["counts"], rate_hz=1000)
    in_software = sum(row.force_pct_mvc for row in rows) / len(rows)
    return in_software > 10 and found["force"] == pytest.approx(in_software, rel=0.25)


SUCCEEDS = {
    "train_on_arrays": lambda found: found["metrics"]["accuracy"] > 0.9,
    "fine_tune": lambda found: found["metrics"]["accuracy"] > 0.9,
    "spiking_layer": lambda found: found["accuracy"] > 0.9,
    "live_stream": near_the_press,
    "emg_to_force": lambda found: found["metrics"]["rmse_pct_mvc"] < 3.5,
    "to_microcontroller": same_contact,
    "to_chip": like_software,
}
TESTED_ELSEWHERE = {"own_parts", "snntorch_to_chip"}  # test_pytorch.py and test_nir.py


def test_no_example_is_left_out():
    assert {each.stem for each in ROOT.glob("examples/*.py")} == {*SUCCEEDS, *TESTED_ELSEWHERE}


@pytest.mark.slow
@pytest.mark.parametrize("name", SUCCEEDS)
def test_an_example(name, real_data, tmp_path, monkeypatch):
    script = ROOT / "examples" / f"{name}.py"
    if "openhdemg" in script.read_text(encoding="utf-8"):
        real_data("openhdemg-sample")
    monkeypatch.chdir(tmp_path)
    assert SUCCEEDS[name](runpy.run_path(script, run_name="__main__"))
