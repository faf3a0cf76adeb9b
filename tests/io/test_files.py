"""Results open in Excel, and a folder of them is all old or all new."""

import codecs
import csv
import errno
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from expect import finding, refused
from fakes import estimate, forest, full_fit

import bayes_allometry as ba
from bayes_allometry.io.files import csv_writer, text_writer, write_whole

OLD = {"a.csv": "old", "c.csv": "old", "mine.txt": "mine"}
NEW = dict.fromkeys(["a.csv", "b.csv", "c.csv"], "new")
RENAMINGS = 5  # two files are set aside, and three put in place


@pytest.fixture
def folder(tmp_path):
    for name, text in OLD.items():
        (tmp_path / name).write_text(text)
    return tmp_path


def write(folder):
    write_whole({folder / name: text_writer(text) for name, text in NEW.items()})


def held(folder):
    return {path.name: path.read_text() for path in folder.iterdir()}


def fail_renaming(monkeypatch, when, error, afterwards=False):
    replace, calls = os.replace, []

    def failing(source, target):
        calls.append(source)
        fails = when(len(calls), {Path(source).name, Path(target).name})
        if afterwards or not fails:
            replace(source, target)
        if fails:
            raise error

    monkeypatch.setattr(Path, "replace", failing)


def test_a_result_replaces_only_its_own_files(folder):
    write(folder)
    assert held(folder) == OLD | NEW


@pytest.mark.parametrize("locked", ["a.csv", "c.csv"])
def test_a_locked_file_is_named_and_nothing_changes(locked, folder, monkeypatch):
    fail_renaming(monkeypatch, lambda _, names: locked in names, PermissionError(errno.EACCES, "in use"))
    with refused("cannot-write", path=str(folder / locked), may_be_open=True, is_restored=True):
        write(folder)
    assert held(folder) == OLD


@pytest.mark.parametrize("step", range(1, RENAMINGS + 1))
@pytest.mark.parametrize(
    ("error", "afterwards"), [(OSError(errno.ENOSPC, ""), False), (KeyboardInterrupt, False), (KeyboardInterrupt, True)]
)
def test_a_failure_at_any_step_is_rolled_back(step, error, afterwards, folder, monkeypatch):
    fail_renaming(monkeypatch, lambda n, _: n == step, error, afterwards)
    with pytest.raises(ba.InputError if isinstance(error, OSError) else KeyboardInterrupt):
        write(folder)
    assert held(folder) == OLD


def test_a_full_disk_leaves_no_new_folder(tmp_path):
    def fill(path):
        path.write_text("half")
        raise OSError(errno.ENOSPC, "")

    with refused("cannot-write", path=str(tmp_path / "x/y/b.csv"), is_disk_full=True):
        write_whole({tmp_path / "x/y/a.csv": text_writer("new"), tmp_path / "x/y/b.csv": fill})
    assert not held(tmp_path)


def test_where_even_rolling_back_fails_the_old_files_are_kept_and_named(folder, monkeypatch):
    fail_renaming(monkeypatch, lambda n, _: n >= RENAMINGS, OSError(errno.EIO, ""))
    with refused("cannot-write", is_restored=False) as raised:
        write(folder)
    to_rename = finding(raised.value, "results-not-restored").values["to_rename"]
    for name in ("a.csv", "c.csv"):
        (aside,) = folder.glob(f".*.{name}")
        assert aside.read_text() == "old"
        assert to_rename[str(aside)] == name


@pytest.mark.parametrize(("header", "cell"), [("site", "north"), ("site", "Forêt"), ("forêt", "north")])
def test_only_a_csv_with_accents_has_a_byte_order_mark(header, cell, tmp_path):
    csv_writer(pd.DataFrame({header: pd.Categorical([cell])}))(tmp_path / "a.csv")
    text = f"{header}\n{cell}\n"
    assert (tmp_path / "a.csv").read_bytes() == (b"" if text.isascii() else codecs.BOM_UTF8) + text.encode()


@pytest.mark.slow
def test_plan_reads_a_result_with_accents(tmp_path):
    result = estimate(full_fit(), trees=forest().assign(stand="Forêt"), by="stand", draws=50, output=tmp_path)
    assert (tmp_path / "estimates.csv").read_bytes().startswith(codecs.BOM_UTF8)
    pd.testing.assert_frame_equal(ba.plan(tmp_path, quiet=True).forecasts, ba.plan(result, quiet=True).forecasts)


@pytest.mark.parametrize("n", [0, 500])
def test_a_csv_file_is_what_pandas_writes(n, tmp_path):
    random = np.random.default_rng(0)
    values = random.normal(size=n) * 10.0 ** random.integers(-30, 30, n)
    special = np.resize([np.nan, np.inf, -np.inf, 0, -0.0, 3, 0.1, 1e16], n)
    frame = pd.DataFrame({"x": values, "y": special, "z": values.astype("f"), "name": "a, é", "i": range(n)})
    frame = frame.assign(
        text=np.resize(np.array(['5" tape', "a\nb", " a", "", None, "-1.5", "-", "(a)"], object), n),
        mixed=np.resize(np.array([1, 1.0, True, -2.5, "a", np.nan], object), n),
        classes=pd.cut(special, [-1, 1, 5]),
        label=pd.Categorical(np.resize(["oak", None], n)),
        count=pd.array(np.resize([-1, None], n), "Int64"),
        share=pd.array(np.resize([0.1, None], n), "Float64"),
        flag=values > 0,
        date=pd.to_datetime(np.resize(["2020-03-01", None], n)),
    )
    csv_writer(frame)(tmp_path / "table.csv")
    assert (tmp_path / "table.csv").read_text("utf-8-sig") == frame.to_csv(index=False, lineterminator="\n")


@pytest.mark.parametrize("dtype", [object, "str", "category"])
def test_text_that_a_spreadsheet_would_run_gets_an_apostrophe(dtype, tmp_path):
    formulas = ["=1+1", "+A1", "-A1", "@SUM(A1)", " =1", "\tx"]
    harmless = ["-", "-1.5", "+2e3", "a=b"]
    frame = pd.DataFrame({"=header": pd.Series(formulas + harmless, dtype=dtype)})
    csv_writer(frame)(tmp_path / "table.csv")
    expected = ["'=header", *(f"'{text}" for text in formulas), *harmless]
    assert (tmp_path / "table.csv").read_text().splitlines() == expected
    assert frame["=header"].tolist() == formulas + harmless


def test_a_blank_cell_or_a_carriage_return_leaves_the_rows_of_a_csv_file_as_they_are(tmp_path):
    csv_writer(pd.DataFrame({"remark": ["a\rb", None, "c"]}))(tmp_path / "table.csv")
    with (tmp_path / "table.csv").open(newline="") as file:
        assert list(csv.reader(file)) == [["remark"], ["a\rb"], [""], ["c"]]
