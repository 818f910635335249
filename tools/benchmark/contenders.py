"""Each solver as a list of variants. A variant is a pair of functions: take steps, and give the fields.

Taking steps may return the seconds that should count.
The peers get no boundaries and no finite check, which is in their favour.
"""

import atexit
import math
import os
import platform
import time
from collections.abc import Callable

import numpy as np

from mpird.lattice.layout import allocate
from mpird.stencils.shells import derive_stencil
from tools.benchmark.peers_in_media import Equations, for_py_pde, moved
from tools.benchmark.problem import SPACING, A, B, Case, updated

Variant = tuple[Callable[[int], float | None], Callable[[], list[np.ndarray]]]


def mpird(case: Case) -> dict[str, Variant]:
    from mpird.config.loading import load
    from mpird.methods.plan import make_plan
    from mpird.parallel.grid import ProcessGrid
    from mpird.parallel.world import Alone, world
    from mpird.stepping.factory import make_solver

    plan, grid = make_plan(load(case.config())), None
    if case.itself:
        os.environ["MPIRD_EXCHANGE"], grid = case.itself, ProcessGrid(plan.lattice, (1,) * len(case.shape), True)
    communicator = world().Split(world().rank) if case.itself else Alone() if case.apart else world()
    solver = make_solver(plan, communicator, case.cores if case.threads else 1, grid=grid)
    solver.initialise()
    atexit.register(solver.close)

    def advance(steps: int) -> None:
        goal = solver.work + steps
        while solver.work < goal:
            solver.approach(1e9, goal - solver.work)

    return {"default": (advance, lambda: list(solver.state.values()))}


def _devito_equations(case: Case, grid, fields: list) -> list:
    import devito

    def at(field, offset):
        return moved(field, grid, offset)

    equations, diffused = [], []
    for field in fields:
        if case.stencil == "shells":
            diffused.append(sum(weight * sum(at(field, o) for o in offsets) for weight, offsets in case.shells))
            continue
        line, current = derive_stencil(1, case.N), field
        for axis, along in enumerate(np.eye(grid.dim, dtype=int).tolist()):
            pairs = (
                shell.probability * sum(at(current, [sign * n * a for a in along]) for sign in (-1, 1))
                for n, shell in enumerate(line.shells, 1)
            )
            current = line.centre * current + sum(pairs)
            if axis < grid.dim - 1:
                between = devito.Function(name=f"{field.name}{axis}", grid=grid, space_order=case.N)
                # Without the time dimension, a pass between two plain functions would leave the time loop.
                equations.append(devito.Eq(between, current, implicit_dims=grid.time_dim))
                current = between
        diffused.append(current)
    values = updated(case, *fields, *diffused)
    return equations + [devito.Eq(field.forward, value) for field, value in zip(fields, values, strict=True)]


def devito(case: Case) -> dict[str, Variant]:
    os.environ.update(DEVITO_LANGUAGE="openmp" if case.cores > 1 and not case.apart else "C", DEVITO_LOGGING="ERROR")
    import devito

    def variant(flags: list[str], options: dict, stores: bool = False) -> Variant:
        grid = devito.Grid(shape=case.shape[::-1], dtype=np.float64)
        order = 2 if case.setting else case.N
        fields = [devito.TimeFunction(name=name, grid=grid, space_order=order) for name in case.species]
        equations = Equations(case, grid, fields, stores).all if case.setting else _devito_equations(case, grid, fields)
        operator = devito.Operator(equations, opt=("advanced", options), name=f"k{len(flags)}")
        operator._compiler.cflags = [*operator._compiler.cflags, *flags]
        tuned = operator.arguments(time_M=40, autotune=("aggressive", "destructive"))
        blocks = {name: size for name, size in tuned.items() if "_blk" in name and name.endswith("_size")}
        for field, values in zip(fields, case.initial(), strict=True):
            field.data[:] = values

        def advance(steps: int) -> float:
            # The compiled loop alone, without Devito's own handling of arguments.
            arguments = operator.arguments(time_m=0, time_M=steps - 1, **blocks)
            began = time.perf_counter()
            operator.cfunction(*(arguments[parameter.name] for parameter in operator.parameters))
            return time.perf_counter() - began

        return advance, lambda: [field.data[0] for field in fields]

    wide = ["-mprefer-vector-width=512"] if platform.machine() == "x86_64" else []
    return {
        "its defaults": variant([], {}),
        "widest vectors": variant(wide, {}),
        "inner blocking": variant(wide, {"blockinner": True}),
        **({"stored fluxes": variant(wide, {}, stores=True)} if case.setting else {}),
    }


