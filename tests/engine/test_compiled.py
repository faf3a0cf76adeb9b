import errno
import os
import runpy
import sys
import tempfile
from types import SimpleNamespace

import numba
import pytest
from numba import types

from bayes_allometry.caches import private_folder
from bayes_allometry.compiled import callback, kernel
from bayes_allometry.fitting.bayes import compile_folder

posix = pytest.mark.skipif(sys.platform == "win32", reason="Folders have no modes.")


@pytest.fixture
def double(tmp_path, monkeypatch):
    """A function in a file of its own, with the temporary files beside it."""
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    (tmp_path / "double.py").write_text("def double(x):\n    return 2 * x\n")
    function = runpy.run_path(str(tmp_path / "double.py"))["double"]
    function.__module__ = function.__globals__["__name__"] = "builtins"  # numba imports a cached function's module
    return function


def is_loaded(function, *uses):
    compiled = kernel(*uses)(function)
    assert compiled(21) == 42
    return bool(compiled.stats.cache_hits)


def test_a_kernel_compiles_where_numba_finds_no_place_for_its_cache():
    assert kernel()(eval("lambda x: 2 * x"))(21) == 42  # it has no source file


def test_a_change_in_a_module_that_a_kernel_uses_is_noticed(double, tmp_path):
    other, found = SimpleNamespace(__file__=tmp_path / "other.py"), []
    for text in ("x = 1", "x = 1", "x = 2"):
        other.__file__.write_text(text)
        found.append(is_loaded(double, other))
    assert found == [False, True, False]


def test_a_callback_is_compiled_once(double):
    first, second = (callback(types.int64(types.int64))(double) for _ in range(2))
    assert (first.cache_hits, second.cache_hits, second.ctypes(21)) == (0, 1, 42)


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_a_damaged_cache_is_replaced(double, tmp_path, suffix):
    assert not is_loaded(double)
    (path,) = tmp_path.rglob(f"*.{suffix}")
    content = path.read_bytes()
    path.write_bytes(content[: len(content) // 2] + bytes(64) + content[len(content) // 2 + 64 :])
    assert [is_loaded(double), is_loaded(double)] == [False, True]


def test_code_for_other_types_is_never_loaded(double, tmp_path):
    compiled = kernel()(double)
    assert (compiled(21), compiled(0.25)) == (42, 0.5)
    of_integers, of_floats = sorted(tmp_path.rglob("*.nbc"))
    of_floats.write_bytes(of_integers.read_bytes())  # as two jobs at once can leave it
    assert kernel()(double)(0.25) == 0.5


def test_a_full_cache_folder_does_not_stop_a_kernel(double, monkeypatch):
    def no_space(*_):
        raise OSError(errno.ENOSPC, "")

    monkeypatch.setattr(os, "replace", no_space)
    assert not is_loaded(double)


@posix
def test_a_private_folder_stands_in_for_the_install_and_the_home(double, tmp_path, monkeypatch):
    (blocked := tmp_path / "__pycache__").touch()  # not even root can make a folder of it
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(blocked))
    assert [is_loaded(double), is_loaded(double)] == [False, True]
    assert list(private_folder().rglob("*.nbc"))
    assert (private_folder().stat().st_mode & 0o777, numba.config.CACHE_DIR) == (0o700, "")


@posix
@pytest.mark.parametrize("fault", ["open", "link", "another's", "in an open folder"])
def test_a_folder_that_others_could_write_to_is_not_used(tmp_path, monkeypatch, fault):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    folder = private_folder()
    if fault == "link":
        folder.symlink_to(folder.rename(tmp_path / "elsewhere"))
    elif fault == "another's":
        monkeypatch.setattr(os, "geteuid", lambda: tmp_path.stat().st_uid + 1)
    else:
        (folder if fault == "open" else tmp_path).chmod(0o777)
    assert private_folder() is None


def test_pytensor_gets_a_folder_where_there_is_no_home(monkeypatch, tmp_path):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path / "none"))
    monkeypatch.setenv("PYTENSOR_FLAGS", "floatX=float64")
    compile_folder.use_a_temporary_one_if_need_be()
    kept, folder = os.environ["PYTENSOR_FLAGS"].split(",base_compiledir=")
    assert (kept, os.access(folder, os.W_OK)) == ("floatX=float64", True)
