"""Estimating a config's error from finer runs."""
