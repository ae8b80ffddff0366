"""The kernels on disk, tried on a small package that is imported anew as a process would."""

import importlib
import sys
from pathlib import Path

import numba
import numpy as np
import pytest
from numba.core import config

from mne_lme.runtime import kernel_cache

FILES = {
    "__init__": "",
    "settings": "STEP = 1",
    "unrelated": "NOTE = 1",
    "parts": """
from mne_lme.runtime.kernels import inner

@inner
def scale(x):
    return 2 * x
""",
    "top": """
from mne_lme.runtime.kernels import kernel
from toy import parts, unrelated
from toy.settings import STEP

@kernel
def first(values):
    return parts.scale(values[0]) + STEP
""",
}


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Install the package with some edits, call it, and tell whether it had to compile."""
    monkeypatch.setattr(config, "CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(kernel_cache, "unsaved", [])

    def run(place="site", dtype=float, **edits):
        (tmp_path / place / "toy").mkdir(parents=True, exist_ok=True)
        for name, text in FILES.items():
            (tmp_path / place / "toy" / f"{name}.py").write_text(
                text.replace(*edits.get(name, ("", "")))
            )
        monkeypatch.syspath_prepend(tmp_path / place)
        try:
            first = importlib.import_module("toy.top").first
            return first(np.array([10], dtype)), bool(first.stats.cache_misses)
        finally:
            for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
                del sys.modules[name]

    return run


def test_only_what_a_kernel_is_made_of_compiles_it_again(run):
    assert run() == (21, True)
    assert run() == (21, False)
    assert run(place="elsewhere", unrelated=("1", "2")) == (21, False)
    assert run(parts=("2 *", "3 *")) == (31, True)
    assert run(settings=("1", "5")) == (25, True)
    assert run(dtype=np.float32) == (21, True)
    assert run() == (21, False)


@pytest.mark.parametrize("spoil", [lambda data: data[:-100], lambda data: data[:-1] + b"?"])
def test_a_spoilt_file_is_replaced(run, spoil):
    run()
    (path,) = Path(config.CACHE_DIR).rglob("*.nbc")
    path.write_bytes(spoil(path.read_bytes()))
    assert run() == (21, True)
    assert run() == (21, False)


def test_a_full_disk_leaves_nothing_behind(run, monkeypatch):
    def write_half(path, data):
        path.write_text("half")
        raise OSError("No space left on device")

    monkeypatch.setattr(Path, "write_bytes", write_half)
    assert run() == (21, True)
    assert kernel_cache.unsaved == ["top.first"]
    assert not list((Path(config.CACHE_DIR) / "mne_lme").iterdir())


def test_the_next_folder_serves_if_the_first_cannot_be_made(run, tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setattr(kernel_cache, "folders", lambda: [tmp_path / "file" / "a", tmp_path / "b"])
    assert run() == (21, True)
    assert run() == (21, False)


def test_an_upgrade_clears_the_packages_own_folder(run, tmp_path, monkeypatch):
    monkeypatch.setattr(config, "CACHE_DIR", "")
    monkeypatch.setattr(kernel_cache, "_BESIDE_PACKAGE", tmp_path / "own")
    run()
    run(dtype=np.float32)
    assert len(list((tmp_path / "own").iterdir())) == 2
    run(parts=("2 *", "3 *"))
    assert len(list((tmp_path / "own").iterdir())) == 1


def test_a_function_without_a_module_still_compiles():
    scope = {}
    exec("def add(x): return x + 1", scope)
    assert numba.njit(scope["add"])(1) == 2


def test_a_file_that_moved_compiles_again(run, tmp_path):
    run()
    (tmp_path / "site" / "toy" / "inner").mkdir()
    (tmp_path / "site" / "toy" / "top.py").rename(tmp_path / "site" / "toy" / "inner" / "top.py")
    importlib.invalidate_caches()
    try:
        first = importlib.import_module("toy.inner.top").first
        assert first(np.array([10.0])) == 21 and first.stats.cache_misses
    finally:
        for name in [name for name in sys.modules if name.partition(".")[0] == "toy"]:
            del sys.modules[name]
