"""Whether each tree is of a kind that an output's own equations were fitted on.

Only their data count. A table of wood densities or carbon fractions lists taxa of which no tree was weighed.
The genus is the rank that tells floras apart: most species of any tropical forest are new to a harvest, while
large families such as the Fabaceae and Sapindaceae grow in every climate.
"""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd

from ..findings import Findings, threshold
from ..fitting.data.groups import ANONYMOUS
from ..fitting.fitted_model import FittedModel
from ..fitting.storage import load_fit
from ..labels import by_code, distinct_rows
from ..model.graph import Model
from ..model.library import shipped_fits
from ..model.syntax import Node
from ..tables.likely_units import usual_height
from ..taxonomy.growth_forms import FORMS, form_column, form_named, form_of, is_stout_palm, plant_names
from ..taxonomy.names import taxa
from .tree_list import TreeList

# The verdicts on a tree. From OTHER_FORM up, there is one for each of FORMS, and then STOUT_PALM.
NOT_JUDGED, SEEN_GENUS, UNSEEN_GENUS, OTHER_FORM = range(4)
STOUT_PALM = OTHER_FORM + len(FORMS)
N_VERDICTS = STOUT_PALM + 1
# Large harvests of trees have a stray liana or two, which does not make theirs an equation for lianas.
_ENOUGH_PLANTS = 5
_ENOUGH_OF_GENERA = 0.1
_STOUT_PALM_CM = 50

# For each growth form, the column and the text by which the model picks it out, if it does.
Pools = dict[str, tuple[str, str] | None]


@dataclass(frozen=True)
class Harvested:
    """What the data behind one equation are known to hold."""

    species: frozenset[str]
    genera: frozenset[str]
    forms: frozenset[str]
    is_complete: bool  # whether a genus that is not listed is one that they lack


@dataclass(frozen=True)
class Judgement:
    """Whether each tree is of a kind that the data behind each output hold."""

    kinds: pd.DataFrame  # the distinct plants: `species`, `genus` (if in Latin), `form` (each '' if none), `is_stout`
    kind: np.ndarray  # each tree's row of `kinds`
    verdicts: Mapping[str, np.ndarray]  # of each tree, for each output that has equations
    tells_genera: frozenset[str]  # the outputs for which an unseen genus can be told
    is_of_any_flora: bool  # whether the fit spans the zones, so that its new genera differ only as its others do

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of a table of kinds by verdicts."""
        return len(self.kinds), N_VERDICTS

    def cells(self, output: str) -> np.ndarray:
        """Return each tree's position in a flattened table of kinds by verdicts."""
        return self.kind.astype(np.int32) * N_VERDICTS + self.verdicts[output]


def judge_trees(fit: FittedModel, tree_list: TreeList) -> Judgement:
    """Give each tree a verdict for each output: a seen genus, an unseen genus, another growth form, or none."""
    equations = {output: own_equations(fit.model, output) for output in fit.model.outputs}
    equations = {output: names for output, names in equations.items() if names}
    data = {name: harvested(fit, name) for names in equations.values() for name in names}
    kinds, kind = _kinds(fit, tree_list)
    has_own_equation = np.zeros(len(tree_list), bool)
    for test, _ in _tests_of_forms(tree_list):
        has_own_equation |= tree_list.tests[test]
    is_stout = _are_stout_palms(fit, tree_list, kinds, kind)

    def verdicts(names: tuple[str, ...]) -> np.ndarray:
        """Of a tree's several equations, one that knows its kind is enough: a formula may choose among them."""
        best = np.full(len(tree_list), N_VERDICTS, np.int8)
        for name in names:
            if name in tree_list.needs:
                np.minimum(best, by_code(_verdicts(kinds, data[name]), kind), out=best, where=tree_list.needs[name])
        best[(best == N_VERDICTS) | has_own_equation] = NOT_JUDGED
        best[is_stout] = STOUT_PALM
        return best

    shared = {names: verdicts(names) for names in set(equations.values())}
    tells = frozenset(output for output, names in equations.items() if any(data[name].is_complete for name in names))
    spans_zones = fit.model.atlas is not None and fit.model.atlas.taxa["in_tropics"].nunique() > 1
    return Judgement(kinds, kind, {output: shared[names] for output, names in equations.items()}, tells, spans_zones)


