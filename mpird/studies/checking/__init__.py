"""Saying what a run would take, and what is wrong with its config, without running it."""