def pystencils(case: Case) -> dict[str, Variant]:
    import pystencils as ps

    def variant(vectorise: bool) -> Variant:
        # Rows are padded to whole cache lines, with the first real cell on one.
        shape = [count + 2 * case.N for count in case.shape[::-1]]
        arrays = {}
        for name in ("u", "v", "new_u", "new_v"):
            row = -(-shape[-1] // 8) * 8
            flat = np.zeros(int(np.prod(shape[:-1])) * row + 16 + 8 * len(arrays) * 9)
            first = (-flat.ctypes.data // 8 - case.N) % 8 + 8 * len(arrays) * 9
            arrays[name] = flat[first : first + int(np.prod(shape[:-1])) * row].reshape(*shape[:-1], row)[
                ..., : shape[-1]
            ]
        inner = (slice(case.N, -case.N),) * len(shape)
        arrays["u"][inner], arrays["v"][inner] = case.initial()
        u, v, new_u, new_v = (ps.Field.create_from_numpy_array(name, array) for name, array in arrays.items())
        diffused = [sum(weight * sum(f[o] for o in offsets) for weight, offsets in case.shells) for f in (u, v)]
        values = updated(case, u.center, v.center, *diffused)
        config = ps.CreateKernelConfig(target=ps.Target.CurrentCPU, ghost_layers=case.N)
        config.cpu.openmp.enable = case.cores > 1
        config.cpu.vectorize.enable = vectorise
        config.cpu.vectorize.assume_inner_stride_one = True
        assignments = [ps.Assignment(new.center, value) for new, value in zip((new_u, new_v), values, strict=True)]
        kernel = ps.create_kernel(assignments, config).compile()
        swapped = dict(zip(("new_u", "new_v", "u", "v"), arrays.values(), strict=True))

        def advance(steps: int) -> None:
            for _ in range(steps // 2):
                kernel(**arrays)
                kernel(**swapped)

        return advance, lambda: [arrays[name][inner] for name in "uv"]

    return {"compiler's vectors": variant(False), "own vectors": variant(True)}


def halide(case: Case) -> dict[str, Variant]:
    """In 2D at N = 1. Several steps are fused, each sliding down a tile a row ahead of the next."""
    import halide as hl

    def variant(depth: int, width: int, height: int, lanes: int) -> Variant:
        x, y, outer_x, outer_y, inner_x, inner_y = (hl.Var(name) for name in "abcdef")
        inputs = [hl.ImageParam(hl.Float(64), 2, name) for name in "uv"]
        steps, weight = [], hl.f64(1 / 36)
        for _ in range(depth):

            def at(field: int, dx: int, dy: int):
                return steps[-1][x + dx, y + dy][field] if steps else inputs[field][x + dx, y + dy]

            # The separable form has the fewest operations.
            columns = [[at(n, dx, -1) + at(n, dx, 1) + 4 * at(n, dx, 0) for dx in (-1, 0, 1)] for n in (0, 1)]
            diffused = [weight * (left + right + 4 * middle) for left, middle, right in columns]
            following = hl.Func()
            following[x, y] = updated(case, at(0, 0, 0), at(1, 0, 0), *diffused, number=hl.f64)
            steps.append(following)
        last = steps[-1].tile(x, y, outer_x, outer_y, inner_x, inner_y, width, height).vectorize(inner_x, lanes)
        for step in steps[:-1]:
            step.store_at(last, outer_x).compute_at(last, inner_y).fold_storage(y, 4)
            step.align_bounds(x, 8).align_storage(x, 8).vectorize(x, lanes, hl.TailStrategy.RoundUp)
        target = hl.get_host_target().with_feature(hl.TargetFeature.NoAsserts)
        function = last.compile_to_callable(inputs, target.with_feature(hl.TargetFeature.NoBoundsQuery))
        # Rows are padded to an odd number of cache lines, with room for the vectors that overhang.
        (columns, rows), margin = case.shape, 8 * depth + 4 * lanes
        shape = rows + 2 * depth, columns + 2 * margin + 8
        arrays = [allocate(math.prod(shape), np.dtype(float), 576 * n).reshape(shape) for n in range(4)]
        cells = [array[depth:-depth, margin : margin + columns] for array in arrays]
        whole, parts = [hl.Buffer(array) for array in arrays], [hl.Buffer(part) for part in cells]
        for buffer in whole:
            buffer.set_min([-margin, -depth])
        cells[0][...], cells[1][...] = case.initial()
        order = [0, 1, 2, 3]

        def advance(count: int) -> None:
            for _ in range(count // depth):
                function(whole[order[0]], whole[order[1]], parts[order[2]], parts[order[3]])
                order[:] = order[2:] + order[:2]

        return advance, lambda: [cells[n] for n in order[:2]]

    schedules = [(8, 2048, 1024, 8), (8, 1024, 1024, 16), (8, 512, 1024, 8), (4, 4096, 512, 8), (16, 512, 2048, 8)]
    return {"{} steps in tiles of {} × {}, by {} cells".format(*one): variant(*one) for one in schedules}


def pde_brusselator():
    import pde

    return pde.PDE({"u": f"laplace(u) + {A} - {B + 1}*u + u**2*v", "v": f"0.2*laplace(v) + {B}*u - u**2*v"})


def py_pde(case: Case) -> dict[str, Variant]:
    """Its own 5- or 7-point stencil."""
    import pde

    pde.config["backend.numba.multithreading"] = "never"
    grid = pde.CartesianGrid([[0, count * SPACING] for count in case.shape[::-1]], case.shape[::-1])
    state = pde.FieldCollection([pde.ScalarField(grid, values) for values in case.initial()])
    step, equations = SPACING**2 / 6, pde_brusselator()
    if case.setting:
        step, equations = case.step, for_py_pde(case, grid)
    stepper = pde.solvers.EulerSolver(equations, backend="numba", adaptive=False).make_stepper(state, step)

    def advance(steps: int) -> None:
        stepper(state, 0.0, steps * step)

    return {"default": (advance, lambda: list(state.data))}


CONTENDERS = {"mpird": mpird, "Devito": devito, "pystencils": pystencils, "Halide": halide, "py-pde": py_pde}
