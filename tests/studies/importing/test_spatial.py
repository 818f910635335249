"""Spatial SBML, against exact solutions."""

import gzip
import tomllib
import zlib

import numpy as np
import pytest

import mpird
from mpird.cli.main import main
from mpird.expressions.evaluate import evaluate
from mpird.model.building import build_system
from tests.studies.importing.sources import growing, listed, math, rule, shared
from tests.studies.importing.spatial_sources import (
    analytic,
    diffusion,
    editor,
    field,
    flow,
    group,
    layers,
    line,
    marked,
    reaction,
    reference,
    rings,
    sampled,
    solid,
    spatial,
    species,
    starts,
    tag,
    wall,
)
from tests.support import series_of

pytest.importorskip("libsbml")


@pytest.fixture
def solved(imported, tmp_path):
    """Imports a text and runs it. It gives the last row of the series, with these `values`."""

    def run(text, end, values=None, probes=None, cells=None, **more):
        model = text if not isinstance(text, str) else imported(text)
        series = {"values": values or {}, "probes": probes or {}}
        config = {"model": model, "time": {"end": end}, "series": series, "output": {"directory": tmp_path / "run"}}
        config |= {"lattice": {"shape": cells}} if cells else {}
        found = mpird.run(config | more, overwrite=True, quiet=True)
        return {name: column[-1] for name, column in series_of(found).items()}

    return run


def start_of(model, name):
    with mpird.Simulation({"model": model, "time": {"end": 1}}) as simulation:
        return simulation[name], simulation.coordinates


def test_a_mode_decays_by_diffusion_and_a_local_reaction(solved):
    parts = species("u", "cell"), diffusion("u", 0.1), starts("u", "cos(pi*x)")
    # The second law is for the whole compartment, whose size cancels.
    laws = reaction("a", "cell", {"u": 2}, {}, "0.25*u"), reaction("b", "cell", {"u": 1}, {}, "0.3*u*cell", "false")
    found = solved(line(*parts, *laws), 1, {"mode": "2*total(u*cos(pi*x))"})
    assert found["mode"] == pytest.approx(np.exp(-0.1 * np.pi**2 - 0.8), rel=1e-3)


@pytest.mark.slow
def test_a_tensor_and_a_flow_move_the_moments(solved):
    parts = [species("u", "cell"), starts("u", "exp(-(x^2 + y^2))/pi"), flow("u", 0.5, "Y")]
    parts += [diffusion("u", 0.4, "X"), diffusion("u", 0.2, "Y"), diffusion("u", 0.1, "Y", "X")]
    text = spatial([(-6, 6), (-5, 6)], analytic(cell="true"), ["cell"], *parts)
    found = solved(
        text,
        1,
        {"y1": "total(u*y)", "xx": "total(u*x^2)", "xy": "total(u*x*y)", "yy": "total(u*y^2)"},
        cells=[40, 40],
        scheme={"method": "euler"},
    )
    assert [found[name] for name in ("y1", "xx", "xy", "yy")] == pytest.approx([0.5, 1.3, 0.2, 1.15], rel=0.01)


ROBIN = {"valueCoefficient": 2, "inwardNormalGradientCoefficient": -1, "sum": 8}


@pytest.mark.parametrize(
    ("far", "middle"),
    [
        ([wall("u", "Dirichlet", "xmax", 3)], 2),
        ([wall("u", "Neumann", "xmax", 3)], 1.75),
        # With the slope s, 2 (1 + s) + s = 8.
        ([wall("u", f"Robin_{word}", "xmax", value) for word, value in ROBIN.items()], 2),
    ],
)
def test_walls_on_the_sides(far, middle, solved):
    text = line(species("u", "cell"), diffusion("u", 2), wall("u", "Dirichlet", "xmin", 1), *far)
    assert solved(text, 10, {"m": "mean(u)"}, cells=[20])["m"] == pytest.approx(middle, rel=1e-3)


def test_a_diffusion_that_varies_is_converted_to_the_lattices_units(solved):
    parts = species("u", "cell"), diffusion("u", None, units="mm2_per_s"), rule("assignment", "D_u", "1e-6*(1 + x)")
    walls = wall("u", "Dirichlet", "xmin", 0), wall("u", "Dirichlet", "xmax", 1)
    found = solved(
        line(*parts, *walls, model='lengthUnits="um" timeUnits="second"'), 5, {"j": "inflow(u, x_high)"}, cells=[40]
    )
    assert found["j"] == pytest.approx(1 / np.log(2), rel=1e-3)


