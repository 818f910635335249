"""Running a config for each point of a grid of values."""
