import errno

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from fakes import estimate, forest, full_fit, row, said

import bayes_allometry as ba

TREES = forest().assign(
    dbh_cm=lambda t: t.dbh_cm * np.resize([0.5, 1, 2], 240),
    height_m=lambda t: 2.8 * t.dbh_cm**0.55 * np.resize([0.9, 1, 1, 1.1, 1], 240),
    wood_density_g_cm3=0.6,
)
HARVEST = TREES.assign(
    agb_kg=0.1 * TREES.dbh_cm**2.4 * np.resize([0.9, 1.1], 240), carbon_fraction=np.resize([0.47, 0.49], 240)
)


def changed(frame, **cells):
    frame = frame.astype(dict.fromkeys(cells, object))
    for column, (position, value) in cells.items():
        frame.loc[position, column] = value
    return frame


@pytest.mark.parametrize(
    ("trees", "message"),
    [
        (TREES.eval("dbh_cm = 10 * dbh_cm"), 'rows .*looks as if it is in mm. If so, add map={"dbh_cm": "dbh_mm"}'),
        (TREES.eval("dbh_cm = 4 * dbh_cm").drop(columns="height_m").assign(plot_area_ha=0.01), "basal area"),
        (TREES.eval("dbh_cm = dbh_cm / 100"), "it is in m"),
        (TREES.eval("height_m = height_m / 0.3048"), "in feet"),
        (TREES.assign(wood_density_g_cm3=600), "in kg/m3"),
        (TREES.assign(carbon_fraction=47), "in per cent"),
        (TREES.assign(plot_area_ha=500), "in m2"),
        (TREES.assign(dbh_cm=TREES.height_m, height_m=TREES.dbh_cm), "look swapped"),
        (changed(TREES, height_m=(4, -9999)), "row 5: -9999 in 'height_m' looks like a code"),
        (changed(TREES, dbh_cm=(4, 999)), "row 5: 999 in 'dbh_cm' looks like a code"),
        (changed(TREES, plot=(239, "Total")), "row 240: this looks like a row of totals"),
        (pd.DataFrame({"dbh_cm": [10, 20, 30, 15, 75]}), "row 5: this looks like a row of totals"),
    ],
)
def test_slips_stop_the_run(trees, message):
    with pytest.raises(ba.InputError, match=message):
        estimate("pantropical", trees=trees, draws=10)


def test_a_harvest_in_grams_stops_but_odd_rows_only_warn():
    with pytest.raises(ba.InputError, match="in g"):
        ba.fit("biomass", HARVEST.eval("agb_kg = 1000 * agb_kg"), method="mvn")
    parts = HARVEST.assign(
        **{f"{part}_kg": HARVEST.agb_kg / 5 for part in ("stem_wood", "stem_bark", "branch", "leaf")}
    )
    odd = changed(pd.concat([parts, parts[:1]], ignore_index=True), branch_kg=(7, 1e4))
    warnings = " ".join(text for text in ba.fit("components", odd, method="mvn", quiet=True).warnings)
    assert "row 8: stem_wood or stem_bark or branch or leaf is above agb" in warnings
    assert "row 241: 1 row repeat" in warnings


BAD = changed(
    TREES.assign(status="live"),
    dbh_cm=(0, "x"),
    height_m=(1, -9999),
    tree=(3, 2),
    status=(4, "?"),
    wood_density_g_cm3=(5, 6),
)


def test_all_problems_come_in_one_message():
    with pytest.raises(ba.InputError, match=r"^5 problems") as found:
        estimate("pantropical", trees=BAD, draws=10)
    assert all(f"row {number}:" in str(found.value) for number in (1, 2, 4, 5, 6))


def test_leaving_bad_rows_out_is_an_option_that_is_recorded():
    result = estimate("pantropical", trees=BAD, draws=10, skip_bad_rows=True)
    assert (
        row(result, "per_ha").estimate
        == row(estimate("pantropical", trees=TREES.drop([0, 1, 3, 4, 5]), draws=10), "per_ha").estimate
    )
    assert "skip_bad_rows=True left out 5 rows" in said(result)
    with pytest.raises(ba.InputError, match="in mm"):
        estimate("pantropical", trees=TREES.eval("dbh_cm = 10 * dbh_cm"), skip_bad_rows=True)


def test_limits_are_refused_at_once():
    with pytest.raises(ba.InputError, match="draws= must be from 2 to 1,000,000"):
        estimate(full_fit(), trees=TREES, draws=10**9)
    with pytest.raises(ba.InputError, match="241 domains"):
        estimate(full_fit(), trees=TREES, by="tree", draws=10**6)


def test_a_damaged_or_newer_fit_file_says_so(tmp_path):
    full_fit().save(path := tmp_path / "fit.nc")
    whole, tree = path.read_bytes(), xr.load_datatree(path)
    spot = whole.index(tree["posterior"]["agb.b"].to_numpy().tobytes()[:64])
    for content in (whole[: len(whole) // 2], whole[:spot] + bytes(8) + whole[spot + 8 :]):
        path.write_bytes(content)
        with pytest.raises(ba.InputError, match="is damaged"):
            ba.load_fit(path)
    tree.attrs["bayes_allometry_format"] = 99
    tree.to_netcdf(path, engine="h5netcdf")
    with pytest.raises(ba.InputError, match=r"format 99\. Upgrade"):
        ba.load_fit(path)


@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, ""), KeyboardInterrupt()])
def test_a_full_disk_or_an_interruption_leaves_earlier_results_whole(failure, tmp_path, monkeypatch):
    estimate(full_fit(), trees=TREES, draws=10, output=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}

    def fail(*arguments):
        raise failure

    monkeypatch.setattr("pathlib.Path.write_bytes", fail)
    with pytest.raises((ba.InputError, KeyboardInterrupt)):
        estimate(full_fit(), trees=TREES, draws=20, output=tmp_path)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_stout_palms_are_not_taken_for_diameters_in_mm():
    stout = pd.DataFrame({"dbh_cm": [50, 55, 60, 65, 70, 58], "height_m": [7, 8, 9, 8, 10, 9]})
    assert "thick" not in said(estimate("world", trees=stout.assign(species="Elaeis guineensis"), draws=10))
    with pytest.raises(ba.InputError, match="in mm"):
        estimate("world", trees=stout.assign(species="Tectona grandis"), draws=10)
