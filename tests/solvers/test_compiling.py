"""The cache of compiled kernels only saves time: whatever its state, the right code runs."""

import errno
import importlib
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

import numba
import pytest

from buq_dask.solvers import kernel_cache
from buq_dask.solvers.compiling import entry

pytestmark = pytest.mark.any_python

SOURCES = {
    "kernel": """
from buq_dask.solvers.compiling import entry
from tiny import middle

OFFSET = 0

@entry
def double(x):
    return middle.times(x) + OFFSET

@entry
def first(pair):
    return pair.first
""",
    "middle": "from tiny.far import times",
    "far": """
from buq_dask.solvers.compiling import inlined

@inlined
def times(x):
    return 2 * x
""",
    "unused": "",
    "__init__": "",
}
COMPILED, LOADED = 0, 1


def forget_tiny():
    for name in [name for name in sys.modules if name.partition(".")[0] == "tiny"]:
        del sys.modules[name]


def imported():
    """As a new process finds it."""
    forget_tiny()
    return importlib.import_module("tiny.kernel")


def doubled(x=21):
    double = imported().double
    return double(x), double.stats.cache_hits.total()


def doubled_in_a_process(tiny, **variables):
    code = "from tiny.kernel import double as f; print(f(21), f.stats.cache_hits.total())"
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tiny.parent / "cache")} | variables
    command = [sys.executable, "-B", "-c", code]
    printed = subprocess.check_output(command, cwd=tiny.parent, env=environment)
    return tuple(map(int, printed.split()))


def cached(tiny):
    return [each for each in (tiny.parent / "cache").rglob("*") if each.is_file()]


def edit(file, old, new):
    file.write_text(file.read_text().replace(old, new))


@pytest.fixture
def tiny(tmp_path, monkeypatch):
    folder = tmp_path / "tiny"
    folder.mkdir()
    for name, text in SOURCES.items():
        (folder / f"{name}.py").write_text(text)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path / "cache"))
    yield folder
    forget_tiny()


DAMAGE = {
    "empty": lambda content: b"",
    "truncated": lambda content: content[: len(content) // 2],
    "zeroed": lambda content: bytes(len(content)),
    "one bit": lambda content: content[:999] + bytes([content[999] ^ 1]) + content[1000:],
}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_file_is_replaced(tiny, damage):
    doubled()
    (file,) = cached(tiny)
    file.write_bytes(DAMAGE[damage](file.read_bytes()))
    assert [doubled(), doubled()] == [(42, COMPILED), (42, LOADED)]


def test_the_code_of_another_signature_is_not_loaded(tiny):
    doubled(21), doubled(0.25)
    one, other = cached(tiny)
    contents = one.read_bytes(), other.read_bytes()
    one.write_bytes(contents[1]), other.write_bytes(contents[0])
    assert [doubled(21), doubled(0.25)] == [(42, COMPILED), (0.5, COMPILED)]
    assert [doubled(21), doubled(0.25)] == [(42, LOADED), (0.5, LOADED)]


def test_named_tuples_of_one_name_are_told_apart(tiny):
    one = NamedTuple("Pair", [("first", int), ("second", int)])  # noqa: UP014
    other = NamedTuple("Pair", [("second", int), ("first", int)])  # noqa: UP014
    assert imported().first(one(1, 2)) == 1
    kernel = imported().first
    kernel.compile((numba.typeof(other(1, 2)),))
    assert not kernel.stats.cache_hits


@pytest.mark.slow
def test_processes_on_two_cpus_share_a_folder_and_never_the_code(tiny):
    generic = {"NUMBA_CPU_NAME": "generic", "NUMBA_CPU_FEATURES": ""}
    with ThreadPoolExecutor() as pool:
        at_once = pool.map(lambda cpu: doubled_in_a_process(tiny, **cpu)[0], [{}, {}, generic])
        assert list(at_once) == [42, 42, 42]
    assert doubled() == (42, LOADED)
    one, other = cached(tiny)
    contents = one.read_bytes(), other.read_bytes()
    one.write_bytes(contents[1]), other.write_bytes(contents[0])
    assert doubled() == (42, COMPILED)


@pytest.mark.parametrize(
    "change", [(kernel_cache, "_VERSIONS", "others"), (numba.config, "BOUNDSCHECK", 0)]
)
def test_other_versions_and_settings_keep_their_own_files(tiny, monkeypatch, change):
    doubled()
    with monkeypatch.context() as patch:
        patch.setattr(*change)
        assert [doubled(), doubled()] == [(42, COMPILED), (42, LOADED)]
    assert doubled() == (42, LOADED)


@pytest.mark.parametrize(
    ("name", "old", "new", "expected"),
    [
        ("kernel", "(x) +", "(1) +", (2, COMPILED)),
        ("far", "2 * x", "3 * x", (63, COMPILED)),
        ("unused", "", "x = 1", (42, LOADED)),
    ],
)
def test_a_kernel_follows_the_files_that_it_imports(tiny, name, old, new, expected):
    doubled()
    edit(tiny / f"{name}.py", old, new)
    assert doubled() == expected


def test_old_code_is_not_saved_as_that_of_a_file_changed_since_the_import(tiny):
    double = imported().double
    edit(tiny / "far.py", "2 * x", "3 * x")
    assert double(21) == 42
    assert doubled() == (63, COMPILED)
    assert len(cached(tiny)) == 1


def test_a_patched_constant_does_not_outlive_its_process(tiny):
    module = imported()
    module.OFFSET = 1
    assert module.double(21) == 43
    assert doubled() == (42, COMPILED)


def test_closures_of_one_function_are_told_apart(tiny):
    def scaled(factor):
        return entry(lambda x: factor * x)

    kernels = [scaled(factor) for factor in (2, 3, 2)]
    assert [each(1) for each in kernels] == [2, 3, 2]
    assert kernels[2].stats.cache_hits


def test_a_full_disk_is_left_as_it_was(tiny, monkeypatch):
    def write_bytes(file, content):
        file.touch()
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(Path, "write_bytes", write_bytes)
    assert doubled() == (42, COMPILED)
    assert not cached(tiny)


def test_a_file_that_cannot_be_read_or_replaced_is_passed_over(tiny):
    doubled()
    (file,) = cached(tiny)
    file.unlink()
    file.mkdir()  # as no permission stops root
    assert doubled() == (42, COMPILED)


def test_a_kernel_runs_where_no_cache_can_be_written(tiny):
    # Files in place of the folders, as no permission stops root.
    for folder in ("__pycache__", "home"):
        (tiny / folder).touch()
    places = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(tiny / "home"))
    assert doubled_in_a_process(tiny, **places) == (42, COMPILED)
