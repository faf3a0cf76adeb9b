import ast
import re
import runpy
import zlib
from pathlib import Path

import numba
import pytest
from numba import types

import bayes_allometry
from bayes_allometry.compiled import callback, kernel


@pytest.fixture
def double(tmp_path, monkeypatch):
    """A function in a file of its own."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    (tmp_path / "double.py").write_text("def double(x):\n    return 2 * x\n")
    function = runpy.run_path(str(tmp_path / "double.py"))["double"]
    function.__module__ = function.__globals__["__name__"] = "builtins"  # numba imports a cached function's module
    return function


def test_a_kernel_is_compiled_once(double):
    first, second = kernel()(double), kernel()(double)
    assert (first(21), second(21)) == (42, 42)
    assert [bool(each.stats.cache_hits) for each in (first, second)] == [False, True]


def test_a_callback_is_compiled_once(double):
    first, second = (callback(types.int64(types.int64))(double) for _ in range(2))
    assert (first.cache_hits, second.cache_hits, second.ctypes(21)) == (0, 1, 42)


def test_both_run_where_neither_the_install_nor_the_home_can_be_written(double, tmp_path, monkeypatch):
    blocked = tmp_path / "__pycache__"
    blocked.touch()  # not even root can make a folder of it
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(blocked))
    assert kernel()(double)(21) == 42
    assert callback(types.int64(types.int64))(double).ctypes(21) == 42
    assert not list(tmp_path.rglob("*.nbc"))


@pytest.mark.parametrize("name", ["engine/noise.py", "engine/interpreter.py", "fitting/bayes/tape/callbacks.py"])
def test_a_module_changes_with_those_that_it_inlines(name):
    """If this fails, copy the new checksums into the module. Otherwise numba would go on running the old code."""
    path = Path(bayes_allometry.__file__).parent / name
    stated = ast.literal_eval(re.search(r"INLINES = (\{[^}]*\})", path.read_text("utf-8"))[1])
    checksums = {other: zlib.crc32(path.with_stem(other).read_text("utf-8").encode()) for other in stated}
    assert checksums == stated, f"In {name}, write INLINES = {checksums}"
