"""What must hold of any config, on generated ones that mix features."""

import copy
import re

import numpy as np
import pytest

from tests.generated import drawn
from tests.support import fields, run_here, series_of, simulate

SEEDS = [pytest.param(seed, marks=pytest.mark.slow if seed > 3 else ()) for seed in range(35)]
UNITS = [(1e-6, 60, 1e-9), (300, 1e-3, 6e20), (0.02, 3e7, 40)]
# By key: the powers of length, time and amount in its unit. Other expressions are conditions or directions.
POWERS = {
    **dict.fromkeys(("diffusion", "along", "across", "cross_diffusion"), (2, -1, 0)),
    **dict.fromkeys(("initial", "value", "add", "set", "falls_through"), (0, 0, 1)),
    **dict.fromkeys(("end", "times"), (0, 1, 0)),
    "reaction": (0, -1, 1),
    "velocity": (1, -1, 0),
    "flux": (1, -1, 1),
    "size": (1, 0, 0),
    **dict.fromkeys(("capacity", "domain", "surface", "mask", "region", "when", "direction"), (0, 0, 0)),
}


def rewritten(item, change, key=None):
    """A config with `change(text, key)` applied to each expression. An inner key beats an outer one."""
    if isinstance(item, dict):
        return {word: rewritten(value, change, word if word in POWERS else key) for word, value in item.items()}
    if isinstance(item, list):
        return [rewritten(value, change, key) for value in item]
    return change(str(item), key) if key and not re.fullmatch("wall|._high", str(item)) else item


def in_units(config, length, time, amount):
    units = dict.fromkeys("xyz", length) | {"t": time} | dict.fromkeys(config["species"], amount)
    units["b"] = amount * length

    def change(text, key):
        inner = re.sub(r"\b[a-z]\b", lambda name: f"({name[0]}/{units[name[0]]})", text)
        return f"{float(np.prod(np.power([length, time, amount], POWERS[key], dtype=float)))!r}*({inner})"

    return rewritten(config, change)


def mirrored(config):
    """About the middle of x."""
    result = rewritten(config, lambda text, _: re.sub(r"\bx\b", "(1 - x)", text))
    for species in result["species"].values():
        swapped = {"x_low": "x_high", "x_high": "x_low"}
        if "surface" in species:
            species["surface"] = swapped.get(species["surface"], species["surface"])
            continue
        species["boundary"] = {swapped.get(key, key): own for key, own in species.get("boundary", {}).items()}
        tensor = species["diffusion"] if isinstance(species.get("diffusion"), dict) else {}
        for vector in filter(None, (species.get("velocity"), tensor.get("direction"))):
            vector[0] = f"-({vector[0]})"
    return result


def transposed(config):
    """With x and y exchanged."""
    other = {"x": "y", "y": "x"}
    result = rewritten(config, lambda text, _: re.sub(r"\b[xy]\b", lambda name: other[name[0]], text))
    vectors = [result["lattice"]["shape"], result["lattice"]["size"]]
    for section in (result["lattice"], *result["species"].values()):
        if "surface" in section:
            section["surface"] = {"x_high": "y_high", "y_high": "x_high"}.get(section["surface"], section["surface"])
            continue
        section["boundary"] = {
            other.get(key[0], key[0]) + key[1:]: own for key, own in section.get("boundary", {}).items()
        }
        tensor = section["diffusion"] if isinstance(section.get("diffusion"), dict) else {}
        vectors += filter(None, (section.get("velocity"), tensor.get("direction")))
    for vector in vectors:
        vector[:2] = vector[1::-1]
    return result


def without_noise(seed):
    draft = drawn(seed)
    draft.species["u"].pop("noise", None)
    # Where steps follow the error, rounding can change one of them.
    is_controlled = draft.scheme["method"] == "adaptive" or draft.scheme.get("kinetics") == "implicit"
    return draft, 3e-4 if is_controlled else 1e-7


@pytest.mark.parametrize("seed", SEEDS)
def test_units_and_axes_change_nothing(seed):
    draft, tolerance = without_noise(seed)
    expected, units = fields(simulate(draft.config)), UNITS[seed % 3]
    scaled = fields(simulate(in_units(draft.config, *units))) / units[2]
    scaled[-1] /= units[0] if "b" in draft.species else 1
    np.testing.assert_allclose(scaled, expected, atol=tolerance)
    # Points are nudged off a wall in one direction, by a ten-millionth of a cell.
    if "symmetry" not in draft.features and (draft.dimension == 1 or seed % 2):
        np.testing.assert_allclose(fields(simulate(mirrored(draft.config)))[..., ::-1], expected, atol=tolerance + 1e-5)
    elif "symmetry" not in draft.features:
        turned = fields(simulate(transposed(draft.config))).swapaxes(-1, -2)
        np.testing.assert_allclose(turned, expected, atol=tolerance + 1e-5)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_total_changes_by_what_crosses_the_walls(seed, tmp_path):
    draft, _ = without_noise(seed)
    config = copy.deepcopy(draft.config) | {"holds": None, "stimuli": None}
    times = config["time"]["end"] * np.linspace(0.5, 1, 21)
    config["series"] = {
        "times": times.tolist(),
        "values": {"sum": f"total({draft.capacity}*(u + v))", "in": "inflow(u) + inflow(v)"},
    }
    config["series"]["values"]["in"] += " + inflow(b)" * ("b" in draft.species)
    series = series_of(run_here({key: own for key, own in config.items() if own}, tmp_path))
    np.testing.assert_allclose(series["sum"], series["u.total"] + series["v.total"], rtol=1e-12)
    series["sum"] += series.get("b.total", 0)
    if not any(species.get("boundary") for species in config["species"].values()):
        np.testing.assert_allclose(series["sum"], series["sum"][0], rtol=1e-12)
    change, entered = series["sum"][-1] - series["sum"][1], np.trapezoid(series["in"][1:], series["time"][1:])
    assert entered == pytest.approx(change, rel=0.04, abs=2e-4 * series["sum"][0])
