"""Whether each tree is of a kind that an output's own equations were fitted on.

Only their data count. A table of wood densities or carbon fractions lists taxa of which no tree was weighed.
The genus is the rank that tells floras apart: most species of any tropical forest are new to a harvest, while
large families such as the Fabaceae and Sapindaceae grow in every climate.

What to tell the user of trees that the equations were not fitted on, and when that is a warning.
"""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd

from ..findings import Findings, count, listing
from ..fitting.data.groups import ANONYMOUS
from ..fitting.fitted_model import FittedModel
from ..fitting.storage import load_fit
from ..labels import by_code, distinct_rows
from ..model.graph import Model
from ..model.library import shipped_fits
from ..model.syntax import Node
from ..taxonomy.growth_forms import FORMS, form_column, form_named, form_of
from ..taxonomy.names import taxa
from .tree_list import TreeList

# The verdicts on a tree. From OTHER_FORM up, there is one for each of FORMS.
NOT_JUDGED, SEEN_GENUS, UNSEEN_GENUS, OTHER_FORM = range(4)
N_VERDICTS = OTHER_FORM + len(FORMS)
# Large harvests of trees have a stray liana or two, which does not make theirs an equation for lianas.
_ENOUGH_PLANTS, _ENOUGH_OF_GENERA = 5, 0.1


@dataclass(frozen=True)
class Harvested:
    """What the data behind one equation are known to hold."""

    species: frozenset[str]
    genera: frozenset[str]
    forms: frozenset[str]
    is_complete: bool  # whether a genus that is not listed is one that they lack


@dataclass(frozen=True)
class Judgement:
    kinds: pd.DataFrame  # the distinct plants: `species`, `genus` (if in Latin) and `form`, each '' if there is none
    kind: np.ndarray  # each tree's row of `kinds`
    verdicts: Mapping[str, np.ndarray]  # of each tree, for each output that has equations
    tells_genera: frozenset[str]  # the outputs for which an unseen genus can be told

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.kinds), N_VERDICTS

    def cells(self, output: str) -> np.ndarray:
        """Each tree's place in a flattened table of kinds by verdicts."""
        return self.kind.astype(np.int32) * N_VERDICTS + self.verdicts[output]


def judge_trees(fit: FittedModel, tree_list: TreeList) -> Judgement:
    equations = {output: names for output in fit.model.outputs if (names := own_equations(fit.model, output))}
    data = {name: harvested(fit, name) for names in equations.values() for name in names}
    kinds, kind = _kinds(fit, tree_list)
    is_provided_for = np.zeros(len(tree_list), bool)
    for test, _ in _tests_of_forms(tree_list):
        is_provided_for |= tree_list.tests[test]

    def verdicts(names: tuple[str, ...]) -> np.ndarray:
        """Of a tree's several equations, one that knows its kind is enough: a formula may choose among them."""
        best = np.full(len(tree_list), N_VERDICTS, np.int8)
        for name in (name for name in names if name in tree_list.needs):
            np.minimum(best, by_code(_verdicts(kinds, data[name]), kind), out=best, where=tree_list.needs[name])
        best[(best == N_VERDICTS) | is_provided_for] = NOT_JUDGED
        return best

    shared = {names: verdicts(names) for names in set(equations.values())}
    tells = frozenset(output for output, names in equations.items() if any(data[name].is_complete for name in names))
    return Judgement(kinds, kind, {output: shared[names] for output, names in equations.items()}, tells)


def own_equations(model: Model, output: str) -> tuple[str, ...]:
    """The regressions that give an output, without the traits and sizes that it takes as inputs."""
    regressions = {regression.name: regression for regression in model.regressions}
    nearest = [regressions[name] for name in model.upstream([output], stop=regressions) if name in regressions]
    return tuple(r.name for r in nearest if not r.is_trait and (r.name == output or r.unit.dimension != "length"))


def harvested(fit: FittedModel, name: str) -> Harvested:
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
    if equation.rows is not None and (ranks := [rank for rank in ("species", "genus") if rank in equation.rows]):
        plants = equation.rows.groupby(ranks[0])["weight"].sum()
        by_form = plants.groupby([form(**{ranks[0]: str(taxon)}) or "" for taxon in plants.index]).sum()
        forms |= set(by_form.index[by_form >= _ENOUGH_PLANTS])

    # A paper's table of coefficients does not list the trees behind its equation for all other species.
    is_fitted = regression.published is None or (regression.published.refit and equation.rows is not None)
    return Harvested(frozenset(species), frozenset(latin), frozenset(FORMS) & forms, bool(latin) and is_fitted)


