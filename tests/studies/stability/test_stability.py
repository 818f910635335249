"""`mpird stability` against formulas, brute force and runs."""

import itertools
import json
import math
import re
import shlex
import sys

import numpy as np
import pytest
from scipy.linalg import expm

import mpird
from mpird.cli.main import main
from mpird.studies.stability.analysis import analyse
from tests.support import ROOT, merged, mesh, simulate, write_config

EXAMPLES = ROOT / "mpird" / "examples"
BOX = {"lattice": {"shape": [200], "size": [50]}, "time": {"end": 1}}
PLANE = {"shape": [64, 64], "size": [40, 30], "boundary": "periodic"}
BRUSSELATOR = BOX | {"model": "brusselator", "parameters": {"A": 3, "B": 5, "Du": 1, "Dv": 8}}
KELLER_SEGEL = BOX | {
    "parameters": {"chi": 3},
    "species": {
        "u": {"diffusion": 1, "cross_diffusion": {"v": "-chi*u"}, "initial": "2 + cos(pi*x/50)"},
        "v": {"diffusion": 1, "reaction": "u - v"},
    },
}


def near(value, share=1e-7):
    return pytest.approx(value, rel=share, abs=0)


def model(lattice=None, **species):
    return merged(BOX, species=species, lattice=lattice or {})


def linear(slopes, diffusions, lattice=None):
    names = [f"c{index}" for index in range(len(slopes))]
    reactions = [" + ".join(f"{float(a)}*{name}" for a, name in zip(row, names, strict=True)) for row in slopes]
    species = [{"reaction": f, "diffusion": float(d)} for f, d in zip(reactions, diffusions, strict=True)]
    return model(lattice, **dict(zip(names, species, strict=True)))


def states(config):
    return analyse(mpird.load(config)).states


def fastest(matrices):
    return np.linalg.eigvals(matrices).real.max(axis=-1)


@pytest.fixture
def command(tmp_path, capsys):
    def call(config, *words, code=0):
        path = write_config(tmp_path, config) if isinstance(config, dict) else config
        assert main(["stability", str(path), *map(str, words)]) == code
        output, errors = capsys.readouterr()
        return errors if code else json.loads(output, parse_constant=pytest.fail) if "--json" in words else output

    return call


@pytest.mark.slow
@pytest.mark.parametrize(("ratio", "kinds"), [(8, ["turing", "turing-hopf"]), (1.5, ["hopf", "turing-hopf"])])
def test_the_brusselators_thresholds(command, ratio, kinds):
    found = command(BRUSSELATOR, "--set", f"parameters.Dv={ratio}", "--sweep", "B=1:15:3", "--json")["thresholds"]
    assert [one["value"] for one in found] == near(sorted([(1 + 3 / math.sqrt(ratio)) ** 2, 1 + 3**2]))
    assert [one["above"] for one in found] == [[kind] for kind in kinds]
    if ratio == 8:
        assert found[0]["wavelength"] == near(math.tau / math.sqrt(3 / math.sqrt(8)), 1e-5)
    else:
        assert (found[0]["wavelength"], found[0]["frequency"]) == (None, near(3))


def test_schnakenbergs_threshold(command):
    a, b = 0.1, 0.9
    fu, gv, determinant = (b - a) / (a + b), -((a + b) ** 2), (a + b) ** 2
    ratio = np.roots([fu**2, 2 * fu * gv - 4 * determinant, gv**2]).max()
    (found,) = command(BOX | {"model": "schnakenberg"}, "--sweep", "Dv=1:1000:4", "--json")["thresholds"]
    assert (found["value"], found["below"], found["above"]) == (near(ratio), ["stable"], ["turing"])
    assert found["wavelength"] == near(math.tau / (determinant / ratio) ** 0.25, 1e-5)


@pytest.mark.slow
def test_a_fold_and_a_long_wave_threshold(command):
    found = command(BOX | {"model": "gray-scott"}, "--sweep", "k=0.055:0.07:2", "--json")["thresholds"][-1]
    assert (found["value"], len(found["below"]), found["above"]) == (near(0.04**0.5 / 2 - 0.04), 3, ["stable"])
    (found,) = command(KELLER_SEGEL, "--sweep", "chi=0.1:2:2", "--json")["thresholds"]
    assert found["value"] == near(1 / 2, 1e-4)


