"""The needs of what a tree is: its genus and species, its wood density and its growth form."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from ...findings import Finding, Findings, Fix, threshold
from ...labels import combined, relabel, same_label
from ...numerics import positive_median
from ...tables.table import Table
from ...tables.units import NO_UNIT, UNITS, Unit, column_name
from ...tables.vocabulary import Match, is_ruled_out
from ...taxonomy.growth_forms import form_column, is_a_tree, is_no_tree
from ...taxonomy.latin import is_binomial, is_epithet, is_of_known_genus, latin_part, sounds_latin
from ..columns import Purpose, are_mixed, loose_numbers, plot_visits
from ..statuses import DEATHS, plain_status
from ..steps import Draft
from .evidence import Candidate, Column, Need, Sheet, Use, Values, Verdict, shown_by
from .sizes import OF_TREES, is_another_measure, lacks

_DITTOS = ('"', "''", "\N{DITTO MARK}", "\N{RIGHT DOUBLE QUOTATION MARK}", ",,", "ditto", "do.", "idem", "Idem", "id.")
_EFFECT_OF_NAMES = 0.2  # share by which a species' mass differs from that of an unnamed tree of its size
_NAME_IN_TITLE = re.compile(r"\b[A-Z][a-z]{2,} [a-z]{3,}\b(?<!tion)")  # but not 'Pinus plantation'
_MOST_NAMES = 60  # of a column, by which it is judged


def _share(column: Column, test: Callable[[str], object]) -> float:
    """The share of its commonest texts that pass a test."""
    if not column.cells.is_text or not column.cells.texts:
        return 0
    codes = column.cells.labels.codes
    commonest = np.argsort(-np.bincount(codes[codes >= 0]), kind="stable")[:_MOST_NAMES]
    return float(np.mean([bool(test(latin_part(column.cells.texts[code]))) for code in commonest]))


def _known_share(column: Column) -> float:
    """The share of its names that begin with a known genus."""
    genera = column.sheet.purpose.names.families
    return _share(column, lambda text: is_of_known_genus(text, genera))


def _has_latin_species(column: Column) -> bool:
    shares = _known_share(column), _share(column, is_binomial)
    return min(shares) >= threshold("possible-species", "known") and not is_ruled_out(column.name, "species")


def _are_epithets(column: Column) -> bool:
    return _share(column, is_epithet) >= 0.7


def _wants_names(rank: str, sheet: Sheet) -> bool:
    return rank not in sheet.table and not sheet.purpose.totalled


# The genus and the species


def _lacks_genus(sheet: Sheet) -> bool:
    has_species = "species" in sheet.table and "species" not in sheet.table.twins
    return _wants_names("genus", sheet) and not (has_species and _share(sheet.column("species"), is_binomial) > 0.5)


def _is_genus(column: Column) -> bool:
    """Genera are single words. Many common names are genera too, so it takes a header, epithets or most being known."""
    if is_ruled_out(column.name, "species") or column.numbers is not None or _share(column, str.isalpha) < 0.8:
        return False
    known, others = _known_share(column), [other for other in column.sheet.written if other.key != column.key]
    if known < threshold("possible-species", "known") or any(map(_has_latin_species, others)):
        return False
    return bool(column.match("genus") or known > 0.8 or any(map(_are_epithets, others)))


def _judge_species(column: Column) -> Values:
    """Species are Latin names, epithets that each go with one genus, or whatever the user's lists know."""
    sample, names, cells = column.sheet.sample, column.sheet.purpose.names, column.cells
    if is_ruled_out(column.name, "species") or (column.numbers is not None and not column.is_whole):
        return Values.RULE_OUT
    if column.numbers is not None:
        is_listed = names.lists and np.mean([bool(names.listed(text)) for text in cells.texts[:_MOST_NAMES]]) > 0.8
        return Values.SHOW if is_listed and column.match("species") else Values.ALLOW
    is_latin_in_form = _share(column, is_binomial) >= 0.7 and len(cells.texts) >= 3
    is_beside_genus = "genus" in sample and "genus" not in sample.twins and _are_epithets(column)
    is_shown = (
        _has_latin_species(column)
        or (is_latin_in_form and _share(column, sounds_latin) >= threshold("possible-species", "latin"))
        or (is_beside_genus and are_mixed(cells.labels.codes, sample.labels("genus").codes).mean() < 0.3)
        or (names.lists and _share(column, names.listed) > 0.5)
    )
    return Values.SHOW if is_shown else Values.ALLOW


