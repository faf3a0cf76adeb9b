"""Each class's carbon stock, in Mg/ha, from the domains of results and the elements that tables give.

    trees = carbon,  or (AGB (1 + RS) + BGB) CF,  or DG_ratio x the trees of an intact class
    stock = trees + DW + LI + SOC

AGB and BGB are the biomass above and below ground, RS is the ratio of roots to shoots, and CF the carbon fraction.
DG_ratio is the share that degradation leaves. DW, LI and SOC are the carbon of dead wood, litter and soil.
An element of the class 'all' serves every class that lacks its own.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..estimation.domains import ALL
from ..estimation.population import conditioned_columns
from ..findings import Answers, Findings, InputError, check_choice, threshold
from ..findings.catalogue import Level
from ..options.base import flatten
from ..tables.table import Table, column_key
from ..tables.units import ACRE_HA, UNITS
from ..tables.vocabulary import words_in
from .deductions import limited_sources, repeat_caveats
from .held_result import HeldResult, is_carbon
from .inputs import (
    Formula,
    Inputs,
    Values,
    amounts,
    first_of,
    in_per_cent,
    may_be_amount,
    numbers_in,
    other_meaning,
    report_unread,
    texts,
)
from .sampling_errors import SamplingErrors, normal_scores
from .shared_errors import error_groups

SAMPLING_ERROR, MODEL_ERROR = "stocks: sampling error", "stocks: model error"  # the inputs that results give
_IN_MG_HA = {"Mg/ha": 1, "short ton/acre": UNITS["short ton"].factor_to(UNITS["Mg"]) / ACRE_HA}
_OF_TREES = ("carbon", "AGB", "DG_ratio")
_OF_A_TREE = ("dbh", "girth", "height", "species", "genus", "family", "status", "tree")  # and so of no class of land
_RATIOS = ("RS", "CF", "DG_ratio")
_OTHER_POOLS = ("DW", "LI", "SOC")
_ELEMENTS = {name.lower(): name for name in ("carbon", "AGB", "BGB", *_RATIOS, *_OTHER_POOLS)}
_ELEMENTS |= {"all": "carbon", "total_carbon": "carbon"}
_WORDS_OF_POOLS = {"bgb", "rs", "root", "roots", "below", "dw", "dead", "deadwood", "li", "litter", "soc", "soil"}
_CARBON_COLUMNS = [f"{name}_{unit}_ha" for name in ("carbon", "total_carbon") for unit in ("mg", "t", "tc")]
_TONNES_A_HECTARE = re.compile(r"(metric_)?(mg|t|tonnes?|megagrams?)(c|dm)?_([a-z]+_)*(ha|hectare)_?1?(_[a-z]+)*")
_SAYS_CARBON = re.compile(r"(^|_)(c|tc|mgc|carbon)(_|$)")
_SAYS_DRY_MATTER = re.compile(r"(^|_)((t|mg)?d_?m|dry|biomass|agb|bgb)(_|$)")


@dataclass(frozen=True)
class ResultStock:
    """The carbon of one domain of a result."""

    name: str  # of the class of land that it serves
    result: str
    row: pd.Series  # of the result's estimates
    formula: Formula  # in Mg of carbon a hectare

    def checked(self) -> Formula:
        """Return the formula, unless the domain cannot serve as a class of land."""
        if self.row["domain"] != ALL and self.row["area_basis"] != "domain":
            raise InputError("domain-of-trees", result=self.result, name=self.name)
        if not np.isfinite(self.row["se_total"]):
            raise InputError("stock-without-standard-error", result=self.result, name=self.name)
        return self.formula


class Stocks:
    """The stocks of all classes of land, put together from tables of elements and from results."""

    def __init__(
        self, tables: Sequence[Table], results: Sequence[ResultStock], inputs: Inputs, findings: Findings
    ) -> None:
        self._results = results
        self._inputs = inputs
        self._findings = findings
        self._elements: dict[tuple[str, str], Formula] = {}  # by class and element
        self._intact: dict[str, str] = {}  # by degraded class, as the column 'of' states it
        self._in_carbon: set[tuple[str, str]] = set()  # the AGB and BGB whose unit says that they are carbon
        for table in tables:
            self._read(table)
        of_results = {stock.name for stock in results}
        for name in self._classes:
            if name not in of_results and not self._own(name, _OF_TREES):
                findings.add("stock-elements-not-used", name=name)

    def of(self, name: str) -> Formula:
        """The whole stock of a class."""
        parts = [self._trees(name), *self.other_pools(name).values()]
        return lambda values: sum((part(values) for part in parts), np.zeros(1))

    def loss(self, before: str, after: str, answers: Answers) -> Formula:
        """The carbon that a hectare loses. A pool that only one class has may be absent from the other, or unknown."""
        ends = [{"trees": self._trees(name), **self.other_pools(name)} for name in (before, after)]
        means = [{pool: part(self._inputs.means).item() for pool, part in end.items()} for end in ends]
        lone = set(ends[0]) ^ set(ends[1])
        # As in the IPCC's Tier 1, land with next to no trees has no dead wood or litter.
        bare, wooded = sorted(means, key=lambda end: end["trees"])
        if bare["trees"] < threshold("pool-in-one-class", "bare_share") * wooded["trees"] and lone & {"DW", "LI"} - set(
            bare
        ):
            absent = lone & {"DW", "LI"} - set(bare)
            self._findings.add("pool-in-one-class", level="note", before=before, after=after, pools=absent)
            lone -= absent
        if lone:
            lost = sum(means[0].values()) - sum(means[1].values())
            moves = sum(end.get(pool, 0) for end in means for pool in lone) / lost if lost else None
            self._findings.add("pool-in-one-class", before=before, after=after, pools=lone, moves=moves)
        left_out = lone if "pool-in-one-class" in answers.mend else set()
        terms = [
            (sign, end[pool]) for sign, end in zip((1, -1), ends, strict=True) for pool in end if pool not in left_out
        ]
        return lambda values: sum((sign * part(values) for sign, part in terms), np.zeros(1))

    def other_pools(self, name: str) -> dict[str, Formula]:
        """A class's pools beside its trees. A degraded class has those of the intact one, unless it has its own."""
        owners = [name, self._intact_of(name), ALL] if (name, "DG_ratio") in self._elements else [name, ALL]
        pools = {pool: self._element(owners, pool) for pool in _OTHER_POOLS}
        return {pool: formula for pool, formula in pools.items() if formula is not None}

    @property
    def _classes(self) -> list[str]:
        of_tables = [name for name, _ in self._elements if name != ALL]
        return list(dict.fromkeys([*of_tables, *(stock.name for stock in self._results)]))

    def _own(self, name: str, elements: Sequence[str]) -> list[str]:
        """Those of these elements that the class itself has."""
        return [element for element in elements if (name, element) in self._elements]

    def _element(self, owners: Sequence[str], element: str) -> Formula | None:
        """The element of the first of these classes that has it."""
        return next((self._elements[owner, element] for owner in owners if (owner, element) in self._elements), None)

    def _trees(self, name: str) -> Formula:
        """The carbon of a class's trees, which exactly one result or element must give."""
        of_results = [stock for stock in self._results if stock.name == name]
        own = self._own(name, _OF_TREES)
        if not of_results and not own:
            raise InputError("class-without-stock", name=name, choices=[each for each in self._classes if each != name])
        if len(of_results) + len(own) > 1:
            raise InputError("stock-given-twice", name=name, results=[each.result for each in of_results], elements=own)
        if own == ["AGB"]:
            return self._from_biomass(name)
        stray = self._own(name, ("BGB", "RS", "CF"))
        if stray:
            raise InputError("elements-without-biomass", name=name, elements=stray)
        if own == ["DG_ratio"]:
            ratio = self._elements[name, "DG_ratio"]
            intact = self._trees(self._intact_of(name))
            return lambda values: ratio(values) * intact(values)
        for element in self._own(ALL, ("RS", "BGB")):
            self._findings.add("roots-not-applied", subjects=[name], element=element)
        return of_results[0].checked() if of_results else self._elements[name, "carbon"]

    def _from_biomass(self, name: str) -> Formula:
        above = self._elements[name, "AGB"]
        fraction = self._element([name, ALL], "CF")
        roots_of = name if self._own(name, ("BGB", "RS")) else ALL
        below, ratio = self._element([roots_of], "BGB"), self._element([roots_of], "RS")
        if fraction is None:
            raise InputError("biomass-without-carbon-fraction", name=name)
        if below and ratio:
            raise InputError("roots-counted-twice", name=name)
        is_carbon_already = {(name, "AGB"), (roots_of, "BGB")} & self._in_carbon
        if is_carbon_already and fraction(self._inputs.means).item() != 1:
            raise InputError("carbon-fraction-twice", name=name)
        if not (below or ratio) and any(element in ("RS", "BGB") for _, element in self._elements):
            means = self._inputs.means
            largest = max(part(means).item() for (_, element), part in self._elements.items() if element == "AGB")
            moves = threshold("class-without-roots", "usual_ratio") * above(means).item() / (largest or 1)
            self._findings.add("class-without-roots", name=name, moves=moves)

        def carbon(values: Values) -> np.ndarray:
            biomass = above(values)
            if ratio:
                biomass = biomass * (1 + ratio(values))
            if below:
                biomass = biomass + below(values)
            return biomass * fraction(values)

        return carbon

    def _intact_of(self, name: str) -> str:
        """The class that a degraded one is a share of: as the column 'of' says, or else whose name starts its own."""
        choices = [other for other in self._classes if (other, "DG_ratio") not in self._elements]
        starts = [other for other in choices if name.startswith(other) and not name[len(other) :][:1].isalnum()]
        intact = self._intact.get(name) or max(starts, key=len, default=None)
        if intact not in choices:
            raise InputError("intact-class-unknown", name=name, choices=choices)
        self._findings.add("degraded-class", subjects=[[name, intact]])
        return intact

    def _read(self, table: Table) -> None:
        """Read a table with a row for each class and element, or with a column of carbon and a row for each class."""
        class_column, error_column = first_of(table, "class", "land_use"), _error_column(table)
        classes = [ALL if name.lower() == ALL else name for name in texts(table, class_column)]
        if "element" in table:
            column, written = "value", texts(table, "element")
        else:
            column, written = first_of(table, *_CARBON_COLUMNS), np.full(len(table), "carbon")
        is_ratio = np.array([_ELEMENTS.get(text.lower()) in _RATIOS for text in written], bool)
        values = amounts(table, column, is_stock=True, are_shares=is_ratio)
        # Beside a value of 47%, an SE of 2% is two points. Beside any other, it may be relative.
        errors = amounts(table, error_column, is_stock=True, are_shares=in_per_cent(table, column))
        units = table.labels("unit")
        for unit in units.categories:
            if meaning := other_meaning(unit, is_stock=True):
                raise InputError(
                    "amount-in-other-unit",
                    **table.at(units == unit, "unit"),
                    written=unit,
                    meaning=meaning,
                    is_stock=True,
                )
        read = [class_column, "element", column, error_column, "distribution", "of", "unit"]

        def could_matter(key: str) -> bool:
            names_a_pool = (
                bool(set(words_in(table.header(key))) & _WORDS_OF_POOLS) and numbers_in(table, key) is not None
            )
            return names_a_pool or may_be_amount(table, key, values)

        report_unread(table, read, self._findings, could_matter)

        for row, (name, text) in enumerate(zip(classes, written, strict=True)):
            element, at = _ELEMENTS.get(text.lower()), np.array([row])
            if element is None:
                choices = list(dict.fromkeys(_ELEMENTS.values()))
                raise InputError(
                    "unknown-account-term", **table.at(at, "element"), kind="element", value=text, choices=choices
                )
            if (name, element) in self._elements:
                raise InputError("stock-given-twice", **table.at(at), name=name, results=[], elements=[element])
            _check_value(table, at, element, values[row], errors[row], self._findings)
            if element == "DG_ratio" and name == ALL:
                raise InputError("degraded-ratio-for-all", **table.at(at, class_column))
            if element not in _RATIOS and _is_biomass_as_carbon(table, row, column, element):
                self._in_carbon.add((name, element))
            label = f"{element} of {name}"
            self._elements[name, element] = self._inputs.add_row(label, table, row, values[row], errors[row])
            intact = table.labels("of")[row]
            if element == "DG_ratio" and isinstance(intact, str):
                self._intact[name] = intact


