"""The result file: a JSON header and numeric arrays in HDF5 (see docs/file-format.md).

A payload is a dict of None, bool, int, float, str, lists, dicts with string keys, and boolean or
numeric arrays. Tuples and arrays of strings come back as lists. Users' labels live only in the
JSON text, never in an HDF5 name, so any label survives.
"""

from __future__ import annotations

import hashlib
import io
import json
import math
import os
import re
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

FORMAT = "mne-lme result"
VERSION = 3
READABLE = (1, 2, 3)

_ROOT = "mne_lme"
_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_NUMERIC = "biuf"
_MOST_COMPRESSION = 1040  # gzip cannot do better


def write(
    path: str | os.PathLike, kind: str, payload: Mapping[str, Any], overwrite: bool = False
) -> None:
    """Write a payload so that ``path`` holds either its old content or all of the new."""
    import h5io
    import h5py

    # Through a symbolic link, it is the file behind it that the user means.
    target = Path(os.path.realpath(Path(path).expanduser()))
    if target.is_dir():
        raise IsADirectoryError(f"{path} is a folder. Give the name of a file, such as result.h5.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"The folder {target.parent} does not exist. Create it first.")
    if target.exists() and not overwrite:
        raise _exists(target)
    arrays: dict[str, np.ndarray] = {}
    header = json.dumps(_encode(payload, (), arrays), allow_nan=False)
    content = {
        "format": FORMAT,
        "version": VERSION,
        "kind": kind,
        "header": header,
        "arrays": arrays,
        "sha256": _digest(header, arrays),
    }
    # HDF5 crashes the interpreter when a write fails, so it is given memory and never the disk.
    image = io.BytesIO()
    with h5py.File(image, "w") as file:
        h5io.write_hdf5(file, content, title=_ROOT)
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        _write_draft(draft, image, target)
        _publish(draft, target, overwrite)
    finally:
        draft.unlink(missing_ok=True)


def _write_draft(draft: Path, image: io.BytesIO, target: Path) -> None:
    try:
        with draft.open("xb") as file:
            file.write(image.getbuffer())
            file.flush()
            os.fsync(file.fileno())
    except OSError as error:
        size = f"{image.getbuffer().nbytes / 1e6:.2g} MB"
        advice = f"nothing was changed. Save the result ({size}) elsewhere, or make room"
        raise OSError(error.errno, f"{error.strerror or error}; {advice}", str(target)) from None


def _exists(path: Path) -> FileExistsError:
    return FileExistsError(f"{path} exists. Pass overwrite=True to replace it.")


def _publish(draft: Path, target: Path, overwrite: bool) -> None:
    if not overwrite:
        try:
            # Unlike a rename, a link fails if another process has taken the name meanwhile.
            os.link(draft, target)
            return
        except OSError:  # That, or a file system without links.
            if target.exists():
                raise _exists(target) from None
    elif target.exists():
        os.chmod(draft, target.stat().st_mode)
    os.replace(draft, target)


def read(path: str | os.PathLike) -> tuple[str, dict[str, Any]]:
    """Return the kind and the payload of a result file.

    This reads with h5py, because h5io's reader imports classes that a file names (or, in its
    newer versions, can be asked to).
    """
    import h5py

    source = Path(path).expanduser()
    if source.is_dir():
        raise IsADirectoryError(f"{source} is a folder, not a result file.")
    if not source.exists():
        raise FileNotFoundError(f"There is no file {source}.")
    with source.open("rb") as raw:
        if not _SIGNATURE.startswith(raw.read(len(_SIGNATURE))):
            raise _foreign(source, "it is not an HDF5 file")
        try:
            with h5py.File(raw, "r") as file:
                reader = _Reader(file, os.fstat(raw.fileno()).st_size)
                ours = f"{_ROOT}/key_format" in file and reader.text("format") == FORMAT
                version = int(reader.array("key_version")[0]) if ours else None
                content = _content(reader) if version in READABLE else None
        # What HDF5 raises for broken bytes depends on where they are.
        except Exception as error:
            raise damaged(source, str(error)) from error
    if version is None:
        raise _foreign(source, "it is an HDF5 file of another program")
    if version > VERSION:
        raise ValueError(
            f"{source} has format version {version}, from a newer mne-lme; this one reads up to "
            f"version {VERSION}. Upgrade mne-lme to open it."
        )
    if content is None:
        raise damaged(source, f"there is no format version {version}")
    return content


def damaged(path: str | os.PathLike, cause: str) -> ValueError:
    """Return the error for a result file that cannot be trusted."""
    return ValueError(
        f"{path} is truncated or damaged ({cause}). Copy it again from its source, or repeat the "
        "analysis."
    )


def _foreign(path: Path, cause: str) -> ValueError:
    return ValueError(
        f"{path} is not an mne-lme result: {cause}. read_result opens what a result's save() wrote."
    )


class _Reader:
    """Reads the numbers that a file itself holds, and no more than its size allows."""

    def __init__(self, file: Any, size: int) -> None:
        self._file, self._room = file, _MOST_COMPRESSION * size

    def node(self, *path: str) -> Any:
        import h5py

        node = self._file
        for name in (_ROOT, *path):
            if not isinstance(node.get(name, getlink=True), h5py.HardLink):
                raise ValueError(f"{name} is missing, or is a link")
            node = node[name]
        return node

    def array(self, *path: str) -> np.ndarray:
        node = self.node(*path)
        self._room -= node.nbytes
        stored = node.nbytes <= _MOST_COMPRESSION * node.id.get_storage_size()
        own = not node.is_virtual and not node.external
        if node.dtype.kind not in _NUMERIC or not stored or not own or self._room < 0:
            raise ValueError(f"{path[-1]} is not a stored numeric array")
        return np.asarray(node[()])

    def text(self, name: str) -> str:
        return np.asarray(self.array(f"key_{name}"), np.uint8).tobytes().decode()


def _content(reader: _Reader) -> tuple[str, dict[str, Any]]:
    header, names = reader.text("header"), list(reader.node("key_arrays"))
    arrays = {name.removeprefix("key_"): reader.array("key_arrays", name) for name in names}
    if _digest(header, arrays) != reader.text("sha256"):
        raise ValueError("its checksum does not match")
    return reader.text("kind"), _decode(json.loads(header), arrays)


def _digest(header: str, arrays: Mapping[str, np.ndarray]) -> str:
    digest = hashlib.sha256(header.encode())
    for name in sorted(arrays):
        digest.update(_portable(arrays[name]).tobytes())
    return digest.hexdigest()


def _portable(array: np.ndarray) -> np.ndarray:
    return np.asarray(array, array.dtype.newbyteorder("<"), order="C")


def _encode(value: Any, where: tuple[str, ...], arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(value, np.ndarray) and value.dtype.kind in _NUMERIC:
        name = ".".join(where)
        if name in arrays or not re.fullmatch(r"[A-Za-z][\w.]{0,99}", name, re.ASCII):
            name = str(len(arrays))
        arrays[name] = _portable(value)
        return {"$array": name}
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float) and not math.isfinite(value):
        return {"$float": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list | tuple):
        return [_encode(item, (*where, str(n)), arrays) for n, item in enumerate(value)]
    if isinstance(value, Mapping) and all(isinstance(key, str) for key in value):
        # One more "$" keeps a user's key apart from the two tags.
        return {
            "$" + key if key.startswith("$") else key: _encode(item, (*where, key), arrays)
            for key, item in value.items()
        }
    raise TypeError(
        f"Cannot save {'.'.join(where)}, a {type(value).__name__}: a result file holds numbers, "
        "text, arrays, lists, and dicts whose keys are text."
    )


def _decode(value: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    if isinstance(value, list):
        return [_decode(item, arrays) for item in value]
    if not isinstance(value, dict):
        return value
    if "$array" in value:
        return arrays[value["$array"]]
    if "$float" in value:
        return float(value["$float"])
    return {key.removeprefix("$"): _decode(item, arrays) for key, item in value.items()}
