"""SBML's meaning, against values worked out from its specification and against the SBML Test Suite."""

import math as m
import random

import pytest

import mpird
from tests.studies.importing.sources import (
    MATH,
    equations,
    function,
    growing,
    listed,
    math,
    parameter,
    rule,
    sbml,
    shared,
    species,
)
from tools import sbml_suite

# With S = 0.3 and t = 2.
FORMULAS = {
    "sec(S) + 2*csc(S) + 3*cot(S)": 1 / m.cos(0.3) + 2 / m.sin(0.3) + 3 / m.tan(0.3),
    "sech(S) + 2*csch(S) + 3*coth(S)": 1 / m.cosh(0.3) + 2 / m.sinh(0.3) + 3 / m.tanh(0.3),
    "arcsec(1/S) + 2*arccsc(1/S) + 3*arccot(-1/S)": m.acos(0.3) + 2 * m.asin(0.3) - 3 * m.atan(0.3),
    "arcsinh(S) + 2*arccosh(1 + S) + 3*arctanh(S)": m.asinh(0.3) + 2 * m.acosh(1.3) + 3 * m.atanh(0.3),
    "arcsech(S) + 2*arccsch(-S) + 3*arccoth(1/S)": m.acosh(1 / 0.3) - 2 * m.asinh(1 / 0.3) + 3 * m.atanh(0.3),
    "1e40*(1 + S^80 - 1)": 1e40 * 0.3**80,
    "arcsinh(-1e10*S)": m.asinh(-3e9),
    "factorial(ceil(20*S + 0.5)) + factorial(0)": 5041,
    "factorial(170)": float(m.factorial(170)),
    "rem(-7, 2 + S) + 10*quotient(-7, 2 + S)": m.fmod(-7, 2.3) - 30,
    "min(S) + max(1, S, 4) + min(2, S)": 4.6,
    "lt(0, S, 1) + 2*lt(0, S, 0.1) + 4*geq(1, 1, S) + 8*eq(S, S, 1) + 16*neq(S, 1)": 21,
    "xor(S, 1, true) + 2*xor(S, 2) + 4*and() + 8*or() + 16*and(S) + 32*implies(S > 1, false) + 64*not(S)": 53,
    "(S < 1) == (2 < 1)": 0,
    "not(S > 1 || S > 0) + 2*((S > 0 || S > 1) && S > 2)": 0,
    "piecewise(1, S > 1, 2, S > 0.2, 3, S > 0, 4) + piecewise(10, S > 0)": 12,
    "log(2, S) + log10(S) + ln(S) + root(3, S) + sqrt(S)": m.log2(0.3)
    + m.log10(0.3)
    + m.log(0.3)
    + 0.3 ** (1 / 3)
    + 0.3**0.5,
    "(-S)^2 - S^2^3 + (S^2)^3 + 2^-S + (-2)^2": 0.09 - 0.3**8 + 0.3**6 + 2**-0.3 + 4,
    "1 - (S - 2) - -(S + 1) + 1/(S*2)/(3/S) + -(-S)*-2": 2.7 + 1.3 + 1 / 0.6 / 10 - 0.6,
    "plus() + times() + plus(S) + time*pi*exponentiale + avogadro/1e23": 1.3 + 2 * m.pi * m.e + 6.02214179,
    "(S < INF) + 2*(S > -INF) + 4*(S == NaN) + 8*(S != NaN)": 11,
}


@pytest.mark.parametrize("formula", FORMULAS)
def test_mathml(formula, imported):
    _, rates = equations(imported(growing(formula)))
    assert rates(2.0, S=0.3)["S"] == pytest.approx(FORMULAS[formula], rel=1e-13)


def test_where_no_piece_holds_there_is_no_value(imported):
    assert m.isnan(equations(imported(growing("piecewise(1, S > 5)")))[1]()["S"])


def test_a_long_sum(imported):
    terms = "".join(f"<cn>{number}</cn>" for number in range(3000))
    assert equations(imported(growing(f"<math {MATH}><apply><plus/>{terms}</apply></math>")))[1]()["S"] == 4498500


def reaction(law, more="", inside=""):
    def part(name, count):
        return f'<speciesReference species="{name}" stoichiometry="{count}" constant="true"/>'

    sides = listed("Reactants", part("A", 2), part("fixed", 1)) + listed("Products", part("B", 3))
    law = law and f"<kineticLaw>{math(law)}{inside}</kineticLaw>"
    return listed("Reactions", f'<reaction id="J" reversible="false" {more}>{sides}{law}</reaction>')


NETWORK = listed(
    "Species",
    species("A", 'initialAmount="6"', amounts="true"),
    species("B", more='conversionFactor="own"'),
    species("fixed", boundary="true"),
)


