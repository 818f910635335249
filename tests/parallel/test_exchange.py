"""A rank that exchanges with itself has all its neighbours, and must match one that wraps around by itself."""

import numpy as np
import pytest

import mpird
from mpird.kernels.wave import Wave
from mpird.methods.plan import make_method, make_plan
from mpird.parallel.grid import ProcessGrid
from mpird.parallel.halo import messages
from mpird.parallel.world import world
from mpird.stepping.factory import make_solver
from tests.support import brusselator, solve

SCHEMES = {
    "classic": ({"stencil": "classic"}, 6),
    "shells": ({}, 18),
    "product": ({"stencil": "product"}, 26),
    "adaptive N=2": ({"method": "adaptive", "N": 2}, 6),
    "single": ({"precision": "single"}, 18),
}


@pytest.mark.parametrize("route", ["shared", "mpi", "mpi4py"])
@pytest.mark.parametrize("name", SCHEMES)
@pytest.mark.slow
def test_only_the_messages_that_the_stencil_needs_are_sent(name, route, monkeypatch):
    monkeypatch.setenv("MPIRD_EXCHANGE", route)
    scheme, count = SCHEMES[name]
    config = brusselator([70, 67, 9], scheme=scheme, time={"steps": None, "end": 0.1}, lattice={"boundary": "periodic"})
    plan = make_plan(mpird.load(config))
    grid = ProcessGrid(plan.lattice, (1, 1, 1), talks_to_itself=True)
    with make_solver(plan, world(), 2, grid=grid) as solver:
        solver.initialise()
        assert np.array(list(solver.solve(0.1).values())).tobytes() == solve(config)[1].tobytes()
        kernel = solver.stepper.kernel(make_method(plan).usual_legs()[0])
        assert solver.stepper.halo_seconds > 0
    assert len(messages(grid, 0, 1, max(kernel.axes_crossed))) == count


def test_an_unknown_route_is_refused(monkeypatch):
    monkeypatch.setenv("MPIRD_EXCHANGE", "pigeon")
    plan = make_plan(mpird.load(brusselator([16], lattice={"boundary": "periodic"})))
    with pytest.raises(mpird.InputError, match=r"MPIRD_EXCHANGE.*shared, mpi, mpi4py"):
        make_solver(plan, world(), grid=ProcessGrid(plan.lattice, (1,), talks_to_itself=True))


@pytest.mark.slow
@pytest.mark.parametrize(("route", "threads"), [("shared", 1), ("mpi", 3)])
def test_a_large_block_with_neighbours_runs_as_a_wave(tuned, route, threads, monkeypatch):
    monkeypatch.setenv("MPIRD_EXCHANGE", route)
    walls = {"x": "periodic", "y": "periodic", "z_high": {"value": "1 + t"}}
    config = brusselator([75, 31, 250], time={"steps": 45}, lattice={"boundary": walls})
    plan = make_plan(mpird.load(config))
    with make_solver(plan, world(), threads, grid=ProcessGrid(plan.lattice, (1, 1, 1), talks_to_itself=True)) as solver:
        solver.initialise()
        assert isinstance(solver.stepper.engine.schedule, Wave)
        assert np.array(list(solver.solve(plan.end).values())).tobytes() == solve(config)[1].tobytes()
