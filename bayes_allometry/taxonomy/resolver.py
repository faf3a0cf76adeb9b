"""From a name as it is written to the name that is used.

1. A name that the fit knows stays, and one that its tables used becomes the fit's name for it. So does
   one such as 'Q. robur', if it can be only one of the fit's species.
2. Any other follows the lists, each at most once, until the fit knows it or it is accepted.
3. If the fit has that taxon only under another synonym, that is used.

In a table, the genus and the family then follow the species.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..findings import Findings
from ..labels import distinct_rows, relabel
from ..tables.table import Table
from .latin import is_of_known_genus
from .names import WRITTEN_SPECIES, NameList, keys_of, parse_name, taxa, tidy_name

RESOLVED_BY = "_resolved_by"  # the column that says how each row's name was settled, by one of these
AS_WRITTEN = "as written"
BY_FIT = "the fit's synonym"
BY_FILE = "the names file"


class Resolved(NamedTuple):
    """The name that is used for a written one, and how it was settled."""

    name: str
    by: str = AS_WRITTEN
    choices: tuple[str, ...] = ()  # the taxa that a list gives for `name`, if there are several
    overruled: str | None = None  # what a later list would have made of it


@dataclass(frozen=True, repr=False, eq=False)
class NameResolver:
    """Settles names by the user's lists, in their order, and by what a fit knows."""

    lists: Sequence[NameList] = ()
    species: Collection[str] = ()  # of a fit. Of two synonyms, the earlier is preferred
    synonyms: Mapping[str, str] = field(default_factory=dict)  # what its tables wrote, and its name for each
    families: Mapping[str, str] = field(default_factory=dict)  # of its genera

    @property
    def is_idle(self) -> bool:
        """Whether it leaves every name as it is."""
        return not self.lists and not self.synonyms

    @property
    def digests(self) -> dict[str, str]:
        """The digest of each list, by its name."""
        return {each.name: each.digest for each in self.lists}

    def resolve(self, written: str) -> Resolved:
        """The name to use for this one, by the rules at the top of this module."""
        own = self._fits_name(written)
        has_it = [each for each in self.lists if each.leads_to(written)]
        is_own = own is not None and own == parse_name(written)[1]
        # Another crew's codes are not those of the fit's harvest, so for a code the user's list comes first.
        if own is not None and (is_own or not has_it or not _is_code(written)):
            return Resolved(written) if is_own else Resolved(own, BY_FIT)
        ends = [self._follow(written, each) for each in has_it if _leads_away(each, written)]
        if ends and ends[0].choices:
            return ends[0]
        end = ends[0].name if ends else written
        name = self._in_fit(end)
        later = [self._in_fit(each.name) for each in ends[1:] if not each.choices]
        overruled = next((other for other in later if other != name), None)
        return Resolved(name, AS_WRITTEN if name == written else BY_FILE, overruled=overruled)

    def listed(self, written: str) -> tuple[str, ...]:
        """What the first list that has a name, or else the fit's synonyms, says of it."""
        return next(filter(None, (each.leads_to(written) for each in (*self.lists, self._synonyms))), ())

    def accepted(self, written: str) -> str:
        """The accepted name by the lists alone. A name that they lack, or cannot settle, stays."""
        return self._without_fit.resolve(written).name

    def _follow(self, name: str, first: NameList) -> Resolved:
        """Lead a name through this list, and then through each other that leads it further."""
        by = AS_WRITTEN
        left = [each for each in self.lists if each is not first]
        current: NameList | None = first
        while current is not None:
            targets = current.leads_to(name)
            if len(targets) > 1:
                ends = {NameResolver(left).resolve(target).name for target in targets}
                if len(ends) > 1:
                    return Resolved(name, by, tuple(sorted(targets)))
            name, by = targets[0], BY_FILE
            if self._fits_name(name) is not None:
                break
            current = next((each for each in left if _leads_away(each, name)), None)
            left = [each for each in left if each is not current]
        return Resolved(name, by)

    def _in_fit(self, name: str) -> str:
        if not self._known:
            return name
        return self._fits_name(name) or self._by_accepted.get(parse_name(name)[1] or "", name)

    def _fits_name(self, name: str) -> str | None:
        """The fit's own name for this one, if it knows it as a species or as a synonym."""
        species = parse_name(name)[1]
        keys = keys_of(name)
        for key in self._synonyms.keys_for(name):
            if species in self._known and key == str(species).casefold():
                break
            targets = self._synonyms.targets.get(key, ())
            if len(targets) == 1:
                return targets[0]
        # To the fit 'pau brasil falso' is 'Pau brasil', but a list that has all of it knows better.
        is_cut = keys[-1] != str(species).casefold() and any(keys[0] in each.targets for each in self.lists)
        if species in self._known:
            return None if is_cut else species
        return self._unabbreviated(species or "")

    def _unabbreviated(self, species: str) -> str | None:
        """The one species that 'Q robur' can be: of a genus that is common in inventories, or else of any."""
        if species[1:2] != " ":
            return None
        names = [name for name in (*self.species, *self.synonyms) if name.endswith(species[1:])]
        names = [name for name in names if name[0] == species[0]]
        meant = {self.synonyms.get(name, name) for name in list(filter(is_of_known_genus, names)) or names}
        return meant.pop() if len(meant) == 1 else None

    @cached_property
    def _known(self) -> frozenset[str]:
        return frozenset(self.species)

    @cached_property
    def _synonyms(self) -> NameList:
        return NameList.of_pairs("the fit", self.synonyms.items())

    @cached_property
    def _without_fit(self) -> "NameResolver":
        return NameResolver(self.lists)

    @cached_property
    def _by_accepted(self) -> dict[str, str]:
        """The fit's name for each accepted one that it has only under a synonym."""
        found: dict[str, str] = {}
        pairs: Iterable[tuple[str, str]] = [*((name, name) for name in self.species), *self.synonyms.items()]
        for name, own in pairs if self.lists else ():
            if not _is_code(name) or name == own:
                resolved = self._without_fit.resolve(name)
                if resolved.by == BY_FILE:
                    found.setdefault(resolved.name, own)
        return found


