"""A run in parts against the same run of the whole table. The tasks run in this process, but travel as bytes."""

import pickle
import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from fakes import estimate, fake_fit, forest, full_fit, said

import bayes_allometry as ba
from bayes_allometry.estimation.in_parts import dispatch, plot_index, second_pass
from bayes_allometry.findings import for_the_terminal
from bayes_allometry.io import partitions as stored_table
from bayes_allometry.prediction.sums import Blocks

TABLES = ("estimates", "plots", "budget", "half_widths", "extrapolation", "names", "scales", "learning", "to_fell")
IN_PARTS, IN_ONE = "Workers read", "reads the whole tree table"
FIT = full_fit()
world = cache(lambda: ba.load_fit("world"))


@pytest.fixture(autouse=True)
def workers(monkeypatch):
    def in_this_process(function, shared, tasks, *_):
        function, shared = pickle.loads(pickle.dumps((function, shared)))
        return (pickle.loads(pickle.dumps(function(shared, pickle.loads(pickle.dumps(task))))) for task in tasks)

    monkeypatch.setattr(dispatch, "map_in_order", in_this_process)
    monkeypatch.setattr(Blocks, "of", lambda options: Blocks(threads=1))
    monkeypatch.setattr(plot_index, "MOST_ROWS", 40)
    monkeypatch.setattr(stored_table, "_ROWS_AT_ONCE", 32)


@pytest.fixture
def stored(tmp_path):
    def store(trees):
        trees.to_parquet(tmp_path / "trees.parquet", row_group_size=47, index=False)
        return tmp_path / "trees.parquet"

    return store


def trees():
    """Three parts, of four plots each."""
    return forest(12, 10)


def number(table):
    return table["plot"].str[1:].astype(int)


def in_parts(path, fit=FIT, **options):
    return estimate(fit, trees=path, scheduler="here", **{"draws": 16, "budget": "none", **options})


def same(path, fit=FIT, how=IN_PARTS, **options):
    options = {"draws": 16, "budget": "none", **options}
    found, expected = in_parts(path, fit, **options), estimate(fit, trees=path, **options)
    assert how in said(found)
    for name in TABLES:
        close = 1e-5 if name in ("learning", "to_fell") else 1e-9  # their sums are in single precision
        pd.testing.assert_frame_equal(getattr(found, name), getattr(expected, name), rtol=close, atol=1e-9, obj=name)
    for key in ("input_sha256", "design", "sources", "sites_by_distance", "beside_the_answer", "n_sampling_units"):
        assert found.run[key] == expected.run[key]
    return found


def test_every_table_equals_that_of_the_whole_even_if_untagged_trees_are_in_no_order(stored):
    path = stored(trees().drop(columns="tree").sample(frac=1, random_state=0))
    same(path, by="species", budget="detailed", error={"dbh": "2%"}, roots="0.24+-0.05", area_ha=100)


def test_a_folder_with_a_column_in_its_paths(tmp_path):
    table = trees().assign(stand=lambda t: np.where(number(t) < 5, "007", "b"))
    table.to_parquet(tmp_path / "trees", partition_cols=["stand"])
    (tmp_path / "trees/notes.txt").write_text("no table")
    assert "not notes.txt" in said(same(tmp_path / "trees", by="stand"))


