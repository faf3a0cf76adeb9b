"""netCDF files of draws, written with checksums and read as plain arrays.

xarray takes some 4 ms to open each variable, and a ready-made fit has 200. So those are *packed*: all the numbers of
one type lie end to end in one variable, and the variable ``contents`` is a JSON text with their names and shapes, the
labels and the attributes. A packed file can also hold *variants*, each as a netCDF group with only what differs.
"""

import io
import json
import math
from collections import defaultdict
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import h5netcdf
import numpy as np
import xarray as xr

from .files import PathLike, Writer

Attributes = dict[str, Any]
Groups = dict[str, dict[str, np.ndarray]]  # each group's arrays, by name
_Arrays = dict[str, np.ndarray]  # by 'group/name'
_VARIANTS = "packed_variants"  # the attribute that marks a packed file, with the names of its variants as JSON
_SMALLEST_COMPRESSED = 1000  # values
_PLAIN_ARRAYS: dict[str, Any] = {"engine": "h5netcdf", "decode_times": False, "create_default_indexes": False}


def netcdf_writer(tree: xr.DataTree, compress: bool = False) -> Writer:
    """Return a function that writes the tree to a path, with checksums so that damage shows when it is read."""

    def encoding_of(data: xr.DataArray) -> dict[str, bool]:
        is_compressed = compress and data.size > _SMALLEST_COMPRESSED
        return {"fletcher32": True, "zlib": is_compressed, "shuffle": is_compressed}

    def write(path: Path) -> None:
        content = io.BytesIO()  # HDF5 does not survive a full disk, so the file is made in memory
        with h5netcdf.File(content, "w", decode_vlen_strings=True) as file:
            for node in tree.subtree:
                encoding = {name: encoding_of(data) for name, data in node.data_vars.items() if _holds_numbers(data)}
                # `to_netcdf` would import Dask's client, wherever that is installed, to ask it for a lock.
                store = xr.backends.H5NetCDFStore(file if node is tree else file.create_group(node.path), mode="w")
                node.to_dataset(inherit=False).dump_to_store(store, encoding=encoding)
        path.write_bytes(content.getbuffer())

    return write


def _holds_numbers(data: xr.DataArray) -> bool:
    return data.size > 0 and data.ndim > 0 and data.dtype.kind in "fiu"


def read_netcdf(
    path: PathLike, groups: Collection[str] | None = None, variant: str | None = None
) -> tuple[Attributes, Groups]:
    """Read a file's attributes, and the arrays of those of `groups` that it has. The default is all groups.

    A file that has no such `variant` gives its main content. Labels come as arrays of Python strings.
    """
    # xarray would keep a file that it had opened itself in a cache, even after an error.
    with Path(path).open("rb") as file:
        root = xr.load_dataset(file, **_PLAIN_ARRAYS)
        if _VARIANTS in root.attrs:
            attributes, arrays = _unpacked(root)
            if variant in json.loads(root.attrs[_VARIANTS]):
                other_attributes, other_arrays = _unpacked(xr.load_dataset(file, group=variant, **_PLAIN_ARRAYS))
                attributes |= other_attributes
                arrays |= other_arrays
        else:
            attributes = root.attrs
            opened = xr.open_groups(file, **_PLAIN_ARRAYS)
            wanted = {name: data for name, data in opened.items() if groups is None or name[1:] in groups}
            try:
                arrays = _arrays_of(wanted)
            finally:
                opened["/"].close()
    found: Groups = defaultdict(dict)
    for key, values in arrays.items():
        group, _, name = key.partition("/")
        if groups is None or group in groups:
            found[group][name] = values
    return attributes, dict(found)


def _arrays_of(datasets: Mapping[str, xr.Dataset]) -> _Arrays:
    """The values of every variable in these groups, which are named by their paths."""
    arrays = {}
    for path, dataset in datasets.items():
        for name, variable in dataset.variables.items():
            values = variable.to_numpy()
            arrays[f"{path[1:]}/{name}"] = values.astype(object) if values.dtype.kind == "U" else values
    return arrays


def packed_writer(tree: xr.DataTree, variants: Mapping[str, xr.DataTree]) -> Writer:
    """Return a function that writes a packed file. Each variant must have the same variables as the tree."""
    arrays = _arrays_of(tree.to_dict())
    datasets = {"/": _packed(tree.attrs, arrays).assign_attrs({_VARIANTS: json.dumps(list(variants))})}
    for name, variant in variants.items():
        own = _arrays_of(variant.to_dict())
        if own.keys() != arrays.keys():
            raise ValueError(f"The variant {name} has other variables: {own.keys() ^ arrays.keys()}")
        changed = {key: values for key, values in own.items() if not _are_equal(values, arrays[key])}
        # A group inherits the dimensions of the root, so its own need other names.
        packed = _packed(variant.attrs, changed)
        datasets[name] = packed.rename_dims({dim: f"{name}_{dim}" for dim in packed.dims})
    return netcdf_writer(xr.DataTree.from_dict(datasets), compress=True)


def _are_equal(first: np.ndarray, second: np.ndarray) -> bool:
    return np.array_equal(first, second, equal_nan=first.dtype.kind == second.dtype.kind == "f")


def _packed(attributes: Mapping[Any, Any], arrays: _Arrays) -> xr.Dataset:
    labels = {}
    shapes: dict[str, dict[str, tuple[int, ...]]] = defaultdict(dict)  # by type, and then by name
    for key, values in arrays.items():
        if values.dtype == object:
            labels[key] = values.tolist()
        else:
            shapes[values.dtype.name][key] = values.shape
    variables = {kind: np.concatenate([arrays[key].ravel() for key in keys]) for kind, keys in shapes.items()}
    contents = json.dumps({"attributes": dict(attributes), "labels": labels, "shapes": shapes})
    variables["contents"] = np.frombuffer(contents.encode(), np.uint8)
    return xr.Dataset({name: (f"{name}_index", values) for name, values in variables.items()})


def _unpacked(packed: xr.Dataset) -> tuple[Attributes, _Arrays]:
    contents = json.loads(packed["contents"].to_numpy().tobytes())
    arrays = {key: np.array(labels, object) for key, labels in contents["labels"].items()}
    for kind, shapes in contents["shapes"].items():
        ends = np.cumsum([math.prod(shape) for shape in shapes.values()])
        for (key, shape), values in zip(shapes.items(), np.split(packed[kind].to_numpy(), ends[:-1]), strict=True):
            arrays[key] = values.reshape(shape)
    return contents["attributes"], arrays
