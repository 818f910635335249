"""What a release promises, as plain data. It uses only public names, so that it runs against any release.

To record a new release, run this with that release installed, and keep the earlier records:

    python -m tests.release.surface tests/release/COMMIT.json
    python -m tests.release.stored tests/release/COMMIT.tar.gz
"""

import contextlib
import inspect
import io
import json
import re
import sys
import tempfile
import typing
from importlib.metadata import entry_points
from pathlib import Path

import numpy as np

import mpird
from tests.support import brusselator, feature_cases, one_species, write_config

SHAPES = {1: [53], 2: [21, 13], 3: [11, 7, 9]}
CHOICES = {
    "scheme.method": ["euler", "strang", "lawson", "adaptive"],
    "scheme.stencil": ["shells", "product", "classic"],
    "scheme.precision": ["double", "single"],
    "scheme.kinetics": ["explicit", "implicit", "rush-larsen"],
    "lattice.boundary": ["zero-flux", "periodic", "outflow", {"value": 1}, {"flux": 1}],
    "lattice.symmetry": ["spherical", "cylindrical"],
    "time.until": ["steady"],
    "checkpoint.every": [60, "90s", "1h30m", "1-0:00:05"],
}
EVERY_FUNCTION = (
    "min(x, 1) + max(x, 1) + abs(-x) + sign(x) + floor(x) + ceil(x) + mod(x, 2) + pow(x, 1.5) + hypot(x, 1) + sqrt(x)"
    " + exp(x) + log(x) + log2(x) + log10(x) + sin(x) + cos(x) + tan(x) + asin(x/9) + acos(x/9) + atan(x) + atan2(x, 2)"
    " + sinh(x) + cosh(x) + tanh(x) + erf(x) + erfc(x) + where(1 < x <= 2 or not ix != 0 and x >= 0, x**2, x % pi)"
)
FRONT = one_species([60], 60, 12, reaction="u*(1 - u)*(u - 0.2)", initial="1/(1 + exp((x - 20)/sqrt(2)))")


def printed(*words):
    (script,) = entry_points(group="console_scripts", name="mpird")
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        script.load()([*map(str, words)])
    return text.getvalue()


def _arguments(function):
    parameters = inspect.signature(function).parameters.values()
    return [[one.name, one.kind.name, None if one.default is one.empty else repr(one.default)] for one in parameters]


def _keys(annotation, path=""):
    if hasattr(annotation, "model_fields"):
        for name, field in annotation.model_fields.items():
            yield f"{path}{name}"
            yield f"{path}{field.alias or name}"
            yield from _keys(field.annotation, f"{path}{name}.")
    for part in typing.get_args(annotation):
        yield from _keys(part, path)


def signatures():
    names = ("load", "run", "fit", "open_run", "derive_stencil", "Simulation")
    functions = {name: getattr(mpird, name) for name in names} | {"advance": mpird.Simulation.advance}
    return {name: _arguments(function) for name, function in functions.items()}


def names():
    """Sets of words, which a later release may add to."""
    commands = re.findall(r"^  (\w+)  ", printed("--help"), re.MULTILINE)
    stencil, config = mpird.derive_stencil(2), mpird.load(FRONT)
    found = {f"flags of {name}": re.findall(r"(?<![\w-])--?[A-Za-z][\w-]*", printed(name, "-h")) for name in commands}
    with tempfile.TemporaryDirectory() as folder:
        run = mpird.run(mpird.load(FRONT, {"output.directory": folder}), quiet=True)
        found |= {"of a run": dir(run), "summary": [*run.summary, *run.summary["seconds"]]}
    found |= {
        "public": mpird.__all__,
        "of a simulation": dir(mpird.Simulation),
        "of a stencil": [*dir(stencil), *dir(stencil.shells[0])],
        "commands": commands,
        "quantities": re.search(r"\{(.*?)\}", printed("measure", "-h"))[1].split(","),
        "examples": re.findall(r"^([\w-]+) ", printed("init"), re.MULTILINE),
        "config keys": _keys(type(config)),
    }
    return {kind: sorted({word for word in words if not word.startswith("_")}) for kind, words in found.items()}


def short_runs():
    runs = {
        f"{name}, {dimension}D": brusselator(shape, time={"steps": None, "end": 0.13}, **changes)
        for dimension, shape in SHAPES.items()
        for name, changes in feature_cases(dimension).items()
    }
    network = [{"equation": "2 u <-> v", "rate": 1.5, "reverse_rate": 0.2}, {"equation": "A -> u", "rate": "t"}]
    return runs | {
        "reactions": brusselator([9], reactions=network),
        "functions": one_species([12], 3, 0.01, initial=EVERY_FUNCTION),
        "spacing from the step": brusselator([9], lattice={"spacing": None}, time={"step": "1/64"}),
        "sphere": brusselator([19], lattice={"symmetry": "spherical"}),
        "cylinder": brusselator([9, 7], lattice={"symmetry": "cylindrical"}),
        "unequal spacings": brusselator([9, 7], lattice={"spacing": [0.25, 0.4]}),
        "flow": brusselator([9, 7], species={"u": {"velocity": [1, "sin(x)"]}}, lattice={"boundary": "periodic"}),
        "tensor by entries": brusselator([9, 7], species={"u": {"diffusion": {"xx": 1, "xy": 0.3, "yy": 0.6}}}),
    }


def sampled_values(config):
    """Some cells of each species, with None outside a mask."""
    simulation = mpird.Simulation(config).advance()
    values = np.array([simulation[name].ravel() for name in simulation.species], float)
    return np.where(np.isnan(values), None, values)[:, :: values.shape[1] // 7].tolist()


def model(name):
    table = mpird.load({"model": name, "lattice": {"shape": 4, "spacing": 1}, "time": {"end": 1}}).to_dict()
    return {section: table[section] for section in ("parameters", "species")}


def reports(folder):
    """What the commands that give JSON say about one front."""
    path = write_config(folder, FRONT | {"output": {"every": 1}})
    printed(path)
    run = path.with_suffix(".run")
    fitted = {"parameters": {"D": 2}, "fit": {"parameters": {"D": [0.1, 9]}, "data": [{"file": run}]}}
    return {
        "stencil": json.loads(printed("stencil", "--dim", 3, "-N", 3, "--json")),
        "measure": json.loads(printed("measure", run, "speed", "--json")),
        "verify": json.loads(printed("verify", path, "--json", "--tolerance", 1e-4)),
        "stability": json.loads(printed("stability", write_config(folder, brusselator([40]), "turing"), "--json")),
        "fit": mpird.fit(
            mpird.load(FRONT | fitted, {"species.u.diffusion": "D", "output.directory": Path(folder) / "fit"}),
            quiet=True,
        ),
    }


def record():
    models = sorted(path.stem for path in Path(mpird.__file__).parent.glob("model/builtin/*.toml"))
    with tempfile.TemporaryDirectory() as folder:
        return {
            "signatures": signatures(),
            "names": names(),
            "choices": CHOICES,
            "models": {name: model(name) for name in models},
            "runs": {name: {"config": one, "values": sampled_values(one)} for name, one in short_runs().items()},
            "reports": reports(folder),
        }


if __name__ == "__main__":
    # A line for each entry, so that the file can be read and compared.
    sections = (
        f'"{kind}": {{\n' + ",\n".join(f"  {json.dumps(key)}: {json.dumps(item)}" for key, item in entries.items())
        for kind, entries in record().items()
    )
    Path(sys.argv[1]).write_text("{\n" + "\n},\n".join(sections) + "\n}\n}\n")
