import contextlib
import os
import sys

# `python -m` puts the working folder first, where every rank would ask a shared file system for every import.
with contextlib.suppress(OSError):
    if sys.path[0] == os.getcwd():
        sys.path.append(sys.path.pop(0))

from mpird.cli.main import main

sys.exit(main())
