"""Run the matrix of manufactured solutions: each transport against each wall, in each geometry, method and speed.

For each entry it prints the order of the largest error, and `verify`'s estimate over the true error. It fails if an
order is below 1.7, or an estimate is off by more than a factor of 3.
"""

import argparse
import multiprocessing
import re
import sys
import warnings
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parent.parent))
from tests.manufactured import MATRIX, SAMPLES, judged
from tests.manufactured_pools import POOLS
from tests.manufactured_surfaces import SURFACES


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pattern", nargs="?", default="", help="only the entries that match, as in 'tensor.*curved'")
    parser.add_argument("--part", type=int, choices=range(3), help="only one third of the entries")
    arguments = parser.parse_args()
    thirds = (
        entry
        for n, entry in enumerate((*MATRIX, *SAMPLES, *SURFACES, *POOLS))
        if arguments.part in (None, (n + n // 6 + n // 18) % 3)
    )
    entries = [entry for entry in thirds if re.search(arguments.pattern, str(entry))]
    warnings.simplefilter("ignore")
    failures = 0
    with multiprocessing.Pool() as pool:
        for entry, verdict in zip(entries, pool.imap(judged, entries), strict=True):
            failures += not verdict.passes
            print(f"{'ok' if verdict.passes else 'FAILED':7}{entry!s:50}{verdict}", flush=True)
    print(f"{len(entries) - failures} of {len(entries)} pass")
    return bool(failures)


if __name__ == "__main__":
    sys.exit(main())
