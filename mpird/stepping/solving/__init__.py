"""Solving, and not only stepping: implicit steps, species in balance, and steady states.

- `equations.py` evaluates the equations of one implicit step and corrects a guess, and `newton.py` goes on to their
  root.
- `floating.py` fixes the constants that a balance leaves open.
- `balances.py` keeps species in balance, and `pacing.py` says how often a fixed step must.
- `implicit_step.py` takes a step of `adaptive`.
- `steady.py` finds a steady state by the steps of `search.py`, and `growth.py` tells whether it is stable.
"""
