"""A seeded sample of the manufactured solutions. `tools/matrix.py` runs them all."""

import random

import pytest

from tests.manufactured import GEOMETRIES, METHODS, TRANSPORTS, WALLS, Entry, judged

DICE = random.Random(0)
# Each transport and each wall is met twice.
SAMPLE = [
    Entry(transport, WALLS[(number + shift) % 6], DICE.choice(GEOMETRIES), DICE.choice(METHODS), DICE.random() < 0.5)
    for number, transport in enumerate(TRANSPORTS)
    for shift in (0, 5)
]

# These miss the matrix's mark, as shapes.md says, and `tools/matrix.py` reports them. Here they must get no worse.
SHORT = {
    Entry("varying", "zero flux", "curved", "strang", True),
    Entry("cross", "two species", "periodic", "strang", True),
    Entry("flow", "value", "ring"),
}


@pytest.mark.slow
@pytest.mark.parametrize("entry", [*SAMPLE, Entry("scalar", "Robin", "ball"), Entry("flow", "value", "ring")], ids=str)
def test_second_order_and_a_true_estimate(entry):
    verdict = judged(entry)
    is_as_stated = entry in SHORT and verdict.order >= 1.5 and 1 / 4 < verdict.estimate < 3
    assert verdict.passes or is_as_stated, str(verdict)
