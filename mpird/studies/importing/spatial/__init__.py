"""The `spatial` package of SBML: a geometry, and what lives, moves and reacts in it."""
