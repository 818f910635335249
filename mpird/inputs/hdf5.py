"""Opening an HDF5 file to read it."""

from pathlib import Path

import h5py


def open_to_read(path: Path) -> h5py.File:
    """Without a file lock, which fails on some NFS and Lustre mounts."""
    try:
        return h5py.File(path, "r", locking=False)
    except OSError as error:
        # HDF5 insists on a lock if this process, perhaps through xarray, has the file open with one.
        if "locking" not in str(error):
            raise
        return h5py.File(path, "r")
