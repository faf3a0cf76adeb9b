"""Which visit of its plot each row is of, by a census's name, a year or a date."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..findings import Findings, InputError, Option, RowError, count, listing, naming
from ..labels import combined
from ..tables.table import NO_TREE, Table
from .columns import CENSUS, N_ROWS, are_repeats

LATEST = "latest"
_LONGEST_PAUSE = 0.2  # years, within one visit
_LONGEST_SEASON = 0.4  # years
_LONGEST_CENSUS = 2  # years
_SHARE_OF_A_VISIT = 0.3  # of the rows of a plot's fullest visit. Fewer may be stray dates
_AXES = (CENSUS, "year", "date")


class SeveralVisits(InputError):
    """The tables hold more than one visit, and none is chosen."""

    def __init__(self, message: str = "", names: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.names = names


@dataclass(frozen=True)
class Visits:
    """`listed` has a row for each visit of a plot: plot, name, year, first_year, last_year, date, order and n_rows."""

    listed: pd.DataFrame
    of_row: Mapping[str, np.ndarray]  # by role: each row's position in `listed`, or -1
    axis: str  # the column that tells the visits apart
    table: Table  # that has it

    @property
    def in_order(self) -> list[str]:
        return list(self.listed.sort_values("order")["name"].unique())

    @property
    def names(self) -> str:
        return listing(self.in_order, 20)

    @property
    def are_repeated(self) -> bool:
        return bool(self.listed["plot"].duplicated().any())

    def matching(self, wanted: int | str) -> np.ndarray:
        """A mask of `listed`, with at most one visit of each plot."""
        visits = self.listed
        if wanted == LATEST:
            if visits["order"].isna().any():
                raise InputError(f"Nothing tells which of {self.names} is the latest. Name it with {Option('visit')}.")
            return (visits["order"] == visits.groupby("plot")["order"].transform("max")).to_numpy()
        found = visits["name"].str.casefold() == str(wanted).casefold()
        if not found.any() and str(wanted).isdigit():
            found = visits["year"] == int(wanted)
            spanning = (visits["first_year"] <= int(wanted)) & (int(wanted) <= visits["last_year"])
            found |= spanning & ~found.groupby(visits["plot"]).transform("any")
            if self.axis == "date":  # a field season that runs over New Year goes by either year
                found = visits["name"].isin(visits["name"][found])
        if not found.any():
            raise InputError(f"{self.table.name} has no census of {wanted}. It holds {self.names}.")
        if visits["plot"][found].duplicated().any():
            names = listing(visits["name"][found].unique())
            raise InputError(
                f"Some plots have more than one visit in {wanted}. Choose from {names} with {Option('visit')}."
            )
        return found.to_numpy()

    def rows_of(self, tables: Mapping[str, Table], chosen: np.ndarray) -> dict[str, Table]:
        """A table with no dates serves for every visit."""
        kept = {role: np.flatnonzero(np.append(chosen, False)[rows]) for role, rows in self.of_row.items()}
        return {role: table.take(kept[role]) if role in kept else table for role, table in tables.items()}


def find_visits(tables: Mapping[str, Table], is_for_change: bool, findings: Findings) -> Visits | None:
    dated = {
        role: table
        for role, table in tables.items()
        if len(table) and role in ("trees", "plots") and _tells_visits(table, role == "trees" or is_for_change)
    }
    if not dated:
        return None
    stamped = {role: _stamps(table, is_for_change, findings) for role, table in dated.items()}
    stamps = pd.concat({role: own for role, (own, _) in stamped.items()}, names=["role", "own"]).reset_index()
    axis, stamps = _named(stamps)
    dated = {role: table for role, table in dated.items() if stamps["name"][stamps["role"] == role].notna().any()}
    if not dated:
        return None
    table = next((table for table in dated.values() if axis in table), next(iter(dated.values())))
    if not _splits(stamps, stamps["name"]) and not _is_plain_year(table, axis):
        stamps["name"] = stamps["name"].fillna(stamps.groupby("plot")["name"].transform("first")).fillna("undated")
    stamps["visit"] = stamps.groupby(["plot", "name"]).ngroup().fillna(-1).astype(int)
    of_row = {role: stamps["visit"][stamps["role"] == role].to_numpy()[stamped[role][1]] for role in dated}
    for role, rows in of_row.items():
        _check_undated(dated[role], axis, rows < 0, findings)
    return Visits(_listed(stamps[stamps["visit"] >= 0]), of_row, axis, table)


def _tells_visits(table: Table, always: bool) -> bool:
    """A date in a table that lists each plot once is just a fact about the plot."""
    if not any(axis in table for axis in _AXES):
        return False
    return always or _is_plain_year(table, "year") or bool(table.labels("plot").value_counts().max() > 1)


def _is_plain_year(table: Table, axis: str) -> bool:
    return axis == "year" and "year" in table and "year" not in table.aliases


def _stamps(table: Table, is_strict: bool, findings: Findings) -> tuple[pd.DataFrame, np.ndarray]:
    """The distinct combinations of plot, census, year and date, and each row's position among them."""
    plots = table.complete_labels("plot", "says where each tree stands")
    of_row = combined(plots.codes, *(table.labels(axis).codes for axis in _AXES))
    first = np.flatnonzero(~are_repeats(of_row))
    blank = np.full(len(table), np.nan)
    columns = {
        "plot": np.asarray(plots[first], object),
        CENSUS: np.asarray(table.labels(CENSUS)[first], object),
        "year": (table.numbers("year") if "year" in table else blank)[first],
        "date": (_dates(table, is_strict, findings) if "date" in table else blank)[first],
        "n_rows": np.bincount(of_row, table.frame.get(N_ROWS)).astype(int),
    }
    return pd.DataFrame(columns), of_row


