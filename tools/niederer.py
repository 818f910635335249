"""Reproduce the cardiac benchmark of Niederer et al. (2011). Needs the `models` extra, and takes about ten minutes.

It imports the cell, runs jobs/niederer.toml as it stands and with the best scheme, then two fine cables, and a
bidomain.
"""

import argparse
import contextlib
import io
import shutil
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import mpird
from mpird.cli.main import main
from mpird.parallel.agreement import on_root
from mpird.parallel.world import Communicator, world

SLAB = Path(__file__).parent.parent / "jobs/niederer.toml"
BEST = {"scheme.method": "strang", "scheme.N": 3}
# The conductivities inside and outside the cells, along and across the fibres, in S/m.
INNER, OUTER = (0.17, 0.019), (0.62, 0.24)
_CABLE_CELLS = 1000


def prepare(cellml: Path, folder: Path) -> Path:
    """The slab's config in a folder, with its model beside it."""
    folder.mkdir(parents=True, exist_ok=True)
    with contextlib.redirect_stdout(io.StringIO()):
        if main(["import", str(cellml), "-o", str(folder / "cell.toml"), "--overwrite"]):
            raise mpird.InputError("the cell could not be imported.")
    return Path(shutil.copy(SLAB, folder))


def _activation(config: Path, name: str, changes: dict, communicator: Communicator) -> np.ndarray:
    loaded = mpird.load(config, changes | {"output.directory": f"{name}.run"})
    return mpird.run(loaded, communicator, overwrite=True, quiet=True).maps["activation"]


def far_corner(config: Path, name: str, changes: dict, communicator: Communicator) -> float:
    return float(_activation(config, name, changes, communicator)[-1, -1, -1])


def cable_speed(config: Path, way: str, communicator: Communicator) -> float:
    """At a spacing of 0.01 mm, from 5 to 8 mm."""
    diffusion = getattr(mpird.load(config).species["V"].diffusion, way)
    changes = {"lattice.shape": [_CABLE_CELLS], "lattice.size": [10], "species.V.diffusion": diffusion}
    changes |= {"parameters.stimulus": "35.714*(t < 2 and x < 1.5)", "time.end": 5 / diffusion**0.5}
    times = _activation(config, way, changes | {"scheme.method": "strang"}, communicator)
    return float(3 / (times[8 * _CABLE_CELLS // 10] - times[_CABLE_CELLS // 2]))


def _fibres(along: float, across: float) -> dict:
    """D is a conductivity over χ C_m, which is 1.4 in these units."""
    return {"along": along / 1.4, "across": across / 1.4, "direction": [1, 0, 0]}


def as_bidomain(outer: tuple[float, float]) -> dict:
    """The changes to the slab's config."""
    inner = _fibres(*INNER)
    potential = {"capacity": 0, "diffusion": _fibres(*np.add(INNER, outer).tolist()), "cross_diffusion": {"V": inner}}
    return {"species.V.diffusion": inner, "species.V.cross_diffusion": {"phi": inner}, "species.phi": potential}


def bidomain_gap(config: Path, communicator: Communicator) -> float:
    """The largest share by which activation differs from the monodomain's, if both spaces have the same anisotropy."""
    ratio = OUTER[0] / INNER[0]
    single = {"species.V.diffusion": _fibres(*(own * ratio / (1 + ratio) for own in INNER))}
    both = as_bidomain((OUTER[0], ratio * INNER[1]))
    one, other = (_activation(config, *run, communicator) for run in (("monodomain", single), ("bidomain", both)))
    return float(np.abs(other / one - 1).max())


def results(config: Path, communicator: Communicator) -> Iterator[str]:
    yield "| what | mpird | others' |\n| --- | --- | --- |"
    yield f"| far corner, `euler`, ms | {far_corner(config, 'plain', {}, communicator):.2f} | 37.8 to 48.7 |"
    yield f"| far corner, `strang` with N = 3, ms | {far_corner(config, 'best', BEST, communicator):.2f} | 42.8 |"
    for way, published in (("along", 0.6073), ("across", 0.2217)):
        yield f"| speed {way} the fibres, mm/ms | {cable_speed(config, way, communicator):.4f} | {published} |"
    yield f"| a bidomain of equal anisotropy, off by at most | {bidomain_gap(config, communicator):.2%} | 0 |"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cellml", type=Path, help="the epicardial cell of ten Tusscher and Panfilov (2006)")
    parser.add_argument("--output", type=Path, default=Path("niederer"), help="a folder for the model and the runs")
    arguments, ranks = parser.parse_args(), world()
    try:
        for line in results(on_root(ranks, lambda: prepare(arguments.cellml, arguments.output)), ranks):
            if ranks.rank == 0:
                print(line, flush=True)
    except (mpird.InputError, mpird.RunError) as error:
        raise SystemExit(1 if ranks.rank else f"niederer: {error}") from None
