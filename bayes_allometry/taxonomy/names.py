"""Species, genus and family from names as people write them. Nothing here needs a network.

Latin names that are within a slip of known ones. They are only ever suggested.
"""

import re
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping
from functools import cached_property

import numpy as np
import pandas as pd

from ..labels import kinds_of
from ..tables.table import Table, relabel

RANKS = ("family", "genus", "species")
WRITTEN_SPECIES = "_written_species"  # the column that keeps the names once `species` is tidied or resolved

_UNNAMED = frozenset(
    {"sp", "spp", "spec", "species", "indet", "indeterminate", "unknown", "unidentified", "unk", "other"}
)
_QUALIFIERS = frozenset({"cf", "aff", "x", "\N{MULTIPLICATION SIGN}"})
# "Red maple" and "red oak" share no genus, and "eastern white pine" has no authority to cut off.
_COMMON_NAME_WORDS = frozenset(
    """alder american ash aspen beech birch black cedar cherry common eastern elm european fir gum hemlock
    hickory larch maple northern oak pine poplar red southern spruce western white willow yellow""".split()  # noqa: SIM905
)


def taxa(table: Table, known_genera: Collection[str] = ()) -> dict[str, pd.Categorical]:
    """Each row's taxon at every rank that the table tells. Unnamed trees are missing at that rank."""
    found = {}
    if "family" in table:
        families = table.labels("family")
        found["family"] = relabel(families.codes, [_higher_taxon(name) for name in families.categories])
    if "species" in table or "genus" in table:
        codes, parsed = _parse_rows(table, known_genera)
        found["genus"] = relabel(codes, [genus for genus, _ in parsed])
        if "species" in table:
            found["species"] = relabel(codes, [species for _, species in parsed])
    return found


def tidy_species(table: Table) -> pd.Categorical:
    """Species names to show and to select by: one spelling each, with 'Acer sp.' for the unnamed."""
    codes, parsed = _parse_rows(table, ())
    return relabel(codes, [species or (f"{genus} sp." if genus else None) for genus, species in parsed])


def with_species_tidied(table: Table) -> Table:
    return table.with_columns(species=tidy_species(table), **{WRITTEN_SPECIES: table.frame["species"]})


def genera_in(names: Iterable[str]) -> set[str]:
    """Those of the names of several words. Beside 'Acer rubrum', a lone 'Acer' is that genus, and no code."""
    return {genus for name in names if " " in name and (genus := parse_name(name)[0])}


def _parse_rows(table: Table, known_genera: Collection[str]) -> tuple[np.ndarray, list[tuple[str | None, str | None]]]:
    species, genera = table.labels("species"), table.labels("genus")
    codes, first = kinds_of(species.codes, genera.codes)
    names, stated = [*species.categories, None], [*genera.categories, None]
    pairs = zip(species.codes[first], genera.codes[first], strict=True)
    known = {*known_genera, *table.genera, *genera_in(species.categories)}
    return codes, [parse_name(names[i], stated[j], known) for i, j in pairs]


def parse_name(
    name: str | None, genus: str | None = None, known_genera: Collection[str | None] = ()
) -> tuple[str | None, str | None]:
    """(genus, species) from a name and, if the table has one, its genus cell.

    A code or a common name is a species that is also its own genus.
    """
    genus = _higher_taxon(genus)
    written = [word for word in re.split(r"[\s_]+|(?<=[a-z]{3})\.", name or "") if word.strip(".?")]
    written = [word for word in written if word.lower().strip(".") not in _QUALIFIERS]
    words = [word.lower().strip(".,?\N{MULTIPLICATION SIGN}") for word in written]
    if not words or _is_unnamed(words[0]):
        return genus, None
    first = words[0].capitalize()
    if len(words) == 1:
        if first == genus or (genus is None and first in known_genera):
            return first, None
        if genus is not None and words[0].isalpha():
            return genus, f"{genus} {words[0]}"
        code = written[0].upper() if len(words[0]) <= 6 and words[0] not in _COMMON_NAME_WORDS else first
        return genus or code, code
    if _is_unnamed(words[1]) or written[1].startswith("(") or re.fullmatch(r"[A-Z][a-z]{0,5}\.", written[1]):
        return genus or first, None
    if _COMMON_NAME_WORDS & {words[0], words[1], words[-1]} or not words[0].isalpha():
        whole = " ".join(words).capitalize()
        return genus or whole, whole
    return genus or first, f"{first} {words[1]}"


