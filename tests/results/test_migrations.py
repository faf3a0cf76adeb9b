"""Cases of stored fits and results that the files in `tests/released` do not have."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from expect import codes, has, refused
from fakes import POWER_LAW

import bayes_allometry as ba
from bayes_allometry.results.folders import ResultFolder

RELEASED = Path(__file__).parents[1] / "released"
# As format 2 stored them.
NOTES = [
    {"level": "notice", "text": "With no 'site' column, the trees behind agb are...", "travels": True, "topic": ""},
    {"level": "warning", "text": "The trees behind agb are all...", "travels": True, "topic": "restricted likelihood"},
    {"level": "warning", "text": "Something that still holds.", "travels": True, "topic": ""},
]


def felled(seed, log_factor):
    dbh = np.linspace(8, 60, 12) + seed
    noise = np.random.default_rng(seed).normal(log_factor, 0.1, len(dbh))
    return pd.DataFrame({"dbh_cm": dbh, "agb_kg": 0.1 * dbh**2.4 * np.exp(noise)})


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(RELEASED / "cca2742_result", tmp_path / "result")


def test_an_update_drops_the_uncoded_findings_that_it_mends_and_keeps_the_others(model_file, tmp_path):
    path = tmp_path / "fit.nc"
    ba.fit(model_file(POWER_LAW), felled(0, 0), method="mixed", draws=100, quiet=True, output=path)
    tree = xr.load_datatree(path)
    description = json.loads(tree.attrs["description"])
    del description["findings"]
    tree.attrs |= {"bayes_allometry_format": 2, "description": json.dumps(description | {"notes": NOTES})}
    tree.to_netcdf(path, engine="h5netcdf")
    assert codes(ba.load_fit(path)) == ["harvest-without-sites", "stored-mixed-fit-warning", "stored-message"]
    updated = ba.fit(
        path,
        pd.concat([felled(seed, seed / 20).assign(site=f"hill {seed}") for seed in range(1, 6)]),
        accept="new-values-unexpected",
        draws=100,
        quiet=True,
    )
    assert not has(updated, "harvest-without-sites")
    assert not has(updated, "stored-mixed-fit-warning")
    assert NOTES[2]["text"] in updated.warnings


def test_a_results_sentences_keep_their_levels():
    stored = json.loads((RELEASED / "4a9ee96/result/run.json").read_text("utf-8"))
    findings = ResultFolder(RELEASED / "4a9ee96/result", "estimate").held().findings
    assert [found.message for found in findings] == stored["notes"] + stored["warnings"]
    assert [found.message for found in findings if found.level == "warning"] == stored["warnings"]
    assert [found.message for found in findings if not found.is_routine] == stored["notices"] + stored["warnings"]


def test_a_first_result_with_no_budget_has_no_errors_that_only_a_budget_gives(folder):
    pd.read_csv(folder / "budget.csv")[:0].to_csv(folder / "budget.csv", index=False)
    estimates = ResultFolder(folder, "estimate").table("estimates")
    assert estimates[["se_shared", "se_sampling_only"]].isna().all(axis=None)
    assert (estimates["degrees_of_freedom"] == 38).all()


def test_a_result_of_a_later_format_is_refused(folder):
    run = json.loads((folder / "run.json").read_text())
    (folder / "run.json").write_text(json.dumps(run | {"format": 99}))
    with refused("stored-by-later-release", format=99):
        ba.plan(folder)


@pytest.mark.parametrize("name", ["run.json", "estimates.csv", "budget.csv", "draws.nc"])
def test_a_result_with_a_damaged_file_is_refused(folder, name):
    (folder / name).write_text("damaged")
    with refused("incomplete-result", path=str(folder)):
        ba.deduct(folder, rule="cdm")


def test_a_result_of_another_command_is_refused():
    with refused("result-of-another-command", command="emissions"):
        ba.plan(RELEASED / "4a9ee96/emissions")