@pytest.mark.parametrize(
    ("walls", "mean"),
    [
        ([wall("u", "Dirichlet", "middle_type", 3)], 3),
        ([wall("u", "Dirichlet", "first_type", 1), wall("u", "Dirichlet", "right_type", 3)], 2),
        ([wall("u", "Dirichlet", "first_type", 1), wall("u", "Neumann", "second_type", 5)], 1.5),
        ([wall("u", "Dirichlet", "second_type", 3)], 3),
    ],
)
def test_walls_on_domain_types(walls, mean, solved):
    found = solved(layers(species("u", "middle"), diffusion("u", 2), *walls), 2, {"m": "mean(u)"}, cells=[100])
    assert found["m"] == pytest.approx(mean, rel=2e-3)


@pytest.mark.parametrize(("units", "factor"), [("", 1), ('lengthUnits="um" areaUnits="um2" volumeUnits="pl"', 1000)])
def test_membrane_reactions_with_any_stoichiometry_and_units(units, factor, solved):
    """A picolitre is 1000 µm³."""
    homes = {"a": "left", "b": "middle", "c": "middle", "d": "middle", "e": "right"}
    parts = [part for name, home in homes.items() for part in (species(name, home, 1), diffusion(name, 1))]
    pump = reaction("pump", "first", {"a": 3, "b": 1}, {"c": 2}, f"a*b/{factor}")
    # These have nothing on the far side, and so must not act on the other membrane.
    source = reaction("source", "second", {}, {"d": 1}, f"0.5/{factor}")
    drain = reaction("drain", "second", {"e": 1, "fuel": 1}, {}, f"0.1*fuel/{factor}")
    fuel = species("fuel", "middle", 2, constant=True, is_spatial=False)
    found = solved(layers(*parts, fuel, pump, source, drain, model=units), 0.5, cells=[50])
    turns = (found["c.total"] - 0.4) / 2
    assert turns > 0.05 and found["fuel.min"] == found["fuel.max"] == 2
    expected = [0.301 - 3 * turns, 0.4 - turns, 0.4 + 0.25, 0.299 - 0.1]
    assert [found[f"{name}.total"] for name in "abde"] == pytest.approx(expected, rel=1e-5)


def test_a_compartment_may_take_up_a_share_of_its_domain(solved):
    parts = species("u", "left"), diffusion("u", 1), reaction("source", "first", {}, {"u": 1}, "2")
    text = layers(*parts).replace('"left_type" spatial:unitSize="1"', '"left_type" spatial:unitSize="0.25"')
    assert solved(text, 1, cells=[20])["u.total"] == pytest.approx(8)


@pytest.mark.slow
def test_a_membranes_species_keeps_to_its_part_of_the_edge_and_diffuses_there(solved):
    parts = [species("s", "skin"), diffusion("s", 0.5), starts("s", "1 + x"), species("n", "envelope", 1)]
    decay = reaction("decay", "envelope", {"n": 1}, {}, "2*n")
    found = solved(rings(*parts, decay), 1, {"mode": "total(s*x)/pi"}, cells=[48, 48])
    assert [found["s.total"], found["n.total"], found["mode"]] == pytest.approx(
        [2 * np.pi, np.pi * np.exp(-2), np.exp(-0.5)], rel=0.01
    )


@pytest.mark.slow
def test_a_surface_between_two_volumes_that_each_have_another_neighbour(solved):
    shapes = analytic(a="true", b="x > 0.21", c="x > 0.51", d="x > 0.81")
    parts = (
        species("u", "c", 1),
        diffusion("u", 1),
        species("s", "wall"),
        reaction("on", "wall", {"u": 1}, {"s": 1}, "u - s"),
    )
    found = solved(spatial([(0, 1)], shapes, "abcd", *parts, membranes={"wall": "bc"}), 10, cells=[40])
    assert [found["s.total"], found["u.max"]] == pytest.approx([0.3 / 1.3] * 2, rel=1e-3)


