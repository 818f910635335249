"""CellML's units and pacing against values worked out by hand, and published cells against SciPy."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import mpird
from tests.studies.importing.sources import MATH, config_of, equations, shared

myokit = pytest.importorskip("myokit")


def apply(operator, *operands):
    def part(value):
        if isinstance(value, str):
            return value if value[0] == "<" else f"<ci>{value}</ci>"
        return f'<cn cellml:units="dimensionless">{value}</cn>'

    return f"<apply><{operator}/>{''.join(map(part, operands))}</apply>"


def derivative(name):
    return apply("diff", "<bvar><ci>time</ci></bvar>", name)


def variable(name, units="dimensionless", value=None, interface=None):
    more = f' initial_value="{value}"' * (value is not None) + f' public_interface="{interface}"' * bool(interface)
    return f'<variable name="{name}" units="{units}"{more}/>'


def component(name, variables, *sides):
    equalities = "".join(apply("eq", *pair) for pair in sides)
    return f'<component name="{name}">{"".join(variables)}<math {MATH}>{equalities}</math></component>'


def cellml(*parts, version="1.1"):
    space = f"http://www.cellml.org/cellml/{version}#"
    units = '<units name="ms"><unit units="second" prefix="milli"/></units>'
    return f'<model name="cell" xmlns="{space}" xmlns:cellml="{space}">{units}{"".join(parts)}</model>'


PULSE = (
    f"<piecewise><piece><ci>height</ci>{apply('lt', 'time', 0.5)}</piece>"
    '<otherwise><cn cellml:units="dimensionless">0</cn></otherwise></piecewise>'
)


def leaky(current="I_app", units="ampere", rest=-0.08, start=-0.07, more=(), version="1.1"):
    """In volts and seconds: dE/dt = 50 (rest − E) + a pulse."""
    variables = [variable("time", "second"), variable("E", "volt", start), variable("rest", "volt", rest), *more]
    variables += [variable("height", value=3), variable("seen", value=0)]
    rate = apply("plus", apply("times", 50, apply("minus", "rest", "E")), current or PULSE)
    sides = [(derivative("E"), rate), (derivative("seen"), apply("plus", "time", "E", derivative("E")))]
    if current:
        variables, sides = [*variables, variable(current, units)], [*sides, (current, PULSE)]
    return cellml(component("cell", variables, *sides), version=version)


@pytest.mark.parametrize(
    "text",
    [leaky(), leaky(version="2.0"), leaky("J_stim", "dimensionless"), leaky(None)],
    ids=["current", "2.0", "name", "inline"],
)
def test_volts_and_seconds_become_mv_and_ms_and_the_pacing_goes(text, imported):
    start, rates = equations(imported(text))
    assert start == pytest.approx({"V": -70, "seen": 0})
    # 50 × −0.02 V/s is −1 mV/ms.
    assert rates(200.0, V=-60) == pytest.approx({"V": -1, "seen": (0.2 - 0.06 - 1) / 1000})
    assert rates(V=-60, stimulus=5)["V"] == pytest.approx(4)


def test_pacing_that_is_not_recognised_is_pointed_out_and_can_be_named(imported, capsys):
    text = leaky("kick", "dimensionless")
    assert equations(imported(text))[1](V=-80)["V"] == pytest.approx(3)
    assert "still depends on time, through cell.kick" in capsys.readouterr().out
    assert equations(imported(text, "--pacing", "cell.kick"))[1](V=-80)["V"] == pytest.approx(0)


def test_each_component_keeps_its_own_unit_of_time(imported):
    def part(name, units):
        variables = [variable("time", units, interface="in"), variable("n", value=1)]
        link = f'<map_components component_1="{name}" component_2="world"/>'
        link += '<map_variables variable_1="time" variable_2="time"/>'
        return component(name, variables, (derivative("n"), "time")) + f"<connection>{link}</connection>"

    world = component("world", [variable("time", "ms", interface="out")])
    _, rates = equations(imported(cellml(world, part("slow", "second"), part("fast", "ms"))))
    assert rates(500.0) == pytest.approx({"slow_n": 0.5 / 1000, "fast_n": 500})


def test_two_potentials_need_a_choice(imported, refusal):
    variables = [variable("time", "ms"), variable("soma", "volt", 1), variable("axon", "volt", 2)]
    text = cellml(component("cell", variables, (derivative("soma"), 0), (derivative("axon"), 0)))
    assert "--potential with one of cell.soma, cell.axon" in refusal(text)
    assert "Did you mean 'cell.axon'" in refusal(text, "--potential", "cell.axxon")
    assert equations(imported(text, "--potential", "cell.axon"))[0] == {"V": 2000, "soma": 1}


REFUSED = {
    "imports other files": cellml('<import xmlns:xlink="http://www.w3.org/1999/xlink" xlink:href="other.cellml"/>'),
    "resets": leaky(more=['<reset variable="E" test_variable="E" order="1"/>'], version="2.0"),
    "`cell.rest` has no value": leaky(rest=None),
    "cell.rest` has no value": leaky(rest=None, version="2.0"),
    "`V` has no value": leaky(start=None),
    "No initial value": leaky(start=None, version="2.0"),
    "no differential equation": cellml(component("cell", [variable("a")], ("a", 1))),
    "cannot be read as CellML": cellml(component("cell", [variable("a")], (apply("exp", "a"), 1))),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_refusals(cause, refusal):
    assert cause in refusal(REFUSED[cause])


def stiff_solution(path, height, times):
    """V from SciPy, on the Python that myokit writes for the file, with 2 ms of stimulus."""
    import myokit.formats
    import myokit.lib.guess

    model = myokit.formats.importer("cellml").model(str(path))
    myokit.lib.guess.stimulus_current(model).set_rhs(0)
    model.create_unique_names()
    writer, states = myokit.formats.ewriter("python"), list(model.states())
    writer.set_lhs_function(lambda side: ("d_" if side.is_derivative() else "v_") + side.var().uname())
    lines = [writer.eq(equation) for group in model.solvable_order().values() for equation in group]
    program, place = compile("\n".join(["import math", *lines]), "cell", "exec"), states.index(model.get("membrane.V"))

    def rates(t, values):
        names = {f"v_{state.uname()}": value for state, value in zip(states, values.tolist(), strict=True)}
        exec(program, names)
        return [names[f"d_{state.uname()}"] + height * (t < 2) * (n == place) for n, state in enumerate(states)]

    start = model.initial_values(as_floats=True)
    return solve_ivp(rates, times[[0, -1]], start, "LSODA", times, rtol=1e-8, atol=1e-11).y[place]


def duration(times, voltage):
    """APD90."""
    level = voltage.max() - 0.9 * (voltage.max() - voltage[0])
    above = np.flatnonzero(voltage > level)
    rise, fall = ([above[0] - 1, above[0]], [above[-1] + 1, above[-1]])
    return np.interp(level, voltage[fall], times[fall]) - np.interp(level, voltage[rise], times[rise])


@pytest.mark.slow
@pytest.mark.parametrize("name", ["LuoRudy1991", "TenTusscher2006Epi", "lr-1991-exported-2"])
def test_a_beat_matches_a_stiff_solution(name, imported):
    path, times = shared(f"cellml/{name}.cellml"), np.r_[np.arange(0, 5, 0.02), np.arange(5, 500, 0.5)]
    model = imported(path.read_bytes())
    with mpird.Simulation(config_of(model, 500, parameters={"stimulus": "35.714*(t < 2)"})) as simulation:
        got = np.array([simulation.advance(time)["V"][0] for time in times])
    expected = stiff_solution(path, 35.714, times)
    assert expected.max() > 20 and np.abs(got - expected)[times > 3].max() < 1
    assert duration(times, got) == pytest.approx(duration(times, expected), rel=0.005)


def test_the_model_cites_its_source(imported):
    text = imported(shared("cellml/LuoRudy1991.cellml").read_bytes()).read_text()
    assert "Luo, Rudy, A Model of the Ventricular" in text and "PubMed 1709839" in text
    assert "g_Na = 23  # fast_sodium_current.g_Na [mS/cm^2]" in text


@pytest.mark.parametrize("version", ["1.0", "2.0"])
def test_operators_that_myokit_lacks(imported, version):
    def whether(condition):
        return PULSE.replace(apply("lt", "time", 0.5), condition)

    rates = {
        "a": apply("factorial", apply("plus", "n", 1)),
        "b": whether(apply("lt", 1, "n", 4)),
        "c": whether(apply("geq", 9, 5, "n", 2)),
        "d": apply("max", 1, "n", 4, 2),
        "e": whether(apply("xor", *(apply("gt", "n", limit) for limit in (0, 2, 5)))),
        "f": apply("log", "<logbase><ci>height</ci></logbase>", 81),
        "n": apply("times", 0),
    }
    variables = [variable("time", "ms"), variable("height", value=3), *(variable(name, value=0) for name in rates)]
    sides = ((derivative(name), rate) for name, rate in rates.items())
    _, found = equations(imported(cellml(component("cell", variables, *sides), version=version)))
    for n, expected in {1: [2, 0, 0, 4, 3], 3: [24, 3, 3, 4, 0], 6: [5040, 0, 0, 6, 3]}.items():
        assert [found(n=n)[name] for name in "abcdef"] == pytest.approx([*expected, 4])


def marked(name, term):
    link = f'rdf:resource="https://chaste.comlab.ox.ac.uk/cellml/ns/oxford-metadata#{term}"'
    return (
        '<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#" '
        'xmlns:b="http://biomodels.net/biology-qualifiers/">'
        f'<rdf:Description rdf:about="#{name}"><b:is rdf:resource="urn:other"/><b:is {link}/>'
        "</rdf:Description></rdf:RDF>"
    )


@pytest.mark.parametrize("version", ["1.1", "2.0"])
@pytest.mark.parametrize("within", ["model", "component", "variable", "math", "apply"])
def test_annotations_count_the_same_at_any_depth(imported, within, version):
    text = leaky("kick", "dimensionless", more=[variable("F", "volt", 0)], version=version)
    text = text.replace("</math>", apply("eq", derivative("F"), 0) + "</math>")
    expected = imported(text, "--potential", "E", "--pacing", "kick").read_text()
    attribute = "id" if version == "2.0" else 'xmlns:m="http://www.cellml.org/metadata/1.0#" m:id'
    for name in ("E", "kick"):
        text = text.replace(f'name="{name}"', f'name="{name}" {attribute}="{name}_id"')
    text = text.replace('"0"/>', '"0"></variable>', 1)
    notes = marked("E_id", "membrane_voltage") + marked("kick_id", "membrane_stimulus_current")
    remark = "<annotation-xml><bvar><ci>other</ci></bvar></annotation-xml>"
    text = text.replace("<ci>rest</ci>", f"<semantics><ci>rest</ci>{remark}</semantics>")
    assert imported(text.replace(f"</{within}>", f"{notes}</{within}>", 1)).read_text() == expected
