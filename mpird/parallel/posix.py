"""Refusing a system that lacks the signals and file locks on which a run depends."""

import importlib.util
import signal

from mpird.errors import InputError


def require_posix() -> None:
    """Call this before importing the modules that need them, which would fail with a traceback."""
    if not (hasattr(signal, "SIGUSR1") and importlib.util.find_spec("fcntl")):
        raise InputError("Windows is not supported. Install WSL with `wsl --install`, and install and run mpird in it.")