def _has_every_table(fit: FittedModel, name: str) -> bool:
    """A pooled equation keeps no taxa. The fit's lineage has them, mixed with those of any other source."""
    rows = fit.equations[name].rows
    return rows is not None and all(
        other.effects == () if other.rows is None else set(other.rows["table"]) <= set(rows["table"])
        for other in fit.equations.values()
    )


def _family(fit: FittedModel, genus: str) -> str:
    family = fit.lineage["genus"].get(genus, "")
    return "" if family.startswith(ANONYMOUS) else family


def _is_latin(genus: str) -> bool:
    """Not an initial, a code or a family's name."""
    return len(genus) > 2 and genus.isalpha() and genus.istitle() and not genus.endswith("aceae")


def _tests_of_forms(tree_list: TreeList) -> list[tuple[Node, str]]:
    """The model's tests that pick out a form, each with its text: growth_form == 'palm', or family == 'Arecaceae'."""
    texts = [(test, str(text.value)) for test in tree_list.tests if test.op == "is" for text in test.args]
    return [(test, text) for test, text in texts if form_named(text)]


def pool_for(tree_list: TreeList, form: str) -> tuple[str, str] | None:
    """The column and the text by which the model picks out a whole form, if it does."""
    tests = [(str(test.value), text) for test, text in _tests_of_forms(tree_list) if form_named(text) == form]
    return next((test for test in tests if test[0] not in ("species", "genus")), None)


def growth_forms(fit: FittedModel, tree_list: TreeList) -> np.ndarray:
    """Of each plant, and '' for a tree."""
    kinds, kind = _kinds(fit, tree_list)
    return np.asarray(kinds["form"].to_numpy()[kind])


def _kinds(fit: FittedModel, tree_list: TreeList) -> tuple[pd.DataFrame, np.ndarray]:
    table = tree_list.table
    found = taxa(table, {*fit.lineage["genus"], *fit.lineage["species"].values()})
    labels = {rank: found.get(rank, table.labels(rank)) for rank in ("species", "genus", "family")}
    labels["written"] = table.labels("species")  # 'unknown palm' is no taxon
    labels["stated"] = table.labels(form_column(table) or "_none")
    kind, texts = distinct_rows(labels.values())
    rows = [
        (
            species,
            genus if _is_latin(genus) and genus != species else "",
            form_of(stated, written, genus, family or _family(fit, genus)) or "",
        )
        for species, genus, family, written, stated in texts
    ]
    return pd.DataFrame(rows, columns=["species", "genus", "form"], dtype=object), kind


def _verdicts(kinds: pd.DataFrame, data: Harvested) -> np.ndarray:
    def verdict(species: str, genus: str, form: str) -> int:
        # A felled Strychnos says nothing of one that climbs, but a felled Euterpe is a palm.
        is_felled = species in data.species or (genus in data.genera and form_named(genus) == form)
        if form and form not in data.forms and not is_felled:
            return OTHER_FORM + FORMS.index(form)
        if not (genus and data.is_complete):
            return NOT_JUDGED
        return SEEN_GENUS if is_felled or genus in data.genera or form else UNSEEN_GENUS

    return np.array([verdict(*row) for row in kinds.itertuples(index=False)], np.int8)


_NEGLIGIBLE = 0.02  # of the whole
# Of the trees with a genus. Unseen genera make up to half of a forest that a fit suits, and nearly all of any other.
_MOST, _NEARLY_ALL = 0.5, 0.9

Wording = Callable[[float], str]  # from an amount to the start of a sentence, with its verb
Pools = dict[str, tuple[str, str] | None]  # `pool_for` each form


def summed_by_genus(judgement: Judgement, amounts: np.ndarray) -> pd.DataFrame:
    """From (kinds, verdicts) to (genera, verdicts). The genus '' holds the plants that have none."""
    return pd.DataFrame(amounts).groupby(judgement.kinds["genus"].to_numpy()).sum()


def describe_total(amounts: pd.DataFrame, pools: Pools, output: str, findings: Findings) -> None:
    """`amounts` is what each genus adds to the output's total, as from `summed_by_genus`."""

    def wording(amount: float) -> str:
        share = amount / amounts.to_numpy().sum()
        percent = "Under 0.01%" if share < 0.0001 else f"{share:.{0 if share > 0.1 else 1 if share > 0.01 else 2}%}"
        return f"{percent} of the total {output} is in"

    _describe(amounts, pools, output, wording, findings)


