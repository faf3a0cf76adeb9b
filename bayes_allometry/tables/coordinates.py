"""Where rows are on the Earth: reading latitudes and longitudes, and the distances between places."""

import numpy as np
import pandas as pd

from ..findings import Findings, InputError
from ..labels import in_parts
from .table import Table

COLUMNS = ("latitude", "longitude")
_EARTH_RADIUS_KM = 6371.0
_DECIMALS = 3  # of a degree, which give steps of about a hundred metres
_PER_DEGREE = 10**_DECIMALS
_WIDTH = 1000 * _PER_DEGREE  # more than all longitudes


def read_coordinates(table: Table, findings: Findings) -> np.ndarray:
    """Each row's latitude and longitude, (rows, 2), or NaN if it lacks either or the columns are not in degrees."""
    nowhere = np.broadcast_to(np.nan, (len(table), 2))
    if not all(column in table for column in COLUMNS):
        return nowhere
    try:
        found = np.column_stack([table.numbers(column) for column in COLUMNS])
        is_usable = not _is_off_the_earth(found).any()
    except InputError:
        is_usable = False
    if not is_usable:
        findings.add("coordinates-not-degrees", **table.at(None, *COLUMNS))
        return nowhere
    # Programs write 0, 0 for a place that they do not know. It is in the Atlantic.
    latitude, longitude = found.T
    found[np.isnan(latitude) | np.isnan(longitude) | ((latitude == 0) & (longitude == 0))] = np.nan
    return found


def parse_location(values: tuple[float, ...]) -> np.ndarray:
    """The latitude and longitude that the option `location` gives."""
    if len(values) != 2 or not np.isfinite(values).all() or _is_off_the_earth(np.array([values])).any():
        raise InputError("bad-location", location=values)
    return np.array(values)


def _is_off_the_earth(coordinates: np.ndarray) -> np.ndarray:
    return (np.abs(coordinates[:, 0]) > 90) | (coordinates[:, 1] < -180) | (coordinates[:, 1] > 360)


def in_space(coordinates: np.ndarray) -> np.ndarray:
    """The places as points, (rows, 3), in km from the Earth's centre. So no pole or date line is special."""
    latitude, longitude = np.radians(coordinates).T
    axes = np.cos(latitude) * np.cos(longitude), np.cos(latitude) * np.sin(longitude), np.sin(latitude)
    return _EARTH_RADIUS_KM * np.column_stack(axes)


def span_km(places: np.ndarray) -> float:
    """The distance along the ground from the place furthest from the middle to the place furthest from that one."""
    points = in_space(places)
    end = points[np.argmax(np.linalg.norm(points - points.mean(axis=0), axis=1))]
    chord = np.linalg.norm(points - end, axis=1).max()
    return float(2 * _EARTH_RADIUS_KM * np.arcsin(min(chord / (2 * _EARTH_RADIUS_KM), 1)))


def as_places(coordinates: np.ndarray) -> np.ndarray:
    """The coordinates rounded to about a hundred metres."""
    return np.round(coordinates, _DECIMALS)


def distinct_places(coordinates: np.ndarray, among: np.ndarray | bool = True) -> tuple[np.ndarray, np.ndarray]:
    """The places to the nearest hundred metres, (places, 2), and each row's position among them, or -1."""
    numbers = np.empty(len(coordinates))
    for rows in in_parts(len(numbers)):
        latitude, longitude = np.rint(coordinates[rows] * _PER_DEGREE).T
        numbers[rows] = latitude * _WIDTH + longitude
    numbers[np.broadcast_to(np.logical_not(among), len(numbers))] = np.nan
    # A plot's trees mostly follow each other, so only the first of each run is looked up.
    starts = np.flatnonzero(np.append(len(numbers) > 0, numbers[1:] != numbers[:-1]))
    position, distinct = pd.factorize(numbers[starts], sort=True)
    latitude = np.rint(distinct / _WIDTH)
    places = np.column_stack([latitude, distinct - latitude * _WIDTH]) / _PER_DEGREE
    return places, np.repeat(position.astype(np.int32), np.diff(starts, append=len(numbers)))
