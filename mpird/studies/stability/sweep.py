"""Varying one key to find where the verdicts change, or two to map them."""

import itertools
import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mpird.config.loading import load
from mpird.config.schema import Config
from mpird.errors import InputError, suggest
from mpird.studies.stability.analysis import FEW_STARTS, MANY_STARTS, State, analyse

_MOST_POINTS = 1000
_DIGITS = 1e-8
_MOST_HALVINGS = 400


@dataclass(frozen=True)
class Axis:
    key: str
    values: list[float]

    @property
    def is_logarithmic(self) -> bool:
        return _spans_decades(self.values[0], self.values[-1])


@dataclass(frozen=True)
class Point:
    at: list[float]
    states: list[State]

    @property
    def kinds(self) -> list[str]:
        return sorted(state.kind for state in self.states)


@dataclass(frozen=True)
class Threshold:
    value: float
    below: list[str]
    above: list[str]
    wavelength: float | None
    frequency: float | None


def _spans_decades(low: float, high: float) -> bool:
    return low > 0 and high >= 100 * low


@dataclass(frozen=True)
class Span:
    """An axis as it was asked for."""

    name: str
    numbers: Sequence[float]
    label: str
    """What a message calls it."""
    form: str
    """How it should have been written."""


def read_span(text: str) -> Span:
    name, _, span = (part.strip() for part in text.partition("="))
    try:
        numbers = [*map(float, span.split(":"))]
    except ValueError:
        numbers = []
    return Span(name, numbers, f"--sweep {text}", "NAME=LOW:HIGH or NAME=LOW:HIGH:COUNT, as in B=1:5")


def axes_of(spans: Sequence[Span], config: Config) -> list[Axis]:
    if len(spans) > 2:
        raise InputError("--sweep: takes one or two keys. Fix the others with --set.")
    axes = []
    for span in spans:
        try:
            name, (low, high, *rest) = span.name, span.numbers
            (count,) = rest or [41 if len(spans) == 1 else 21]
            if not (-math.inf < low < high < math.inf and count in range(2, _MOST_POINTS + 1)):
                raise ValueError
        except ValueError:
            raise InputError(
                f"{span.label}: write {span.form}, with LOW below HIGH and a COUNT from 2 to {_MOST_POINTS}."
            ) from None
        key = name if "." in name else f"parameters.{name}"
        section, _, parameter = key.partition(".")
        if section.lower() == "parameters" and parameter not in config.parameters:
            advice = f"{suggest(parameter, config.parameters)} Or give a whole key, such as species.NAME.diffusion."
            raise InputError(f"{span.label}: '{parameter}' is not a parameter. {advice.strip()}")
        spread = np.geomspace if _spans_decades(low, high) else np.linspace
        axes.append(Axis(key, spread(low, high, int(count)).tolist()))
    if len({axis.key for axis in axes}) < len(axes):
        raise InputError(f"--sweep: names {axes[0].key} twice. Give it once.")
    return axes


def _onset(below: Point, above: Point) -> tuple[float | None, float | None]:
    """The wavelength and frequency of what begins to grow, where a stable state is lost."""
    for stable, other in ((below, above), (above, below)):
        gained = Counter(other.kinds) - Counter(stable.kinds)
        if len(below.kinds) == len(above.kinds) and stable.kinds.count("stable") > other.kinds.count("stable"):
            state = min(
                (one for one in other.states if one.kind in gained), key=lambda one: one.growth_rate or math.inf
            )
            return state.wavelength, state.frequency
    return None, None


class Sweep:
    def __init__(self, config: Config, axes: list[Axis]) -> None:
        self.config, self.axes = config, axes
        self.notes: dict[str, None] = {}
        self.points: list[Point] = []
        row = len(axes[-1].values)
        for at in itertools.product(*(axis.values for axis in axes)):
            # The first of a row gets the full search, and hands on what it finds.
            starts = FEW_STARTS if len(self.points) % row else MANY_STARTS
            self.points.append(self._point(list(at), self.points[-1:] + self.points[-row:][:1], starts))
        # States that were found late are followed back.
        for index in reversed(range(len(self.points) - 1)):
            point, following = self.points[index : index + 2]
            if len(following.states) > len(point.states):
                self.points[index] = self._point(point.at, [point, following])
        self.thresholds = self._thresholds() if len(axes) == 1 else None

    def _point(self, at: list[float], neighbours: list[Point], starts: int = FEW_STARTS) -> Point:
        overrides = {axis.key: value for axis, value in zip(self.axes, at, strict=True)}
        try:
            guesses = [state for point in neighbours for state in point.states]
            analysis = analyse(load(self.config, overrides), guesses, starts, is_brief=True)
        except InputError as error:
            place = " and ".join(f"{key} = {value:g}" for key, value in overrides.items())
            raise InputError(f"{error} This is with --sweep at {place}.") from None
        self.notes |= dict.fromkeys(analysis.notes)
        return Point(at, analysis.states)

    def _changes(self, below: Point, above: Point) -> list[tuple[Point, Point]]:
        """Close pairs of points with different verdicts. Halving may bring more than one to light."""
        pending, found, least = [(below, above)], [], _DIGITS * 1e-3 * (above.at[0] - below.at[0])
        for halvings in itertools.count():
            if not pending:
                break
            below, above = pending.pop()
            (low,), (high,) = below.at, above.at
            if below.kinds == above.kinds:
                continue
            if high - low <= max(_DIGITS * abs(high), least):
                found.append((below, above))
            elif halvings > _MOST_HALVINGS:
                self.notes["The verdicts change too often to find every threshold. Sweep a narrower range."] = None
            else:
                middle = self._point([(low + high) / 2], [below, above], starts=0)
                pending += [(middle, above), (below, middle)]
        return found

    def _thresholds(self) -> list[Threshold]:
        spans: list[tuple[Point, Point]] = []
        for one, other in itertools.pairwise(self.points):
            for below, above in self._changes(one, other):
                # Right at a threshold, states merge and rates round to zero. That sliver is not a regime.
                sliver = 1e-5 * max(abs(below.at[0]), 1e-2 * (other.at[0] - one.at[0]))
                is_same = spans and below.at[0] - spans[-1][1].at[0] < sliver
                spans.append((spans.pop()[0] if is_same else below, above))
        return [
            Threshold((below.at[0] + above.at[0]) / 2, below.kinds, above.kinds, *_onset(below, above))
            for below, above in spans
            if below.kinds != above.kinds
        ]