def _check_value(table: Table, at: np.ndarray, element: str, value: float, se: float, findings: Findings) -> None:
    """Refuse a value or an SE that is too large for its element, as one in per cent or in kg would be."""
    if value > threshold("stock-too-large", "ratios").get(element, threshold("stock-too-large", "mg_ha")):
        raise InputError("stock-too-large", **table.at(at), element=element, value=value)
    if element in _RATIOS and se > value:
        raise InputError("ratio-se-too-large", **table.at(at), element=element)
    if element == "RS" and value > 1:
        findings.add("root-ratio-above-one", **table.at(at), ratio=value)


def _is_biomass_as_carbon(table: Table, row: int, column: str, element: str) -> bool:
    """Whether the row's unit or header gives an AGB or BGB as carbon. Any other misfit of a stock's unit is refused."""
    unit, at = table.labels("unit")[row], np.array([row])
    keys = [column_key(table.header(column))]
    if isinstance(unit, str):
        if not _TONNES_A_HECTARE.fullmatch(column_key(unit)):
            raise InputError(
                "amount-in-other-unit", **table.at(at, "unit"), written=unit, meaning="other", is_stock=True
            )
        keys.append(column_key(unit))
    if element in ("AGB", "BGB"):
        return any(_SAYS_CARBON.search(key) for key in keys)
    if any(_SAYS_DRY_MATTER.search(key) and not _SAYS_CARBON.search(key) for key in keys):
        raise InputError("dry-matter-for-carbon", **table.at(at, column), element=element)
    return False