def test_species_hold_concentrations_whatever_their_ids_stand_for(imported):
    parameters = listed("Parameters", *(parameter(*one) for one in (("k", 99), ("own", 5), ("all", 7), ("seen", 0))))
    local = listed("LocalParameters", '<localParameter id="k" value="0.5"/>')
    rules = listed("Rules", rule("rate", "seen", "rateOf(A) + k"))
    text = sbml(NETWORK, parameters, rules, reaction("k*A*B", inside=local), model='conversionFactor="all"')
    start, rates = equations(imported(text))
    assert start == {"A": 3, "B": 1, "fixed": 1, "seen": 0}
    # The reaction runs at 0.5 × 6 × 1, in a volume of 2.
    assert rates() == {"A": -2 * 3 * 7 / 2, "B": 3 * 3 * 5 / 2, "fixed": 0, "seen": -2 * 3 * 7 + 99}


def test_level_2_has_stoichiometry_math_and_compartments_of_no_dimension(imported):
    count = f"<stoichiometryMath>{math('2*S + time')}</stoichiometryMath>"
    product = f'<speciesReference species="S">{count}</speciesReference>'
    reactant = '<speciesReference species="N"/>'
    law = f"<kineticLaw>{math('k*S')}" + listed("Parameters", '<parameter id="k" value="5"/>') + "</kineticLaw>"
    parts = [
        listed("Compartments", '<compartment id="cell" size="2"/>', '<compartment id="spot" spatialDimensions="0"/>'),
        listed(
            "Species",
            '<species id="S" compartment="cell" initialAmount="6"/>',
            '<species id="N" compartment="spot" initialAmount="4"/>',
        ),
        listed(
            "Reactions",
            f'<reaction id="J">{listed("Reactants", reactant)}{listed("Products", product)}{law}</reaction>',
        ),
    ]
    # Some editors declare a package of Level 3 here too.
    head = f'<sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4" {package("layout", "false")}>'
    start, rates = equations(imported(f"{head}<model>{''.join(parts)}</model></sbml>"))
    assert start == {"S": 3, "N": 4}
    assert rates(1.0) == {"S": 7 * 15 / 2, "N": -15}


def test_an_initial_assignment_sees_only_the_start(imported):
    text = sbml(
        listed("Species", species("S", 'initialConcentration="3"'), species("U", "", amounts="true")),
        listed("Parameters", parameter("ruled"), parameter("once")),
        listed(
            "InitialAssignments",
            f'<initialAssignment symbol="once">{math("ruled + 1")}</initialAssignment>',
            f'<initialAssignment symbol="U">{math("once*S")}</initialAssignment>',
        ),
        listed("Rules", rule("assignment", "ruled", "2*S + time"), rule("rate", "S", "once + ruled")),
    )
    start, rates = equations(imported(text))
    assert start == {"S": 3, "U": 7 * 3 / 2}
    assert rates(5.0, S=10)["S"] == 7 + 25


@pytest.mark.slow
@pytest.mark.parametrize("method", ["adaptive", "euler", "strang"])
def test_a_species_with_a_rule_follows_one_that_diffuses(method, imported):
    rules = listed("Rules", rule("rate", "S", "-R"), rule("assignment", "R", "S^2 + time"))
    config = {
        "model": imported(sbml(listed("Species", species("S"), species("R", "")), rules)),
        "species": {"S": {"diffusion": 1, "initial": "1 + cos(x)"}},
        "holds": [{"species": "S", "region": "x < 1", "value": 3}],
        "lattice": {"shape": [8], "spacing": 0.5},
        "time": {"end": 1},
        "scheme": {"method": method},
    }
    with mpird.Simulation(config) as simulation:
        for time in (0, 0.123, 0.5):
            assert simulation.advance(time)["S"][0] == 3
            assert simulation["R"] == pytest.approx(simulation["S"] ** 2 + time, rel=1e-9)


def test_reserved_names_are_renamed_and_listed(imported, capsys):
    names = listed("Parameters", parameter("t", 2), parameter("t_1", 3), parameter("x", 5))
    variables = "".join(f"<ci>{name}</ci>" for name in ("t", "t_1", "x", "time"))
    rules = listed("Rules", rule("rate", "time", f"<math {MATH}><apply><times/>{variables}</apply></math>"))
    model = imported(sbml(listed("Species", species("time")), names, rules))
    assert equations(model)[1](100.0) == {"time_1": 30}
    listing = "t is now t_2, x is now x_1, time is now time_1"
    assert listing in capsys.readouterr().out and listing in model.read_text()


def package(name, required):
    return f'xmlns:p="http://www.sbml.org/sbml/level3/version1/{name}/version1" p:required="{required}"'


