"""The graphs of implicit equations, and the method for implicit steps. `stepping/solving/` runs them.

- `linearisation.py` derives a rough linear model from any equations: a block in each cell, and links across its faces.
- `stages.py` has the stages that evaluate the equations, and smooth that model's correction on the lattice.
- `sdirk.py` has the coefficients of `adaptive`'s implicit steps.
"""
