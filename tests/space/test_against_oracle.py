import numpy as np
import pytest

import mpird
from tests import oracle
from tests.support import brusselator, fields, merged, mesh, one_species, simulate

SHAPES = {1: [53], 2: [21, 13], 3: [11, 7, 9]}


def start_and_end(config):
    simulation = simulate(config, 0)
    return fields(simulation), fields(simulation.advance()), simulation.dt


@pytest.mark.slow
@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize(
    ("dimension", "n"), [(1, 1), (1, 3), (1, 9), (1, 23), (2, 1), (2, 3), (2, 5), (2, 7), (3, 1), (3, 3), (3, 5)]
)
def test_shells_with_unequal_diffusion_follow_equation_2_43(dimension, n, periodic):
    boundary = {"x": "periodic"} if periodic else "zero-flux"
    config = brusselator(SHAPES[dimension], scheme={"N": n}, lattice={"boundary": boundary}, time={"steps": 3})
    state, result, dt = start_and_end(config)
    stencil, wraps = mpird.derive_stencil(dimension, n), [False] * (dimension - 1) + [periodic]
    alphas = [shell.alpha for shell in stencil.shells]
    for _ in range(3):
        changes = [
            d * oracle.shell_change(u, stencil.gamma, alphas, wraps) for d, u in zip((1, 0.2), state, strict=True)
        ]
        state = state + np.array(changes) + dt * oracle.brusselator_rates(state)
    assert dt == pytest.approx(stencil.gamma * 0.25**2)
    np.testing.assert_allclose(result, state, rtol=0, atol=2e-14)


def test_the_total_does_not_creep_in_a_long_run():
    # Weights that missed one by a last bit would lose 3e-12 here.
    config = one_species([700, 4], 700, 1e4, initial="x/100 + random()")
    before, after, _ = start_and_end(config)
    assert np.abs(after - before).max() > 0.5
    np.testing.assert_allclose(after.sum(dtype=np.longdouble), before.sum(dtype=np.longdouble), rtol=1e-13)


@pytest.mark.parametrize("dimension", [2, 3])
def test_each_row_of_a_bundle_knows_its_own_place(dimension):
    terms = ("sin(x + t)", "2*sin(y + t)", "3*sin(z + t)")[:dimension]
    config = one_species(SHAPES[dimension], 10, 1, reaction=" + ".join(terms), initial="random()")
    ((u,), (result,), dt) = start_and_end(merged(config, time={"end": None, "steps": 3}))
    stencil, places = mpird.derive_stencil(dimension, 1), mesh(simulate(config, 0))
    for step in range(3):
        source = sum(n * np.sin(place + step * dt) for n, place in enumerate(places, 1))
        alphas = [shell.alpha for shell in stencil.shells]
        u = u + oracle.shell_change(u, stencil.gamma, alphas, [False] * dimension) + dt * source
    np.testing.assert_allclose(result, u, rtol=0, atol=1e-14)


@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-14), ("single", 2e-6)])
def test_the_literal_formulas_4_1a(dimension, precision, tolerance):
    config = one_species(SHAPES[dimension], 10, 1, {"precision": precision}, reaction="u*(1 - u)", initial="random()")
    ((u,), (result,), dt) = start_and_end(merged(config, time={"end": None, "steps": 5}))
    assert result.dtype == (np.float64 if precision == "double" else np.float32)
    u = u.astype(float)
    near, diagonal = {1: (1 / 6, 0), 2: (1 / 9, 1 / 36), 3: (1 / 18, 1 / 36)}[dimension]
    for _ in range(5):
        padded, new = np.pad(u, 1, "symmetric"), u + dt * u * (1 - u)
        for offset in np.ndindex(*[3] * dimension):
            moved = padded[tuple(slice(o, o + n) for o, n in zip(offset, u.shape, strict=True))]
            new += (0, near, diagonal, 0)[sum(o != 1 for o in offset)] * (moved - u)
        u = new
    np.testing.assert_allclose(result, u, rtol=0, atol=tolerance)


@pytest.mark.parametrize("shape", [[53], [21, 13], [11, 7, 9], [1], [2, 30], [19, 1], [3, 1, 2]])
@pytest.mark.parametrize(("n", "periodic"), [(1, False), (3, True), (3, False), (5, True)])
def test_product_stencil_even_on_lattices_thinner_than_the_halo(shape, n, periodic):
    lattice = {"boundary": "periodic" if periodic else "zero-flux"}
    config = brusselator(shape, scheme={"N": n, "stencil": "product"}, lattice=lattice, species={"v": {"diffusion": 0}})
    state, result, dt = start_and_end(config)
    for _ in range(12):
        diffused = oracle.product_step(state[0], dt / 0.25**2, n, [periodic] * len(shape))
        state = np.array([diffused, state[1]]) + dt * oracle.brusselator_rates(state)
    np.testing.assert_allclose(result, state, rtol=0, atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [2, 3])
def test_the_widest_product_stencil_is_the_1d_one_along_each_axis(dimension):
    config = one_species(SHAPES[dimension], 10, 1, {"N": 23, "stencil": "product"}, initial="random()")
    ((u,), (result,), _) = start_and_end(merged(config, time={"end": None, "steps": 1}))
    line = mpird.derive_stencil(1, 23)
    alphas = [shell.alpha for shell in line.shells]
    for axis in range(dimension):
        u = u + np.apply_along_axis(oracle.shell_change, axis, u, line.gamma, alphas, [False])
    np.testing.assert_allclose(result, u, rtol=0, atol=1e-14)


@pytest.mark.parametrize(("dimension", "gamma"), [(1, 0.5), (2, 0.01), (2, 0.25), (3, 0.1)])
def test_classic_stencil_is_equation_1_2(dimension, gamma):
    state, result, dt = start_and_end(brusselator(SHAPES[dimension], scheme={"stencil": "classic", "gamma": gamma}))
    for _ in range(12):
        changes = [
            d * oracle.shell_change(u, gamma, [1], [False] * dimension) for d, u in zip((1, 0.2), state, strict=True)
        ]
        state = state + np.array(changes) + dt * oracle.brusselator_rates(state)
    np.testing.assert_allclose(result, state, rtol=0, atol=1e-13)


@pytest.mark.slow
@pytest.mark.parametrize("dimension", [1, 2, 3])
@pytest.mark.parametrize(
    "scheme", [{}, {"N": 3}, {"stencil": "classic"}, {"method": "strang"}, {"method": "lawson"}], ids=str
)
@pytest.mark.parametrize(("precision", "tolerance"), [("double", 3e-15), ("single", 1e-6)])
def test_diffusion_conserves_the_total(dimension, scheme, precision, tolerance):
    still = {"reaction": 0}
    config = brusselator(
        [40, 24, 16][:dimension],
        scheme=scheme | {"precision": precision},
        species={"u": still, "v": still},
        lattice={"boundary": {"x": "periodic"}},
        time={"steps": None, "end": 2.001},
    )
    before, after, _ = start_and_end(config)
    assert np.abs(after - before).max() > 0.05
    totals = [state.reshape(2, -1).sum(axis=1, dtype=np.longdouble) for state in (before, after)]
    np.testing.assert_allclose(*totals, rtol=tolerance)
