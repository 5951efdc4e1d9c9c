import csv
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from shapely import Point

from _somatozoo.errors import InputError
from zoo.cli.stimulation_tables import read_outlines
from zoo.stimulation import Pulse
from zoo.stimulation.nerve.anatomy import Nerve, NerveGenerator, centre_mm
from zoo.stimulation.nerve.conductor import Conductor, solve
from zoo.stimulation.nerve.electrodes import Needle, PointSource, Time
from zoo.stimulation.nerve.fibres import Fibre
from zoo.stimulation.nerve.mechanism import start_neuron
from zoo.stimulation.nerve.mesh import mesh_section
from zoo.stimulation.nerve.recruitment import HybridModel, level_for, recruitment_curve

ACROSS_S_M, ALONG_S_M = 0.0826, 0.571
SMALL = {"conductor.refinement": 0.5, "fibres": 5, "workers": 1}


def options(section, **changes):
    return [f"--{section}.{key}={value}" for key, value in (SMALL | changes).items()]


def table(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def round_nerve(fascicle_mm, nerve_mm):
    """By radius."""
    return Nerve(Point(0, 0).buffer(nerve_mm), {"only": Point(0, 0).buffer(fascicle_mm)})


def closed_form(across_mm, z_mm):
    """mV for each µA of a point source in endoneurium without bounds."""
    return 1 / (4 * np.pi * ACROSS_S_M * np.sqrt(across_mm**2 * ALONG_S_M / ACROSS_S_M + z_mm**2))


def threshold_ua(potential, position_mm, diameter_um=10.0, shift=0.0):
    fibre = Fibre(diameter_um, shift)
    return fibre.threshold_ua(potential.along(position_mm)(fibre.z_mm), Pulse(), 0.01)


def outlines_file(path, **squares):
    """Each square is its left edge, its lower edge and its side, in mm."""
    lines = [
        f"{name},{x + side * right},{y + side * up}"
        for name, (x, y, side) in squares.items()
        for right, up in ((0, 0), (1, 0), (1, 1), (0, 1))
    ]
    path.write_text("\n".join(["outline,x_mm,y_mm", *lines]))
    return path


@pytest.fixture(scope="module")
def uniform():
    """A point source in a fascicle so wide that nothing else matters."""
    bath = Conductor(bath_diameter_mm=600, bath_length_mm=1500, perineurium_s_m=1)
    return solve(round_nerve(280, 290), PointSource((0, 0)), bath)["point"]


@pytest.fixture(scope="module")
def centred():
    return solve(round_nerve(0.4, 1.0), PointSource((0, 0)), Conductor())["point"]


def test_a_point_source_in_an_anisotropic_medium_follows_the_closed_form(uniform):
    z_mm = np.linspace(-5, 5, 201)
    for across_mm in (0.05, 0.1, 0.2, 0.5, 1.0, 2.0):
        for angle in range(6):
            line = uniform.along(across_mm * np.array([np.cos(angle), np.sin(angle)]))
            np.testing.assert_allclose(line(z_mm), closed_form(across_mm, z_mm), rtol=0.05)


def test_each_tissue_drops_the_voltage_of_a_coaxial_cable(centred):
    # Summed along the nerve, the field is that of a line source, which depends on the radius only.
    z_mm = np.linspace(-70, 70, 28001)

    def drop(inner_mm, outer_mm):
        return np.trapezoid(
            centred.along([inner_mm, 0])(z_mm) - centred.along([outer_mm, 0])(z_mm), z_mm
        )

    thickness_mm = 0.03 * 0.8
    assert drop(0.399, 0.401) == pytest.approx(thickness_mm / (880e-6 * 2 * np.pi * 0.4), rel=0.02)
    for inner_mm, outer_mm, s_m in ((0.1, 0.39, 0.0826), (0.41, 0.99, 0.0826), (1.1, 10, 2.0)):
        expected = np.log(outer_mm / inner_mm) / (2 * np.pi * s_m)
        assert drop(inner_mm, outer_mm) == pytest.approx(expected, rel=0.03)


def test_the_ribbon_of_a_time_shields_its_back():
    isotropic = Conductor(endoneurium_along_s_m=ACROSS_S_M, perineurium_s_m=1)
    sites = solve(round_nerve(33, 34), Time((0, 0)), isotropic)
    left, right = sites["left"], sites["right"]
    # A disc in an insulating wall has 1/(4σa). Current that rounds the ribbon lowers it a little.
    assert 0.8 < np.nanmax(left.mv_per_ua) * 4 * ACROSS_S_M * Time.SITE_RADIUS_MM < 1
    front, back = left.along([-0.05, 0])(0), left.along([0.05, 0])(0)
    assert front > 4 * back
    assert right.along([0.05, 0])(0) == pytest.approx(front, rel=0.02)


@pytest.mark.slow
def test_far_from_a_needle_its_field_is_a_point_sources():
    bath = Conductor(bath_diameter_mm=600, bath_length_mm=1500, perineurium_s_m=1)
    tip = solve(round_nerve(280, 290), Needle((0, 0), bare_mm=0.1), bath)["tip"]
    z_mm = np.linspace(0, 3, 7)
    np.testing.assert_allclose(tip.along([1, -0.06])(z_mm), closed_form(1, z_mm), rtol=0.05)
    for in_shank_mm in ([0, -0.8], [0, -3]):
        with pytest.raises(InputError, match="passes through the electrode"):
            tip.along(in_shank_mm)


@pytest.mark.parametrize("seed", range(4))
def test_the_mesh_follows_every_fascicle_wherever_the_electrode_cuts_it(seed):
    nerve, random = NerveGenerator().generate(seed), np.random.default_rng(seed)
    electrode = (Time, Needle)[seed % 2](tuple(random.uniform(-1, 1, 2)), random.uniform(0, 360))
    section = mesh_section(nerve, electrode, Conductor().bath(nerve, electrode), 1)
    corners = section.nodes_mm[section.triangles]
    areas = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 2
    inner, _, fascicle = section.perineurium()
    lengths = np.linalg.norm(np.diff(section.nodes_mm[inner], axis=1)[:, 0], axis=1)
    for index, shape in enumerate(nerve.fascicles.values()):
        assert areas[section.fascicle == index].sum() == pytest.approx(shape.area, rel=1e-3)
        assert lengths[fascicle == index].sum() == pytest.approx(shape.length, rel=1e-3)


def test_thresholds_rise_with_distance_and_fall_with_diameter(centred):
    by_distance = [threshold_ua(centred, [x_mm, 0]) for x_mm in (0.05, 0.15, 0.35)]
    by_diameter = [threshold_ua(centred, [0.3, 0], diameter_um) for diameter_um in (5, 9, 14)]
    assert (np.diff(by_distance) > 0).all()
    assert (np.diff(by_diameter) < 0).all()


def test_the_perineurium_raises_the_threshold_from_outside():
    nerve, fibre_mm = round_nerve(0.4, 1.0), [0.25, 0]
    inside, outside, unsheathed = (
        threshold_ua(solve(nerve, PointSource((x_mm, 0)), conductor)["point"], fibre_mm)
        for x_mm, conductor in (
            (0.05, Conductor()),
            (0.45, Conductor()),
            (0.45, Conductor(perineurium_s_m=1)),
        )
    )
    assert outside > 2 * inside
    assert outside > 2 * unsheathed


@pytest.mark.slow
@pytest.mark.parametrize(
    ("diameter_um", "across_mm", "width_us", "gap_us"),
    [(10, 0.3, 100, 0), (4, 0.03, 50, 50), (15, 1.5, 300, 0)],
)
def test_thresholds_are_those_of_pyfibers_own_search(diameter_um, across_mm, width_us, gap_us):
    fibre = Fibre(diameter_um, shift=0.2)
    mv_per_ua = closed_form(across_mm, fibre.z_mm)
    ours_ua = fibre.threshold_ua(mv_per_ua, Pulse(width_us=width_us, gap_us=gap_us), 0.005)
    del fibre

    def waveform(time_ms):
        phase = np.searchsorted(np.cumsum([width_us, gap_us, width_us]), 1000 * time_ms + 1)
        return (-1.0, 0.0, 1.0, 0.0)[phase]

    _, pyfibers = start_neuron()
    theirs = pyfibers.build_fiber(pyfibers.FiberModel.MRG_INTERPOLATION, diameter_um, n_nodes=21)
    theirs.potentials = mv_per_ua
    theirs_ua, _ = pyfibers.ScaledStim(waveform, dt=0.005, tstop=2.5).find_threshold(
        theirs, stimamp_top=1.3 * ours_ua, stimamp_bottom=0.8 * ours_ua, termination_tolerance=0.5
    )
    assert ours_ua == pytest.approx(theirs_ua, rel=0.01)


def test_a_fibre_beyond_reach_has_an_infinite_threshold():
    fibre = Fibre(10)
    assert fibre.threshold_ua(closed_form(200, fibre.z_mm), Pulse()) == np.inf


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "placement"), [("time", "within"), ("time", "shielded")])
def test_a_finer_mesh_moves_no_threshold_by_five_percent(kind, placement):
    model = HybridModel(fibres=4, workers=1)
    nerve = model.nerve(None, 0)
    target = nerve.representatives()["medium"]
    body = model.electrodes(nerve, target, placement)[kind]
    [population] = model.populations_in(nerve, target, 1, [body], 0)
    default, fine = ([*solve(nerve, body, Conductor(refinement=each)).values()] for each in (1, 2))
    assert fine[0].mv_per_ua.size > 2.5 * default[0].mv_per_ua.size
    for position_mm, diameter_um, shift in zip(*population, strict=True):
        for pair in zip(default, fine, strict=True):
            before, after = (threshold_ua(each, position_mm, diameter_um, shift) for each in pair)
            assert after == pytest.approx(before, rel=0.05)