def _dates(table: Table, is_strict: bool, findings: Findings) -> np.ndarray:
    """One visit needs no more than the years of dates that cannot be read in full."""
    try:
        return table.dates("date")
    except RowError:
        if is_strict:
            raise
    labels = table.labels("date")
    years = np.array([*map(_year_in, labels.categories), np.nan])
    if np.isnan(years[:-1]).all() and len(labels.categories) > 1 and "year" not in table:
        findings.warn(
            f"{table.name}: '{table.header('date')}' cannot be read as dates, so all rows are taken as one visit. If "
            f"it names visits, add {Option('map', {table.header('date'): 'census'})}. If not, add "
            f"{Option('ignore', table.header('date'))}."
        )
    return years[labels.codes] + 0.5


def _year_in(text: str) -> float:
    if found := re.search(r"(?<!\d)(19|20)\d\d(?!\d)", text):
        return float(found[0])
    found = re.fullmatch(r"\d\d?[-/. ]\w+[-/. ](\d\d)", text)
    return float(found[1]) + (1900 if int(found[1]) > 68 else 2000) if found else np.nan


def _splits(stamps: pd.DataFrame, names: pd.Series) -> bool:
    return bool(
        pd.DataFrame({"plot": stamps["plot"], "name": names}).dropna().drop_duplicates()["plot"].duplicated().any()
    )


def _named(stamps: pd.DataFrame) -> tuple[str, pd.DataFrame]:
    """The first column that gives some plot two visits, and the stamps with their visits' names and years."""
    has_years = stamps["year"].notna().any()
    stamps["year"] = stamps["year"].fillna(np.floor(stamps["date"]))
    by_year = stamps.assign(name=_as_names(stamps["year"]))
    ways = {"year": by_year} if has_years else {}
    if stamps["date"].notna().any():
        ways["date"] = by_date = _by_date(stamps)
        is_calendar = (stamps["year"] == np.floor(stamps["date"])).all()
        if is_calendar and _splits(by_date.assign(plot=by_date["plot"] + "\n" + by_date["name"]), by_year["name"]):
            ways.pop("year", None)  # a visit runs over New Year
    if stamps[CENSUS].notna().any():
        years = stamps.groupby(["plot", CENSUS])["year"]
        if not (years.max() - years.min() > _LONGEST_CENSUS).any():
            named = stamps[CENSUS].map({name: _year_in(name) for name in stamps[CENSUS].dropna().unique()})
            by_census = stamps.assign(name=stamps[CENSUS], year=stamps["year"].fillna(named))
            ways = {CENSUS: by_census, **ways} if _splits(stamps, stamps[CENSUS]) else {**ways, CENSUS: by_census}
    ways = ways or {"year": by_year}
    axis = next((axis for axis, named in ways.items() if _splits(named, named["name"])), next(iter(ways)))
    return axis, ways[axis]


def _as_names(years: pd.Series) -> pd.Series:
    return years.map({year: f"{year:g}" for year in years.dropna().unique()}).astype(object)


