"""A temporary memory-mapped file for trials that are not already in an array."""

from __future__ import annotations

import math
import mmap
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass
from typing import IO

import numpy as np

_CHUNK_BYTES = 2**23


def trials_per_chunk(values_per_trial: int) -> int:
    """Return how many trials to hold in memory at once."""
    return max(1, _CHUNK_BYTES // (8 * max(values_per_trial, 1)))


@dataclass(frozen=True)
class Slot:
    """Where an (n_trials, n_channels, ...) array lies in the file."""

    offset: int
    shape: tuple[int, ...]
    dtype: np.dtype
    by_channel: bool


class Spill:
    """Write arrays, then map them all.

    One file serves every subject, as systems limit the number of open files. It has no name, and
    the system frees it with the last array that maps it, even after a crash. Plain writes turn a
    full disk into an error, where writing through a map would kill the process.
    """

    def __init__(self) -> None:
        self._file: IO[bytes] | None = None
        self._map: mmap.mmap | None = None
        self._size = 0

    def __enter__(self) -> Spill:
        return self

    def __exit__(self, *error: object) -> None:
        if self._file is not None:
            self._file.close()

    def add_by_channel(self, chunks: Iterable[np.ndarray], n_trials: int) -> Slot:
        """Store each channel's trials together, so that a range of features is one disk read."""
        start, done = self._size, 0
        for chunk in chunks:
            row = chunk[0, 0].nbytes
            for channel in range(chunk.shape[1]):
                self._write(start + (channel * n_trials + done) * row, chunk[:, channel])
            done += len(chunk)
        return self._close_slot(Slot(start, (n_trials, *chunk.shape[1:]), chunk.dtype, True))

    def add_by_trial(self, trials: Iterable[np.ndarray]) -> Slot:
        """Store trials of one shape and type as they come; their number need not be known."""
        start, done = self._size, 0
        for trial in trials:
            self._write(start + done * trial.nbytes, trial)
            done += 1
        return self._close_slot(Slot(start, (done, *trial.shape), trial.dtype, False))

    def array(self, slot: Slot | np.ndarray) -> np.ndarray:
        """Map a slot, once all have been written. An array passes through."""
        if not isinstance(slot, Slot):
            return slot
        if self._map is None:
            assert self._file is not None
            self._map = mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ)
        flat = np.frombuffer(self._map, slot.dtype, math.prod(slot.shape), slot.offset)
        if slot.by_channel:
            return flat.reshape(slot.shape[1], slot.shape[0], *slot.shape[2:]).swapaxes(0, 1)
        return flat.reshape(slot.shape)

    def _close_slot(self, slot: Slot) -> Slot:
        end = slot.offset + math.prod(slot.shape) * slot.dtype.itemsize
        self._size = end + -end % 64  # The next array starts aligned, whatever its type.
        return slot

    def _write(self, position: int, values: np.ndarray) -> None:
        try:
            if self._file is None:
                self._file = tempfile.TemporaryFile(prefix="mne-lme-")  # noqa: SIM115
            self._file.seek(position)
            self._file.write(np.ascontiguousarray(values).data)
            self._file.flush()
        except OSError as error:
            raise OSError(
                f"The trials could not be written to a temporary file in {tempfile.gettempdir()} "
                f"({error}). Free some space, or set TMPDIR to a folder on a larger disk."
            ) from error