def _are_stout_palms(fit: FittedModel, tree_list: TreeList, kinds: pd.DataFrame, kind: np.ndarray) -> np.ndarray:
    """Mark the palms of a stout kind, or far beyond its data, that get a published equation in diameter alone."""
    stout = np.zeros(len(tree_list), bool)
    for name in {name for regression in fit.model.regressions for name in regression.substitutes}:
        regression, sizes = fit.model.regression(name), fit.equations[name].ranges
        is_by_diameter = regression.published is not None and "height" not in regression.inputs and "dbh" in sizes
        if is_by_diameter and sizes["dbh"][1] < _STOUT_PALM_CM:
            stout |= _have_sizes_of_stout_palms(tree_list, kinds, kind)
        if is_by_diameter and name in tree_list.needs and "dbh" in tree_list.measured:
            most = sizes["dbh"][1]
            is_too_thick = tree_list.measured["dbh"] > threshold("stout-palms", "times_the_thickest") * most
            # An equation whose own palms reach that size is one for stout palms.
            is_of_stout_kind = by_code(kinds["is_stout"].to_numpy(bool), kind) & (most < _STOUT_PALM_CM)
            is_palm = by_code((kinds["form"] == "palms").to_numpy(), kind)
            stout |= tree_list.needs[name] & is_palm & (is_too_thick | is_of_stout_kind)
    return stout


def _have_sizes_of_stout_palms(tree_list: TreeList, kinds: pd.DataFrame, kind: np.ndarray) -> np.ndarray:
    """Mark the plants with no Latin name whose sizes are a stout palm's, whose stem is thick from the start.

    So all are about as thick, they are far shorter than trees of their diameter, and the thicker ones are no taller.
    """
    is_stout, rule = np.zeros(len(kinds), bool), partial(threshold, "stout-palms")
    if {"dbh", "height"} <= tree_list.measured.keys():
        dbh, height = tree_list.measured["dbh"], tree_list.measured["height"]
        rows = by_code(((kinds["genus"] == "") & (kinds["form"] == "")).to_numpy(), kind) & (dbh > 0) & (height > 0)
        sizes = pd.DataFrame({"dbh": dbh[rows], "height": height[rows]})
        for position, own in sizes.groupby(kind[rows]):
            thin, thick = own["dbh"].quantile([0.1, 0.9])
            are_alike = thin >= rule("thinnest_cm") and thick <= rule("thick_to_thin") * thin
            if are_alike and len(own.drop_duplicates()) >= rule("fewest_sizes") and own.nunique().min() > 1:
                is_short = (own["height"] / usual_height(own["dbh"].to_numpy())).median() < rule("tallness")
                rise = np.corrcoef(own["dbh"], own["height"])[0, 1] - 2 / np.sqrt(len(own))
                is_stout[position] = is_short and rise < rule("correlation")
    return by_code(is_stout, kind)


def own_equations(model: Model, output: str) -> tuple[str, ...]:
    """Name the regressions that give an output, without the traits and sizes that it takes as inputs."""
    regressions = {regression.name: regression for regression in model.regressions}
    nearest = [regressions[name] for name in model.upstream([output], stop=regressions) if name in regressions]
    return tuple(r.name for r in nearest if not r.is_trait and (r.name == output or r.unit.dimension != "length"))


def harvested(fit: FittedModel, name: str) -> Harvested:
    """Work out which species, genera and growth forms the data behind one equation hold."""
    equation, regression = fit.equations[name], fit.model.regression(name)

    def named(grouping: str) -> set[str]:
        levels = equation.levels(grouping)
        return set() if levels is None else {level for level in levels if not level.startswith(ANONYMOUS)}

    def form(species: str = "", genus: str = "") -> str | None:
        genus = genus or fit.lineage["species"].get(species, "")
        return form_of("", species, genus, _family(fit, genus))

    species, genera = named("species"), named("genus")
    if not species | genera and _has_every_table(fit, name):
        species, genera = set(fit.lineage["species"]), set(fit.lineage["genus"])
    genera |= {fit.lineage["species"].get(each) or each.split()[0] for each in species}
    latin = {genus for genus in genera if _is_latin(genus) and genus not in species}

    by_genus = Counter(form(genus=genus) for genus in genera)
    forms = {each for each, n in by_genus.items() if n >= _ENOUGH_OF_GENERA * len(genera)}
    forms |= {form_named(level) for level in named("growth_form")}
    ranks = [rank for rank in ("species", "genus") if equation.rows is not None and rank in equation.rows]
    if equation.rows is not None and ranks:
        plants = equation.rows.groupby(ranks[0])["weight"].sum()
        by_form = plants.groupby([form(**{ranks[0]: str(taxon)}) or "" for taxon in plants.index]).sum()
        forms |= set(by_form.index[by_form >= _ENOUGH_PLANTS])

    # A paper's table of coefficients does not list the trees behind its equation for all other species.
    is_fitted = regression.published is None or (regression.published.refit and equation.rows is not None)
    return Harvested(frozenset(species), frozenset(latin), frozenset(FORMS) & forms, bool(latin) and is_fitted)


