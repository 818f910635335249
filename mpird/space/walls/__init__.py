"""One model of a wall, for flat sides, curved walls and membranes, and for every kind of transport.

A *piece* of wall lies in each cell beside it. On it, each species has one unknown: its value w on the wall. The flux F
that enters, per area and time, must be both what the wall's law gives and what transport carries off into the cell:

    F = law(w),        w = u + (d/D) (F + K).

Here u is the cell's value, d its distance from the wall, D the diffusion across the wall, and K what flows and cross
diffusion carry towards it. A fixed value is the law w = g, and a membrane is a piece with species on both its sides.

- `laws.py` says what a law is, and `balance.py` solves the two equations.
- `pieces.py` says what a piece must provide. `flat.py` and `curved.py` make them, the latter with `cut.py`.
- `bindings.py` adds what passes to and from the species of surfaces.
- `approach.py` gives the second equation, and `overhangs.py` deals with cells whose centres lie beyond the wall.
- `walls.py` adds the result to a stage, and `readings.py` reports it.
- `ghosts.py` is the fast path, for the sides of a box that a ghost cell can stand for.
"""