@pytest.mark.slow
def test_binding_to_a_membrane_in_litres_and_square_micrometres(solved):
    """Two of u, in amounts per picolitre, make one s, in amounts per µm²."""
    parts = species("u", "cell", 1000), diffusion("u", 5), species("s", "skin"), diffusion("s", 0.1)
    binding = reaction("binding", "skin", {"u": 2}, {"s": 1}, "0.003*u - 6*s")
    text = rings(*parts, binding, model='lengthUnits="um" areaUnits="um2" volumeUnits="pl"')
    found = solved(text, 1, {"u_mean": "mean(u)", "s_mean": "mean(s)"}, cells=[32, 32], scheme={"tolerance": 0.01})
    volume, area = 0.75 * np.pi, 2 * np.pi
    free = 1000 * volume / (volume + area)
    assert [found["u_mean"], found["s_mean"]] == pytest.approx([free, free / 2000], rel=0.01)
    assert found["u.total"] / 1000 + 2 * found["s.total"] == pytest.approx(volume, rel=3e-3)


def test_what_is_not_spatial_is_one_number_everywhere(solved):
    clock = species("drive", "left", 1, is_spatial=False), reaction("fade", "left", {"drive": 1}, {}, "drive")
    found = solved(
        layers(*clock, species("u", "right"), reaction("make", "right", {}, {"u": 1}, "drive")), 1, cells=[20]
    )
    assert [found["u.min"], found["u.max"]] == pytest.approx([1 - np.exp(-1)] * 2, rel=1e-3)


def test_an_event_in_time_switches_what_crosses_a_membrane_and_what_reacts_on_it(solved):
    trigger = f'<trigger initialValue="true" persistent="true">{math("time > 0.25")}</trigger>'
    change = listed("EventAssignments", f'<eventAssignment variable="k">{math("3")}</eventAssignment>')
    event = f'<event id="dose" useValuesFromTriggerTime="true">{trigger}{change}</event>'
    parts = species("u", "middle"), diffusion("u", 1), species("s", "second", 1), marked("k", 1, ""), event
    laws = reaction("enter", "first", {}, {"u": 1}, "k"), reaction("fade", "second", {"s": 1}, {}, "k*s")
    found = solved(layers(*parts, *laws), 0.5, cells=[20])
    assert [found["u.total"], found["s.total"]] == pytest.approx([1, np.exp(-1)], rel=3e-3)


def test_what_nothing_uses_needs_no_value(imported):
    """Virtual Cell writes its background as a comparison, and rules that only report."""
    parts = species("u", "cell"), marked("room", None, ""), rule("assignment", "room", "2*cell"), marked("k", 1, "")
    table = tomllib.loads(imported(spatial([(0, 1)], analytic(cell="1 != 0"), ["cell"], *parts)).read_text())
    assert not table["parameters"] and "domain" not in table["species"]["u"]


LABELS = np.array([[7, 7, 7, 2, 2, 2]] * 2 + [[2] * 6] * 2)


def _listed(raw, kind=np.uint8):
    return " ".join(map(str, np.frombuffer(raw, kind)))


def _picture(*fields, labels=None):
    parts = species("u", "cell"), starts("u", "x + 10*y"), diffusion("u", 1)
    return spatial([(1, 7), (-2, 6)], sampled(**(labels or {"cell": 7})), ["cell"], *parts, *fields)


TEXT = "; ".join(", ".join(map(str, row)) for row in LABELS)


@pytest.mark.parametrize(
    ("text", "compression"),
    [
        (TEXT, "uncompressed"),
        (_listed(zlib.compress(TEXT.encode())), "deflated"),
        (_listed(gzip.compress(TEXT.encode(), mtime=0)), "deflated"),
        (_listed(zlib.compress(TEXT.encode(), wbits=-15)), "deflated"),
        (_listed(zlib.compress(LABELS.astype(np.uint8).tobytes()), np.int8), "deflated"),
    ],
    ids=["plain", "zlib", "gzip", "bare", "bytes"],
)
@pytest.mark.parametrize("label", [7, (3, 8)])
def test_every_encoding_of_a_picture(text, compression, label, tmp_path):
    (tmp_path / "a.xml").write_text(_picture(field("picture", LABELS, text, compression), labels={"cell": label}))
    model = mpird.import_model(tmp_path / "a.xml", quiet=True)
    assert model["lattice"] == {"shape": [6, 4], "size": [6, 8], "origin": [1, -2]}
    assert np.array_equal(model["parameters"]["shape_rest"]["file"], LABELS != 7)


