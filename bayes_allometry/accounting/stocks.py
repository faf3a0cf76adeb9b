"""Each class's carbon stock, in Mg/ha, from the elements that tables and results give.

    trees = carbon,  or (AGB (1 + RS) + BGB) CF,  or DG_ratio x the trees of an intact class
    stock = trees + DW + LI + SOC

An element of the class 'all' serves every class that lacks its own.

The carbon stocks of classes of land, from the domains of a result of `estimate`.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..estimation.domains import ALL
from ..estimation.inventory_source import conditioned_columns
from ..findings import Findings, InputError, Option, check_choice, listing, suggest
from ..tables.table import Table, column_key
from ..tables.units import ACRE_HA, UNITS
from ..tables.vocabulary import words_in
from .held_result import HeldResult, is_carbon
from .inputs import Formula, Inputs, amounts, first_of, in_per_cent, other_unit, texts, warn_of_unread

_SIZES = ("dbh", "height")
_IN_MG_HA = {"Mg/ha": 1, "short ton/acre": UNITS["short ton"].factor_to(UNITS["Mg"]) / ACRE_HA}


@dataclass(frozen=True)
class ResultStock:
    result: str
    formula: Formula  # in Mg of carbon a hectare
    fault: str  # why it cannot serve as a class's stock, if so


def result_stocks(
    results: Sequence[HeldResult], quantity: str | None, inputs: Inputs, findings: Findings
) -> list[tuple[str, ResultStock]]:
    """By class: a domain's name, or the result's for the whole.

    All results' sampling errors are one input, and their model errors another, draw by draw.
    """
    if not results:
        return []
    _warn_of_lost_links(results, findings)
    rows = [_carbon_rows(result, quantity, findings) for result in results]
    parts = [_errors(result, own, inputs, findings) for result, own in zip(results, rows, strict=True)]
    means = np.concatenate([own["estimate"] * own["unit"].map(_IN_MG_HA) for own in rows])
    sampling, model = (np.nan_to_num(np.vstack(each)) for each in zip(*parts, strict=True))
    names = (
        inputs.add("stocks: sampling error", np.nan_to_num(means), sampling),
        inputs.add("stocks: model error", 0 * np.nan_to_num(means), model),
    )

    def formula(position: int) -> Formula:
        return lambda values: values[names[0]][position] + values[names[1]][position]

    found = []
    of_rows = [(result, row) for result, own in zip(results, rows, strict=True) for _, row in own.iterrows()]
    for position, (result, row) in enumerate(of_rows):
        stock = ResultStock(result.name, formula(position), _fault(row))
        found += [(name, stock) for name in ({result.name, ALL} if row["domain"] == ALL else [row["domain"]])]
    return found


def _carbon_rows(result: HeldResult, quantity: str | None, findings: Findings) -> pd.DataFrame:
    rows = result.estimates[result.estimates["unit"].isin(_IN_MG_HA)]
    names = list(rows["quantity"][is_carbon(rows)].unique())
    if not names:
        raise InputError(
            f"{result.name} has no mass of carbon per hectare. Use a fit that gives carbon, or a column named as in "
            "'carbon_Mg_ha', with the plots' size."
        )
    if quantity is None:
        quantity = next((name for name in ("total_carbon", "carbon") if name in names), names[0])
        lacking = f" It holds no roots: for those, run it with {Option('roots')}." * (
            quantity != "total_carbon" and result.run["fit"] is not None
        )
        findings.notice(f"The stocks from {result.name} are its '{quantity}'.{lacking}")
    check_choice(Option("quantity"), quantity, names)
    if result.run["warnings"]:
        findings.warn(f"{result.name} was made with warnings, which hold here too: {' '.join(result.run['warnings'])}")
    if result.errors_left_out:
        findings.warn(f"{result.errors_left_out} So the interval of the emissions is too narrow.")
    where = result.run["options"].get("where")
    if (
        where
        and rows["area_basis"].iloc[0] == "whole"
        and not all(key.startswith(_SIZES) for key in conditioned_columns(where))
    ):
        findings.warn(
            f"{result.name} counts only the trees with {where}, but spreads them over all plots. If that names a class "
            f"of land, its stock is too low: put the column in the plot table ({Option('plots')}), and estimate again."
        )
    for caution in result.run.get("beside_the_answer", ()):
        findings.notice(f"Of {result.name}: {caution}")
    # The table's names may have been made safe for spreadsheets.
    return rows[rows["quantity"] == quantity].assign(domain=result.draws["posterior"]["domain"].to_numpy())


def _errors(
    result: HeldResult, rows: pd.DataFrame, inputs: Inputs, findings: Findings
) -> tuple[np.ndarray, np.ndarray]:
    """Of sampling and of the model, each (domains, draws), in Mg/ha. The result's draws are each used many times."""
    first = rows.iloc[0]
    whole, model = (result.draws_of(first, group) for group in ("posterior", "model"))
    model = model - model.mean(axis=1, keepdims=True)
    spread = model.std(axis=1, keepdims=True)
    model = model * rows[["se_model"]].to_numpy() / np.where(spread > 0, spread, np.inf)
    sampling = whole - rows[["estimate"]].to_numpy() - model
    if not result.run.get("sampling_errors_by_design"):
        findings.notice(
            f"{result.name} is from an earlier release, so its domains' sampling errors are taken as independent."
        )
        sampling = inputs.random.permuted(sampling, axis=1)
    if whole.shape[1] < 500:
        findings.warn(f"{result.name} has only {whole.shape[1]} draws, so the interval is rough. Run it with 2,000.")
    draw = np.arange(inputs.n_draws) % whole.shape[1]
    scale = _IN_MG_HA[first["unit"]]
    return scale * sampling[:, draw], scale * np.broadcast_to(model, whole.shape)[:, draw]


