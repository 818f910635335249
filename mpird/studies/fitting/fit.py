"""A whole fit: search from each start, judge the best, and write the results."""

import contextlib
import dataclasses
import functools
import hashlib
import json
import math
import shutil
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from mpird.auditing.forecast import forecast
from mpird.auditing.inputs import input_warnings
from mpird.auditing.trial import RUN_BUDGET
from mpird.config.arrays import ArrayFile
from mpird.config.loading import ConfigLike, load, to_text
from mpird.config.schema import Config, Source
from mpird.errors import InputError, MpirdError, RunError
from mpird.inputs.opening import remembering_files
from mpird.methods.plan import Plan, make_plan
from mpird.parallel.abort import abort_on_failure
from mpird.parallel.agreement import on_root, together
from mpird.parallel.nodes import patient_barrier
from mpird.parallel.signals import StopSignals
from mpird.parallel.world import Alone, Communicator, world
from mpird.running.deadline import find_deadline
from mpird.running.report import Reporter
from mpird.running.settings import Settings
from mpird.storage import files
from mpird.storage.arrays import prune_arrays, store_arrays
from mpird.storage.directory import RunDirectory
from mpird.storage.identity import fingerprint
from mpird.studies.fitting import report
from mpird.studies.fitting.alternatives import Alternative, alternatives
from mpird.studies.fitting.experiments import Experiment, prepare_experiments
from mpird.studies.fitting.search import Evaluate, Outcome, Search, StoppedError, jacobian
from mpird.studies.fitting.teams import Crew, compile_for_teams
from mpird.studies.fitting.uncertainty import analyse
from mpird.studies.fitting.unknowns import Unknowns, read_unknowns

_RESULTS = ("fit.json", "fit.png", "fit-residuals.csv", "fitted.toml")
_STOP = "stop"
# A step is tried at values that its own error has shifted, so it is held to a smaller error than a run's.
_LEEWAY = 0.6


def fit(
    config: ConfigLike,
    communicator: Communicator | None = None,
    *,
    overwrite: bool = False,
    wall_time: float | str | None = None,
    threads: int = 1,
    quiet: bool = False,
) -> dict[str, Any]:
    """Estimate a config's [fit] parameters, as `mpird fit` does, and return what fit.json holds.

    Every rank of `communicator` must call this. After a signal or `wall_time`, the result is
    {"status": "stopped"}, and calling again resumes.
    """
    communicator = world() if communicator is None else communicator
    with abort_on_failure(communicator), StopSignals() as signals:
        loaded = on_root(communicator, lambda: load(config))
        return run_fit(loaded, communicator, Settings(signals, overwrite, wall_time, threads, quiet))


def _claim(directory: RunDirectory, config: Config, experiments: Sequence[Experiment], overwrite: bool) -> Path:
    """The folder of this fit's journals, refusing that of another fit."""
    assert config.fit
    digest = hashlib.sha256(repr((config.fit.parameters, config.fit.starts)).encode())
    for experiment in experiments:
        digest.update(repr((fingerprint(experiment.config), experiment.observe)).encode())
        if (region := experiment.region) is not None:
            # An array's name already stands for its contents.
            file = region.file if isinstance(region, Source) and not isinstance(region.file, ArrayFile) else None
            digest.update(repr(region).encode() + (Path(file).read_bytes() if file else b""))
        for array in (one for name, one in experiment.points.arrays.items() if name != "lines"):
            digest.update(array.tobytes())
    directory.lock()
    folder, mark = directory.path / "fit-progress", directory.path / "fit-progress" / digest.hexdigest()[:24]
    if overwrite:
        for name in _RESULTS:
            (directory.path / name).unlink(missing_ok=True)
        shutil.rmtree(folder, ignore_errors=True)
    elif not mark.exists() and (any(folder.glob("*/*.json")) or (directory.path / "fit.json").exists()):
        raise InputError(f"{directory.path} holds a different fit. Set another output.directory, or pass --overwrite.")
    mark.mkdir(parents=True, exist_ok=True)
    return mark


