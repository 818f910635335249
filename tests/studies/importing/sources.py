"""Small SBML and CellML files for the tests, and the equations that mpird makes of a model."""

import pytest

import mpird
from mpird.expressions.evaluate import evaluate
from mpird.model.building import build_system
from tests.support import ROOT

MATH = 'xmlns="http://www.w3.org/1998/Math/MathML"'


def shared(name):
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"{name} is not ours to ship, and is not beside this checkout")
    return path


def config_of(model, end=1, **more):
    return {"model": model, "lattice": {"shape": [2], "spacing": 1}, "time": {"end": end}, **more}


def equations(model):
    """The species' initial values, and a function that gives their rates."""
    system = build_system(mpird.load(config_of(model)))
    constants = system.scope.constants
    start = {one.name: float(evaluate([one.initial], constants)[0]) for one in system.species}

    def rates(t=0.0, **values):
        results = evaluate([one.reaction for one in system.species], constants | start | values | {"t": t})
        return dict(zip(system.names, map(float, results), strict=True))

    return start, rates


def math(formula):
    libsbml = pytest.importorskip("libsbml")
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).partition("?>")[2]


def listed(kind, *items):
    return f"<listOf{kind}>{''.join(items)}</listOf{kind}>"


def species(name, start='initialConcentration="1"', amounts="false", boundary="false", more=""):
    return (
        f'<species id="{name}" compartment="cell" {start} hasOnlySubstanceUnits="{amounts}" '
        f'boundaryCondition="{boundary}" constant="false" {more}/>'
    )


def parameter(name, value=None):
    return f'<parameter id="{name}" constant="false" ' + ("/>" if value is None else f'value="{value}"/>')


def rule(kind, name, formula):
    return f'<{kind}Rule variable="{name}">{formula if formula[0] == "<" else math(formula)}</{kind}Rule>'


def function(name, formula):
    return f'<functionDefinition id="{name}">{math(formula)}</functionDefinition>'


def sbml(*parts, version=2, root="", model=""):
    pytest.importorskip("libsbml")
    cell = listed("Compartments", '<compartment id="cell" size="2" constant="false"/>')
    return (
        f'<sbml xmlns="http://www.sbml.org/sbml/level3/version{version}/core" level="3" version="{version}" {root}>'
        f"<model {model}>{cell}{''.join(parts)}</model></sbml>"
    )


def growing(formula, *parts, **options):
    """A model in which S changes at this rate."""
    return sbml(listed("Species", species("S")), listed("Rules", rule("rate", "S", formula)), *parts, **options)