def _error_column(table: Table) -> str:
    """The column of standard errors, such as `se` or `carbon_se_Mg_ha`."""
    found = [key for key in table.headers if "se" in words_in(key) and key not in table.ignored]
    if len(found) > 1:
        raise InputError("several-standard-errors", **table.at(None, *found))
    return found[0] if found else "se"


def result_stocks(
    results: Sequence[HeldResult], quantity: str | None, inputs: Inputs, answers: Answers, findings: Findings
) -> list[ResultStock]:
    """The stocks that results give: each domain's under its name, and the whole under 'all' and the result's name.

    All results' sampling errors are one input, and their model errors another, draw by draw.
    """
    if not results:
        return []
    carbon = [(result, _carbon_rows(result, quantity, findings)) for result in results]
    of_sampling, of_model = (_orders(groups, results, inputs) for groups in error_groups(results, answers, findings))
    errors = [_split_errors(result, rows, inputs, findings) for result, rows in carbon]
    means = np.nan_to_num(np.concatenate([rows["estimate"] * rows["unit"].map(_IN_MG_HA) for _, rows in carbon]))
    sampling = [each[:, order] for (each, _), order in zip(errors, of_sampling, strict=True)]
    model = np.vstack([each[:, order] for (_, each), order in zip(errors, of_model, strict=True)])
    at_se = np.vstack([_at_se(result, rows, each) for (result, rows), each in zip(carbon, sampling, strict=True)])
    freedom = pd.concat([rows["degrees_of_freedom"] for _, rows in carbon]).astype(float).fillna(np.inf).to_numpy()
    inputs.of_stocks = SamplingErrors(np.nan_to_num(np.vstack(sampling)), np.nan_to_num(at_se), freedom)
    inputs.add(SAMPLING_ERROR, means, inputs.of_stocks.at_se)
    inputs.add(MODEL_ERROR, np.zeros_like(means), np.nan_to_num(model))
    do_multiply = np.concatenate([[result.errors_multiply] * len(rows) for result, rows in carbon]) & (means != 0)

    def formula(position: int) -> Formula:
        def stock(values: Values) -> np.ndarray:
            sampled, error = values[SAMPLING_ERROR][position], values[MODEL_ERROR][position]
            return sampled * (1 + error / means[position]) if do_multiply[position] else sampled + error

        return stock

    stocks = []
    domains = [(result.name, row) for result, rows in carbon for _, row in rows.iterrows()]
    for position, (result_name, row) in enumerate(domains):
        names = dict.fromkeys([result_name, ALL]) if row["domain"] == ALL else [row["domain"]]
        stocks += [ResultStock(name, result_name, row, formula(position)) for name in names]
    return stocks