@dataclasses.dataclass
class _Trials:
    """Runs the model for the crew. A task is a point, its anchor, and how much finer the lattice is: 0 for the config's
    own steps too. In place of that factor, it may have changes to the config."""

    experiments: list[Experiment]
    unknowns: Unknowns
    team: Communicator
    threads: int
    must_stop: Callable[[], bool]

    def __post_init__(self) -> None:
        self.data = np.concatenate([experiment.points.values for experiment in self.experiments])
        self.weights = np.concatenate([experiment.points.weights for experiment in self.experiments])

    def __call__(self, task: tuple[np.ndarray, np.ndarray, int | dict[str, Any]]) -> np.ndarray | str:
        if self.team.allreduce(self.must_stop(), op=max):
            return _STOP
        values, anchor, finer = self.unknowns.named(task[0]), self.unknowns.named(task[1]), task[2]
        try:
            if isinstance(finer, dict):
                chosen = [experiment.changed(finer) for experiment in self.experiments]
            else:
                chosen = [one.finer(values, finer) if finer else one for one in self.experiments]
            model = np.concatenate(
                [experiment.predict(values, anchor, self.team, self.threads) for experiment in chosen]
            )
        except MpirdError as error:
            return str(error)
        with np.errstate(all="ignore"):
            residuals = (model - self.data) * self.weights
        if not np.abs(residuals).max() < 1e100:
            return "the model has no finite value at some data point. Is `observe` undefined there?"
        return residuals


def _evaluator(share: Callable[[list[Any]], list[Any]], finer: int | dict[str, Any] = 0) -> Evaluate:
    def evaluate(points: list[np.ndarray], anchor: np.ndarray) -> list[np.ndarray | str]:
        results = share([(point, anchor, finer) for point in points])
        if any(isinstance(result, str) and result == _STOP for result in results):
            raise StoppedError
        return results

    return evaluate


def _step_warnings(experiments: Sequence[Experiment], plans: Sequence[Plan]) -> list[str]:
    """The first, if any, that the best values' step is too long."""
    for experiment, plan in zip(experiments, plans, strict=True):
        times = np.unique(experiment.points.times) - experiment.start
        if warning := forecast(plan, times.tolist(), 5 * RUN_BUDGET, is_monitored=False, leeway=_LEEWAY).warning:
            return [warning]
    return []


def _judge(
    share: Callable[[list[Any]], list[Any]], trials: _Trials, config: Config, outcomes: list[Outcome], order: int
) -> dict[str, Any]:
    assert config.fit
    unknowns, best = trials.unknowns, min(outcomes, key=lambda outcome: outcome.norm)
    (residuals,) = _evaluator(share)([best.point], best.point)
    assert not isinstance(residuals, str)
    slopes = jacobian(best.point, residuals, unknowns, _evaluator(share), best.point)
    finer, finer_steps = (_evaluator(share, factor)([best.point], best.point)[0] for factor in (2, 1))
    lattice_error = None if isinstance(finer, str) else (finer - residuals) / (1 - 2.0**-order)
    time_error = None if isinstance(finer_steps, str) else (finer_steps - residuals) / (1 - 2.0**-order)
    plans = [make_plan(experiment.with_values(unknowns.named(best.point))) for experiment in trials.experiments]
    size, has_sigma = (float(np.linalg.norm(trials.data * trials.weights)), config.fit.data[0].sigma is not None)

    @functools.cache
    def tried() -> list[tuple[Alternative, np.ndarray]]:
        results = ((one, _evaluator(share, one.changes)([best.point], best.point)[0]) for one in alternatives(plans))
        return [(one, result - residuals) for one, result in results if not isinstance(result, str)]

    analysis = analyse(
        unknowns, best.point, residuals, slopes, size, has_sigma, lattice_error, time_error, plans[0], tried
    )
    for experiment, plan in zip(trials.experiments, plans, strict=True):
        found = (*experiment.points.warnings, *input_warnings(plan, plan.lattice.whole, Alone()))
        analysis.warnings.extend(warning for warning in found if warning not in analysis.warnings)
    analysis.warnings.extend(_step_warnings(trials.experiments, plans))
    if isinstance(finer, str):
        analysis.warnings.append(f"the fit could not be checked on a finer lattice: {finer}")
    if np.allclose(residuals, -trials.data * trials.weights, rtol=1e-12, atol=0):
        analysis.warnings.insert(
            0, "the model is zero everywhere. Give a species an `initial`, or the data initial = true."
        )
    if not best.converged:
        analysis.warnings.append(
            f"the search had not converged after {best.trials} trials. Start again from fitted.toml's values."
        )
    starts = [
        {
            "values": unknowns.named(outcome.point),
            "sum_of_squares": outcome.norm**2 if math.isfinite(outcome.norm) else None,
            "trials": outcome.trials,
            "rejected": outcome.rejected,
        }
        for outcome in outcomes
    ]
    result = {
        "status": "finished",
        **dataclasses.asdict(analysis),
        "points": len(residuals),
        "sum_of_squares": best.norm**2,
    }
    return result | {"starts": starts, "model": trials.data + residuals / trials.weights}