def test_a_map(command, tmp_path):
    words = "--sweep", "A=1:3:3", "--sweep", "B=1.5:4.5:4"
    for point in command(BRUSSELATOR, *words, "--json")["points"]:
        (a, b), (state,) = point["at"], point["states"]
        if b < (1 + a) ** 2:
            assert ("turing" in state["kind"], "hopf" in state["kind"]) == (b > (1 + a / 8**0.5) ** 2, b > 1 + a * a)
    assert "4.5 | u t t" in command(BRUSSELATOR, *words, "-o", tmp_path / "map.png")
    assert (tmp_path / "map.png").stat().st_size


@pytest.mark.slow
@pytest.mark.parametrize(
    "config",
    [
        merged(BRUSSELATOR, lattice={"shape": [400], "size": [13]}),
        merged(KELLER_SEGEL, lattice={"shape": [400], "size": [13]}, species={"u": {"initial": 2}}),
        merged(
            BRUSSELATOR,
            lattice={"shape": [400], "size": [9], "boundary": "periodic"},
            species={"v": {"velocity": ["2*u"]}},
        ),
    ],
    ids=["diffusion", "chemotaxis", "flow"],
)
def test_a_run_grows_at_the_predicted_rate(config):
    (state,) = states(config)
    wave = f"1e-7*cos(2*pi*x/{state.box.wavelength})"
    initial = {name: {"initial": f"{value} + {wave}"} for name, value in state.values.items()}
    scheme = {"method": "strang", "precision": "double"}
    with simulate(merged(config, species=initial, time={"end": 6}, scheme=scheme), 4) as run:
        phase = np.exp(-1j * math.tau * mesh(run)[0] / state.box.wavelength)
        before, after = (abs(((run.advance(time)["u"] - state.values["u"]) * phase).sum()) for time in (4, 6))
    assert math.log(after / before) / 2 == near(state.box.growth_rate, 5e-3)


def test_keller_segel():
    result = analyse(mpird.load(KELLER_SEGEL))
    (state,), (total,) = result.states, result.conserved
    k = np.array(state.curve["wavenumber"])
    assert (state.values, total.weights, state.kind) == (near({"u": 2, "v": 2}), {"u": 1}, "turing")
    assert state.curve["growth_rate"] == pytest.approx(-(k**2) - 0.5 + np.sqrt(0.25 + 6 * k**2), abs=1e-12)
    assert state.growth_rate == near(25 / 24)
    assert states(merged(KELLER_SEGEL, parameters={"chi": 0.49}))[0].kind == "stable"


def test_the_skt_model():
    config = model(
        {"size": [1]},
        u={"diffusion": "0.02 + 3*v", "cross_diffusion": {"v": "3*u"}, "reaction": "u*(5 - 3*u - v)", "initial": 1.6},
        v={"diffusion": 0.02, "reaction": "v*(2 - u - 3*v)", "initial": 0.1},
    )
    first, *others = states(config)
    assert (first.values, first.box.mode) == (near({"u": 13 / 8, "v": 1 / 8}), [1])
    assert first.box.growth_rate == near(0.1262166228)
    assert sorted(state.kind for state in others) == ["saddle", "saddle", "unstable"]
    assert states(merged(config, lattice={"size": [0.5]}))[0].box.growth_rate == near(0.0195244988)
    assert states(merged(config, lattice={"size": ["1/3"]}))[0].box.growth_rate == near(-0.7653760486)


@pytest.mark.parametrize("seed", range(12))
def test_units_do_not_matter(seed):
    """Gray-Scott's three states, from a start of zero that says nothing of their sizes."""

    def found(a, b, rate, length):
        u, v, spread = f"(u/{a})", f"(v/{b})", rate * length**2
        config = model(
            {"size": [2 * length]},
            u={"diffusion": 2e-5 * spread, "reaction": f"{a * rate}*(0.04*(1 - {u}) - {u}*{v}^2)"},
            v={"diffusion": 1e-5 * spread, "reaction": f"{b * rate}*({u}*{v}^2 - 0.099*{v})"},
        )
        return [
            [one.values["u"] / a, one.values["v"] / b, one.growth_rate / rate, (one.wavelength or 0) / length]
            for one in sorted(states(config), key=lambda one: one.values["u"])
        ]

    usual, scaled = found(1, 1, 1, 1), found(*10 ** np.random.default_rng(seed).uniform(-12, 12, 4))
    root = math.sqrt(1 - 4 * 0.099**2 / 0.04)
    assert [row[0] for row in usual] == near([(1 - root) / 2, (1 + root) / 2, 1])
    assert scaled == [near(row, 1e-6) for row in usual]