def _by_date(stamps: pd.DataFrame) -> pd.DataFrame:
    """Dates with no long pause between them are one visit. It is named for the year of its field season."""
    dated = stamps.dropna(subset="date").sort_values("date")
    season = dated.groupby((dated["date"].diff() > _LONGEST_PAUSE).cumsum())["date"]
    dated["own"] = (dated.groupby("plot")["date"].diff() > _LONGEST_PAUSE).groupby(dated["plot"]).cumsum()
    own = dated.groupby(["plot", "own"])
    is_one_season = season.transform("max") - season.transform("min") < 1
    middle = own["date"].transform("median")
    dated["name"] = _as_names(np.floor(season.transform("median").where(is_one_season, middle)))
    # Two full visits in one year are told apart by their months.
    n_rows = own["n_rows"].transform("sum")
    is_full = n_rows >= _SHARE_OF_A_VISIT * n_rows.groupby(dated["plot"]).transform("max")
    twice = dated["own"].where(is_full).groupby([dated["plot"], dated["name"]]).transform("nunique") > 1
    dated.loc[twice, "name"] = [_month_of(date) for date in middle[twice]]
    return stamps.assign(name=dated["name"])


def _month_of(date: float) -> str:
    start, end = (pd.Timestamp(int(date) + years, 1, 1) for years in (0, 1))
    return (start + (end - start) * (date % 1)).round("D").strftime("%Y-%m")


def _listed(stamps: pd.DataFrame) -> pd.DataFrame:
    """A plot table's date for a visit comes before the mean of its trees' dates."""
    visits = stamps.groupby("visit")
    listed = visits.agg(
        plot=("plot", "first"),
        name=("name", "first"),
        year=("year", "median"),
        first_year=("year", "min"),
        last_year=("year", "max"),
    )
    listed["year"] = np.floor(listed["year"])
    listed["date"], listed["n_rows"] = np.nan, 0
    for role in ("plots", "trees"):
        own = stamps[stamps["role"] == role]
        weights = own["n_rows"].where(own["date"].notna()).groupby(own["visit"]).sum()
        listed["date"] = listed["date"].fillna((own["date"] * own["n_rows"]).groupby(own["visit"]).sum() / weights)
    listed["n_rows"] = own.groupby("visit")["n_rows"].sum().reindex(listed.index, fill_value=0)
    number = pd.to_numeric(listed["name"].str.extract(r"^\D*(\d+)\D*$")[0])
    listed["order"] = listed["date"].fillna(listed["year"] + 0.5) if listed["year"].notna().all() else number
    return listed.reset_index(drop=True)


def _check_undated(table: Table, axis: str, undated: np.ndarray, findings: Findings) -> None:
    header = table.header(axis)
    is_tree = np.asarray(table.labels("status") == "live") | table.labels("status").isna()
    if (undated & is_tree).any():
        error = table.column_error if (undated & is_tree).mean() > 0.5 else table.error
        raise error(undated & is_tree, f"'{header}' is blank", "Fill it in: it says which visit each row is of.")
    if (n := (undated & (table.labels("status") != NO_TREE)).sum()) > 0:
        findings.add(f"Left out: {count(n, 'row')} of {table.name} with no live tree and no '{header}'.")


def one_visit(
    tables: Mapping[str, Table], wanted: int | str | None, findings: Findings
) -> tuple[dict[str, Table], str]:
    """The rows of one visit of each plot, and words that say which."""
    visits = None if wanted is None and _are_dated_together(tables) else find_visits(tables, False, findings)
    if visits is None:
        if wanted is not None:
            option = Option("year" if isinstance(wanted, int) else "visit", wanted)
            raise InputError(f"{option} was given, but no table has a 'year', a 'date' or a 'census'.")
        return dict(tables), ""
    if wanted is None:
        _check_single(visits, tables, findings)
        chosen = np.ones(len(visits.listed), bool)
    else:
        chosen = visits.matching(wanted)
        _say_what_is_left_out(visits, chosen, tables, findings)
    names = visits.listed["name"][chosen].unique()
    return visits.rows_of(tables, chosen), f" in {names[0]}" if len(names) == 1 and visits.axis != CENSUS else ""


def _are_dated_together(tables: Mapping[str, Table]) -> bool:
    """A quick test of the usual case: the trees have dates only, and those of each plot are close."""
    trees = tables.get("trees")
    if (
        trees is None
        or not len(trees)
        or [axis for table in tables.values() for axis in _AXES if axis in table] != ["date"]
    ):
        return False
    dates, plot = _dates(trees, False, Findings()), trees.labels("plot").codes
    first, last = np.full((2, plot.max() + 2), np.nan)
    np.fmin.at(first, plot, dates)
    np.fmax.at(last, plot, dates)
    is_read = not np.isnan(dates).all()
    return (
        is_read and np.nanmax(last - first) <= _LONGEST_PAUSE and np.nanmax(last) - np.nanmin(first) <= _LONGEST_CENSUS
    )