def test_sites_and_fibres_lie_where_their_names_say():
    model = HybridModel()
    nerve = model.nerve(None, 0)
    assert np.ptp(np.reshape(nerve.outline.bounds, (2, 2)), axis=0) == pytest.approx([4.6, 2.3])
    for target in nerve.representatives().values():
        fascicle = nerve.fascicles[target]
        placed = [model.electrodes(nerve, target, each) for each in ("within", "close", "shielded")]
        within, close, shielded = (Point(each["time"].site_mm) for each in placed)
        assert fascicle.contains(within)
        assert all(nerve.outline.contains(each["needle"].metal) for each in placed)
        assert close.distance(fascicle) == pytest.approx(0.05, abs=0.002)
        sight = shielded.union(Point(centre_mm(fascicle))).convex_hull
        assert sum(sight.intersects(each) for each in nerve.fascicles.values()) >= 2

        bodies = [body for each in placed for body in each.values()]
        populations = model.populations_in(nerve, target, 3, bodies, 0)
        for population in populations:
            for fibre in map(Point, population.positions_mm):
                assert fascicle.contains(fibre)
                assert not any(body.footprint.intersects(fibre) for body in bodies)
        assert np.ptp(populations[-1].positions_mm, axis=0).max() <= 0.14
        assert populations[0].positions_mm.std(0) == pytest.approx(fascicle.length / 4 / np.pi, 0.2)