@pytest.mark.parametrize("seed", range(30))
def test_random_systems_against_brute_force(seed):
    random = np.random.default_rng(seed)
    count, dimension = random.integers(2, 6), seed % 3 + 1
    slopes, diffusions = random.normal(size=(count, count)), 10 ** random.uniform(-1.5, 1.5, count)
    slopes -= (fastest(slopes) + 0.02) * np.eye(count)
    sizes, wraps = random.uniform(2, 8, dimension), random.random(dimension) < 0.5
    walls = {axis: "periodic" if own else "zero-flux" for axis, own in zip("xyz", wraps, strict=False)}
    (state,) = states(
        linear(slopes, diffusions, {"shape": [32] * dimension, "size": sizes.tolist(), "boundary": walls})
    )

    def rates(squares):
        return fastest(slopes - squares[:, None, None] * np.diag(diffusions))

    best = rates(np.append(0, np.geomspace(1e-5, 1e3, 4000))).max()
    assert best - 1e-12 <= state.growth_rate < best + 1e-5
    assert (state.kind == "stable") == (best < 0)
    modes = np.array(list(itertools.product(range(16), repeat=dimension)))[1:]
    assert state.box.growth_rate == near(rates(((modes * math.pi * (1 + wraps) / sizes) ** 2).sum(axis=1)).max())


def test_a_wave_instability():
    slopes, diffusions = np.array([[0, 1, 3], [-3, 1, -2], [-3, 1, -3]]), [0.1, 0.01, 10]
    (state,) = states(linear(slopes, diffusions))
    values = np.linalg.eigvals(slopes - (math.tau / state.wavelength) ** 2 * np.diag(diffusions))
    top = values[np.argmax(values.real)]
    assert (state.kind, state.growth_rate, state.frequency) == ("wave", near(top.real), near(abs(top.imag)))


def test_a_narrow_band_beneath_a_slow_species():
    config = merged(BRUSSELATOR, parameters={"B": (1 + 3 / 8**0.5) ** 2 + 1e-6}, species={"w": {"reaction": "-1e-9*w"}})
    assert states(config)[0].kind == "turing"


def test_a_slow_decay_beside_a_fast_exchange_is_no_law():
    config = model(u={"reaction": "1e9*(v - u)", "initial": 1}, v={"reaction": "1e9*(u - v) - 1e-9*v^2"})
    assert not analyse(mpird.load(config)).conserved
    (state,) = states(model(u={"reaction": "1e9*(1 - u)", "diffusion": 1}, v={"reaction": "1e-9*(v - u)"}))
    assert (state.kind, state.growth_rate) == ("saddle", near(1e-9))


def test_a_slow_reaction_beside_a_fast_exchange_gives_each_state_once():
    found = states(model(u={"reaction": "1e6*(v - u)"}, v={"reaction": "1e6*(u - v) + 1e-4*v*(1 - v)"}))
    assert [[state.values["u"], state.growth_rate] for state in found] == [
        near([0, 5e-5], 1e-4),
        near([1, -5e-5], 1e-4),
    ]


def test_an_enzymes_totals_and_a_species_with_no_kinetics():
    config = model(e={"initial": "2e-9*x/25"}, s={"initial": 1e-3, "diffusion": 1}, c={}, p={}, dye={"initial": 4})
    config["reactions"] = [
        {"equation": "e + s <-> c", "rate": 1e6, "reverse_rate": 10},
        {"equation": "c <-> e + p", "rate": 5, "reverse_rate": 1e5},
    ]
    result = analyse(mpird.load(config))
    (state,) = result.states
    totals = {"".join(total.weights): total.mean for total in result.conserved}
    e, s, c, p, _ = state.values.values()
    assert totals == near({"ec": 2e-9, "scp": 1e-3, "dye": 4})
    assert (e + c, s + c + p, p / s, state.kind) == (near(2e-9), near(1e-3), near(5), "stable")


def test_mass_is_conserved_however_the_rates_are_written():
    config = model(
        u={"diffusion": 0.1, "reaction": "v*(0.067 + u^2/(1 + u^2)) - u", "initial": 0.5},
        v={"diffusion": 10, "reaction": "u - 0.067*v - u*u*v/(u*u + 1)", "initial": 1.9},
    )
    (state,) = states(config)
    assert (sum(state.values.values()), state.kind, state.curve["growth_rate"][0]) == (near(2.4), "turing", 0)


def test_growth_that_persists_in_the_shortest_waves():
    (state,) = states(merged(BRUSSELATOR, parameters={"Du": 0}))
    assert (state.kind, state.wavelength, state.resolved, state.box.mode) == ("turing", 0, False, [199])
    assert state.growth_rate == near(5 - 1, 1e-5)


