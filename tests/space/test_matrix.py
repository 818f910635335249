"""A seeded sample of the manufactured solutions. `tools/matrix.py` runs them all."""

import random

import pytest

from tests.manufactured import GEOMETRIES, METHODS, TRANSPORTS, WALLS, Entry, judged
from tests.manufactured_surfaces import SurfaceEntry

DICE = random.Random(0)
# Each transport and each wall is met twice.
SAMPLE = [
    Entry(transport, WALLS[(number + shift) % 6], DICE.choice(GEOMETRIES), DICE.choice(METHODS), DICE.random() < 0.5)
    for number, transport in enumerate(TRANSPORTS)
    for shift in (0, 5)
]

OTHERS = [Entry("scalar", "Robin", "ball"), Entry("flow", "Robin", "ring"), Entry("tensor", "two species", "curved")]
OTHERS += [
    Entry("capacity", "two species", "curved", "euler"),
    Entry("cross tensor", "Robin", "curved", "steady"),
    Entry("balance", "two species", "curved", "steady"),
    Entry("riding", "value", "periodic", "strang"),
    Entry("bidomain", "value", "curved", "euler"),
]
OTHERS += [
    SurfaceEntry("binding", "ellipse", "adaptive"),
    SurfaceEntry("pair", "ring", "steady"),
    SurfaceEntry("anchored", "sphere"),
    SurfaceEntry("alone", "torus", "strang"),
]


@pytest.mark.slow
@pytest.mark.parametrize("entry", [*SAMPLE, *OTHERS], ids=str)
def test_second_order_and_a_true_estimate(entry):
    verdict = judged(entry)
    assert verdict.passes, str(verdict)
