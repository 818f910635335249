"""`series.values`: integrals, means and what crosses walls."""

import numpy as np
import pytest
from scipy import special

import mpird
from mpird.parallel.world import Alone
from tests.support import brusselator, merged, one_species, outputs, run_here, series_of

DISC = {"shape": [40, 40], "size": [2.4, 2.4], "origin": [-1.187, -1.174], "domain": "hypot(x, y) < 1"}


def values_of(config, folder, **values):
    return series_of(run_here(merged(config, series={"values": values}), folder, overwrite=True))


def test_integrals_and_means(tmp_path):
    config = one_species([200], 2, 0, initial="x") | {"parameters": {"total": 3, "mean": 2}}
    found = values_of(
        config, tmp_path, square="total(u^2)", spread="mean((u - mean(u))^2)", named="total*mean(u) + mean + t"
    )
    assert [found[name][0] for name in ("square", "spread", "named")] == pytest.approx([8 / 3, 1 / 3, 5], rel=1e-4)


def test_each_species_counts_where_it_lives(tmp_path):
    domains = {"a": "hypot(x, y) < 0.5", "b": "hypot(x, y) > 0.5", "c": "x > 0.013"}
    species = {name: {"diffusion": 1, "initial": 2, "domain": own} for name, own in domains.items()}
    config = {"species": species | {"u": {"initial": 3}}, "lattice": DISC, "time": {"end": 0}}
    wanted = {"total(a*u)": 1.5, "total(a*b)": 0, "total((a + b)^2)": 4, "mean(a)": 2 / np.pi, "total(1)": 1}
    wanted |= {"total(a*c)": 4 * (1 / 8 - 0.013 / np.pi), "total(log(a))": np.log(2) / 4}
    found = values_of(config, tmp_path, **{f"v{number}": text for number, text in enumerate(wanted)})
    assert [found[f"v{number}"][0] / np.pi for number in range(len(wanted))] == pytest.approx(
        [*wanted.values()], abs=8e-3
    )


@pytest.mark.parametrize(
    "scheme", [{}, {"method": "strang"}, {"method": "adaptive"}, {"kinetics": "implicit"}], ids=str
)
def test_the_uptake_of_a_disc_is_second_order(tmp_path, scheme):
    species = {"u": {"diffusion": 1, "reaction": "-16*u", "initial": 1, "boundary": {"wall": {"value": 1}}}}
    exact, errors = 2 * np.pi * 4 * special.i1(4) / special.i0(4), []
    for cells in (20, 60):
        config = {"species": species, "lattice": DISC | {"shape": [cells] * 2}, "time": {"end": 0.6}, "scheme": scheme}
        found = values_of(config, tmp_path, uptake="inflow(u, wall)", used="total(16*u)")
        errors.append(abs(found["uptake"][-1] / exact - 1))
        assert found["uptake"][-1] == pytest.approx(found["used"][-1], rel=10 / cells**2)
    assert errors[0] < 0.04 and errors[1] < 0.04 / 9, errors


WALLS = {"x_low": {"value": "1 + y + t"}, "x_high": {"flux": "t - 3*u"}, "y_low": {"flux": 0.3}, "wall": {"value": 2}}


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"diffusion": "0.3 + x"},
        {"diffusion": "0.2*(1 + u)"},
        {"diffusion": {"along": 1, "across": 0.3, "direction": [1, 1]}},
    ],
    ids=["scalar", "varying", "nonlinear", "tensor"],
)
def test_each_steps_inflow_is_its_change_in_the_total(tmp_path, changes):
    config = one_species(
        [16, 12], 1, 0.01, lattice={"domain": "hypot(x - 0.5, y - 0.75) > 0.3"}, boundary=WALLS, **changes
    )
    config = merged(config, time={"step": 2.5e-4}, series={"every": 2.5e-4})
    parts = {wall: f"inflow(u, {wall})" for wall in (*WALLS, "y_high")}
    found = values_of(config, tmp_path, all="inflow(u)", **parts)
    np.testing.assert_allclose(np.diff(found["u.total"]), 2.5e-4 * found["all"][:-1], rtol=1e-9)
    np.testing.assert_allclose(sum(found[wall] for wall in parts), found["all"], rtol=1e-11)
    assert found["y_low"] == pytest.approx(0.3) and found["y_high"] == pytest.approx(0)