def _write(
    directory: Path, config: Config, experiments: list[Experiment], result: dict[str, Any], reporter: Reporter
) -> dict[str, Any]:
    ends = np.cumsum([len(experiment.points.values) for experiment in experiments])
    predictions = np.split(result.pop("model"), ends[:-1])
    values = {name: one["value"] for name, one in result["parameters"].items()}
    fitted = report.fitted_config(config, experiments[0], values)
    store_arrays(fitted, directory)
    files.write_text(directory / "fitted.toml", to_text(fitted))
    prune_arrays(directory)
    files.write_text(directory / "fit-residuals.csv", report.residuals_text(experiments, predictions))
    files.write_text(directory / "fit.json", json.dumps(result, indent=2, ensure_ascii=False) + "\n")
    reporter.say("\n".join(report.result_lines(result)))
    for warning in result["warnings"]:
        reporter.warn(warning)
    try:
        report.draw_fit(experiments, predictions).savefig(directory / "fit.png")
    except InputError as error:
        reporter.warn(f"no fit.png: {error}")
    reporter.say(f"Wrote {', '.join(name for name in _RESULTS if (directory / name).exists())} in {directory}")
    return result


@remembering_files()
def run_fit(config: Config, communicator: Communicator, settings: Settings) -> dict[str, Any]:
    deadline = find_deadline(settings, communicator)[0]
    unknowns, experiments = on_root(communicator, lambda: (read_unknowns(config), prepare_experiments(config)))
    assert config.fit
    if (count := sum(len(experiment.points.values) for experiment in experiments)) <= len(unknowns.names):
        raise InputError(f"fit.data: {count} measurement(s) cannot fix {len(unknowns.names)} parameter(s). Add data.")
    plans = [make_plan(experiment.config, communicator) for experiment in experiments]
    directory, reporter = (
        RunDirectory(Path(str(config.output.directory))),
        Reporter(communicator.rank == 0, settings.quiet),
    )
    starts = unknowns.starts(config.fit.starts, config.seed)
    compile_for_teams(plans, communicator)
    with contextlib.closing(Crew(communicator, plans, len(starts))) as crew, contextlib.ExitStack() as stack:
        stack.callback(directory.release)
        journals = on_root(communicator, lambda: _claim(directory, config, experiments, settings.overwrite))
        is_resumed = on_root(communicator, lambda: any(journals.iterdir()))
        reporter.say(
            f"{'Resuming the fit of' if is_resumed else 'Fitting'} {', '.join(unknowns.names)} to {count} points."
        )
        trials = _Trials(
            experiments,
            unknowns,
            crew.team,
            settings.threads,
            lambda: bool(settings.signals.received) or time.monotonic() > deadline,
        )

        def search(share: Callable[[list[Any]], list[Any]]) -> dict[int, Outcome]:
            return {
                n: Search(unknowns, _evaluator(share), journals / f"start-{n + 1}.json", reporter.say).run(starts[n])
                for n in range(crew.number, len(starts), crew.count)
            }

        def lead(plan: Callable[..., Any]) -> Any:
            with together(communicator):
                try:
                    return crew.lead(plan, trials)
                except StoppedError:
                    return None
                finally:
                    patient_barrier(communicator)

        found = {n: outcome for part in communicator.allgather(lead(search)) for n, outcome in (part or {}).items()}
        result = None
        if len(found) == len(starts):
            outcomes, order = [found[n] for n in sorted(found)], min(plan.order for plan in plans)
            if not any(math.isfinite(outcome.norm) for outcome in outcomes):
                raise RunError(f"the model fails at the starting values: {outcomes[0].failure}")
            result = lead(lambda share: _judge(share, trials, config, outcomes, order) if crew.number == 0 else None)
        if communicator.bcast(result is None):
            reporter.say("Stopped before the fit was done. The same command resumes it.")
            return {"status": "stopped"}
        return on_root(communicator, lambda: _write(directory.path, config, experiments, result or {}, reporter))