def test_a_pictures_first_row_is_at_the_least_y_from_any_folder_and_from_python(imported, tmp_path, monkeypatch):
    path = imported(_picture(field("picture", LABELS)))
    moved = tmp_path / "moved"
    moved.mkdir()
    for name in (path.name, "model.arrays.h5"):
        (tmp_path / name).rename(moved / name)
    monkeypatch.chdir(tmp_path.parent)
    for model in (moved / path.name, mpird.import_model(tmp_path / "source.xml", quiet=True)):
        values, _ = start_of(model, "u")
        assert values[:2, :2] == pytest.approx(np.array([[-8.5, -7.5], [11.5, 12.5]]))
        assert np.isnan(values[3]).all() and np.isnan(values[:, 4:]).all()


def test_the_arrays_of_another_model_are_not_overwritten(tmp_path, capsys):
    (tmp_path / "a.xml").write_text(_picture(field("picture", LABELS)))
    (tmp_path / "a.arrays.h5").write_text("mine")
    assert main(["import", str(tmp_path / "a.xml"), "-o", str(tmp_path / "a.toml")]) == 2
    assert "a.arrays.h5 is here already" in capsys.readouterr().err and not (tmp_path / "a.toml").exists()


def _radii(count):
    centres = (np.arange(count) + 0.5) * 2.4 / count - 1.2
    return np.hypot(centres[:, None] - 0.02, centres)


def test_samples_outside_a_compartment_do_not_leak_into_its_cut_cells(imported):
    inside = _radii(24) < 1
    fields = field("picture", 1 * inside), field("amounts", 3.0 * inside, interpolation="linear")
    parts = species("u", "cell"), diffusion("u", 1), reference("given", "amounts"), starts("u", "2*given")
    values, _ = start_of(imported(spatial([(-1.2, 1.2)] * 2, sampled(cell=1), ["cell"], *fields, *parts)), "u")
    assert np.isfinite(values).sum() > inside.sum() and np.nanmin(values) == np.nanmax(values) == 6


def test_nor_do_they_leak_into_a_rate(imported):
    inside = _radii(24) < 1
    fields = field("picture", 1 * inside), field("amounts", 3.0 * inside, interpolation="linear")
    parts = species("u", "cell", 1), diffusion("u", 0.01), reference("given", "amounts")
    decay = reaction("decay", "cell", {"u": 1}, {}, "given*u")
    model = imported(spatial([(-1.2, 1.2)] * 2, sampled(cell=1), ["cell"], *fields, *parts, decay))
    values = mpird.Simulation({"model": str(model), "time": {"end": 1}}).advance(1)["u"]
    np.testing.assert_allclose(values[np.isfinite(values)], np.exp(-3), rtol=2e-3)


def test_a_coarse_field_fills_its_boxes(imported):
    parts = (
        species("u", "cell"),
        reference("given", "amounts"),
        starts("u", "given"),
        field("amounts", np.array([1, 5, 2])),
    )
    assert np.array_equal(start_of(imported(line(*parts)), "u")[0], np.repeat([1, 5, 2], 67))


@pytest.mark.slow
@pytest.mark.parametrize("is_graded", [False, True])
def test_the_membranes_of_a_picture_have_their_true_areas(is_graded, solved):
    """The shell is two pixels thick, which would keep its steps if it were a picture of its own."""
    radii = _radii(48)
    shapes = sampled(core=(0, 0.9), shell=(0.9, 1), bath=(1, 9)) if is_graded else sampled(core=2, shell=1, bath=0)
    picture = field("picture", radii if is_graded else 1 * (radii < 1) + (radii < 0.9), interpolation="linear")
    parts = [
        part
        for name, home in zip("uvw", ["core", "shell", "bath"], strict=True)
        for part in (species(name, home), diffusion(name, 0.1))
    ]
    parts += [reaction("a", "inner", {"v": 1}, {"u": 1}, "1"), reaction("b", "outer", {"v": 1}, {"w": 1}, "1")]
    membranes = {"inner": ("core", "shell"), "outer": ("shell", "bath")}
    found = solved(
        spatial([(-1.2, 1.2)] * 2, shapes, ["core", "shell", "bath"], picture, *parts, membranes=membranes), 0.01
    )
    assert [found["u.total"], found["w.total"]] == pytest.approx(
        [0.018 * np.pi, 0.02 * np.pi], rel=0.002 if is_graded else 0.02
    )


def _primitive(kind, name="one"):
    return tag("csgPrimitive", id=name, primitiveType=kind)