def _leads_away(names: NameList, name: str) -> bool:
    targets = names.leads_to(name)
    return bool(targets) and targets != (tidy_name(name),)


def _is_code(name: str) -> bool:
    """Whether it is a code or a common name, and no Latin binomial."""
    genus, species = parse_name(name)
    return genus == species or species is None


class _Names(NamedTuple):
    """A table's distinct names. Each list has an entry for each."""

    codes: np.ndarray  # of each row
    written: list[str | None]  # with the genus, where the column has only epithets
    resolved: list[Resolved]
    genera: list[str | None]  # where the name settles it, and the table states or implies another


def with_names_resolved(tables: Sequence[Table], resolver: NameResolver, findings: Findings) -> list[Table]:
    """The tables with their names resolved. Two more columns keep each name as written, and how it was settled."""
    if resolver.is_idle:
        return list(tables)
    found = {i: _resolve(table, resolver) for i, table in enumerate(tables) if "species" in table}
    if resolver.lists and not found:
        findings.add("name-list-unused")
    families = {genus: family for each in resolver.lists[::-1] for genus, family in each.families.items()}
    if any(any(names.genera) for names in found.values()):
        families |= _stated_families((tables[i], names) for i, names in found.items()) | dict(resolver.families)
    for i, names in found.items():
        _describe(tables[i], names, findings)
    return [_renamed(table, found[i], families) if i in found else table for i, table in enumerate(tables)]


def synonyms_used(tables: Iterable[Table]) -> dict[str, str]:
    """Each name that was changed in these rows, as it was written, with the name that it became."""
    pairs: dict[str, str] = {}
    for table in (table for table in tables if RESOLVED_BY in table):
        rows = table.frame.loc[table.frame[RESOLVED_BY] != AS_WRITTEN, [WRITTEN_SPECIES, "species"]]
        pairs |= dict(rows.drop_duplicates().itertuples(index=False))
    return pairs


def takes_families_from_rows(table: Table, resolver: NameResolver) -> bool:
    """Whether a name moves to a genus whose family the table's other rows may have to tell."""
    if resolver.is_idle or "family" not in table or "species" not in table:
        return False
    return any(genus and genus not in resolver.families for genus in _resolve(table, resolver).genera)


