"""The failures that a user is told about in one message, with no traceback."""

import difflib
from collections.abc import Iterable


class MpirdError(Exception):
    """A failure whose message names the cause and the mend."""

    exit_code = 1


class InputError(MpirdError):
    """Bad input, found before anything was written."""

    exit_code = 2


class UnknownNameError(InputError, KeyError):
    """Bad input between square brackets, where Python expects a `KeyError`."""

    def __str__(self) -> str:
        return str(self.args[0])


class RunError(MpirdError):
    """A failure while running."""


class NotFiniteError(RunError):
    """The solution became infinite or NaN."""


class SymptomError(NotFiniteError):
    """One that a step which is too long may have caused. Its `symptom` is what was seen, with no guess at the cause."""

    def __init__(self, symptom: str, guess: str = "", time: float = 0.0, species: str = "") -> None:
        super().__init__(f"{symptom} {guess}".rstrip())
        self.symptom, self.time, self.species = symptom, time, species


class RootError(SymptomError):
    """A rate took the root of a negative value."""


def describe_os_error(error: OSError) -> str:
    place = f"{error.filename}: " if error.filename else ""
    return f"{place}{error.strerror or error}. Check the path, its permissions, and the free space and quota."


def suggest(word: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest choice, or all of them."""
    known = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(word.lower(), known, n=1)
    if nearest:
        return f"Did you mean '{known[nearest[0]]}'?"
    return f"Choose from: {', '.join(list(known.values())[:30])}." if known else ""