def describe_trees(fit: FittedModel, tree_list: TreeList, findings: Findings) -> None:
    """Where nothing is added up, each tree counts alike."""

    def wording(n: float) -> str:
        return f"{int(n):,} of {count(len(tree_list), 'tree')} {'is' if n == 1 else 'are'} among"

    judgement = judge_trees(fit, tree_list)
    if (output := next(iter(judgement.verdicts), None)) is not None:
        amounts = np.bincount(judgement.cells(output), minlength=np.prod(judgement.shape)).reshape(judgement.shape)
        _describe(summed_by_genus(judgement, amounts), pools_of(tree_list), output, wording, findings)


def pools_of(tree_list: TreeList) -> Pools:
    return {form: pool_for(tree_list, form) for form in FORMS}


def _describe(of_genera: pd.DataFrame, pools: Pools, output: str, wording: Wording, findings: Findings) -> None:
    amounts, by_genus = of_genera.to_numpy(), of_genera.drop("", errors="ignore")
    if not amounts.sum() > 0:
        return
    _describe_genera(by_genus, amounts.sum(), output, wording, findings)
    of_forms = amounts.sum(axis=0)[OTHER_FORM:]
    for i in np.flatnonzero(of_forms > 0):
        found = f"{wording(of_forms[i])} {FORMS[i]}{_largest(by_genus[OTHER_FORM + i])}, which are predicted as trees."
        if of_forms[i] < _NEGLIGIBLE * amounts.sum():
            findings.add(found)
        else:
            findings.warn(
                f"{found} The data behind {output} are not known to hold such plants, and the interval leaves that "
                f"error out. {_advice_on_form(pools[FORMS[i]])}"
            )


def _advice_on_form(pool: tuple[str, str] | None) -> str:
    if pool:
        return f"The model treats a row apart if its '{pool[0]}' is '{pool[1]}', so write that for them."
    return (
        "Estimate them with an equation of their own, as a pool in a model file or in a run of their own. Leaving them "
        "out would lower the total."
    )


def _describe_genera(by_genus: pd.DataFrame, whole: float, output: str, wording: Wording, findings: Findings) -> None:
    named = by_genus[SEEN_GENUS] + by_genus[UNSEEN_GENUS]
    unseen = by_genus[UNSEEN_GENUS].sum()
    if not unseen >= _NEGLIGIBLE * whole:
        return
    found = f"{wording(unseen)} genera that the data behind {output} lack{_largest(by_genus[UNSEEN_GENUS])}."
    # A few named trees among many unnamed ones say little of the forest.
    share = unseen / named.sum() if named.sum() >= (1 - _NEARLY_ALL) * whole else 0
    advice = _better_fit(named, output) if share > _MOST else None
    if advice is None and share <= _NEARLY_ALL:
        findings.add(found)
        return
    advice = advice or "Check that the names are in Latin. If so, fit or update with felled trees of these genera."
    findings.warn(f"{found} The fit may be of another kind of forest, and the interval leaves that error out. {advice}")


def _better_fit(named: pd.Series, output: str) -> str | None:
    """Advice to use the ready-made fit whose data hold the genera of most of these trees, if there is one."""
    held = {name: named[named.index.isin(_ready_made(name, output)[1])].sum() / named.sum() for name in shipped_fits()}
    best = max(reversed(held), key=held.__getitem__, default=None)  # of equals, the last, which is the general one
    if best is None or held[best] <= _MOST:
        return None
    return (
        f"The ready-made fit '{best}' has data on the genera of {held[best]:.0%} of what is named. Use it if its title "
        f'describes this forest ("{_ready_made(best, output)[0]}"). If not, fit or update with felled trees.'
    )


@cache
def _ready_made(name: str, output: str) -> tuple[str, frozenset[str]]:
    """Its title, and the genera behind the output. There are none if it does not give that output."""
    fit = load_fit(name)
    equations = own_equations(fit.model, output) if output in fit.model.outputs else ()
    return fit.model.title, frozenset(genus for each in equations for genus in harvested(fit, each).genera)


def _largest(by_genus: pd.Series) -> str:
    genera = by_genus[by_genus > 0].sort_values(ascending=False, kind="stable").index
    return f" ({listing(genera, 3)})" if len(genera) else ""
