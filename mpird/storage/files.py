"""Replacing a file so that a crash at any moment leaves either the old one or the new one."""

import contextlib
import ctypes
import errno
import io
import os
import random
import secrets
from collections.abc import Iterable
from pathlib import Path
from typing import Any

PARTIAL = ".partial"


def partial_path(path: Path) -> Path:
    """A hidden name of its own, which the stragglers of a killed job cannot be writing too."""
    return path.with_name(f".{path.name}.{secrets.token_hex(4)}{PARTIAL}")


def sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    except OSError as error:
        # Some file systems cannot sync a folder.
        if not (path.is_dir() and error.errno in (errno.EINVAL, errno.ENOTSUP)):
            raise
    finally:
        os.close(descriptor)


def write_at(descriptor: int, data: memoryview, offset: int) -> None:
    """The system may take only a part at a time, as it does just before a disk is full."""
    rest = data.cast("B")
    while rest:
        count = os.pwrite(descriptor, rest, offset)
        rest, offset = rest[count:], offset + count


def close_quietly(descriptor: int) -> None:
    """For a file that is synced or given up. NFS tells of a failed write again on closing, and on some ranks only."""
    with contextlib.suppress(OSError):
        os.close(descriptor)


def put_in_place(partial: Path, path: Path, is_synced: bool = False) -> None:
    if not is_synced:
        sync(partial)
    os.replace(partial, path)
    sync(path.parent)


def discard(path: Path) -> None:
    with contextlib.suppress(OSError):
        path.unlink()


def write_text(path: Path, text: str, is_durable: bool = True) -> None:
    """A sync takes some milliseconds, which a file that will be written again need not cost."""
    partial = partial_path(path)
    try:
        partial.write_text(text, encoding="utf-8")
        (put_in_place if is_durable else os.replace)(partial, path)
    except OSError as error:
        discard(partial)
        raise OSError(error.errno, error.strerror, str(path)) from None


def _reserve(descriptor: int, size: int) -> bool:
    """Claim disk space now, so that a full disk is met by one rank and not inside a collective write.

    False where the file system has no quick way. `os.posix_fallocate` would then write every block, from one rank.
    """
    fallocate = getattr(ctypes.CDLL(None, use_errno=True), "fallocate", None)
    if fallocate and not fallocate(descriptor, 0, ctypes.c_int64(0), ctypes.c_int64(size)):
        return True
    if fallocate and (code := ctypes.get_errno()) in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        raise OSError(code, os.strerror(code))
    return False


def occupy(descriptor: int, stretches: Iterable[range]) -> None:
    """Claim the space for ranges of bytes by filling them. Zeros would not do, as ZFS stores none."""
    filler = memoryview(random.Random(0).randbytes(1 << 20))
    for stretch in stretches:
        for first in stretch[:: len(filler)]:
            write_at(descriptor, filler[: stretch.stop - first], first)


def forget_cached(descriptor: int, offset: int, size: int) -> None:
    """Start a range of bytes on its way to the disk, and drop from memory what is there already. Only advice."""
    with contextlib.suppress(AttributeError, OSError):
        os.posix_fadvise(descriptor, offset, size, os.POSIX_FADV_DONTNEED)


class SparseImage(io.RawIOBase):
    """A file in memory that keeps only the pieces written to it, however far apart they lie."""

    def __init__(self) -> None:
        self._pieces: list[tuple[int, bytes]] = []
        self._position = self._size = 0

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def truncate(self, size: int | None = None) -> int:
        self._size = self._position if size is None else size
        return self._size

    def write(self, data: Any) -> int:
        self._pieces.append((self._position, bytes(data)))
        self._position += len(data)
        self._size = max(self._size, self._position)
        return len(data)

    def readinto(self, buffer: Any) -> int:
        first, result = self._position, bytearray(len(buffer))
        for start, data in self._pieces:
            low, high = max(start, first), min(start + len(data), first + len(result))
            if low < high:
                result[low - first : high - first] = data[low - start : high - start]
        memoryview(buffer)[:] = result
        self._position += len(result)
        return len(result)

    def save(self, path: Path) -> bool:
        """Says whether the gaps have their space on the disk too."""
        with path.open("xb") as file:
            is_reserved = _reserve(file.fileno(), self._size)
            for start, data in self._pieces:
                file.seek(start)
                file.write(data)
            file.truncate(self._size)
        return is_reserved