@pytest.mark.parametrize(
    ("u", "v", "reason"),
    [
        ({"diffusion": "1 - 2*u"}, {}, "eigenvalue of -1,"),
        ({"diffusion": 1, "cross_diffusion": {"v": 2}}, {"diffusion": 1, "cross_diffusion": {"u": 2}}, "backwards"),
        ({"velocity": ["v - 1"]}, {"velocity": ["1 - u"]}, "complex wave speeds"),
        ({"cross_diffusion": {"v": -1}}, {"reaction": "u - v"}, "no diffusion of their own"),
    ],
)
def test_ill_posed_systems(u, v, reason):
    (state,) = states(model(u={"reaction": "1 - u"} | u, v={"reaction": "1 - v"} | v))
    assert (state.kind, state.growth_rate) == ("ill-posed", None)
    assert reason in state.notes[0]


@pytest.mark.parametrize("direction", [[0.8, 0.6], [2 / 7, -3 / 7, 6 / 7]])
def test_a_tensor_picks_the_direction(direction):
    lattice = PLANE | {"shape": [16] * len(direction), "size": [40, 30, 20][: len(direction)]}
    tensor = {"along": 8, "across": 2, "direction": direction}
    (state,) = states(merged(BRUSSELATOR, lattice=lattice, species={"v": {"diffusion": tensor}}))
    (plain,) = states(BRUSSELATOR)
    assert (state.direction, state.growth_rate) == (near(direction), near(plain.growth_rate))
    modes = np.array(list(itertools.product(range(-9, 10), repeat=len(direction))))
    k = (modes * math.tau / lattice["size"])[modes.any(axis=1)]
    squares, along = (k * k).sum(axis=1), (k @ direction) ** 2
    losses = np.column_stack([squares, 2 * squares + 6 * along])[:, None] * np.eye(2)
    assert state.box.growth_rate == near(fastest(np.array([[4, 9], [-5, -9]]) - losses).max())


def test_a_direction_that_is_no_tensors_axis():
    tensors = {"u": {"diffusion": {"xx": 1, "yy": 2}}, "v": {"diffusion": {"xx": 7, "xy": -4, "yy": 9}}}
    (state,) = states(merged(BRUSSELATOR, lattice=PLANE, species=tensors))
    ratios, directions = np.linalg.eig(np.linalg.solve(np.diag([1, 2]), [[7, -4], [-4, 9]]))
    assert abs(directions[:, ratios.argmax()] @ state.direction) == near(1, 1e-10)
    assert state.growth_rate == near(states(merged(BRUSSELATOR, parameters={"Dv": ratios.max()}))[0].growth_rate)


def test_a_shared_flow_carries_a_pattern_and_an_unequal_one_makes_waves():
    flow = {"velocity": [3, -4]}
    (plain,), (carried,) = (
        states(BRUSSELATOR),
        states(merged(BRUSSELATOR, lattice=PLANE, species={"u": flow, "v": flow})),
    )
    assert (carried.kind, carried.growth_rate) == ("turing", near(plain.growth_rate))
    unequal = merged(BRUSSELATOR, parameters={"Dv": 1, "B": 9}, lattice=PLANE, species={"v": flow})
    (state,) = states(unequal)
    assert (state.kind, state.direction) == ("wave", near([0.6, -0.8]))
    (walled,) = states(merged(unequal, lattice={"boundary": "zero-flux"}))
    assert walled.box is None and "flow meets the walls" in walled.notes[0]


def test_a_small_box_and_a_coarse_lattice(command):
    assert "holds no growing wave" in command(merged(BRUSSELATOR, lattice={"size": [1]}))
    coarse = merged(BRUSSELATOR, lattice={"shape": [20]})
    factor = float(re.search(r"should be (\S+) times finer", command(coarse))[1])
    assert "resolves it" in command(coarse, "--set", f"lattice.shape=[{math.ceil(20 * factor)}]")


@pytest.mark.parametrize("reaction", ["-u^3", "u^2", "sqrt(u) - u", "-abs(u)", "(u - 1)^2", "u*u - 2*u + 1"])
def test_a_state_that_slopes_cannot_judge(reaction):
    assert states(model(u={"reaction": reaction, "diffusion": 1, "initial": "0.01*normal()"}))[0].kind == "undecided"


@pytest.mark.parametrize("reaction", ["1", "exp(-u)", "1/(1 + u)", "u/(1 + u) - 1", "1 + u^2"])
def test_no_state_is_made_up(command, reaction):
    assert "No uniform steady state" in command(model(u={"reaction": reaction, "diffusion": 1, "initial": 1}))


def test_a_continuum_is_given_once():
    (state,) = states(model(s={"reaction": "-2*s*i", "initial": 1}, i={"reaction": "2*s*i - i", "initial": 1e-3}))
    assert (state.values, state.kind) == (near({"s": 0.2025, "i": 0}, 0.05), "stable")
    assert "continuum" in state.notes[0]


