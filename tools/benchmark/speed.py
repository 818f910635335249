"""Cell updates a second: against the peers, across cores, and in other settings."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tools.benchmark import machine
from tools.benchmark.problem import Case
from tools.benchmark.worker import Worker

SMALL, PLANE, CUBE = Case((256, 256)), Case((4096, 4096)), Case((256, 256, 256))
TINY, WIDE = Case((112, 112)), replace(CUBE, N=3)
PEERS = ("Devito", "pystencils")
_CHECKED = (*PEERS, "Halide")


def race(entries: list[tuple[str, Case]], rounds: int) -> np.ndarray:
    """Rates with axes (entry, round), taken in turn. Those on one stencil must first agree on the field."""
    with contextlib.ExitStack() as stack:
        workers = [stack.enter_context(Worker(*entry)) for entry in entries]
        own = {
            case: worker.samples[0] for (name, case), worker in zip(entries, workers, strict=True) if name == "mpird"
        }
        for (name, case), worker in zip(entries, workers, strict=True):
            if name in _CHECKED and not np.allclose(worker.samples, own[case], rtol=0, atol=1e-12):
                raise SystemExit(f"{name} computes another field than mpird for {case}")
        return np.array([[worker.rate() for worker in workers] for _ in range(rounds)]).T


def spread(values: np.ndarray, form: str = ".0f") -> str:
    """The median, and the quartiles."""
    low, middle, high = np.percentile(values, (25, 50, 75))
    return f"{middle:{form}} ({low:{form}}–{high:{form}})"


def label(case: Case) -> str:
    return f"{case.shape[0]}{'²³'[len(case.shape) - 2]}, N = {case.N}" + f", {case.cores} cores" * (case.cores > 1)


def _against_faster(own: np.ndarray, peers: np.ndarray) -> str:
    return spread(own / peers[np.argmax(np.median(peers, axis=1))], ".2f")


def _against_peers(cases: list[Case], rounds: int) -> Iterator[str]:
    yield "| case | mpird | Devito | pystencils | py-pde | mpird / faster peer | share of GFLOP/s | share of GB/s |"
    yield "| --- " * 8 + "|"
    for case in cases:
        entries = [(name, case) for name in ("mpird", *PEERS, *["py-pde"] * (case.N == case.cores == 1))]
        products = [(name, replace(case, stencil="product")) for name in ("mpird", "Devito") if case == WIDE]
        # The smallest case is the one that other work on the processor disturbs the most.
        everyone = race(entries + products, rounds * (5 if case == SMALL else 1))
        # Measured beside each row, as they drift too.
        flops, bytes_a_second = machine.peak_flops(), machine.bandwidth()
        rates = everyone[: len(entries)]
        each = np.median(rates[0]) * 1e6 / case.cores
        # Without time tiles, an update would read and write two doubles.
        shares = [
            f"{each * machine.flops_per_update(case) / flops:.0%} of {flops / 1e9:.0f}",
            f"{each * 32 / bytes_a_second:.0%} of {bytes_a_second / 1e9:.0f}",
        ]
        cells = [label(case), *[*map(spread, rates), ""][:4], _against_faster(rates[0], rates[1:3]), *shares]
        yield f"| {' | '.join(cells)} |"
        if products:
            yield from _product_table(everyone)


def _product_table(rates: np.ndarray) -> Iterator[str]:
    _, devito, pystencils, own, passes = rates
    yield f"\n| `product` at {label(WIDE)} | rate | mpird / this |\n| --- | --- | --- |"
    yield f"| mpird | {spread(own)} | |"
    others = {"Devito, three passes": passes, "Devito, 171 points": devito, "pystencils, 171 points": pystencils}
    for name, other in others.items():
        yield f"| {name} | {spread(other)} | {spread(own / other, '.2f')} |"


def peers(rounds: int) -> Iterator[str]:
    cases = [SMALL, PLANE, replace(PLANE, N=3), CUBE, replace(PLANE, cores=2), replace(CUBE, cores=2)]
    return _against_peers(cases, rounds)


def halide(rounds: int) -> Iterator[str]:
    own, other = race([("mpird", PLANE), ("Halide", PLANE)], rounds)
    yield "| case | mpird | Halide | mpird / Halide |\n" + "| --- " * 4 + "|"
    yield f"| {label(PLANE)} | {spread(own)} | {spread(other)} | {spread(own / other, '.2f')} |"


def wide(rounds: int) -> Iterator[str]:
    """Apart from the rest, as Devito tunes the 171-point stencil for longer than they all take."""
    return _against_peers([WIDE], rounds)


def _ratios(base: Case, others: dict[str, Case], rounds: int) -> Iterator[str]:
    usual, *rates = race([("mpird", case) for case in (base, *others.values())], rounds)
    for name, own in zip(others, rates, strict=True):
        yield f"| {label(base)}: {name} | {spread(own)} | {spread(usual)} | {spread(own / usual, '.2f')} |"


def scaling(rounds: int) -> Iterator[str]:
    yield "| two cores | rate | one rank's | efficiency | against two separate runs |\n" + "| --- " * 5 + "|"
    for base in (PLANE, CUBE):
        cases = {
            "strong": replace(base, cores=2),
            "weak": replace(base, cores=2, shape=(*base.shape[:-1], 2 * base.shape[-1])),
            "threads": replace(base, cores=2, threads=True),
            "two separate runs": replace(base, cores=2, apart=True),
        }
        # Both cores must be undisturbed at once, so these figures scatter the most.
        one, *rates = race([("mpird", case) for case in (base, *cases.values())], 3 * rounds)
        for (name, case), own in zip(cases.items(), rates, strict=True):
            shares = [spread(own / one / 2, ".2f"), "" if case.apart else spread(own / rates[-1], ".2f")]
            yield f"| {label(base)}: {name} | {spread(own)} | {spread(one)} | {' | '.join(shares)} |"
    # These fit each core's own cache, and share nothing: a loss here is the processor's.
    one, both = race([("mpird", TINY), ("mpird", replace(TINY, cores=2, apart=True))], 3 * rounds)
    yield f"| {label(TINY)}: two separate runs | {spread(both)} | {spread(one)} | {spread(both / one / 2, '.2f')} | |"


def settings(rounds: int) -> Iterator[str]:
    yield "| setting | rate | usual rate | ratio |\n| --- | --- | --- | --- |"
    others = {
        "`strang`, equal D": replace(PLANE, method="strang", slower=1.0),
        "`strang`, implicit kinetics": replace(PLANE, method="strang", slower=1.0, kinetics="implicit"),
        "single precision": replace(PLANE, precision="single"),
        "decay through subnormals": replace(PLANE, decays=True),
        "ten times the cells": replace(PLANE, shape=(12953, 12953)),
    }
    yield from _ratios(PLANE, others, rounds)
    others = {
        "single precision": replace(CUBE, precision="single"),
        "ten times the cells": replace(CUBE, shape=(552,) * 3),
    }
    yield from _ratios(CUBE, others, rounds)
