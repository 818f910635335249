"""Running a method's stages as machine code. This is the only package that imports numba and llvmlite.

A stage runs in one of two ways, which give the same bits. `interpreted/` starts at once, and suits small problems.
`tuned/` takes from half a second to a minute to compile, and is then several times as fast. `library.py` chooses.
Either is called from `driver.py`, which `engine.py` sets up. `native/` turns all three into machine code.
"""
