"""The linear algebra of implicit equations, with the same bits on any ranks.

The lattice itself is smoothed by stages, in `methods/implicit/stages.py`. This package has all that is coarser. It
solves

    B_i x_i + Σ_j W_ij (x_i − x_j) = b_i

approximately, where x_i has a value for each species, the *block* B_i couples the species within a node, and the *link*
W_ij joins two nodes across a face.

- `network.py` holds nodes and links, and `merging.py` makes a coarser network from a finer one.
- `transfer.py` moves values between the two, and `cycle.py` is the V-cycle, which ends in `direct.py`.
- `pockets.py` finds the parts of a network that no link joins.
- `krylov.py` accelerates any such approximate solver, with the sums in `vectors.py`.
"""