def _has_every_table(fit: FittedModel, name: str) -> bool:
    """Whether this equation was fitted to all of the fit's tables, so that the fit's taxa are its own.

    A pooled equation keeps no taxa. The fit's lineage has them, but mixed with those of any other source.
    """
    rows = fit.equations[name].rows
    return rows is not None and all(
        other.effects == () if other.rows is None else set(other.rows["table"]) <= set(rows["table"])
        for other in fit.equations.values()
    )


def _family(fit: FittedModel, genus: str) -> str:
    family = fit.lineage["genus"].get(genus, "")
    return "" if family.startswith(ANONYMOUS) else family


def _is_latin(genus: str) -> bool:
    """Whether this looks like a Latin genus, and not an initial, a code or a family."""
    return len(genus) > 2 and genus.isalpha() and genus.istitle() and not genus.endswith("aceae")


def _tests_of_forms(tree_list: TreeList) -> list[tuple[Node, str]]:
    """The model's tests that pick out a form, each with its text: growth_form == 'palm', or family == 'Arecaceae'."""
    texts = [(test, str(text.value)) for test in tree_list.tests if test.op == "is" for text in test.args]
    return [(test, text) for test, text in texts if form_named(text)]


def pools_of(tree_list: TreeList) -> Pools:
    """Find the first test by which the model picks out each whole form, and not just one of its species or genera."""
    pools: Pools = dict.fromkeys(FORMS)
    for test, text in _tests_of_forms(tree_list):
        form = form_named(text)
        if form and not pools[form] and test.value not in ("species", "genus"):
            pools[form] = str(test.value), text
    return pools


def growth_forms(fit: FittedModel, tree_list: TreeList) -> np.ndarray:
    """Return the growth form of each plant, which is '' for a tree."""
    kinds, kind = _kinds(fit, tree_list)
    return np.asarray(kinds["form"].to_numpy()[kind])


def _kinds(fit: FittedModel, tree_list: TreeList) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the distinct kinds of plant, and each tree's position among them."""
    table = tree_list.table
    found = taxa(table, {*fit.lineage["genus"], *fit.lineage["species"].values()})
    labels = {rank: found.get(rank, table.labels(rank)) for rank in ("species", "genus", "family")}
    labels["written"] = plant_names(table)  # 'unknown palm' is no taxon
    labels["stated"] = table.labels(form_column(table) or "_none")
    kind, texts = distinct_rows(labels.values())
    rows = [
        (
            species,
            genus if _is_latin(genus) and genus != species else "",
            form_of(stated, written, genus, family or _family(fit, genus)) or "",
            is_stout_palm(genus) or is_stout_palm(written),
        )
        for species, genus, family, written, stated in texts
    ]
    return pd.DataFrame(rows, columns=["species", "genus", "form", "is_stout"], dtype=object), kind


def _verdicts(kinds: pd.DataFrame, data: Harvested) -> np.ndarray:
    def verdict(species: str, genus: str, form: str) -> int:
        # A felled Strychnos says nothing of one that climbs, but a felled Euterpe is a palm.
        is_felled = species in data.species or (genus in data.genera and form_named(genus) == form)
        if form and form not in data.forms and not is_felled:
            return OTHER_FORM + FORMS.index(form)
        if not (genus and data.is_complete):
            return NOT_JUDGED
        return SEEN_GENUS if is_felled or genus in data.genera or form else UNSEEN_GENUS

    return np.array([verdict(*row) for *row, _ in kinds.itertuples(index=False)], np.int8)