def _fault(row: pd.Series) -> str:
    if row["domain"] != ALL and row["area_basis"] != "domain":
        return (
            "is a class of trees, so its carbon is spread over the whole area. Put its column in the plot table "
            f"({Option('plots')}), and estimate again"
        )
    return (
        "" if np.isfinite(row["se_total"]) else "is on one plot or cluster only, so it has no SE. Merge it with another"
    )


def _warn_of_lost_links(results: Sequence[HeldResult], findings: Findings) -> None:
    """Results share their errors draw by draw only if they have the same random numbers."""
    if len({(result.run["seed"], result.draws["posterior"].sizes["draw"]) for result in results}) > 1:
        findings.warn(
            f"{listing(result.name for result in results)} differ in {Option('seed')} or {Option('draws')}, so errors "
            "that they share are not all kept. Run them alike."
        )
    elif sum(result.run["fit"] is not None for result in results) > 1:
        findings.warn(
            "Separate results share a fit's errors only in part: trees that name no site are one site in all of them, "
            f"and each learns its own heights. If they are classes of one inventory, run it once with {Option('by')}."
        )


_OTHER_POOLS = ("DW", "LI", "SOC")
_OF_TREES = ("carbon", "AGB", "DG_ratio")
_ELEMENTS = {name.lower(): name for name in ("carbon", "AGB", "BGB", "RS", "CF", "DG_ratio", *_OTHER_POOLS)}
_ELEMENTS |= {"all": "carbon", "total_carbon": "carbon"}
_HIGHEST = {"RS": 5, "CF": 1, "DG_ratio": 1}
_HIGHEST_MG_HA = 3000
_TONNES_A_HECTARE = re.compile(r"(metric_)?(mg|t|tonnes?|megagrams?)(c|dm)?_([a-z]+_)*(ha|hectare)_?1?(_[a-z]+)*")
_SAYS_CARBON = re.compile(r"(^|_)(c|tc|mgc|carbon)(_|$)")
_SAYS_DRY_MATTER = re.compile(r"(^|_)((t|mg)?d_?m|dry|biomass|agb|bgb)(_|$)")
_CARBON_COLUMNS = [f"{name}_{unit}_ha" for name in ("carbon", "total_carbon") for unit in ("mg", "t", "tc")]


