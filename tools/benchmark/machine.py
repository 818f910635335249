"""The machine's own limits on one core, to set mpird's rates against."""

import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np

from mpird.config.loading import load
from mpird.expressions.graph import walk
from mpird.kernels.machine import vector_bits
from mpird.methods.plan import make_method, make_plan
from tools.benchmark.problem import Case

_CHAINS, _TURNS = 12, 40_000_000
_PEAK = """
#include <stdio.h>
#include <time.h>
typedef double vector __attribute__((vector_size(BYTES)));
int main(int count, char **words) {
    vector chains[CHAINS], factor = {0};
    factor += 1e-9 * count;
    for (int n = 0; n < CHAINS; n++) chains[n] = factor * (double)n;
    clock_t began = clock();
    for (long turn = 0; turn < TURNS; turn++) {
        #pragma GCC unroll 16
        for (int n = 0; n < CHAINS; n++) chains[n] = chains[n] * factor + factor;
    }
    double seconds = (double)(clock() - began) / CLOCKS_PER_SEC, sum = 0;
    for (int n = 0; n < CHAINS; n++) for (int lane = 0; lane < BYTES / 8; lane++) sum += chains[n][lane];
    printf("%g %g", seconds, sum);
}
"""


def peak_flops() -> float:
    """Independent fused multiply-adds on the widest vectors, two operations each."""
    with tempfile.TemporaryDirectory() as folder:
        program, sizes = (
            Path(folder) / "peak",
            [f"-DBYTES={vector_bits() // 8}", f"-DCHAINS={_CHAINS}", f"-DTURNS={_TURNS}"],
        )
        build = ["cc", "-O2", "-march=native", "-ffp-contract=fast", *sizes, "-x", "c", "-", "-o", program]
        subprocess.run(build, input=_PEAK, text=True, check=True)
        seconds = min(float(subprocess.check_output(program).split()[0]) for _ in range(5))
    return 2 * _CHAINS * _TURNS * (vector_bits() // 64) / seconds


def bandwidth() -> float:
    """Bytes read and written a second, copying 1 GiB."""
    source, target, seconds = np.ones(1 << 27), np.ones(1 << 27), []
    for _ in range(5):
        began = time.perf_counter()
        target[:] = source
        seconds.append(time.perf_counter() - began)
    return 2 * source.nbytes / min(seconds)


def flops_per_update(case: Case) -> int:
    """The additions and multiplications that mpird does for a cell, after sharing sums."""
    varying = set()
    for node in walk(make_method(make_plan(load(case.config()))).whole_step(1).stages[0]):
        if node.operation == "load" or varying.intersection(node.operands):
            varying.add(node)
    return sum(node.operation in ("add", "subtract", "multiply") for node in varying)