def test_the_charge_for_a_fraction_is_where_the_curve_reaches_it():
    thresholds = np.random.default_rng(0).permutation([*range(1, 30), np.inf])
    assert level_for(thresholds, 0.1) == 3
    assert level_for(thresholds, 0.11) == 4
    assert recruitment_curve(thresholds, np.array([0.5, 3, 1e9])).tolist() == [0, 0.1, 29 / 30]


def test_outlines_are_read_in_their_columns_unit(tmp_path):
    path = tmp_path / "traced.csv"
    path.write_text("Fascicle;X (µm);Y (µm)\n1;0;0\n1;500,5;0\n1;0;250\n", encoding="cp1252")
    outlines = read_outlines(path)
    np.testing.assert_allclose(outlines["1"], [[0, 0], [0.5005, 0], [0, 0.25]])
    assert Nerve.from_outlines(outlines).outline.contains(Point(-0.09, 0.1))


def test_one_command_goes_from_a_grating_to_recruited_fibres(somatozoo, refused, tmp_path):
    command = ["stimulate", "--out", tmp_path, "--grating.period_mm", 3, *options("nerve")]
    somatozoo(*command)
    spikes_s = np.array([float(row["time_s"]) for row in table(tmp_path / "spikes.csv")])
    assert [float(row["onset_s"]) for row in table(tmp_path / "pulses.csv")] == spikes_s.tolist()
    bursts_s = spikes_s[1:][np.diff(spikes_s) > 0.1]
    assert np.diff(bursts_s) == pytest.approx(3 / 10, rel=0.1)
    assert table(tmp_path / "recruitment.csv")[0]["recruited_fraction"] == "1.0"

    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    assert "--overwrite" in refused(*command)
    assert "--overwrite" in refused("study", "nerve-recruitment", "--out", tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.rglob("*.*")} == before


