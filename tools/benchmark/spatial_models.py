"""An imported model of spatial SBML against the pixel solver of Spatial Model Editor, each on one core."""

import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import mpird
from tools.benchmark.speed import spread

_END = 100
# The first is the file's own, which the import carries over.
_TOLERANCES = (None, 0.1)
Means = dict[str, float]


def _editor_run(path: Path) -> tuple[float, Means, str]:
    """Its seconds, without reading the file; its means by the species' names; and its settings."""
    import sme

    model = sme.open_file(str(path))
    began = time.perf_counter()
    last = model.simulate(_END, _END, simulator_type=sme.SimulatorType.Pixel, n_threads=1)[-1]
    seconds, found = time.perf_counter() - began, last.species_concentration
    places = ((one.name, place.geometry_mask) for place in model.compartments for one in place.species)
    options = model.simulation_settings.options.pixel
    settings = f"sme {sme.__version__}, pixels, {options.integrator.name}, relative error {options.max_err.rel:g}"
    return seconds, {name: found[name][mask].mean() for name, mask in places if name in found}, settings


def _own_run(model: dict[str, Any], tolerance: float | None) -> tuple[float, float, Means]:
    """The seconds of its steps and of all, and its means by the species' ids."""
    config = {"model": model, "time": {"end": _END}, "scheme": {"tolerance": tolerance} if tolerance else {}}
    began = time.perf_counter()
    with warnings.catch_warnings(action="ignore"), mpird.Simulation(config) as simulation:
        ready = time.perf_counter()
        simulation.advance()
        done = time.perf_counter()
        return done - ready, done - began, {name: np.nanmean(simulation[name]) for name in simulation.species}


def _largest_gap(means: Means, others: Means) -> str:
    gaps = {name: means[name] / other - 1 for name, other in others.items() if other}
    return f"{max(gaps.values(), key=abs):+.2%}"


def sme(rounds: int, sbml: Path | None) -> Iterator[str]:
    if sbml is None:
        yield "Left out, as it needs --sbml."
        return
    import libsbml

    model, document = mpird.import_model(sbml, quiet=True), libsbml.readSBML(str(sbml))
    ids = {one.getName() or one.getId(): one.getId() for one in document.getModel().getListOfSpecies()}
    # This also fills the cache of kernels.
    finest = _own_run(model, 1e-3)[2]
    turns = [(_editor_run(sbml), *(_own_run(model, one) for one in _TOLERANCES)) for _ in range(rounds)]
    peer, (_, means, settings) = np.array([turn[0][0] for turn in turns]), turns[0][0]
    means = {ids[name]: mean for name, mean in means.items()}
    yield f"{sbml.name} to t = {_END}. {settings}: {spread(peer, '.3g')} s.\n"
    titles = ["mpird, adaptive", "seconds of steps", "times as fast", "with set-up", "times as fast"]
    yield f"| {' | '.join(titles)} | means against a tolerance of 0.001 |\n" + "| --- " * 6 + "|"
    for place, tolerance in enumerate(_TOLERANCES, 1):
        steps, whole = np.array([turn[place][:2] for turn in turns]).T
        figures = " | ".join(spread(values, ".3g") for values in (steps, peer / steps, whole, peer / whole))
        name = f"tolerance {tolerance or model['scheme'].get('tolerance', 1e-4):g}"
        yield f"| {name} | {figures} | {_largest_gap(turns[0][place][2], finest)} |"
    yield "\nIts membranes are staircases of pixels, which have more area than mpird's smooth ones.\n"
    yield "| mean | mpird | sme | ratio |\n" + "| --- " * 4 + "|"
    for name, mean in means.items():
        own = turns[0][1][2][name]
        yield f"| {name} | {own:.4g} | {mean:.4g} | {own / mean:.2f} |"