def _carbon_rows(result: HeldResult, quantity: str | None, findings: Findings) -> pd.DataFrame:
    """A result's estimates of carbon per unit of area, one row for each domain."""
    rows = result.estimates[result.estimates["unit"].isin(_IN_MG_HA)]
    names = list(rows["quantity"][is_carbon(rows)].unique())
    if not names:
        raise InputError("result-without-carbon", result=result.name)
    if quantity is None:
        quantity = next((name for name in ("total_carbon", "carbon") if name in names), names[0])
        lacks_roots = quantity != "total_carbon" and result.run["fit"] is not None
        findings.add("stocks-from-result", result=result.name, quantity=quantity, lacks_roots=lacks_roots)
    check_choice("quantity", quantity, names)
    warnings = [found for found in result.findings if found.level == "warning"]
    if warnings:
        findings.add("result-has-warnings", result=result.name, causes=warnings)
    repeat_caveats(result, findings)
    if limited_sources(result):
        findings.add("errors-left-out", result=result.name, sources=limited_sources(result))
    condition = " and ".join(flatten([result.run["options"].get("where")]))
    if condition and rows["area_basis"].iloc[0] == "whole":
        is_of_trees = all(key.startswith(_OF_A_TREE) for key in conditioned_columns(condition))
        if not is_of_trees:
            findings.add("stock-of-some-trees", result=result.name, condition=condition)
    # The table's names may have been made safe for spreadsheets, and those of the draws have not.
    return rows[rows["quantity"] == quantity].assign(domain=result.draws["posterior"]["domain"].to_numpy())


