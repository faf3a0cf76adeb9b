"""The names that a fit answers to: its own, and those that its tables used for them."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace

import pandas as pd

from ..findings import Findings
from ..io.sources import TableLike
from ..model.graph import Model
from ..options.base import flatten
from ..options.sheets import ReadingOptions
from ..tables.choices import with_saved
from ..tables.reader import read_tables
from ..tables.table import Table
from ..taxonomy.name_lists import folded, name_sources, read_name_lists
from ..taxonomy.names import parse_name, taxa
from ..taxonomy.resolver import NameResolver, synonyms_used, with_names_resolved
from .data.groups import ANONYMOUS
from .fitted_model import FittedModel

# In a lineage: each name that the fit's tables wrote otherwise, with the fit's name for it.
SYNONYMS = "synonyms"


def read_names(options: ReadingOptions, findings: Findings, subject: FittedModel | Model | None = None) -> NameResolver:
    """For the tables of a run, and the fit that it applies or updates, or the model that it fits."""
    encoding = with_saved(options.choices, options.reading).encoding
    resolver = NameResolver(read_name_lists(name_sources(options), findings, encoding))
    if isinstance(subject, FittedModel):
        return for_fit(resolver, subject)
    return for_models(resolver, [] if subject is None else [subject])


def for_fit(resolver: NameResolver, fit: FittedModel) -> NameResolver:
    """With the same lists."""
    return NameResolver(resolver.lists, species_of(fit), fit.lineage.get(SYNONYMS, {}), families_of(fit))


def for_models(resolver: NameResolver, models: Iterable[Model]) -> NameResolver:
    """A species with a published equation of its own keeps the name that the model's table gives it."""
    species: list[str] = []
    for model in models if resolver.lists else ():
        for paper in (regression.published for regression in model.regressions):
            if paper is not None and paper.table is not None and paper.by == "species":
                table = read_tables({"coefficients": model.folder / paper.table})["coefficients"]
                species += taxa(table).get("species", pd.Categorical([])).categories.tolist()
    return replace(resolver, species=species) if species else resolver


def families_of(fit: FittedModel) -> dict[str, str]:
    return {genus: family for genus, family in fit.lineage["genus"].items() if not family.startswith(ANONYMOUS)}


def species_of(fit: FittedModel) -> dict[str, int]:
    """Each with the number of equations that have seen it, most first."""
    seen = Counter(dict.fromkeys(fit.lineage["species"], 0))
    for equation in fit.equations.values():
        if (levels := equation.levels("species")) is not None:
            seen.update(levels.tolist())
    return {name: n for name, n in seen.most_common() if not name.startswith(ANONYMOUS)}


def with_synonyms(fit: FittedModel, tables: Iterable[Table], resolver: NameResolver) -> FittedModel:
    """A fit that answers to the names of the rows that it was fitted on, and to all that it did before an update."""
    used = synonyms_used(tables)
    # An update may have kept the fit's older name for a taxon.
    accepted = {new: name for name in used.values() if (new := resolver.accepted(name)) != name}
    # A row of a variety used its species' name too, unless the lists part the two.
    plain = {s: name for old, name in used.items() if (s := parse_name(old)[1]) and s.casefold() != folded(old)}
    plain = {species: name for species, name in plain.items() if species != name == resolver.resolve(species).name}
    pairs = {**accepted, **plain, **resolver.synonyms, **used}
    lineage = {**fit.lineage, SYNONYMS: pairs} if pairs else fit.lineage
    return replace(fit, lineage=lineage, digests={**fit.digests, **resolver.digests})


def accepted_names(
    written: pd.DataFrame | Iterable[str], names: TableLike | Sequence[TableLike], findings: Findings | None = None
) -> list[str | None]:
    """For each name, or each row of a frame with `species` and perhaps `genus`, the species that `fit` would use.

    A name that the lists lack, or cannot settle, is only tidied. None is a tree with no species.
    """
    findings = findings or Findings()
    frame = written if isinstance(written, pd.DataFrame) else pd.DataFrame({"species": list(written)}, dtype=object)
    resolver = NameResolver(read_name_lists(flatten([names]), findings))
    (table,) = with_names_resolved([Table("the names", frame.filter(["species", "genus"]))], resolver, findings)
    return [name if isinstance(name, str) else None for name in taxa(table)["species"]]
