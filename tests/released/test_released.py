"""What a release promises: its files open whole, and programs written against it still run.

Add to the files of this folder, and never change what they hold. `format1.nc` is a short fit of `format1.toml` to
simulated trees.
"""

import inspect
import json
import shutil
from dataclasses import fields
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import typer
import xarray as xr
from fakes import estimate, forest, full_fit
from pytest import approx

import bayes_allometry as ba
from bayes_allometry.cli.main import app
from bayes_allometry.model.library import load_model

HERE = Path(__file__).parent
RELEASED = json.loads((HERE / "interface.json").read_text())
COMMANDS = typer.main.get_command(app).commands


@pytest.fixture(scope="module")
def saved():
    with xr.open_datatree(HERE / "format1.nc") as tree:
        return tree.load()


@pytest.fixture(scope="module")
def opened(tmp_path_factory):
    """Away from its model file and that file's table."""
    return ba.load_fit(shutil.copy(HERE / "format1.nc", tmp_path_factory.mktemp("moved")))


def test_a_model_file_of_format_1_opens():
    model = load_model(HERE / "format1.toml")
    assert len(model.outputs) == 9
    assert list(model.correlated.quantities) == ["stem", "branch"]


def test_a_fit_of_format_1_opens_whole(saved, opened):
    assert len(saved.children) == 5
    for group, held in saved.children.items():
        for name, values in held.data_vars.items():
            xr.testing.assert_allclose(opened[group][name], values)
    before, after = (json.loads(tree.attrs["description"]) for tree in (saved, opened))
    assert after["digests"].items() >= before.pop("digests").items()
    assert {key: after[key] for key in before} == before
    assert opened.attrs["model"] == (HERE / "format1.toml").read_text()


def test_a_fit_of_format_1_predicts_what_its_draws_say(saved, opened):
    trees = pd.DataFrame({"species": ["Acer rubrum", "Balia balensis"], "site": "s1", "dbh_cm": 30.0})
    found = ba.predict(
        opened, trees.assign(height_m=20, elevation_m=9), sources="-measurement", draws=20_000, quiet=True
    )
    draws, effects = (
        saved["posterior"],
        saved["effects"].dataset.sel({"stem.site": "s1", "stem.species": "Acer rubrum"}),
    )
    log_factor = effects["stem.a.site"] + effects["stem.a.species"] + draws["stem.sigma"] ** 2 / 2
    stem = draws["stem.a"] * 30 ** draws["stem.b"] * np.exp(log_factor)
    assert found.stem_kg_mean[0] == approx(float(stem.mean()), rel=0.01)
    records = saved["harvest"]["wood_density.observed"][saved["harvest"]["wood_density.genus"] == "Balia"]
    density = found.carbon_kg_mean[1] / found.stem_volume_m3_mean[1] / 0.48 / 1000
    assert density == approx(float(records.mean()), rel=0.1)


def parameters(function):
    return [str(p.replace(annotation=p.empty)) for p in inspect.signature(function).parameters.values()]


def positional(function):
    return [name for name, p in inspect.signature(function).parameters.items() if p.kind < p.KEYWORD_ONLY]


def public(name):
    owner, _, member = name.partition(".")
    return getattr(getattr(ba, owner), member) if member else getattr(ba, owner)


def flags(command):
    return sorted(flag for option in COMMANDS[command].params for flag in option.opts if flag.startswith("-"))


def tables():
    model, trees = "biomass_dbh", forest()
    harvest = trees.assign(site=trees["plot"], agb_kg=0.1 * trees.dbh_cm**2.4 * np.resize([0.9, 1, 1.1], len(trees)))
    results = [
        found := estimate(full_fit(), trees=trees),
        ba.plan(found),
        ba.compare(model, harvest, trees=trees, methods="mvn", quiet=True),
        ba.validate(model, harvest, methods="bootstrap", folds=2, draws=200, quiet=True),
    ]
    held = {field.name: getattr(result, field.name) for result in results for field in fields(result)}
    held |= {"summary": full_fit().summary(), "predict": ba.predict(full_fit(), trees[["dbh_cm"]], quiet=True)}
    return {name: list(table) for name, table in held.items() if isinstance(table, pd.DataFrame)}


@pytest.mark.parametrize("name", RELEASED["functions"])
def test_arguments_keep_their_names_defaults_and_places(name):
    released, function = RELEASED["functions"][name], public(name)
    assert set(released["arguments"].split(", ")) <= set(parameters(function))
    places = released["positional"].split()
    assert positional(function)[: len(places)] == places


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_flags_remain_and_have_the_functions_defaults(command):
    assert set(RELEASED["flags"][command].split()) <= set(flags(command))
    of_function = inspect.signature(getattr(ba, command)).parameters
    for name, option in inspect.signature(COMMANDS[command].callback).parameters.items():
        if name not in ("output", "tables"):
            assert option.default == of_function[name].default, name


def test_result_columns_remain():
    found = tables()
    for name, columns in RELEASED["columns"].items():
        assert set(columns.split()) <= set(found[name]), name
