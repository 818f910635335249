"""Measurements on a stored run. Each gives headline values and a table."""
