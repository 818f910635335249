"""The command line: picks a command, and turns its failure into one message and an exit code."""

import argparse
import atexit
import gc
import importlib
import os
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from mpird.errors import InputError, MpirdError, describe_os_error, suggest
from mpird.parallel.abort import abort_on_failure
from mpird.parallel.posix import require_posix
from mpird.parallel.world import launched_rank, running_world, speaking_rank
from mpird.version import __version__

# Only the chosen command's module is imported, as imports on many ranks load the file system.
COMMANDS = {
    "run": "run a config, or resume its run (the word `run` may be left out)",
    "sweep": "run a config for a grid of values, into a table and a sheet of pictures",
    "init": "list the examples, or copy one here",
    "import": "turn a CellML or SBML file into a model",
    "check": "validate a config and say what running it would take",
    "stability": "find the uniform steady states, and which wavelengths grow from them",
    "stencil": "print a stencil's weights",
    "doctor": "say which MPI, launcher, halo exchange, HDF5 writer and vector width are in use",
    "plot": "draw a run as a picture, a movie or a page for a browser",
    "measure": "measure front speed, roundness, period, wavelength, spiral tips, conduction or APD",
    "verify": "estimate a config's discretisation error",
    "paper": "reproduce the tables and figures of Dilão and Sainhas's paper",
    "fit": "fit parameters to data",
}
# Under a launcher, every rank takes part in these. Rank 0 alone does the others.
_COLLECTIVE = {"run", "sweep", "doctor", "verify", "paper", "fit"}


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See `{self.prog} --help`.")


def _usage() -> str:
    commands = "\n".join(f"  {name:11}{purpose}" for name, purpose in COMMANDS.items())
    return (
        "usage: mpird CONFIG [options]\n       mpird COMMAND [options]\n\n"
        f"Solves reaction-diffusion systems in 1, 2 and 3 dimensions.\n\ncommands:\n{commands}\n\n"
        "`mpird COMMAND --help` gives a command's options. To begin, try `mpird init`."
    )


def _dispatch(words: list[str]) -> int:
    if not words or words[0] in ("-h", "--help", "--version"):
        if launched_rank() == 0:
            print(f"mpird {__version__}" if words[:1] == ["--version"] else _usage())
        return 0 if words else InputError.exit_code
    require_posix()
    if words[0] not in COMMANDS:
        if words[0].isalpha() and not Path(words[0]).exists():
            raise InputError(f"'{words[0]}' is neither a command nor a file. {suggest(words[0], COMMANDS)}")
        words = ["run", *words]
    name = words[0]
    if launched_rank() > 0 and (name not in _COLLECTIVE or {"-h", "--help"} & set(words)):
        return 0
    command = importlib.import_module(f"mpird.cli.{name}")
    parser = _Parser(
        prog=f"mpird {name}", description=command.__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    command.add_arguments(parser)
    return command.execute(parser.parse_args(words[1:]))


def main(words: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        # A batch job's locale may have no γ or Δ.
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    # Nothing here needs a threaded BLAS, whose idle threads would spin on the ranks' cores.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # pydantic would look for plugins in the folder of every installed package, on every rank.
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")
    # Python's last search for garbage, among all of numba's objects, would delay every exit.
    atexit.register(gc.freeze)
    try:
        with abort_on_failure():
            return _dispatch(list(sys.argv[1:] if words is None else words))
    except MpirdError as error:
        # Every rank has the same error, and one speaks.
        if speaking_rank() == 0:
            print(f"mpird: {error}", file=sys.stderr, flush=True)
        elif not (running := running_world()) or running.size == 1:
            # No MPI_Finalize holds this process back, and its exit would make the launcher end the speaker.
            time.sleep(2)
        return error.exit_code
    except BrokenPipeError:
        return 1
    except OSError as error:
        print(f"mpird: {describe_os_error(error)}", file=sys.stderr)
        return 1
    except MemoryError as error:
        print(f"mpird: out of memory ({error}). Use more nodes or a smaller lattice.", file=sys.stderr)
        return 1
    except KeyboardInterrupt:
        return 130
