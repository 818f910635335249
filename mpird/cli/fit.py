"""Calibrate a config's [fit] parameters against its [[fit.data]], by bounded least squares.

Writes fit.json, fit.png, fit-residuals.csv and fitted.toml. An interrupted fit resumes.
"""

import argparse

from mpird.cli import run

add_arguments = run.add_arguments


def execute(arguments: argparse.Namespace) -> int:
    job = run.begin(arguments)
    from mpird.fitting.calibrate import calibrate

    return 0 if calibrate(*job)["status"] == "finished" else run.STOPPED_EARLY