def _decide_species(candidate: Candidate) -> Verdict:
    """Codes and common names tell a fit nothing, so they are read only under a usual header, and for want of better."""
    column, sheet = candidate.column, candidate.column.sheet
    if candidate.values is not Values.SHOW:
        has_better = any(rival.values is Values.SHOW for rival in candidate.rivals)
        return Use("species", "the species") if candidate.header is Match.NAME and not has_better else None
    if candidate.header or _has_latin_species(column) or sheet.purpose.names.lists or "genus" in sheet.table:
        return Use("species", "the species")
    fixes = column.fixes(Fix("use", column.renamed("species")))
    return Finding.of("possible-species", **column.at(), names=column.cells.texts[:3], main=None, fixes=fixes)


def _lacks_latin_names(sheet: Sheet) -> bool:
    """Whether the species are codes or common names that nothing in the run knows or asks for."""
    table, purpose = sheet.table, sheet.purpose
    if "species" not in table or "species" in {*table.twins, *purpose.conditioned, *purpose.reported}:
        return False
    if purpose.totalled or purpose.names.lists or table.aliases.get("species", "species") in table.mapped:
        return False
    column, known = sheet.column("species"), {name.casefold() for name in purpose.names.species}
    is_of_fit = _share(column, lambda text: text.casefold() in known) > 0.5
    is_latin = _has_latin_species(column) or ("genus" in table and _are_epithets(column))
    return not (is_of_fit or is_latin)


def _decide_latin_names(candidate: Candidate) -> Verdict:
    column, main = candidate.column, candidate.column.sheet.column("species")
    marks_dead_trees = any(len(text) > 3 and plain_status(text) in DEATHS for text in main.cells.texts)
    has_more_blanks = column.cells.labels.isna().mean() > main.cells.labels.isna().mean() + 0.5
    if not marks_dead_trees and not has_more_blanks:
        return Use("species", f"the species, in place of '{main.header}'")
    fixes = column.fixes(Fix("use", {"map": {main.header: "local_name", column.header: "species"}}))
    return Finding.of("possible-species", **column.at(), names=column.cells.texts[:3], main=main.header, fixes=fixes)


@dataclass(frozen=True)
class SpeciesAsAbove:
    """A ditto mark stands for the species above it in its plot. So may a blank beside a diameter."""

    blanks_too: bool

    def apply(self, table: Table, findings: Findings) -> Table:
        labels = table.labels("species")
        is_gap = labels.isin(_DITTOS) | (labels.isna() & self.blanks_too & (loose_numbers(table, "dbh") > 0))
        codes = pd.Series(labels.codes).mask(is_gap).groupby(plot_visits(table)).ffill().fillna(-1).to_numpy(int)
        return table.with_columns(species=relabel(codes, list(labels.categories)).remove_unused_categories())


def _never_follow_themselves(codes: np.ndarray, plot: np.ndarray) -> bool:
    """Whether no name is written twice running in a plot, although by chance several would be."""
    order = np.argsort(plot, kind="stable")
    order = order[codes[order] >= 0]
    by_chance = (np.bincount(codes[order]) ** 2).sum() / max(len(order), 1)
    return bool(
        by_chance >= threshold("species-written-once", "repeats") and np.diff(combined(plot, codes)[order]).all()
    )


def read_dittos(draft: Draft, purpose: Purpose) -> None:
    """Fill in a species that is written once for a run of rows."""
    table, code = draft.table, "species-written-once"
    if "species" not in table or "species" in table.twins or purpose.totalled:
        return
    labels = table.labels("species")
    rows = labels.isna() & (loose_numbers(table, "dbh") > 0) if labels.isna().mean() > 0.1 else np.zeros(1, bool)
    is_in_doubt = rows.any() and _never_follow_themselves(labels.codes, plot_visits(table))
    if is_in_doubt:
        moves = Sheet(table, None, purpose).share(rows) * _EFFECT_OF_NAMES
        draft.findings.add(code, **table.at(rows, "species"), moves=moves)
    blanks_too = is_in_doubt and code in table.answers.mend
    if blanks_too or not set(_DITTOS).isdisjoint(labels.categories):
        draft.take(SpeciesAsAbove(bool(blanks_too)))


@dataclass(frozen=True)
class OneSpecies:
    """All the trees are of this species."""

    name: str

    def apply(self, table: Table, findings: Findings) -> Table:
        return table.with_columns(species=same_label(self.name, len(table)))


def read_species_in_title(draft: Draft, purpose: Purpose) -> None:
    """Ask about the one species that a title names. It may be that of every tree, or only name the type of forest."""
    table, code = draft.table, "species-in-title"
    if "species" in table or "genus" in table or purpose.totalled:
        return
    titles = [title for found in table.findings if found.code == "title-rows" for title in found.values["titles"]]
    pairs = {pair for title in titles for pair in _NAME_IN_TITLE.findall(title) if is_epithet(pair.split()[1])}
    names = [pair for pair in pairs if is_of_known_genus(pair, purpose.names.families)]
    if len(names) == 1:
        draft.findings.add(code, table=table.name, species=names[0])
        draft.take(OneSpecies(names[0]) if code in table.answers.mend else None)


