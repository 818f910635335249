"""Runs cases of the SBML Test Suite through `mpird import` and a run, and compares them with the suite's results.

    python tools/sbml_suite.py ARCHIVE [CASE ...]

ARCHIVE is a tar file with a folder for each case. The exit code is 1 if a case is neither passed nor refused.
"""

import argparse
import collections
import io
import re
import sys
import tarfile
import tempfile
from pathlib import Path, PurePosixPath

import numpy as np

import mpird
from mpird.expressions.evaluate import evaluate
from mpird.model.scope import Scope
from mpird.studies.importing.conversion import convert
from mpird.studies.importing.document import descendants, read_xml

# A hundredth of the relative error that most cases allow.
TOLERANCE = 1e-6


def read_cases(archive: Path) -> dict[str, dict[str, bytes]]:
    """For each case, its model at the highest level that it has, its settings and its results."""
    cases: dict[str, dict[str, bytes]] = collections.defaultdict(dict)
    with tarfile.open(archive) as tar:
        files = {PurePosixPath(one.name).name: tar.extractfile(one).read() for one in tar if one.isfile()}
    for name in sorted(files):
        if match := re.fullmatch(r"(\d+)-(sbml|settings|results)(-l\dv\d)?\.(xml|txt|csv)", name):
            cases[match[1]][match[2]] = files[name]
    return dict(cases)


def simulate(config: dict, times: np.ndarray) -> dict[str, np.ndarray]:
    with mpird.Simulation(config) as simulation:
        rows = [[simulation.advance(time)[name][0] for name in simulation.species] for time in times]
        return dict(zip(simulation.species, np.transpose(rows), strict=True))


def judge(case: dict[str, bytes], folder: Path, tolerance: float = TOLERANCE) -> tuple[str, str]:
    """One of passed, refused, failed and wrong, and the reason."""
    lines = (line.partition(":") for line in case["settings"].decode().splitlines())
    settings = {key: value.replace(",", " ").split() for key, _, value in lines}
    expected = np.loadtxt(io.BytesIO(case["results"]), delimiter=",", skiprows=1, ndmin=2)
    times, source = expected[:, 0], folder / "case.xml"
    source.write_bytes(case["sbml"])
    try:
        imported = convert(source)
    except mpird.InputError as error:
        return "refused", str(error).removeprefix(f"{source}: ")
    (folder / "model.toml").write_text(imported.text, encoding="utf-8")
    config = {
        "model": str(folder / "model.toml"),
        "lattice": {"shape": [2], "spacing": 1},
        "time": {"end": times[-1]},
        "scheme": {"method": "adaptive", "tolerance": tolerance},
    }
    try:
        values = simulate(config, times)
    except (mpird.InputError, mpird.RunError) as error:
        return "failed", str(error)
    scope = Scope(mpird.load(config))
    homes = {one.get("id"): one.get("compartment") for one in descendants(read_xml(source)[1], "species")}

    def column(name: str) -> np.ndarray:
        graph = scope.graph(imported.names[name], name, time=True, species=True)
        return evaluate([graph], scope.constants | values | {"t": times})[0]

    absolute, relative = float(settings["absolute"][0]), float(settings["relative"][0])
    for name, wanted in zip(settings["variables"], expected.T[1:], strict=True):
        got = column(name) * (column(homes[name]) if name in homes and name in settings["amount"] else 1)
        share = np.abs(got - wanted) / (absolute + relative * np.abs(wanted))
        if not np.all(share <= 1):
            return (
                "wrong",
                f"{name} is off by {np.max(share):.3g} times what is allowed, at t = {times[np.argmax(share)]}",
            )
    return "passed", ""


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("archive", type=Path)
    parser.add_argument("cases", nargs="*", help="such as 00001; by default all")
    parser.add_argument("--tolerance", type=float, default=TOLERANCE, help="scheme.tolerance")
    arguments = parser.parse_args()
    cases = read_cases(arguments.archive)
    if unknown := set(arguments.cases) - cases.keys():
        parser.error(f"the archive has no case {', '.join(sorted(unknown))}")
    counts: collections.Counter[str] = collections.Counter()
    with tempfile.TemporaryDirectory() as folder:
        for number in arguments.cases or cases:
            verdict, reason = judge(cases[number], Path(folder), arguments.tolerance)
            counts[verdict] += 1
            print(number, verdict, reason, flush=True)
    print(", ".join(f"{count} {verdict}" for verdict, count in counts.most_common()))
    return int(bool(counts["failed"] or counts["wrong"]))


if __name__ == "__main__":
    sys.exit(main())