@pytest.mark.slow
def test_a_users_spikes_and_fascicles_with_a_weak_pulse(somatozoo, tmp_path):
    (tmp_path / "in.csv").write_text("unit,time_s\n0,0.1\n1,0.2\n1,0.3\n")
    outlines = outlines_file(tmp_path / "nerve.csv", a=(100, 50, 0.5), b=(100.6, 50, 0.3))
    given = ["--spikes", tmp_path / "in.csv", "--neuron", 1, "--fascicles", outlines]
    settings = options("nerve", electrode="needle", fascicle="b")
    somatozoo("stimulate", "--out", tmp_path / "out", *given, *settings, "--pulse.amplitude_ua=0.5")
    assert len(table(tmp_path / "out" / "pulses.csv")) == 2
    [row] = table(tmp_path / "out" / "recruitment.csv")
    assert (float(row["x_mm"]), float(row["y_mm"])) == pytest.approx((100.75, 50.15))
    assert row["recruited_fraction"] == "0.0"


@pytest.mark.slow
def test_the_study_compares_twice_as_many_time_cases(somatozoo, tmp_path):
    populations = "{large: 0, medium: 2, small: 0}"
    settings = options("study", populations=populations, fibres=3, fraction=0.5, workers=2)
    somatozoo("study", "nerve-recruitment", "--out", tmp_path, *settings)
    cases, fibres = table(tmp_path / "cases.csv"), table(tmp_path / "thresholds.csv")
    by_case = np.array([float(row["threshold_nc"]) for row in fibres]).reshape(len(cases), 3)
    charges_nc = np.array([float(row["charge_nc"]) for row in cases])
    np.testing.assert_allclose(charges_nc, np.median(by_case, axis=1), atol=1e-5)

    is_needle = np.array([row["electrode"] == "needle" for row in cases])
    overall, *placements = table(tmp_path / "needle-against-time.csv")
    assert (overall["needle_cases"], overall["time_cases"]) == ("6", "12")
    # For two groups, Kruskal-Wallis is the rank-sum test.
    ranks = stats.mannwhitneyu(
        charges_nc[is_needle], charges_nc[~is_needle], use_continuity=False, method="asymptotic"
    )
    assert float(overall["p_value"]) == pytest.approx(ranks.pvalue)
    for column in ("needle_median_nc", "time_median_nc"):
        within, close, shielded = (float(row[column]) for row in placements)
        assert within < close < shielded


