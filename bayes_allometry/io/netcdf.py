"""Reading and writing netCDF files, without the costs of xarray's own way in and out."""

import io
from collections.abc import Collection
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np
import xarray as xr

from .files import PathLike, Writer


def netcdf_writer(tree: xr.DataTree, is_packed: bool = False) -> Writer:
    """With checksums, so that damage shows. It is made in memory, as HDF5 does not survive a full disk."""
    packing = {"zlib": True, "shuffle": True} if is_packed else {}

    def write(path: Path) -> None:
        content = io.BytesIO()
        with h5netcdf.File(content, "w", decode_vlen_strings=True) as file:
            for node in tree.subtree:
                encoding = {
                    name: {"fletcher32": True, **(packing if data.size > 1000 else {})}
                    for name, data in node.data_vars.items()
                    if data.size and data.ndim and data.dtype.kind in "fi"
                }
                # `to_netcdf` would import Dask, wherever that is installed, to ask it for a lock.
                store = xr.backends.H5NetCDFStore(file if node is tree else file.create_group(node.path), mode="w")
                node.to_dataset(inherit=False).dump_to_store(store, encoding=encoding)
        path.write_bytes(content.getbuffer())

    return write


def read_netcdf(path: PathLike, skip: Collection[str] = ()) -> tuple[dict[str, Any], dict[str, dict[str, np.ndarray]]]:
    """The attributes, and each group's arrays. xarray takes some 4 ms for each variable, and a fit has hundreds."""
    with h5py.File(path, "r") as file:
        groups = {name: group for name, group in file.items() if name not in skip and isinstance(group, h5py.Group)}
        arrays = {name: _arrays(group) for name, group in groups.items()}
        return {key: _text(value) for key, value in file.attrs.items()}, arrays


def _arrays(group: h5py.Group) -> dict[str, np.ndarray]:
    """By h5py's low-level calls, as its objects take longer to make than most variables take to read."""
    arrays = {}
    for name in group:
        variable = h5py.h5d.open(group.id, name.encode())
        if "not a netCDF variable" in _attribute(variable, "NAME"):
            continue
        values = np.zeros(variable.shape, variable.dtype)
        if values.size:
            variable.read(h5py.h5s.ALL, h5py.h5s.ALL, values)
        if string := h5py.check_string_dtype(values.dtype):
            values = np.array([text.decode(string.encoding) for text in values.flat], object).reshape(values.shape)
        arrays[name] = values.astype(bool) if _attribute(variable, "dtype") == "bool" else values
    return arrays


def _attribute(variable: Any, name: str) -> Any:
    return _text(h5py.Dataset(variable).attrs[name]) if h5py.h5a.exists(variable, name.encode()) else ""


def _text(value: Any) -> Any:
    value = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    return value.decode() if isinstance(value, bytes) else value
