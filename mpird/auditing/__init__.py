"""Warnings about a run that would end without an error, but wrong: above all, a fixed step that is too long."""
