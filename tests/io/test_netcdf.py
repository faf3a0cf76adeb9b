import subprocess
import sys

import numpy as np
import pytest
import xarray as xr

from bayes_allometry.io.netcdf import netcdf_writer, packed_writer, read_netcdf

ARRAYS = {
    "name": np.array(["Forêt", ""], object),
    "flag": np.array([True, False]),
    "value": np.array([1.5, np.nan], np.float32),
    "other_value": np.array([2.5, 3], np.float32),
}
GROUP = xr.Dataset({name: ("row", values) for name, values in ARRAYS.items()} | {"one": 2, "none": ("empty", [])})
TREE = xr.DataTree.from_dict({"/": xr.Dataset(attrs={"model": "é"}), "group": GROUP, "unread": GROUP})


def assert_holds(path, tree, variant=None):
    attributes, groups = read_netcdf(path, ["group", "absent"], variant)
    assert (attributes, list(groups), set(groups["group"])) == (tree.attrs, ["group"], set(GROUP))
    for name, values in groups["group"].items():
        np.testing.assert_array_equal(values, tree["group"][name].values, strict=True)


def test_xarray_reads_what_is_written(tmp_path):
    netcdf_writer(TREE)(tmp_path / "a.nc")
    with xr.open_datatree(tmp_path / "a.nc", engine="h5netcdf") as found:
        xr.testing.assert_identical(found, TREE)


def test_what_xarray_writes_is_read(tmp_path):
    TREE.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    assert_holds(tmp_path / "a.nc", TREE)


def test_a_packed_file_gives_its_content_or_a_variant(tmp_path):
    variant = TREE.copy()
    variant.attrs = {"model": "other"}
    variant["group"] = GROUP.assign(value=("row", np.float32([7, 8])), name=("row", np.array(["a", "b"], object)))
    packed_writer(TREE, {"zone": variant})(tmp_path / "a.nc")
    assert_holds(tmp_path / "a.nc", TREE)
    assert_holds(tmp_path / "a.nc", variant, "zone")


@pytest.mark.slow
def test_neither_reading_nor_writing_imports_dasks_client(tmp_path):
    """Older releases of xarray import the small core of Dask for any array, but only the client is slow."""
    program = "import sys, bayes_allometry as ba; ba.load_fit('world').save('a.nc'); ba.load_fit('a.nc'); "
    subprocess.run(
        [sys.executable, "-c", program + "assert 'distributed' not in sys.modules"], cwd=tmp_path, check=True
    )