def test_a_stiff_chain_of_twenty_species():
    rates = np.geomspace(1e-4, 1e4, 19)
    slopes = np.diag(rates, -1) + np.diag(2 * rates, 1)
    slopes -= np.diag(slopes.sum(axis=0))
    config = merged(linear(slopes, [1] + [0] * 19), species={"c0": {"initial": 1}})
    (state,) = states(config)
    assert (list(state.values.values()), state.kind) == (near(expm(slopes * 1e6)[:, 0].tolist(), 1e-4), "stable")


@pytest.mark.parametrize(
    ("changes", "key"),
    [
        ({"parameters": {"B": "5 + x"}}, "species.u.reaction: depends on position"),
        ({"parameters": {"Dv": "8 + sin(t)"}}, "species.v.diffusion: depends on time"),
        ({"parameters": {"A": "3 + random()"}}, "species.u.reaction: depends on random"),
        ({"holds": [{"species": "u", "region": "x < 1", "value": 0}]}, "holds[1]"),
        ({"sources": [{"species": "u", "at": [1], "rate": 1}]}, "sources[1]"),
        ({"species": {"w": {"diffusion": 1, "boundary": {"x_low": {"value": 1}}}}}, "species.w.boundary.x_low"),
        ({"species": {"w": {"diffusion": 1}}, "lattice": {"boundary": {"flux": 1}}}, "lattice.boundary"),
    ],
)
def test_refusals_name_a_mend_that_works(command, changes, key):
    config = merged(BRUSSELATOR, **changes)
    error = command(config, code=2)
    assert key in error
    mend = error[error.index("--set") :].rstrip(".\n").replace("NUMBER", "4")
    assert "Turing" in command(config, *shlex.split(mend), "--set", "parameters.B=9")


@pytest.mark.parametrize(
    ("words", "message"),
    [
        *((["--sweep", f"B={span}"], "NAME=LOW:HIGH") for span in ("", "2:1", "1:nan", "1:2:1", "1:2:2.5", "1:2:3:4")),
        (["--sweep", "b=1:2"], "Did you mean 'B'"),
        (["--sweep", "B=1:2"] * 2, "twice"),
        (["--sweep", "B=1:2"] * 3, "one or two"),
        (["--sweep", "Du=-1:1"], "parameters.Du = -1"),
        (["--set", "species.u.domain=x < 3"], "compartments"),
        (["--set", "lattice.mask=x < 0"], "lattice.mask"),
        (["--set", "species.u.initial=log(x - 3)"], "species.u.initial"),
        (["--set", "parameters.Du=1e-200", "--set", "species.u.reaction=1e200*(1 - u)"], "double precision"),
        (["-o", "curve.txt"], "must end in"),
    ],
)
def test_bad_input(command, words, message):
    assert message in command(BRUSSELATOR, *words, code=2)


def test_only_the_picture_needs_matplotlib(command, monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert "Turing" in command(BRUSSELATOR)
    assert "pip install" in command(BRUSSELATOR, "-o", tmp_path / "curve.png", code=2)


@pytest.mark.slow
def test_every_example_is_analysed_or_refused_by_name(capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    for path in EXAMPLES.glob("*.toml"):
        assert main(["init", path.stem]) == 0
        capsys.readouterr()
        code = main(["stability", path.name, "--json"])
        output, errors = capsys.readouterr()
        if code:
            reasons = "depends on position", "the species live in", "acts on one part", "stability cannot"
            reasons += "a species in balance", "the waves that are studied fill a volume"
            assert re.match(rf"mpird: \S+: ({'|'.join(reasons)})", errors)
        else:
            assert json.loads(output, parse_constant=pytest.fail)["states"], path


@pytest.mark.slow
def test_the_manual_shows_what_is_printed(command, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    page = (ROOT / "docs" / "stability.md").read_text(encoding="utf-8")
    shown = re.findall(r"```text\n\$ mpird stability (\S+)(.*?)\n(.*?)```", page, re.DOTALL)
    assert shown
    for name, words, output in shown:
        assert command(EXAMPLES / name, *shlex.split(words)).strip() == output.strip()
    printed = [command(KELLER_SEGEL, "--json"), command(BRUSSELATOR, "--json", "--sweep", "B=4:5:2")]
    keys = set(re.findall(r'"(\w+)":', json.dumps(printed))) - {"u", "v"}
    assert keys <= set(re.findall(r"`(\w+)`", page.split("## JSON")[1]))