def _is_unnamed(word: str) -> bool:
    return word.rstrip("0123456789.-") in _UNNAMED


def _higher_taxon(name: str | None) -> str | None:
    words = (name or "").replace("_", " ").lower().split()
    return None if not words or _is_unnamed(words[0]) else words[0].capitalize()


_SHORTEST = 5  # one letter apart, shorter words are as likely to be different words: alba and alta
_SHORTEST_GENUS = 7  # with neither an epithet nor a family to go by
_ENDING = re.compile(r"(iae|ae|ii|us|um|is|a|e|i)$")
_DOUBLED = re.compile(r"(.)\1")


class Speller:
    def __init__(self, species: Iterable[str], genera: Collection[str], families: Mapping[str, str]) -> None:
        """`families` are those of the genera, where they are known."""
        self._genera, self._families, self._known_families = genera, families, set(families.values())
        self._epithets: dict[str, list[str]] = defaultdict(list)
        for name in species:
            genus, _, epithet = name.partition(" ")
            self._epithets[genus].append(epithet)

    def suggestion(self, genus: str, epithet: str = "", family: str = "") -> str | None:
        """For a name that is not known: the species that it may be, or else the name with its genus corrected."""
        if same_genus := self._near_species([genus], epithet):
            return same_genus
        if genus in self._genera or genus in self._epithets:
            return None
        near = sorted({other for key in _shortened(genus) for other in self._by_shortening.get(key, ())})
        near = [other for other in near if _is_slip(genus, other)]
        if species := self._near_species(near, epithet):
            return species
        # Many true genera are a letter apart, as Pilea and Picea are, but seldom long ones, or those of one family.
        if family in self._known_families:
            near = [other for other in near if self._families.get(other, family) == family]
        else:
            near = [other for other in near if other[0] == genus[0] and len(other) >= _SHORTEST_GENUS]
        return next((f"{other} {epithet}".strip() for other in near if other in self._genera), None)

    def _near_species(self, genera: Iterable[str], epithet: str) -> str | None:
        found = [
            (other != epithet, f"{genus} {other}")
            for genus in genera
            for other in self._epithets.get(genus, ())
            if epithet and (other == epithet or _is_slip(epithet, other))
        ]
        return min(found)[1] if found else None

    @cached_property
    def _by_shortening(self) -> dict[str, list[str]]:
        """Words that are one edit apart become the same once each has lost a letter, or none."""
        found = defaultdict(list)
        for genus in {*self._genera, *self._epithets}:
            for key in _shortened(genus):
                found[key].append(genus)
        return found


def _shortened(word: str) -> set[str]:
    word = word.lower()
    return {word, *(word[:i] + word[i + 1 :] for i in range(len(word)))}


def _is_slip(a: str, b: str) -> bool:
    """One letter added, lost, changed or swapped with the next; or the same word in another gender or spelling."""
    a, b = sorted((a.lower(), b.lower()), key=len)
    if len(b) - len(a) > 3 or a.replace("micr", "macr") == b.replace("micr", "macr"):
        return False
    if a[:2] == b[:2] and _stem(a) == _stem(b):
        return True
    if len(b) < _SHORTEST or len(b) - len(a) > 1:
        return False
    i = next((i for i, (x, y) in enumerate(zip(a, b, strict=False)) if x != y), len(a))
    if len(a) < len(b):
        return a[i:] == b[i + 1 :]
    return a[i + 1 :] == b[i + 1 :] or (a[i : i + 2] == b[i : i + 2][::-1] and a[i + 2 :] == b[i + 2 :])


def _stem(word: str) -> str:
    return _DOUBLED.sub(r"\1", _ENDING.sub("", word).replace("-", "").replace("ae", "e").replace("y", "i"))
