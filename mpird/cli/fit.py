"""Fit a config's [fit] parameters to its [[fit.data]], by bounded least squares.

Writes fit.json, fit.png, fit-residuals.csv and fitted.toml. An interrupted fit resumes.
"""

import argparse

from mpird.cli import run

add_arguments = run.add_arguments


def execute(arguments: argparse.Namespace) -> int:
    job = run.begin(arguments)
    from mpird.studies.fitting.fit import run_fit

    return 0 if run_fit(*job)["status"] == "finished" else run.STOPPED_EARLY