def _resolve(table: Table, resolver: NameResolver) -> _Names:
    species = table.labels(WRITTEN_SPECIES if WRITTEN_SPECIES in table else "species")
    codes, pairs = distinct_rows([species, table.labels("genus")])
    names = _Names(codes, [], [], [])
    for cell, stated in pairs:
        genus = parse_name(None, stated)[0]
        written = _in_full(cell, genus, resolver) if cell else None
        resolved = resolver.resolve(written) if written else Resolved("")
        new, species_name = parse_name(resolved.name)
        is_settled = resolved.by != AS_WRITTEN or (genus and resolver.listed(resolved.name) == (species_name,))
        names.written.append(written)
        names.resolved.append(resolved)
        names.genera.append(new if is_settled and new != (genus or parse_name(written)[0]) else None)
    return names


def _in_full(cell: str, genus: str | None, resolver: NameResolver) -> str:
    """Beside a genus, a single word is an epithet, unless it is a listed code: Quercus 'alba' is not the code ALBA."""
    species = parse_name(cell, genus)[1]
    if genus is None or species != f"{genus} {cell.lower()}":
        return cell
    listed = resolver.listed(cell)
    is_code_in_genus = any(name.startswith(f"{genus} ") for name in listed)
    is_known_species = species in resolver.species or resolver.listed(species)
    is_other_code = listed and cell.isupper() and not is_known_species
    return cell if is_code_in_genus or is_other_code else species


def _stated_families(found: Iterable[tuple[Table, _Names]]) -> dict[str, str]:
    """The commonest family of each genus, in the rows that stay in their genus."""
    counts: Counter[tuple[str, str]] = Counter()
    for table, names in found:
        if "family" in table:
            stays = np.array([genus is None for genus in names.genera], bool)[names.codes]
            rows = pd.DataFrame({"genus": taxa(table)["genus"], "family": table.labels("family")})[stays]
            counts.update(rows.groupby(["genus", "family"], observed=True).size().to_dict())  # type: ignore[arg-type]
    return dict(pair for pair, _ in counts.most_common()[::-1] if parse_name(None, pair[1])[0])


def _renamed(table: Table, names: _Names, families: Mapping[str, str]) -> Table:
    def overlaid(column: str, new: Sequence[str | None]) -> pd.Categorical:
        old = table.labels(column)
        is_new = np.array([name is not None for name in new], bool)
        codes = np.where(is_new[names.codes], names.codes.astype(int) + len(old.categories), old.codes)
        return relabel(codes, [*old.categories, *new]).remove_unused_categories()

    changes = {
        "species": [None if each.by == AS_WRITTEN else each.name for each in names.resolved],
        "genus": names.genera,
        # Most species that move stay in their family, so the stated one holds where the new genus's is not known.
        "family": [families.get(genus or "") for genus in names.genera],
    }
    return table.with_columns(
        **{column: overlaid(column, new) for column, new in changes.items() if column in table and any(new)},
        **{
            WRITTEN_SPECIES: relabel(names.codes, names.written),
            RESOLVED_BY: relabel(names.codes, [each.by for each in names.resolved]),
        },
    )


def _describe(table: Table, names: _Names, findings: Findings) -> None:
    """Record what became of a table's names, the commonest first."""
    order = np.argsort(-np.bincount(names.codes, minlength=len(names.written)), kind="stable")
    found = {names.written[i]: names.resolved[i] for i in order}
    for by in (BY_FIT, BY_FILE):
        changed = {written: each.name for written, each in found.items() if each.by == by}
        if changed:
            findings.add("names-replaced", table=table.name, names=changed, by_fit=by == BY_FIT)
    several = {each.name: each.choices for each in found.values() if each.choices}
    if several:
        findings.add("name-with-several-taxa", table=table.name, names=several)
    disputed = [
        {"written": written, "used": each.name, "overruled": each.overruled}
        for written, each in found.items()
        if each.overruled
    ]
    if disputed:
        findings.add("name-lists-disagree", names=disputed)