@pytest.mark.parametrize("most_open_values", [10**9, 0])
def test_strata_and_clusters_that_lie_across_parts_with_empty_plots_and_domains_of_area(
    stored, monkeypatch, most_open_values
):
    monkeypatch.setattr(second_pass, "_MOST_OPEN_VALUES", most_open_values)
    n = np.arange(16)[::-1]
    plots = pd.DataFrame({"plot": [f"p{i}" for i in n], "cluster": n % 8, "stratum": n % 4, "owner": n // 5})
    strata = pd.DataFrame({"stratum": range(4), "area_ha": [30, 70, 20, 50]})
    same(stored(trees()), plots=plots, strata=strata, by="owner", where="owner > 0 and dbh_cm > 12")


def test_a_design_that_the_tree_table_gives_and_one_with_an_auxiliary(stored):
    table = trees().assign(cluster=lambda t: number(t) // 3, stratum=lambda t: number(t) // 6)
    same(stored(table), strata=pd.DataFrame({"stratum": [0, 1], "area_ha": [30, 70]}), fpc=True)
    plots = pd.DataFrame({"plot": [f"p{i}" for i in range(12)], "lidar": np.arange(12) % 5})
    same(stored(trees()), plots=plots, auxiliary={"lidar": 2.5})


def test_plots_that_are_numbered_anew_in_each_cluster(stored):
    path = stored(trees().assign(cluster=lambda t: number(t) // 4, plot=lambda t: number(t) % 4))
    assert "'cluster'" in said(same(path, how=IN_ONE))
    same(path, map={"cluster": "plot_group"})


def test_the_visit_is_chosen_once(stored):
    first = trees().assign(year=lambda t: 2010 + number(t) // 4)
    path = stored(pd.concat([first, first[number(first) > 7].assign(year=2015, dbh_cm=30.0)]))
    same(path, visit="latest")
    same(path, year=2011)
    with pytest.raises(ba.InputError, match="holds the censuses 2010, 2011, 2012 and 2015"):
        in_parts(path)


def test_places_and_the_climate_are_those_of_all_the_trees(stored):
    """One part has no coordinates and no known name, and one has a single place."""
    table = trees().assign(latitude=lambda t: np.where(number(t) < 4, 45, 20 + 3.0 * number(t)), longitude=-85.0)
    table.loc[number(table) > 7, ["latitude", "longitude", "species"]] = [np.nan, np.nan, "indet"]
    words = said(same(stored(table), world(), budget="source"))
    assert "taken as tropical" not in words
    assert re.findall(r"(rows\).{0,30})?Trees share the error of a site by .*?: (\d) places", words) == [("", "5")]


def test_a_lone_genus_is_known_from_another_part(stored):
    table = trees()
    table.loc[number(table) < 4, "species"] = "Pinus"
    assert "Pinus sp." in set(same(stored(table), by="species").estimates["domain"])


def test_sites_that_repeat_the_plots_give_the_caution_of_the_whole(stored):
    table = trees().assign(site=lambda t: t["plot"].where(number(t) > 3, "home"))
    assert same(stored(table)).run["beside_the_answer"]


def test_a_condition_may_leave_a_part_empty_but_not_the_whole(stored):
    table = trees()
    table.loc[number(table) < 4, "species"] = "Betula lenta"
    words = said(same(path := stored(table), where="species in ('Betula lenta', 'Betula nana')"))
    assert "No row has species 'Betula lenta'" not in words
    assert words.count("No row has species 'Betula nana'") == 1
    with pytest.raises(ba.InputError, match="leaves no trees"):
        in_parts(path, where="dbh_cm > 900")


def test_a_note_is_said_once_and_its_counts_are_marked_as_a_parts(stored):
    table = trees().assign(status=lambda t: np.where(t["tree"].isin([1, 50, 51]), "dead", "live"))
    with for_the_terminal():
        notes = in_parts(stored(table), where="dbh_cm > 6").run["notes"]
    assert [note for note in notes if "Left out" in note] == [
        "In one part of the table (40 of 120 rows), and likewise in 1 other: Only live trees are counted. Left out: 1 "
        "dead."
    ]
    assert sum("--where keeps" in note for note in notes) == 1


def test_errors_name_the_rows_of_the_whole_table(stored):
    table = trees()
    table.loc[[54, 100], "dbh_cm"], table.loc[110, "plot_area_ha"] = -1, 0
    with pytest.raises(ba.InputError) as error:
        in_parts(stored(table))
    assert "likewise in 1 other: trees.parquet, row 55: dbh is zero or less" in str(error.value)
    assert "row 111: 'plot_area_ha' is not a number above zero" in str(error.value)
    with pytest.raises(ba.InputError, match="row 111: plot p11 is not in the plots table"):
        in_parts(stored(trees()), plots=pd.DataFrame({"plot": [f"p{i}" for i in range(11)]}))


def in_first_part(table, there, elsewhere):
    return np.where(number(table) < 4, there, elsewhere)


@pytest.mark.parametrize(
    ("columns", "options", "reason"),
    [
        ({"kind": lambda t: in_first_part(t, "cut", "live")}, {}, "what 'kind' is"),
        ({"condition": lambda t: np.where(t["tree"] % 9, "L", in_first_part(t, "D", "X"))}, {}, "'condition'"),
        ({"stem": lambda t: t["tree"] % 2, "tree": lambda t: in_first_part(t, t["tree"] // 2, t["tree"])}, {}, "tag"),
        ({"latitude": lambda t: in_first_part(t, 500, number(t)), "longitude": 9.0}, {}, "coordinates"),
        ({"block": lambda t: in_first_part(t, "1.0", "b")}, {"by": "block"}, "whole numbers"),
        ({"plot_area_ha": lambda t: in_first_part(t, "0,05", "0.05")}, {}, "decimal mark"),
        ({"site": lambda t: in_first_part(t, t["tree"] % 2, 0)}, {"by": "site"}, "numbered anew"),
        ({"dbh_cm": lambda t: t["dbh_cm"].mask(t["tree"] == 3, -1)}, {"skip_bad_rows": True}, "rows to leave out"),
        ({"dbh_cm": lambda t: t["dbh_cm"].astype(str)}, {}, "diameters as text"),
        ({"subplot_area_ha": lambda t: in_first_part(t, 0.01 + 0.01 * (t["tree"] % 2), 0.01)}, {}, "plot sizes"),
    ],
)
def test_what_a_part_would_decide_otherwise_is_left_to_the_whole_table(stored, columns, options, reason):
    words = said(in_parts(stored(trees().assign(**columns)), **options))
    assert re.search(f"{IN_ONE}[^.]*{reason}", words.replace("trees.parquet", "trees"))
    assert "In one part" not in words


def test_heights_are_learnt_from_the_whole_table_unless_that_is_turned_off(stored):
    text = 'outputs = ["agb"]\n[height]\nmean = "a * dbh**b"\n[agb]\nmean = "a * dbh**2 * height"'
    fit = fake_fit(text, height={"a": (3, 0.05), "b": 0.5, "sigma": 0.1}, agb={"a": (0.03, 0.02), "sigma": 0.2})
    path = stored(trees().assign(height_m=lambda t: in_first_part(t, 3 * t["dbh_cm"] ** 0.55, np.nan)))
    assert "learn=False" in said(in_parts(path, fit))
    same(path, fit, learn=False, error={"height": "5%"}, budget="source")


def test_other_tables_and_commands_say_that_they_are_read_whole(stored):
    assert "Give trees= one Parquet file" in said(in_parts(trees()))
    path = stored(pd.concat([trees().assign(year=2010), trees().assign(year=2015)]))
    options = {"trees": path, "scheduler": "here", "draws": 16, "quiet": True}
    assert IN_ONE in said(ba.change(FIT, from_year=2010, to_year=2015, budget="none", **options))
    assert IN_ONE in " ".join(ba.predict(FIT, **options | {"trees": stored(trees())}).attrs["notices"])


def test_a_worker_without_the_file_leaves_it_to_the_driver_and_one_with_another_is_refused(stored, monkeypatch):
    path, run = stored(trees()), dispatch.map_in_order

    def unseen(*arguments):
        path.rename(path.with_suffix(".away"))
        results = list(run(*arguments))
        path.with_suffix(".away").rename(path)
        return results

    def changed(*arguments):
        stored(trees().assign(dbh_cm=20.0))
        return run(*arguments)

    monkeypatch.setattr(dispatch, "map_in_order", unseen)
    assert "a worker cannot open" in said(in_parts(path))
    monkeypatch.setattr(dispatch, "map_in_order", changed)
    with pytest.raises(ba.InputError, match="has another file"):
        in_parts(path)
