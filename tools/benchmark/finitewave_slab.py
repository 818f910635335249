"""Finitewave on the cardiac slab, in its own environment. For each line of input, it prints a rate."""

import sys
import time

import finitewave
import numpy as np

SHAPE, STEPS, STEP = (200, 70, 30), 4, 0.013

# Its outermost cells are not tissue.
tissue = finitewave.CardiacTissue(tuple(count + 2 for count in SHAPE))
tissue.fibers = np.zeros((*tissue.mesh.shape, 3))
tissue.fibers[..., 0] = 1
model = finitewave.TenTusscherPanfilov2006()
model.cardiac_tissue, model.dt, model.dr, model.D_model, model.prog_bar = tissue, STEP, 0.1, 0.0952984, False
model.stim_sequence = finitewave.StimSequence()
model.stim_sequence.add_stim(finitewave.StimCurrentCoord(0, 35.714, 2, 1, 16, 1, 16, 1, 16))
model.t_max = STEPS * STEP
model.run(num_of_threads=1)
assert model.u.dtype == np.float64
print("ready", flush=True)
for _ in sys.stdin:
    first, began, model.t_max = model.step, time.perf_counter(), model.t + STEPS * STEP
    model.run(initialize=False, num_of_threads=1)
    assert np.isfinite(model.u).all()
    print(np.prod(SHAPE) * (model.step - first) / (time.perf_counter() - began) / 1e6, flush=True)
