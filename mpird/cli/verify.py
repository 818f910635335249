"""Estimate a config's discretisation error at its end time, by running it on finer lattices and with finer steps.

Writes nothing. Where the runs do not converge it says so, and gives no estimate.
"""

import argparse
import json
from typing import Any

import numpy as np

from mpird.cli import options
from mpird.inputs.opening import remembering_files
from mpird.methods.advice import mend_time
from mpird.methods.plan import Plan, make_plan
from mpird.parallel.world import world
from mpird.running.report import Reporter, clock_words
from mpird.studies.verifying.verify import verified


def add_arguments(parser: argparse.ArgumentParser) -> None:
    options.add_config(parser)
    parser.add_argument("--tolerance", type=options.positive, metavar="ERROR", help="say what lattice this error needs")
    options.add_threads(parser)
    parser.add_argument("--json", action="store_true", help="print JSON")


def _shown(value: float | str | None, form: str) -> str:
    return "-" if value is None else format(value, form)


def _words(result: dict[str, Any], plan: Plan, tolerance: float | None) -> list[str]:
    lines, species, needed = [], result["species"], result["needed"]
    if species:
        lines.append(
            f"\nLargest errors at t = {plan.end:g}, with Δx = {plan.lattice.spacing:g}. The scheme's "
            f"order is {plan.order}."
        )
        lines.append(f"{'species':12}{'observed order':>15}{'estimated error':>17}{'relative':>11}{'limited by':>12}")
    for name, verdict in species.items():
        forms = (("order", ".2f", 15), ("error", ".2e", 17), ("relative_error", ".1e", 11), ("limited_by", "", 12))
        cells = "".join(f"{_shown(verdict[word], form):>{width}}" for word, form, width in forms)
        lines.append(f"{name:12}{cells}  {verdict['remark']}".rstrip())
    if any(verdict["limited_by"] == "time" for verdict in species.values()):
        lines.append(f"Where time limits the answer, shorter steps would remove most of the error. {mend_time(plan)}")
    if result["obstacle"]:
        lines.append(f"The runs do not converge, so there is no estimate: {result['obstacle']}.")
    elif failing := [name for name, verdict in species.items() if verdict["error"] is None]:
        lines.append(
            f"The runs do not converge in {', '.join(failing)}, so there is no estimate. The lattice "
            "may be too coarse, the step too long, or the solution rough or chaotic. Try a finer spacing, "
            'scheme.method = "adaptive" or an earlier time.end.'
        )
    elif needed:
        spacing = " × ".join(f"{own:.6g}" for own in np.ravel(needed["spacing"]))
        keys = "".join(f" and {key} = {value:.6g}" for key, value in needed["keys"].items())
        lines.append(
            f"An error of {tolerance:g} needs spacing {spacing}, with shape {needed['shape']}{keys}: "
            f"{needed['cost']:.3g} times the cost, or about {clock_words(needed['seconds'])} here."
        )
        lines.append(f"On the order: {plan.order_advice}.")
    elif tolerance:
        lines.append(f"No spacing reaches {tolerance:g}, as rounding sets a higher error in this precision.")
    else:
        lines.append("--tolerance ERROR says what spacing and cost another error needs.")
    return lines


@remembering_files()
def execute(arguments: argparse.Namespace) -> int:
    communicator = world()
    plan = make_plan(options.read_config(arguments, communicator), communicator)
    say = Reporter(communicator.rank == 0, arguments.json).say
    result = verified(plan, communicator, arguments.tolerance, arguments.threads, say)
    if communicator.rank == 0:
        print(json.dumps(result, indent=2) if arguments.json else "\n".join(_words(result, plan, arguments.tolerance)))
    return 0