def summed_by_genus(judgement: Judgement, amounts: np.ndarray) -> pd.DataFrame:
    """Sum amounts of (kinds, verdicts) to (genera, verdicts). The genus '' holds the plants that have none."""
    summed = pd.DataFrame(amounts).groupby(judgement.kinds["genus"].to_numpy()).sum()
    if judgement.is_of_any_flora:
        summed[NOT_JUDGED] += summed[UNSEEN_GENUS]
        summed[UNSEEN_GENUS] = 0
    return summed


def describe_trees(fit: FittedModel, tree_list: TreeList, findings: Findings) -> None:
    """Report how many trees are of unseen genera or other forms. Where nothing is added up, each tree counts alike."""
    judgement = judge_trees(fit, tree_list)
    if judgement.verdicts:
        output = next(iter(judgement.verdicts))
        counts = np.bincount(judgement.cells(output), minlength=np.prod(judgement.shape)).reshape(judgement.shape)
        amounts = summed_by_genus(judgement, counts)
        describe_total(amounts, pools_of(tree_list), output, fit.model.atlas is not None, findings, are_counts=True)


def describe_total(
    amounts: pd.DataFrame, pools: Pools, output: str, is_ready_made: bool, findings: Findings, are_counts: bool = False
) -> None:
    """Report the shares of a total that are in unseen genera or other forms. `amounts` is from `summed_by_genus`."""
    whole = amounts.to_numpy().sum()
    if not whole > 0:
        return
    by_genus = amounts.drop("", errors="ignore")

    def details(verdict: int) -> dict[str, Any]:
        amount = amounts[verdict].sum()
        largest_first = by_genus[verdict].loc[lambda each: each > 0].sort_values(ascending=False, kind="stable")
        counts = {"n_trees": int(amount), "n_all_trees": int(whole)} if are_counts else {}
        return {"quantity": output, "share": amount / whole, "genera": largest_first.index, **counts}

    if by_genus[UNSEEN_GENUS].sum() >= threshold("unseen-genera", "negligible") * whole:
        verdict = _verdict_on_flora(by_genus, whole, output)
        # A harvest's own fit allows for another forest. A zone's ready-made fit allows only for that zone's.
        is_other_zone = is_ready_made and "better_fit" in verdict
        level: Any = "question" if is_other_zone else "warning" if verdict["is_other_flora"] else "note"
        findings.add("unseen-genera", level=level, **details(UNSEEN_GENUS), **verdict)

    def report(code: str, verdict: int, **values: Any) -> None:
        amount = amounts[verdict].sum()
        if amount > 0:
            level: Any = "note" if amount / whole < threshold("other-growth-form", "negligible") else "question"
            findings.add(code, level=level, **details(verdict), **values)

    for i, form in enumerate(FORMS):
        report("other-growth-form", OTHER_FORM + i, form=form, pool=pools[form])
    report("stout-palms", STOUT_PALM)


def _verdict_on_flora(by_genus: pd.DataFrame, whole: float, output: str) -> dict[str, Any]:
    """Judge whether the fit is of another flora: nearly all genera are unseen, or most are and another fit has them."""
    most = threshold("unseen-genera", "most")
    nearly_all = threshold("unseen-genera", "nearly_all")
    named = by_genus[SEEN_GENUS] + by_genus[UNSEEN_GENUS]
    # A few named trees among many unnamed ones say little of the forest.
    are_few_named = named.sum() < (1 - nearly_all) * whole
    unseen_share = by_genus[UNSEEN_GENUS].sum() / named.sum()
    if are_few_named or unseen_share <= most:
        return {"is_other_flora": False}
    held = {name: named[named.index.isin(_ready_made(name, output)[1])].sum() / named.sum() for name in shipped_fits()}
    best = max(reversed(held), key=held.__getitem__, default=None)  # of equals, the last, which is the general one
    if best is None or held[best] <= most:
        return {"is_other_flora": unseen_share > nearly_all}
    title, _ = _ready_made(best, output)
    return {"is_other_flora": True, "better_fit": best, "better_title": title, "better_share": held[best]}


@cache
def _ready_made(name: str, output: str) -> tuple[str, frozenset[str]]:
    """Return a ready-made fit's title, and the genera behind the output. There are none if it lacks that output."""
    fit = load_fit(name)
    equations = own_equations(fit.model, output) if output in fit.model.outputs else ()
    return fit.model.title, frozenset(genus for each in equations for genus in harvested(fit, each).genera)
