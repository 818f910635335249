"""The theory of Dilão and Sainhas, in exact fractions. It knows nothing of configs, lattices or kernels.

One step replaces a cell by a weighted mean of its neighbours. Exact diffusion over the same time does so too, with a
Gaussian for its weights. The more of that Gaussian's moments the stencil shares, the higher its order. `moments.py`
matches them in one dimension and finds γ_N, and `shells.py` does so in two and three.
"""