# Wood density


def _density_unit(column: Column) -> Unit:
    """The ranges of densities in the two usual units lie far apart."""
    is_in_kg = positive_median(np.asarray(column.numbers)) > 10
    return UNITS["kg/m3" if is_in_kg else "g/cm3"] if column.unit is NO_UNIT else column.unit


def _judge_density(column: Column) -> Values:
    """A density is one for each species, or is measured on each tree, more finely than a ratio is judged by eye."""
    if column.numbers is None or not column.n_positive or is_another_measure(column, "wood_density"):
        return Values.RULE_OUT
    unit, limit = _density_unit(column), partial(threshold, "possible-wood-density")
    if unit.dimension != "density" or (unit.symbol == "g/cm3" and column.is_whole):
        return Values.RULE_OUT
    values = column.numbers[column.numbers > 0] * unit.factor_to(UNITS["g/cm3"])

    def within(name: str) -> float:
        return float(np.mean(np.clip(values, *limit(name)) == values))

    if within("g_cm3") < 0.95 or column.unit is not NO_UNIT:
        return Values.SHOW if within("g_cm3") >= 0.95 else Values.RULE_OUT
    sample, codes, densities = column.sheet.sample, column.cells.labels.codes, np.unique(values)
    taxon = combined(*(sample.labels(rank).codes for rank in ("genus", "species") if rank not in sample.twins))
    has_repeats = np.bincount(taxon, codes >= 0) >= 2
    may_be_carbon = within("carbon_fraction") == 1
    if has_repeats.sum() >= 2 and are_mixed(taxon, codes)[has_repeats].mean() <= 0.2:
        may_be_codes = unit.symbol == "kg/m3" and (column.distinct % 5 != 0).any()  # FIA numbers its species so
        is_shown = len(densities) >= 2 and not column.rise_with_dbh > 0.9
        is_shown &= bool(column.match("wood_density")) or not (may_be_carbon or may_be_codes)
    else:
        is_usual = within("usual_g_cm3") == 1 and 0.35 < np.median(densities) < 0.85 and not may_be_carbon
        is_fine = len(densities) >= 4 and ((densities * 20).round(3) % 1 != 0).any()
        is_a_tag = column.is_whole and len(densities) > 0.9 * len(values)
        is_free = column.varies_within_plots and not abs(column.rise_with_dbh) > 0.5
        is_shown = bool(is_usual and is_fine and is_free and not is_a_tag)
    return Values.SHOW if is_shown else Values.ALLOW


def _decide_density(candidate: Candidate) -> Verdict:
    column, unit = candidate.column, _density_unit(candidate.column)
    name = column_name("wood_density", unit)
    is_of_wood = candidate.header is Match.NAME or column.hints_at("wood", "none")
    is_of_trees = candidate.values is Values.SHOW or is_of_wood or column.varies_within_plots
    if candidate.header and column.says_only("wood_density") and is_of_trees:
        return Use(name, f"the wood density, in {unit.symbol}")
    if not is_of_trees and unit.symbol == "kg/m3":
        return None  # a stand's density, in trees
    fixes = column.fixes(Fix("use", column.renamed(name)))
    follows_species = candidate.values is Values.SHOW and column.unit is NO_UNIT and column.follows("species")
    return Finding.of("possible-wood-density", **column.at(), unit=unit.symbol, by_species=follows_species, fixes=fixes)


# Growth forms


def _has_forms(column: Column) -> bool:
    """A column of growth forms calls some plants trees, and others palms, lianas or the like."""
    if column.numbers is not None or len(column.cells.texts) > 20 or is_ruled_out(column.name):
        return False
    trees, others = _share(column, is_a_tree), _share(column, lambda text: is_no_tree(text) and not is_a_tree(text))
    return bool(trees and others and trees + others > 0.5 and column.key != form_column(column.sheet.table))


_lacks_species, _lacks_form = partial(_wants_names, "species"), partial(_wants_names, "growth_form")

NEEDS = (
    Need("genus", _lacks_genus, shown_by(_is_genus), lambda _: Use("genus", "the genus"), tables=OF_TREES),
    Need("species", _lacks_species, _judge_species, _decide_species, tables=OF_TREES, strength=_known_share),
    Need("species", _lacks_latin_names, shown_by(_has_latin_species), _decide_latin_names, strength=_known_share),
    Need("wood_density", lambda sheet: lacks(sheet, "wood_density"), _judge_density, _decide_density, tables=OF_TREES),
    Need("growth_form", _lacks_form, shown_by(_has_forms), lambda _: Use("growth_form", "the growth form")),
)
