import numpy as np
import xarray as xr

from bayes_allometry.io.netcdf import netcdf_writer, read_netcdf

ARRAYS = {
    "name": np.array(["Forêt", ""], object),
    "flag": np.array([True, False]),
    "value": np.array([1.5, np.nan], np.float32),
}
GROUP = xr.Dataset({name: ("row", values) for name, values in ARRAYS.items()} | {"one": 2, "none": ("empty", [])})
TREE = xr.DataTree.from_dict({"/": xr.Dataset(attrs={"model": "é"}), "group": GROUP})


def test_xarray_reads_what_is_written(tmp_path):
    netcdf_writer(TREE)(tmp_path / "a.nc")
    with xr.open_datatree(tmp_path / "a.nc", engine="h5netcdf") as found:
        xr.testing.assert_identical(found, TREE)


def test_what_xarray_writes_is_read(tmp_path):
    TREE.to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    attributes, groups = read_netcdf(tmp_path / "a.nc")
    assert (attributes["model"], set(groups["group"])) == ("é", set(GROUP))
    for name, values in groups["group"].items():
        np.testing.assert_array_equal(values, GROUP[name].values, strict=True)
