"""How time advances: a file for each method, which turns space and kinetics into stages. No MPI, no numba."""
