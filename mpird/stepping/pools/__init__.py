"""Pools, and sums over the lattice that act on it. They are coupled to any time loop, a *stretch* of time at once.

- `solver.py` is the time loop that a run sees, and `pacing.py` chooses its stretches.
- `lattice.py` takes the lattice through a stretch, along given lines, as often as is asked.
- `rates.py` has the pools' own equations.
- `sums.py` says what the sums have been over it, and `coupling.py` finds the lines that agree with those.
- `steady.py` follows the stretches to a steady state.
"""