def _split_errors(
    result: HeldResult, rows: pd.DataFrame, inputs: Inputs, findings: Findings
) -> tuple[np.ndarray, np.ndarray]:
    """The sampling errors and the model errors, each (domains, the result's draws) in Mg/ha.

    Joined again, they give the result's own draws, whatever the shape of either.
    """
    first, estimates = rows.iloc[0], rows[["estimate"]].to_numpy()
    whole, model = result.draws_of(first, "posterior"), result.draws_of(first, "model")
    model = model - model.mean(axis=1, keepdims=True)
    spread = model.std(axis=1, keepdims=True)
    model = model * rows[["se_model"]].to_numpy() / np.where(spread > 0, spread, np.inf)
    sampling = whole - estimates - model
    if result.errors_multiply:
        sampling *= estimates / np.where(estimates + model != 0, estimates + model, np.inf)
    if not result.run["sampling_errors_by_design"]:
        findings.add("sampling-errors-independent", result=result.name)
        sampling = inputs.random.permuted(sampling, axis=1)
    if whole.shape[1] < threshold("result-has-few-draws", "ample"):
        level: Level = "question" if whole.shape[1] < threshold("result-has-few-draws", "least") else "warning"
        findings.add("result-has-few-draws", level=level, result=result.name, n_draws=whole.shape[1])
    scale = _IN_MG_HA[first["unit"]]
    return scale * sampling, scale * np.broadcast_to(model, whole.shape)


def _at_se(result: HeldResult, rows: pd.DataFrame, sampling: np.ndarray) -> np.ndarray:
    """Normal errors with the design's SE, in the order of these. Skew and Student's t make their own SD larger."""
    if not result.errors_multiply:
        return sampling
    return (rows["se_sampling"] * rows["unit"].map(_IN_MG_HA)).to_numpy()[:, None] * normal_scores(sampling)


def _orders(groups: np.ndarray, results: Sequence[HeldResult], inputs: Inputs) -> list[np.ndarray]:
    """For each result, which of its draws serves each of the account's. Each group takes them in its own order."""
    orders = [np.arange(inputs.n_draws), *(inputs.random.permutation(inputs.n_draws) for _ in range(groups.max()))]
    return [orders[group] % result.n_draws for group, result in zip(groups, results, strict=True)]