def doubling():
    steps = [function(f"f{n + 1}", f"lambda(a, f{n}(a)/f{n}(a))") for n in range(60)]
    return growing("f60(S)", listed("FunctionDefinitions", function("f0", "lambda(a, a)"), *steps))


def ruled(*rules):
    return sbml(listed("Species", species("S")), listed("Parameters", parameter("p", 1)), listed("Rules", *rules))


SUBMODEL = '<p:listOfSubmodels><p:submodel p:id="part" p:modelRef="other"/></p:listOfSubmodels>'
REFUSED = {
    "delay": lambda: growing("delay(S, 1)"),
    "algebraic rules": lambda: ruled(f"<algebraicRule>{math('S - p')}</algebraicRule>"),
    "`cell` has a changing volume": lambda: ruled(rule("rate", "cell", "1")),
    "changing volume": lambda: ruled(rule("assignment", "cell", "p"), rule("assignment", "p", "1 + time")),
    "fast reactions (J)": lambda: sbml(NETWORK, reaction("1", 'fast="true"'), version=1),
    "package comp": lambda: growing("1", SUBMODEL, root=package("comp", "true")),
    "package fbc": lambda: growing("1", root=package("fbc", "false"), model='p:strict="true"'),
    "no kinetic law": lambda: sbml(NETWORK, reaction("")),
    "`missing`, which is not defined": lambda: growing("missing"),
    "`p` has no value": lambda: growing("p", listed("Parameters", parameter("p"))),
    "INF": lambda: growing("p", listed("Parameters", parameter("p", "INF"))),
    "circle": lambda: ruled(rule("assignment", "p", "p + 1")),
    "not the only one": lambda: ruled(rule("assignment", "p", "1"), rule("rate", "p", "1")),
    "defined twice": lambda: growing("1", listed("Parameters", parameter("S", 1))),
    "rateOf": lambda: ruled(rule("assignment", "p", "S"), rule("rate", "S", "rateOf(p)")),
    "calls itself": lambda: growing("f(S)", listed("FunctionDefinitions", function("f", "lambda(a, f(a))"))),
    "longer than": doubling,
    "not valid SBML": lambda: growing(f"<math {MATH}><apply><int/><ci>S</ci></apply></math>"),
}


@pytest.mark.parametrize("cause", REFUSED)
def test_what_cannot_be_carried_over_is_refused_by_name(cause, refusal):
    assert cause in refusal(REFUSED[cause]())


@pytest.mark.parametrize("declared", [("layout", "false"), ("comp", "true"), ("fbc", "false"), ("new", "true")])
def test_a_package_that_is_not_used_is_no_reason_to_refuse(declared, imported):
    assert equations(imported(growing("4", root=package(*declared))))[1]() == {"S": 4}


def test_level_1_has_its_own_names_for_functions(imported):
    pytest.importorskip("libsbml")
    formula = "log(S) + 2*log10(S) + pow(S, 2) + sqrt(S) + sqr(S) + ceil(S) + acos(S) + asin(S) + atan(S)"
    parts = [
        listed("Compartments", '<compartment name="cell" volume="1"/>'),
        listed("Species", '<species name="S" compartment="cell" initialAmount="0.3"/>'),
        listed("Rules", f'<speciesConcentrationRule species="S" type="rate" formula="{formula}"/>'),
    ]
    head = '<sbml xmlns="http://www.sbml.org/sbml/level1" level="1" version="2">'
    rates = equations(imported(f"{head}<model>{''.join(parts)}</model></sbml>"))[1]
    expected = m.log(0.3) + 2 * m.log10(0.3) + 0.18 + 0.3**0.5 + 1 + m.pi / 2 + m.atan(0.3)
    assert rates()["S"] == pytest.approx(expected, rel=1e-13)


@pytest.fixture(scope="module")
def cases():
    pytest.importorskip("libsbml")
    return sbml_suite.read_cases(shared("sbml-cases.tar.gz")) | sbml_suite.read_cases(shared("sbml-event-cases.tar.gz"))


@pytest.mark.slow
@pytest.mark.parametrize("draw", range(12))
def test_a_sample_of_the_suite_passes(draw, cases, tmp_path):
    number = random.Random(2).sample(sorted(cases), 12)[draw]
    assert sbml_suite.judge(cases[number], tmp_path) == ("passed", ""), number


@pytest.mark.slow
def test_the_suites_judge_sees_a_wrong_rate(cases, tmp_path):
    case = cases["00001"]
    changed = case["sbml"].replace(b'name="k1" value="1"', b'name="k1" value="1.01"')
    assert sbml_suite.judge(case | {"sbml": changed}, tmp_path)[0] == "wrong"
