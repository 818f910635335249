"""Calibrating parameters against measurements."""
