"""The interpreter and the tuned kernels give the same bits, so a run may change from one to the other at any step."""

import pytest

import mpird
from mpird.kernels import library
from mpird.kernels.kernel import kernel_for
from mpird.methods.plan import make_plan
from mpird.parallel.world import Alone
from mpird.stepping.factory import make_solver
from tests.generated import drawn
from tests.support import brusselator, command, merged, solve, write_config


def bits(config, kind, monkeypatch):
    monkeypatch.setenv("MPIRD_KERNELS", kind)
    return solve(config)[1].tobytes()


@pytest.mark.parametrize("seed", [pytest.param(seed, marks=pytest.mark.slow if seed > 1 else ()) for seed in range(10)])
def test_generated_configs_get_the_same_bits_from_both(seed, monkeypatch):
    config = merged(drawn(seed).config, scheme={"precision": "single" if seed % 4 == 1 else "double"})
    assert bits(config, "interpreted", monkeypatch) == bits(config, "tuned", monkeypatch)


@pytest.fixture
def cold(tmp_path, monkeypatch):
    """As in a new process with an empty cache, as far as tuned kernels go."""
    monkeypatch.setattr(library.Library, "has_tuned", lambda *_: False)
    monkeypatch.delenv("MPIRD_KERNELS", raising=False)
    kernel_for.cache_clear()


def is_interpreted_at_first(config):
    with make_solver(make_plan(mpird.load(config)), Alone()) as solver:
        solver.initialise()
        solver.approach(solver.plan.end, 2)
        return solver.stepper.is_interpreting


def test_a_short_run_is_interpreted_and_a_long_one_is_tuned_from_its_first_step(cold):
    assert is_interpreted_at_first(brusselator([64, 64], time={"steps": 100}))
    assert not is_interpreted_at_first(brusselator([64, 64], time={"steps": 10**7}))


@pytest.mark.parametrize("method", ["strang", "adaptive"])
def test_a_run_that_outlasts_its_forecast_changes_to_the_tuned_kernel(cold, monkeypatch, method):
    walls = {"x_low": {"value": "1 + t"}}
    config = brusselator([41], time={"steps": None, "end": 0.4}, scheme={"method": method}, lattice={"boundary": walls})
    with make_solver(make_plan(mpird.load(config)), Alone()) as solver:
        solver.initialise()
        solver.solve(0.2)
        assert solver.stepper.is_interpreting
        solver.stepper.kernel(solver.usual_leg()).interpreted_seconds = 1e3
        values = b"".join(field.tobytes() for field in solver.solve(0.4).values())
        assert solver.stepper.prepare(solver.usual_leg())
    assert values == bits(config, "interpreted", monkeypatch)


def test_an_unknown_kind_is_refused(monkeypatch):
    with pytest.raises(mpird.InputError, match="MPIRD_KERNELS: must be tuned or interpreted"):
        bits(brusselator([8]), "fast", monkeypatch)


WITH_IMPORTS = "import sys; from mpird.cli.main import main; main(sys.argv[1:]); print('numba' in sys.modules)"


@pytest.mark.slow
def test_numba_is_imported_only_to_compile_a_tuned_kernel(tmp_path):
    config = write_config(tmp_path, brusselator([8], species={"u": {"reaction": "erf(u) - atan(u)"}}))

    def imports_numba(kind):
        variables = {"MPIRD_CACHE": str(tmp_path / "cache"), "MPIRD_KERNELS": kind}
        result = command(config, "--overwrite", "--quiet", program=WITH_IMPORTS, environment=variables)
        return {"True": True, "False": False}[result.stdout.strip()]

    assert [imports_numba(kind) for kind in ("", "tuned", "tuned")] == [False, True, False]