class Stocks:
    def __init__(
        self, tables: Sequence[Table], results: Sequence[tuple[str, ResultStock]], inputs: Inputs, findings: Findings
    ) -> None:
        self._results, self._notes, self._means = results, findings, inputs.means
        self._elements: dict[tuple[str, str], Formula] = {}
        self._intact: dict[str, str] = {}
        self._in_carbon: set[tuple[str, str]] = set()  # the AGB and BGB whose unit says so
        for table in tables:
            self._read(table, inputs)
        for name in self._classes:
            if name not in dict(results) and not any((name, element) in self._elements for element in _OF_TREES):
                findings.warn(f"The elements of '{name}' are not used, as it has no carbon or AGB. Check its spelling.")

    @property
    def _classes(self) -> list[str]:
        of_tables = [name for name, _ in self._elements if name != ALL]
        return list(dict.fromkeys([*of_tables, *(name for name, _ in self._results)]))

    def of(self, name: str) -> Formula:
        parts = [self._trees(name), *self.other_pools(name).values()]
        return lambda values: sum((part(values) for part in parts), np.zeros(1))

    def other_pools(self, name: str) -> dict[str, Formula]:
        """A degraded class has those of the intact one, unless it has its own."""
        owners = [name, *([self._intact_of(name)] if (name, "DG_ratio") in self._elements else []), ALL]
        pools = {pool: self._element(owners, pool) for pool in _OTHER_POOLS}
        return {pool: formula for pool, formula in pools.items() if formula is not None}

    def _element(self, owners: Sequence[str], element: str) -> Formula | None:
        return next((self._elements[owner, element] for owner in owners if (owner, element) in self._elements), None)

    def _trees(self, name: str) -> Formula:
        of_results = [stock for own, stock in self._results if own == name]
        own = [element for element in _OF_TREES if (name, element) in self._elements]
        givers = [*(stock.result for stock in of_results), *(f"the element {element}" for element in own)]
        if not givers:
            known = suggest(name, [other for other in self._classes if other != name])
            raise InputError(
                f"Nothing gives the carbon of '{name}'. {known} Give it in a table, with 0 if it has none."
            )
        if len(givers) > 1:
            raise InputError(f"The carbon of '{name}' is given by {listing(givers)}. Keep one.")
        if own == ["AGB"]:
            return self._from_biomass(name)
        if stray := [element for element in ("BGB", "RS", "CF") if (name, element) in self._elements]:
            raise InputError(f"'{name}' has {listing(stray)} but no AGB to go with it. Give AGB, or remove the row.")
        if own == ["DG_ratio"]:
            ratio, intact = self._elements[name, "DG_ratio"], self._trees(self._intact_of(name))
            return lambda values: ratio(values) * intact(values)
        if of_results and of_results[0].fault:
            raise InputError(f"In {of_results[0].result}, '{name}' {of_results[0].fault}.")
        for roots in ("RS", "BGB"):
            if self._element([ALL], roots):
                self._notes.notice(
                    f"The {roots} of 'all' is not applied to SUBJECT, whose carbon is taken as it is.",
                    about=f"'{name}'",
                )
        return of_results[0].formula if of_results else self._elements[name, "carbon"]

    def _from_biomass(self, name: str) -> Formula:
        above, fraction = self._elements[name, "AGB"], self._element([name, ALL], "CF")
        owner = name if self._element([name], "BGB") or self._element([name], "RS") else ALL
        below, ratio = self._element([owner], "BGB"), self._element([owner], "RS")
        if fraction is None:
            raise InputError(
                f"The AGB of '{name}' is dry matter, and needs a carbon fraction. Add the element CF, for that class "
                "or for 'all'. If it is carbon already, give CF as 1."
            )
        if below and ratio:
            raise InputError(f"'{name}' has both BGB and RS, which would count its roots twice. Keep one.")
        if {(name, "AGB"), (owner, "BGB")} & self._in_carbon and fraction(self._means).item() != 1:
            raise InputError(
                f"The unit says that the AGB or BGB of '{name}' is carbon, so CF would count twice. Give both as dry "
                f"matter, or both as carbon with a CF of 1 for '{name}'."
            )
        if not (below or ratio) and any(element in ("RS", "BGB") for _, element in self._elements):
            self._notes.warn(f"'{name}' has no roots, though another class has. Give its RS or BGB, with 0 if none.")
        return lambda v: (above(v) * (1 + (ratio(v) if ratio else 0)) + (below(v) if below else 0)) * fraction(v)

    def _intact_of(self, name: str) -> str:
        """As the column `of` says, or else the class whose name starts this one's."""
        whole = [other for other in self._classes if (other, "DG_ratio") not in self._elements]
        starts = [other for other in whole if name.startswith(other) and not name[len(other) :][:1].isalnum()]
        intact = self._intact.get(name) or max(starts, key=len, default=None)
        if intact not in whole:
            raise InputError(f"Name the intact class that '{name}' is a share of, in a column 'of': {listing(whole)}.")
        self._notes.notice("A degraded class is a share of an intact one: SUBJECT.", about=f"{name} of {intact}")
        return intact

    def _read(self, table: Table, inputs: Inputs) -> None:
        named_by, error_column = first_of(table, "class", "land_use"), _error_column(table)
        classes = texts(table, named_by, "names each class of land")
        if "element" in table:
            column, written = "value", texts(table, "element", "says what each value is")
        else:
            column, written = first_of(table, *_CARBON_COLUMNS), np.full(len(table), "carbon")
        is_ratio = np.array([_ELEMENTS.get(text.lower()) in _HIGHEST for text in written], bool)
        values = amounts(table, column, "gives each stock", True, is_ratio)
        # Beside a value of 47%, an SE of 2% is two points. Beside any other, it may be relative.
        errors = amounts(table, error_column, "gives each one's standard error, or 0", True, in_per_cent(table, column))
        for unit in table.labels("unit").categories:
            if said := other_unit(unit, is_stock=True):
                raise table.column_error(table.labels("unit") == unit, f"the unit is {said}", "Convert the value.")
        warn_of_unread(table, [named_by, "element", column, error_column, "distribution", "of", "unit"], self._notes)
        for row, (name, text) in enumerate(zip(classes, written, strict=True)):
            element, at_fault = _ELEMENTS.get(text.lower()), np.array([row])
            name = ALL if name.lower() == ALL else name
            if element is None:
                known = listing(dict.fromkeys(_ELEMENTS.values()), len(_ELEMENTS))
                raise table.column_error(at_fault, f"'{text}' is no element", f"Write one of {known}.")
            if (name, element) in self._elements:
                raise table.column_error(at_fault, f"the {element} of '{name}' is given twice", "Keep one.")
            if values[row] > _HIGHEST.get(element, _HIGHEST_MG_HA):
                unit = "a fraction, not in per cent" if element in _HIGHEST else "in Mg a hectare"
                raise table.column_error(at_fault, f"{element} cannot be {values[row]:g}", f"Give it as {unit}.")
            if element in _HIGHEST and errors[row] > values[row]:
                remedy = "Give it as a fraction, not in per cent."
                raise table.column_error(at_fault, f"the SE of {element} is larger than its value", remedy)
            if element == "RS" and values[row] > 1:
                self._notes.warn(
                    f"{table.name}, {table.rows(at_fault)}: an RS of {values[row]:g} makes the roots heavier than the "
                    "rest. If it is the factor from AGB to the whole tree, subtract 1."
                )
            if element == "DG_ratio" and name == ALL:
                raise table.column_error(at_fault, "a DG_ratio is of one class", "Give a row for each degraded class.")
            if element not in _HIGHEST and _is_biomass_as_carbon(table, row, column, element):
                self._in_carbon.add((name, element))
            self._elements[name, element] = inputs.add_row(f"{element} of {name}", table, row, values[row], errors[row])
            if element == "DG_ratio" and isinstance(intact := table.labels("of")[row], str):
                self._intact[name] = intact