def _check_single(visits: Visits, tables: Mapping[str, Table], findings: Findings) -> None:
    table, listed = visits.table, visits.listed
    if listed["name"].nunique() == 1:
        return
    header = table.header(visits.axis)
    choose = f"Choose one with {Option('visit' if visits.axis == CENSUS else 'year')}"
    if listed["name"].value_counts().min() < listed["plot"].nunique():
        choose += f", or each plot's last with {Option('visit', LATEST)}"
    holds = f"{table.name} holds the censuses {visits.names}, by '{header}'."
    is_one = f"If these are one census, and no tree is listed twice, add {Option('ignore', header)}."
    if not visits.are_repeated:
        if _is_plain_year(table, visits.axis):
            raise SeveralVisits(f"{holds} {choose}. {is_one}", visits.in_order)
        if visits.axis == CENSUS or listed["year"].max() - listed["year"].min() > _LONGEST_CENSUS:
            findings.warn(
                f"{holds} No plot has two, so they are taken as one inventory. If they are not: {choose}. {is_one}"
            )
    elif _repeat_tags(visits, tables):
        raise SeveralVisits(f"{holds} {choose}.", visits.in_order)
    elif (
        _is_plain_year(table, visits.axis) or "trees" not in visits.of_row or _are_full_visits(visits, tables["trees"])
    ):
        raise SeveralVisits(f"{holds} {choose}. {is_one}", visits.in_order)
    else:
        findings.warn(
            f"{holds} They look like parts of one visit, and are added up. If they are not: {choose}. {is_one}"
        )


def _repeat_tags(visits: Visits, tables: Mapping[str, Table]) -> bool:
    if "trees" not in visits.of_row or "tree" not in (trees := tables["trees"]):
        return False
    tags = trees.labels("tree").codes
    key = combined(trees.labels("plot").codes, tags)
    again = are_repeats(key) & ~are_repeats(combined(key, visits.of_row["trees"])) & (tags >= 0)
    return bool(again.mean() > 0.1)


def _are_full_visits(visits: Visits, trees: Table) -> bool:
    """Not if they could be one season's work, or with tags that do not repeat, one census's."""
    by_plot = visits.listed.groupby("plot")
    full = visits.listed[visits.listed["n_rows"] >= _SHARE_OF_A_VISIT * by_plot["n_rows"].transform("max")]
    full = full[full["plot"].duplicated(keep=False)]
    span = full.groupby("plot")["order"].max() - full.groupby("plot")["order"].min()
    is_tagged = trees.labels("tree").isna().mean() < 0.5
    longest = _LONGEST_CENSUS if is_tagged else _LONGEST_SEASON
    return len(full) > 0 and not (visits.axis != CENSUS and (span < longest).all())


def _say_what_is_left_out(visits: Visits, chosen: np.ndarray, tables: Mapping[str, Table], findings: Findings) -> None:
    listed = visits.listed
    names = listing(listed[chosen].sort_values("order")["name"].unique())
    findings.add(f"Of the censuses {visits.names}, the run uses {names}.")
    unvisited = listed["plot"][~listed["plot"].isin(listed["plot"][chosen])].unique()
    if len(unvisited) and "plots" in tables and "plots" not in visits.of_row:
        findings.warn(
            f"{naming('Plot', unvisited, 'has')} trees at other visits only, and so count as empty in {names}. If they "
            f"were not measured then, take them out of {tables['plots'].name}."
        )
    elif len(unvisited):
        say = findings.notice if "plots" in visits.of_row else findings.warn
        say(
            f"{naming('Plot', unvisited, 'has')} no visit in {names}, and so no part in the result. A plot that was "
            "measured and empty needs a row that says so."
        )
    fullest = listed.groupby("plot")["n_rows"].transform("max")
    thin = listed["plot"][chosen & (fullest >= 20) & listed["n_rows"].between(1, 0.1 * fullest)]
    if len(thin) and visits.axis == "date":
        findings.warn(
            f"{naming('Plot', thin, 'has')} under a tenth as many rows in {names} as at another visit. Check their "
            "dates."
        )
