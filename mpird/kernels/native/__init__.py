"""From Python to machine code: instructions for vectors, a translator for integer loops, compiling, and the cache."""
