"""Small random models in any units, each with a tight SciPy solution on the same cells."""

import functools
import itertools
import re
from dataclasses import dataclass

import numpy as np
from scipy.integrate import solve_ivp

import mpird
from tests.support import run_here

# Reactions and initial values in units of time and concentration of 1. k, m and w are rates, and c is a cosine.
KINDS = {
    "growth": {"a": ("k*a*(1 - a)", "small*(2 + c)")},
    "binding": {"a": ("m*p - k*a*b", "1 + c/2"), "b": ("m*p - k*a*b", "0.4"), "p": ("k*a*b - m*p", "0")},
    "uptake": {"a": ("m*(1 - a) - k*a/(small + a)", "1 + c/2")},
    "forced": {"a": ("k*(1 + sin(w*t) - a)", "1 + c/2"), "b": ("m*(a - b)", "0")},
    "chain": {"a": ("-k*a", "1 + c/2"), "b": ("k*a - m*b", "0"), "p": ("m*b - w*p", "0"), "q": ("w*p", "0")},
    "predators": {"a": ("w*a*(1 - b)", "1.5 + c/3"), "b": ("w*b*(a - 1)", "0.7")},
    "oscillator": {"a": ("w*(1 - 3.5*a + a*a*b)", "1 + small*c"), "b": ("w*(2.5*a - a*a*b)", "2.5 + small")},
    "pulse": {"a": ("(0.3 < t < 0.3 + small)/small - w*a", "0"), "b": ("m*(a - b)", "0.1*(1 + c)")},
}


@dataclass(eq=False)
class Model:
    """It runs from 0 to 1 in the units above, which `config` then changes."""

    kind: str
    numbers: dict
    diffusions: list
    units: list
    """Of time, length, and each species."""
    cells: int

    def config(self, **scheme):
        time, length, *amounts = self.units
        parameters = self.numbers | {"T": time, "L": length, "c": "cos(pi*x/L)"}
        names = {name: f"({name}/unit_{name})" for name in KINDS[self.kind]} | {"t": "(t/T)"}
        species = {}
        for (name, (reaction, initial)), amount, diffusion in zip(
            KINDS[self.kind].items(), amounts, self.diffusions, strict=True
        ):
            parameters[f"unit_{name}"] = amount
            scaled = re.sub(r"\b[a-z]\b", lambda word: names.get(word[0], word[0]), reaction)
            species[name] = {
                "diffusion": diffusion * length**2 / time,
                "reaction": f"unit_{name}/T*({scaled})",
                "initial": f"unit_{name}*({initial})",
            }
        used = " ".join(text for one in species.values() for text in (one["reaction"], one["initial"])) + " L"
        return {
            "parameters": {name: value for name, value in parameters.items() if re.search(rf"\b{name}\b", used)},
            "species": species,
            "lattice": {"shape": [self.cells], "size": [length]},
            "time": {"end": time},
            "scheme": scheme,
        }

    @functools.cache  # noqa: B019
    def exact(self, cells=None):
        """The solution at the end, in the config's units, and the size that each species' error is set against."""
        cells, equations = cells or self.cells, KINDS[self.kind]
        known = self.numbers | {"c": np.cos(np.pi * (np.arange(cells) + 0.5) / cells), "sin": np.sin}
        start = np.array([eval(initial, known) + np.zeros(cells) for _, initial in equations.values()])
        reactions = [compile(reaction, "", "eval") for reaction, _ in equations.values()]

        def rates(t, flat, middle):
            state = flat.reshape(len(start), cells, -1)
            names = known | dict(zip(equations, state, strict=True)) | {"t": middle if self.kind == "pulse" else t}
            spread = np.diff(np.concatenate([state[:, :1], state, state[:, -1:]], axis=1), 2, axis=1) * cells**2
            terms = zip(self.diffusions, spread, reactions, strict=True)
            return np.array([d * one + eval(reaction, names) for d, one, reaction in terms]).reshape(flat.shape)

        state, peaks = start.ravel(), np.abs(start).max(axis=1)
        edges = [0, 0.3, 0.3 + self.numbers["small"], 1] if self.kind == "pulse" else [0, 1]
        for span in itertools.pairwise(edges):
            solved = solve_ivp(
                rates, span, state, "LSODA", vectorized=True, args=[np.mean(span)], rtol=1e-9, atol=1e-13
            )
            assert solved.success
            state = solved.y[:, -1]
            peaks = np.maximum(peaks, np.abs(solved.y).reshape(len(start), -1).max(axis=1))
        state, amounts = state.reshape(len(start), cells), np.array(self.units[2:])
        return state * amounts[:, None], np.maximum(np.abs(state).max(axis=1), 0.01 * peaks) * amounts

    def error(self, fields, exact):
        values, scales = exact
        return (np.abs(np.array(fields) - values).max(axis=1) / scales).max()


@functools.cache
def draw(seed):
    generator = np.random.default_rng(seed)

    def decades(low, high, count=None):
        return np.power(10.0, generator.uniform(low, high, count)).tolist()

    kind = list(KINDS)[seed % len(KINDS)]
    count = len(KINDS[kind])
    fastest = 1.5 if kind == "growth" else 6
    numbers = {"k": decades(-1, fastest), "m": decades(-1, 4), "w": decades(-0.5, 1.4), "small": decades(-5, -1)}
    units = [decades(-6, 6), decades(-7, 3), *decades(-12, 6, count)]
    return Model(kind, numbers, decades(-6, 0.5, count), units, int(generator.integers(12, 25)))


def advice_in(warning):
    """Each way out that a warning names, as overrides."""
    ways = []
    for clause in re.split(r", or ", warning[warning.rindex("Use ") :]):
        pairs = re.findall(r'([a-z]+\.[a-z]+) = ("\w+"|[-+.e0-9]*[0-9])', clause)
        removed = dict.fromkeys(re.findall(r"no ([a-z]+\.[a-z]+)", clause))
        ways += [removed | {key: text.strip('"') if '"' in text else float(text) for key, text in pairs}] * bool(pairs)
    return ways


def run_to_end(config, directory, overrides=None):
    """The last frame and the warnings about the step."""
    run = run_here(mpird.load(config, overrides), directory, overwrite=True)
    return [run[name][-1] for name in run.species], [text for text in run.summary["warnings"] if "Use " in text]
