"""One step of the reactions in a single cell, as graphs: a file for each way to take it."""
