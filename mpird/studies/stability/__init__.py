"""Uniform steady states, and the growth of small waves on them."""