def _is_biomass_as_carbon(table: Table, row: int, column: str, element: str) -> bool:
    """Whether the row's unit or header gives an AGB or BGB as carbon. Any other misfit of a stock's unit is refused."""
    unit, at_fault = table.labels("unit")[row], np.array([row])
    keys = [column_key(table.header(column))]
    if isinstance(unit, str):
        keys.append(column_key(unit))
        if not _TONNES_A_HECTARE.fullmatch(keys[-1]):
            raise table.column_error(at_fault, f"the unit '{unit}' is not Mg/ha", "Convert the value, and write Mg/ha.")
    is_carbon = any(_SAYS_CARBON.search(key) for key in keys)
    if element in ("AGB", "BGB"):
        return is_carbon
    if any(_SAYS_DRY_MATTER.search(key) and not _SAYS_CARBON.search(key) for key in keys):
        remedy = "Multiply the value and its SE by the carbon fraction, and name them as carbon."
        raise table.column_error(at_fault, f"dry matter is given where {element} needs Mg of carbon", remedy)
    return False


def _error_column(table: Table) -> str:
    """Such as `se` or `carbon_se_Mg_ha`."""
    found = [key for key in table.headers if "se" in words_in(key) and key not in table.ignored]
    if len(found) > 1:
        raise InputError(f"{table.name} has several SEs: {listing(map(table.header, found))}. Keep one.")
    return found[0] if found else "se"