def _operator(kind, **attributes):
    moved = tag("csgTranslation", _primitive("sphere", "ball"), id="moved", translateX=1, translateY=0, translateZ=0)
    return tag("csgSetOperator", group("CSGNodes", [moved, _primitive("cube")]), operationType=kind, **attributes)


@pytest.mark.parametrize(
    ("node", "holds"),
    [
        (_primitive("cylinder"), lambda x, y, z: (x**2 + y**2 < 1) & (abs(z) < 1)),
        (_primitive("cone"), lambda x, y, z: (np.hypot(x, y) < (1 - z) / 2) & (z > -1)),
        (
            tag(
                "csgTranslation",
                tag("csgScale", _primitive("sphere"), scaleX=2, scaleY=1, scaleZ=0.5),
                translateX=0,
                translateY=0.5,
                translateZ=0,
            ),
            lambda x, y, z: (x / 2) ** 2 + (y - 0.5) ** 2 + (2 * z) ** 2 < 1,
        ),
        (_operator("union"), lambda x, y, z: ((x - 1) ** 2 + y**2 + z**2 < 1) | (np.abs([x, y, z]).max(axis=0) < 1)),
        (
            _operator("difference", complementA="moved", complementB="one"),
            lambda x, y, z: ((x - 1) ** 2 + y**2 + z**2 > 1) & (np.abs([x, y, z]).max(axis=0) < 1),
        ),
    ],
    ids=["cylinder", "cone", "ellipsoid", "union", "difference"],
)
def test_solids(node, holds, imported):
    model = imported(spatial([(-2, 2)] * 3, solid("cell", node), ["cell"], species("u", "cell", 1)))
    system = build_system(mpird.load({"model": model, "time": {"end": 1}}))
    points = np.random.default_rng(0).uniform(-2, 2, (3, 2000))
    (found,) = evaluate([system.named("u").domain], dict(zip("xyz", points, strict=True)))
    assert np.array_equal(found != 0, holds(*points))


@pytest.mark.parametrize(
    ("tables", "rate"),
    [
        ({"speciesStorageValues": ("u", 2)}, 0.05),
        ({"speciesAnalyticDiffusionConstants": ("u", "0.3*log(exp(1))")}, 0.3),
        ({"speciesDiffusionConstantArrays": ("u", "<value0>0.2</value0>" * 40)}, 0.2),
        ({"speciesCrossDiffusionConstants": ("u", "<value0><key>v</key><value>0.1</value></value0>")}, None),
    ],
)
def test_what_spatial_model_editor_keeps_in_its_annotation(tables, rate, solved):
    parts = (
        species("u", "cell"),
        diffusion("u", 0.1),
        starts("u", "cos(pi*x)"),
        species("v", "cell"),
        starts("v", "cos(pi*x)"),
    )
    text = spatial(
        [(0, 1)], sampled(cell=1), ["cell"], field("picture", np.ones(40)), *parts, annotation=editor(**tables)
    )
    # With v at rest, u + v decays.
    expected = np.exp(-rate * np.pi**2) if rate else 2 * np.exp(-0.1 * np.pi**2) - 1
    assert solved(text, 1, {"mode": "2*total(u*cos(pi*x))"})["mode"] == pytest.approx(expected, rel=5e-3)


def test_flags_that_say_nothing_of_space_leave_a_model_without_a_lattice(imported):
    space = 'xmlns:spatial="http://www.sbml.org/sbml/level3/version1/spatial/version1" spatial:required="true"'
    text = growing("1", root=space).replace('<species id="S"', '<species id="S" spatial:isSpatial="false"')
    assert "lattice" not in tomllib.loads(imported(text).read_text())


@pytest.mark.slow
def test_very_simple_model_agrees_with_finite_elements(solved):
    """The means are those of Spatial Model Editor's finite elements."""
    model = mpird.import_model(shared("sbml-spatial/very-simple-model.xml"), quiet=True)
    found = solved(model, 100, {"a": "mean(A_c2)", "b": "mean(B_c3)"})
    assert [found["a"], found["b"]] == pytest.approx([6.676e-4, 3.571e-7], rel=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["ABtoC", "liver-simplified", "very-simple-model-3d"])
def test_the_editors_other_models_make_sound_configs(name):
    model = mpird.import_model(shared(f"sbml-spatial/{name}.xml"), quiet=True)
    system = build_system(mpird.load({"model": model, "time": {"end": 1}}))
    assert not system.warnings and all(one.domain is not None for one in system.species)
