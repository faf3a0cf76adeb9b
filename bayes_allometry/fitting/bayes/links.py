"""Which regressions a correlation matrix joins, and through which trees or groups."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from ...model.sources import RESIDUAL, source_named
from ..data.sample import Sample
from .copula import Overlap


@dataclass(frozen=True)
class Link:
    """One correlation matrix. Regions share that of sites, and genera that of species: too few are ever seen."""

    source: str
    members: list[int]  # positions among the samples
    units: dict[str, list[pd.Index | None]]  # by grouping, or for 'residual': each member's levels, or its trees

    @cached_property
    def overlaps(self) -> dict[str, Overlap]:
        return {kind: Overlap.of(units) for kind, units in self.units.items()}

    @property
    def shared(self) -> np.ndarray:
        return sum(overlap.shared for overlap in self.overlaps.values())  # type: ignore[return-value]


def find_links(samples: list[Sample], sources: Collection[str]) -> list[Link]:
    links = []
    for source in sources:
        kinds = source_named(source).groupings or [source]
        units = {kind: [_units(sample, kind) for sample in samples] for kind in kinds}
        members = [i for i in range(len(samples)) if any(found[i] is not None for found in units.values())]
        if len(members) > 1:
            links.append(Link(source, members, {kind: [found[i] for i in members] for kind, found in units.items()}))
    return links


def _units(sample: Sample, kind: str) -> pd.Index | None:
    if kind == RESIDUAL.name:
        return sample.row_keys
    return sample.groups[kind].categories if kind in sample.groups else None