def test_a_flow_through_a_side_and_a_seam(tmp_path):
    boundary = {"x_low": {"value": 2}, "x_high": "outflow"}
    config = one_species(
        [8, 4], 1, 0.1, initial=2, velocity=[3, 1], boundary=boundary, lattice={"boundary": {"y": "periodic"}}
    )
    found = values_of(config, tmp_path, **{side: f"inflow(u, {side})" for side in ("x_low", "x_high", "y_low")})
    assert [found[side][-1] for side in ("x_low", "x_high", "y_low")] == pytest.approx([3, -3, 2])


@pytest.mark.parametrize("method", ["euler", "strang", "lawson", "adaptive"])
def test_asking_for_values_changes_no_bit_of_the_run(tmp_path, method):
    walls = {} if method == "lawson" else {"x_low": {"value": 1}}
    config = brusselator(
        [17, 9], scheme={"method": method}, time={"steps": None, "end": 0.2}, lattice={"boundary": walls}
    )
    config["maps"] = {"up": {"species": "u", "rises_through": 1.1}}
    plain = outputs(run_here(config, tmp_path / "plain").directory)
    asked = config | {"series": {"every": 0.013, "values": {"in": "inflow(u)"}, "probes": {"wall": [0, 1]}}}
    assert outputs(run_here(asked, tmp_path / "asked").directory).items() >= plain.items()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"series": {"values": {"a": "u + total(u)"}}}, "series.values.a: must be one number, but u differs"),
        ({"series": {"values": {"a": "inflow(u, y_low)"}}}, "u has no wall 'y_low'"),
        ({"series": {"values": {"a": "inflow(u, wall)"}}}, "u has no wall 'wall'"),
        ({"series": {"values": {"a": "inflow(2*u)"}}}, "expected a species"),
        ({"series": {"values": {"a": "inflow(w)"}}}, "'w' is not a species"),
        ({"series": {"values": {"time": "1"}}}, "the first column has that name"),
        ({"species": {"u": {"diffusion": "mean(u)"}}}, "belongs under series.values"),
    ],
)
def test_refusals(changes, words):
    with pytest.raises(mpird.InputError, match=words):
        mpird.Simulation(merged(one_species([4], 1, 1), **changes))


@pytest.mark.parametrize(("title", "observe"), [("uptake", None), ("J", "uptake"), ("J", "inflow(u, x_low)")])
def test_a_fit_to_an_uptake_curve(tmp_path, title, observe):
    """Into a slab that is closed at its back, the flux is 2 D Σ exp(−D k² t), over k = π/2, 3π/2, …."""
    times, modes = np.linspace(0.1, 1, 6), np.pi * (np.arange(20) + 0.5)
    fluxes = 2 * 0.7 * np.exp(-0.7 * np.outer(times, modes**2)).sum(axis=1)
    np.savetxt(tmp_path / "flux.csv", np.column_stack([times, fluxes]), delimiter=",", header=f"t,{title}", comments="")
    config = one_species([20], 1, 1, diffusion="D", boundary={"x_low": {"value": 1}})
    config |= {"parameters": {"D": 1.0}, "series": {"values": {"uptake": "inflow(u)", "other": "mean(u)"}}}
    data = merged({"file": tmp_path / "flux.csv"}, observe=observe)
    config |= {"fit": {"parameters": {"D": [0.1, 3]}, "data": [data]}, "output": {"directory": tmp_path / "fit"}}
    assert mpird.fit(config, Alone(), quiet=True)["parameters"]["D"]["value"] == pytest.approx(0.7, rel=3e-3)