@pytest.mark.parametrize(
    ("squares", "settings", "message"),
    [
        ({"a": (0, 0, 1), "b": (0.5, 0.5, 1)}, [], "the fascicles 'a' and 'b' cross"),
        ({"a": (0, 0, 1), "epineurium": (-1, -1, 3)}, [], "name it 'nerve'"),
        ({"a": (0, 0, 1), "Nerve": (0.5, -1, 3)}, [], "'a' crosses or lies outside the nerve"),
        ({"a": (0, 0, 500)}, [], "Is the unit right?"),
        ({"a": (0, 0, 1)}, [], "no room for a site that is 'shielded'"),
        ({"a": (0, 0, 1)}, ["--study.generator.fascicles=3"], "the generator has no settings"),
        (None, ["--study.site_mm=[40, 0]"], "(40, 0) mm reaches outside the volume"),
        (None, ["--study.generator.fascicles=60"], "of 60 fascicles fit"),
        (None, ["--study.nodes=20"], "nodes must be odd"),
        (None, ["--trainer.max_epochs=1"], "no option --trainer.max_epochs"),
    ],
)
def test_an_impossible_nerve_is_refused(refused, tmp_path, squares, settings, message):
    data = ["--data.path", outlines_file(tmp_path / "own.csv", **squares)] if squares else []
    assert message in refused("study", "nerve-recruitment", "--out", tmp_path, *data, *settings)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("outline,x_mm,y_mm\na,0,0\na,1,1\na,1,0\na,0,1\n", "'a' crosses itself"),
        ("outline,x_mm,y_mm\na,0,0\na,1,1\n", "fewer than 3 points"),
        ("outline,x_mm,y_mm\na,n/a,0\na,1,1\na,1,0\n", "line 2, column 2 is 'n/a'"),
        ("outline,x,y\na,0,0\na,1,1\na,1,0\n", "a column named x_mm or x_um"),
        ("outline,x_mm,y_mm\na,0,0\nb,1,1\na,1,0\n", "line 4: the outline 'a' starts a second"),
    ],
)
def test_a_faulty_table_of_outlines_is_refused(refused, tmp_path, text, message):
    (tmp_path / "own.csv").write_text(text)
    refusal = refused("stimulate", "--out", tmp_path / "out", "--fascicles", tmp_path / "own.csv")
    assert message in refusal
    assert "own.csv" in refusal


@pytest.mark.parametrize(
    ("package", "extra", "command"),
    [
        ("pyfibers", "nerve", ["study", "nerve-recruitment"]),
        ("skfem", "nerve", ["stimulate"]),
        ("mne", "eeg", ["study", "eeg-response"]),
    ],
)
def test_without_the_extra_the_command_says_what_to_install(
    refused, monkeypatch, tmp_path, package, extra, command
):
    fresh = ("zoo.stimulation.", "zoo.studies.nerve", "zoo.studies.eeg", "zoo.cli.commands.stim")
    for name in [name for name in sys.modules if name.startswith(fresh)]:
        monkeypatch.delitem(sys.modules, name)
    monkeypatch.setitem(sys.modules, package, None)
    assert f"pip install 'somatozoo[{extra}]'" in refused(*command, "--out", tmp_path)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the cache is moved by XDG_CACHE_HOME")
def test_the_channels_compile_on_first_use(tmp_path):
    _, pyfibers = start_neuron()
    if any(Path(pyfibers.MOD_dir).glob("*/libnrnmech.*")):
        pytest.skip("this installation of PyFibers was compiled by hand")
    script = "from zoo.stimulation.nerve.fibres import Fibre; print(len(Fibre(10).z_mm))"

    def start(cache, **changes):
        environment = os.environ | {"XDG_CACHE_HOME": str(cache)} | changes
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        root = Path(__file__).parents[1]
        return subprocess.Popen([sys.executable, "-c", script], env=environment, cwd=root, **pipes)

    _, message = start(tmp_path / "my cache", CXX="no-such-compiler").communicate()
    assert "It needs a C++ compiler" in message
    # Two at once, and one that cannot write to its cache.
    (tmp_path / "a file").touch()
    for process in [start(tmp_path / name) for name in ("my cache", "my cache", "a file")]:
        assert process.communicate() == ("221\n", "")
    assert len([path for path in (tmp_path / "my cache").rglob("*") if path.is_file()]) == 1
    assert start(tmp_path / "my cache", CXX="no-such-compiler").communicate() == ("221\n", "")
