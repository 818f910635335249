"""Noise and implicit kinetics, whose kernels take wider vectors than the processor's own."""

import numpy as np
import pytest

from mpird.expressions.parser import stream_of
from mpird.expressions.random import random_bits
from tests.support import brusselator, merged, one_species, simulate, solve


@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-11), ("single", 1e-3)])
def test_noise_is_box_and_mullers_of_the_hashs_two_halves(precision, tolerance):
    cells = 50_000
    config = merged(one_species([cells], cells, 1, {"precision": precision}, diffusion=0, noise=1), time={"step": 1})
    zero = np.zeros(1, np.uint64)
    bits = random_bits(zero, stream_of("species.u.noise"), zero, zero, np.arange(cells, dtype=np.uint64))
    first, second = ((half + 0.5) / 2**32 for half in (bits % 2**32, bits >> 32))
    errors = np.abs(simulate(config)["u"] - np.sqrt(-2 * np.log(first)) * np.cos(2 * np.pi * second))
    assert errors.max() < tolerance and np.median(errors) < tolerance / 50


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"species": {"u": {"noise": "0.01*u"}}, "scheme": {"N": 3, "stencil": "product"}},
        {"species": {"v": {"reaction": "0.1*x^2*(u - v^2)"}}, "scheme": {"kinetics": "implicit"}},
    ],
    ids=["noise", "implicit"],
)
def test_wide_vectors_change_no_bit(changes, monkeypatch):
    config = brusselator([133, 21], time={"steps": 9}, **changes)
    expected = solve(config)[1].tobytes()
    monkeypatch.setattr("mpird.kernels.library.CELLS_WORTH_WIDENING", 0)
    for kind in ("interpreted", "tuned"):
        monkeypatch.setenv("MPIRD_KERNELS", kind)
        assert solve(config)[1].tobytes() == expected
