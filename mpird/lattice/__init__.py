"""The lattice of cells, its blocks, and how a block lies in memory."""
