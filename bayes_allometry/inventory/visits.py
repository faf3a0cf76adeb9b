"""Which visit of its plot each row is of, by a census's name, a year or a date.

`find_visits` lists the visits that the tables hold. `one_visit` keeps the rows of one of them, and stops a run that
would add up two.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..findings import Findings, Fix, InputError, RowError, threshold
from ..labels import combined, kinds_of
from ..tables.table import NO_TREE, Table
from .columns import CENSUS, are_repeats

LATEST = "latest"
# A large table may be given as a list of its plots and visits. This column then counts each entry's rows.
N_ROWS = "_n_rows"
_AXES = (CENSUS, "year", "date")  # the columns that can tell visits apart
_LONGEST_PAUSE = 0.2  # years, within one visit
_LONGEST_SEASON = 0.4  # years
_LONGEST_CENSUS = 2  # years
_SHARE_OF_A_VISIT = 0.3  # of the rows of a plot's fullest visit. Fewer may be stray dates
_LAST_YEAR_OF_TWO_DIGITS = 68  # that is in this century, as in POSIX


@dataclass(frozen=True)
class Visits:
    """The visits that some tables hold, and the rows of each."""

    # A row for each visit of a plot: plot, name, year, first_year, last_year, date, order and n_rows.
    listed: pd.DataFrame
    of_row: Mapping[str, np.ndarray]  # by role: each row's position in `listed`, or -1
    axis: str  # the column that tells the visits apart
    table: Table  # that has this column

    @property
    def names(self) -> list[str]:
        """The visits' names, from the earliest."""
        return list(self.listed.sort_values("order")["name"].unique())

    def matching(self, wanted: int | str) -> np.ndarray:
        """Find the visits with this name or year, as a mask of `listed` with at most one visit of each plot."""
        visits = self.listed
        if wanted == LATEST:
            if visits["order"].isna().any():
                raise InputError(
                    "latest-visit-unknown", table=self.table.name, fixes=self.fixes_that_choose(), visits=self.names
                )
            return (visits["order"] == visits.groupby("plot")["order"].transform("max")).to_numpy()
        found = visits["name"].str.casefold() == str(wanted).casefold()
        if not found.any() and str(wanted).isdigit():
            found = self._in_year(int(wanted))
        if not found.any():
            raise InputError("visit-not-found", table=self.table.name, wanted=wanted, visits=self.names)
        if visits["plot"][found].duplicated().any():
            names = visits["name"][found].unique()
            raise InputError("several-visits-in-year", table=self.table.name, wanted=wanted, visits=names)
        return found.to_numpy()

    def _in_year(self, year: int) -> pd.Series:
        visits = self.listed
        found = visits["year"] == year
        spans_year = (visits["first_year"] <= year) & (year <= visits["last_year"])
        found |= spans_year & ~found.groupby(visits["plot"]).transform("any")
        if self.axis == "date":  # a field season that runs over New Year goes by either year
            return visits["name"].isin(visits["name"][found])
        return found

    def rows_of(self, tables: Mapping[str, Table], chosen: np.ndarray) -> dict[str, Table]:
        """Keep the rows of the visits in this mask of `listed`. A table with no dates serves for every visit."""
        kept = {role: np.flatnonzero(np.append(chosen, False)[rows]) for role, rows in self.of_row.items()}
        return {role: table.take(kept[role]) if role in kept else table for role, table in tables.items()}

    def fixes_that_choose(self) -> list[Fix]:
        """Offer each visit, and each plot's latest if some visit lacks a plot."""
        fixes = []
        for name in self.names:
            is_year = self.axis != CENSUS and name.isdigit()
            fixes.append(Fix("visit", {"year": int(name)} if is_year else {"visit": name}, {"visit": name}))
        some_lack_plots = self.listed["name"].value_counts().min() < self.listed["plot"].nunique()
        if some_lack_plots and self.listed["order"].notna().all():
            fixes.append(Fix("latest", {"visit": LATEST}))
        return fixes


def one_visit(
    tables: Mapping[str, Table], wanted: int | str | None, findings: Findings
) -> tuple[dict[str, Table], str | None]:
    """Keep the rows of one visit of each plot. Also return its year or month, if all plots have the same."""
    if wanted is None and _are_dated_together(tables):
        return dict(tables), None
    visits = find_visits(tables, False, findings)
    if visits is None:
        if wanted is not None:
            raise InputError("no-visit-column", name="year" if isinstance(wanted, int) else "visit", wanted=wanted)
        return dict(tables), None
    if wanted is None:
        _check_single(visits, tables, findings)
        chosen = np.ones(len(visits.listed), bool)
    else:
        chosen = visits.matching(wanted)
        _report_what_is_left_out(visits, chosen, tables, findings)
    names = visits.listed["name"][chosen].unique()
    return visits.rows_of(tables, chosen), names[0] if len(names) == 1 and visits.axis != CENSUS else None


def find_visits(tables: Mapping[str, Table], is_for_change: bool, findings: Findings) -> Visits | None:
    """List each plot's visits, or return None if no table tells any apart.

    The work is done on stamps, which are the distinct combinations of plot, census, year and date.
    """
    dated = {
        role: table
        for role, table in tables.items()
        if len(table) and role in ("trees", "plots") and _tells_visits(table, role == "trees" or is_for_change)
    }
    if not dated:
        return None
    stamps_by_role, row_stamp = {}, {}
    for role, table in dated.items():
        stamps_by_role[role], row_stamp[role] = _stamps(table, is_for_change, findings)
    axis, stamps = _with_names(pd.concat(stamps_by_role, names=["role", "own"]).reset_index())
    dated = {role: table for role, table in dated.items() if stamps["name"][stamps["role"] == role].notna().any()}
    if not dated:
        return None
    table = next((table for table in dated.values() if axis in table), next(iter(dated.values())))
    if not _gives_two_names(stamps["plot"], stamps["name"]) and not _is_plain_year(table, axis):
        # Each plot has one visit, so its undated rows are of that visit.
        stamps["name"] = stamps["name"].fillna(stamps.groupby("plot")["name"].transform("first")).fillna("undated")
    stamps["visit"] = stamps.groupby(["plot", "name"]).ngroup().fillna(-1).astype(int)
    of_row = {role: stamps["visit"][stamps["role"] == role].to_numpy()[row_stamp[role]] for role in dated}
    for role, row_visit in of_row.items():
        _check_undated(dated[role], axis, row_visit < 0, findings)
    return Visits(_listed(stamps[stamps["visit"] >= 0]), of_row, axis, table)


def _tells_visits(table: Table, always: bool) -> bool:
    """A date in a table that lists each plot once is just a fact about the plot."""
    if not any(axis in table for axis in _AXES):
        return False
    return always or _is_plain_year(table, "year") or bool(table.labels("plot").value_counts().max() > 1)


def _is_plain_year(table: Table, axis: str) -> bool:
    """Tell whether the visits go by a column that the user has called 'year', which leaves no doubt."""
    return axis == "year" and "year" in table and "year" not in table.aliases


def _stamps(table: Table, is_strict: bool, findings: Findings) -> tuple[pd.DataFrame, np.ndarray]:
    """Return a table's stamps, and each row's position among them."""
    plots = table.complete_labels("plot")
    row_stamp, first = kinds_of(plots.codes, *(table.labels(axis).codes for axis in _AXES))
    blank = np.full(len(table), np.nan)
    columns = {
        "plot": np.asarray(plots[first], object),
        CENSUS: np.asarray(table.labels(CENSUS)[first], object),
        "year": (table.numbers("year") if "year" in table else blank)[first],
        "date": (_dates(table, is_strict, findings) if "date" in table else blank)[first],
        "n_rows": np.bincount(row_stamp, table.frame.get(N_ROWS)).astype(int),
    }
    return pd.DataFrame(columns), row_stamp


def _dates(table: Table, is_strict: bool, findings: Findings) -> np.ndarray:
    """Read dates as fractional years. One visit needs only the years of dates that cannot be read in full."""
    try:
        return table.dates("date")
    except RowError:
        if is_strict:
            raise
    labels = table.labels("date")
    years = np.array([*map(_year_in, labels.categories), np.nan])
    if np.isnan(years).all() and len(labels.categories) > 1 and "year" not in table:
        header = table.header("date")
        fixes = [Fix("census", {"map": {header: "census"}}), Fix("ignore", {"ignore": [header]})]
        findings.add("unreadable-dates", **table.at(None, "date"), fixes=fixes)
    return years[labels.codes] + 0.5


def _year_in(text: str) -> float:
    four_digits = re.search(r"(?<!\d)(19|20)\d\d(?!\d)", text)
    if four_digits:
        return float(four_digits[0])
    two_digits = re.fullmatch(r"\d\d?[-/. ]\w+[-/. ](\d\d)", text)
    if not two_digits:
        return np.nan
    year = float(two_digits[1])
    return year + (1900 if year > _LAST_YEAR_OF_TWO_DIGITS else 2000)


def _gives_two_names(groups: pd.Series, names: pd.Series) -> bool:
    """Tell whether some group, such as a plot, has more than one name."""
    pairs = pd.DataFrame({"group": groups, "name": names}).dropna().drop_duplicates()
    return bool(pairs["group"].duplicated().any())


def _with_names(stamps: pd.DataFrame) -> tuple[str, pd.DataFrame]:
    """Name each stamp's visit by the first axis that gives some plot two visits. Return that axis and the stamps."""
    has_years = stamps["year"].notna().any()
    stamps["year"] = stamps["year"].fillna(np.floor(stamps["date"]))
    by_year = stamps.assign(name=_as_names(stamps["year"]))
    namings = {"year": by_year} if has_years else {}
    if stamps["date"].notna().any():
        by_date = namings["date"] = _by_date(stamps)
        is_calendar_year = (stamps["year"] == np.floor(stamps["date"])).all()
        runs_over_new_year = _gives_two_names(by_date["plot"] + "\n" + by_date["name"], by_year["name"])
        if is_calendar_year and runs_over_new_year:
            namings.pop("year", None)
    if stamps[CENSUS].notna().any():
        years = stamps.groupby(["plot", CENSUS])["year"]
        if not (years.max() - years.min() > _LONGEST_CENSUS).any():
            year_in_name = stamps[CENSUS].map({name: _year_in(name) for name in stamps[CENSUS].dropna().unique()})
            by_census = {CENSUS: stamps.assign(name=stamps[CENSUS], year=stamps["year"].fillna(year_in_name))}
            namings = by_census | namings if _gives_two_names(stamps["plot"], stamps[CENSUS]) else namings | by_census
    for axis, named in namings.items():
        if _gives_two_names(named["plot"], named["name"]):
            return axis, named
    return next(iter(namings.items()), ("year", by_year))


def _as_names(years: pd.Series) -> pd.Series:
    return years.map({year: f"{year:g}" for year in years.dropna().unique()}).astype(object)


def _by_date(stamps: pd.DataFrame) -> pd.DataFrame:
    """A plot's dates with no long pause between them are one visit. It is named for the year of its field season."""
    dated = stamps.dropna(subset="date").sort_values("date")
    season = dated.groupby((dated["date"].diff() > _LONGEST_PAUSE).cumsum())["date"]
    dated["spell"] = (dated.groupby("plot")["date"].diff() > _LONGEST_PAUSE).groupby(dated["plot"]).cumsum()
    spell = dated.groupby(["plot", "spell"])
    is_one_season = season.transform("max") - season.transform("min") < 1
    middle = spell["date"].transform("median")
    dated["name"] = _as_names(np.floor(season.transform("median").where(is_one_season, middle)))
    # Two full visits in one year are told apart by their months.
    n_rows = spell["n_rows"].transform("sum")
    is_full = n_rows >= _SHARE_OF_A_VISIT * n_rows.groupby(dated["plot"]).transform("max")
    twice = dated["spell"].where(is_full).groupby([dated["plot"], dated["name"]]).transform("nunique") > 1
    dated.loc[twice, "name"] = [_month_of(date) for date in middle[twice]]
    return stamps.assign(name=dated["name"])


def _month_of(date: float) -> str:
    start = pd.Timestamp(int(date), 1, 1)
    end = pd.Timestamp(int(date) + 1, 1, 1)
    return (start + (end - start) * (date % 1)).round("D").strftime("%Y-%m")


def _listed(stamps: pd.DataFrame) -> pd.DataFrame:
    """Make `Visits.listed`. A plot table's date for a visit is preferred to the mean of its trees' dates."""
    listed = stamps.groupby("visit").agg(
        plot=("plot", "first"),
        name=("name", "first"),
        year=("year", "median"),
        first_year=("year", "min"),
        last_year=("year", "max"),
    )
    listed["year"] = np.floor(listed["year"])
    listed["date"] = np.nan
    for role in ("plots", "trees"):
        own = stamps[stamps["role"] == role]
        weights = own["n_rows"].where(own["date"].notna()).groupby(own["visit"]).sum()
        listed["date"] = listed["date"].fillna((own["date"] * own["n_rows"]).groupby(own["visit"]).sum() / weights)
    of_trees = stamps[stamps["role"] == "trees"]
    listed["n_rows"] = of_trees.groupby("visit")["n_rows"].sum().reindex(listed.index, fill_value=0)
    if listed["year"].notna().all():
        listed["order"] = listed["date"].fillna(listed["year"] + 0.5)
    else:
        listed["order"] = pd.to_numeric(listed["name"].str.extract(r"^\D*(\d+)\D*$")[0])
    return listed.reset_index(drop=True)


def _check_undated(table: Table, axis: str, undated: np.ndarray, findings: Findings) -> None:
    status = table.labels("status")
    lacking = undated & (np.asarray(status == "live") | status.isna())
    if lacking.mean() > threshold("rows-without-visit", "most_to_skip"):
        raise InputError("rows-without-visit", **table.at(lacking, axis))
    if lacking.any():
        raise RowError("rows-without-visit", **table.at(lacking, axis))
    left_out = undated & (status != NO_TREE)
    if left_out.any():
        findings.add("undated-rows-left-out", **table.at(left_out, axis), n_rows=left_out.sum())


def _are_dated_together(tables: Mapping[str, Table]) -> bool:
    """Test quickly for the usual case: the trees have dates only, and those of each plot are close."""
    trees = tables.get("trees")
    axes = [axis for table in tables.values() for axis in _AXES if axis in table]
    if trees is None or not len(trees) or axes != ["date"]:
        return False
    dates = _dates(trees, False, Findings())
    if np.isnan(dates).all():
        return False
    plot = trees.labels("plot").codes
    first, last = np.full((2, plot.max() + 2), np.nan)
    np.fmin.at(first, plot, dates)
    np.fmax.at(last, plot, dates)
    return np.nanmax(last - first) <= _LONGEST_PAUSE and np.nanmax(last) - np.nanmin(first) <= _LONGEST_CENSUS


def _check_single(visits: Visits, tables: Mapping[str, Table], findings: Findings) -> None:
    """No visit was chosen. Stop if the tables clearly hold several, and warn if they may."""
    listed = visits.listed
    if listed["name"].nunique() == 1:
        return
    plots_repeat = bool(listed["plot"].duplicated().any())
    tags_repeat = plots_repeat and _tags_repeat(visits, tables)
    are_several = (
        tags_repeat
        or _is_plain_year(visits.table, visits.axis)
        or (plots_repeat and ("trees" not in visits.of_row or _are_full_visits(visits, tables["trees"])))
    )
    are_years_apart = listed["year"].max() - listed["year"].min() > _LONGEST_CENSUS
    may_be_several = plots_repeat or visits.axis == CENSUS or are_years_apart
    if not are_several and not may_be_several:
        return
    place = visits.table.at(None, visits.axis)
    fixes = visits.fixes_that_choose()
    if not tags_repeat:
        fixes.append(Fix("one", {"ignore": place["columns"]}))
    if are_several:
        raise InputError("several-visits", **place, fixes=fixes, visits=visits.names)
    findings.add("visits-taken-as-one", **place, fixes=fixes, visits=visits.names, plots_repeat=plots_repeat)


def _tags_repeat(visits: Visits, tables: Mapping[str, Table]) -> bool:
    if "trees" not in visits.of_row or "tree" not in tables["trees"]:
        return False
    tags = tables["trees"].labels("tree").codes
    tree = combined(tables["trees"].labels("plot").codes, tags)
    is_seen_again = are_repeats(tree) & ~are_repeats(combined(tree, visits.of_row["trees"])) & (tags >= 0)
    return bool(is_seen_again.mean() > threshold("several-visits", "share_seen_again"))


def _are_full_visits(visits: Visits, trees: Table) -> bool:
    """Tell whether a plot has two full visits, too far apart to be one season's work or, with tags, one census's."""
    listed = visits.listed
    full = listed[listed["n_rows"] >= _SHARE_OF_A_VISIT * listed.groupby("plot")["n_rows"].transform("max")]
    full = full[full["plot"].duplicated(keep=False)]
    span = full.groupby("plot")["order"].max() - full.groupby("plot")["order"].min()
    is_tagged = trees.labels("tree").isna().mean() < 0.5
    are_close = visits.axis != CENSUS and (span < (_LONGEST_CENSUS if is_tagged else _LONGEST_SEASON)).all()
    return len(full) > 0 and not are_close


def _report_what_is_left_out(
    visits: Visits, chosen: np.ndarray, tables: Mapping[str, Table], findings: Findings
) -> None:
    listed = visits.listed
    names = listed[chosen].sort_values("order")["name"].unique()
    findings.add("visit-chosen", table=visits.table.name, visits=visits.names, chosen=names)

    unvisited = listed["plot"][~listed["plot"].isin(listed["plot"][chosen])].unique()
    if len(unvisited):
        plots_are_dated = "plots" in visits.of_row
        findings.add(
            "plots-lack-visit",
            level="note" if plots_are_dated else "warning",
            table=visits.table.name,
            plots=unvisited,
            chosen=names,
            listed_in=tables["plots"].name if "plots" in tables and not plots_are_dated else None,
        )

    fullest = listed.groupby("plot")["n_rows"].transform("max")
    can_be_judged = fullest >= threshold("visit-with-few-rows", "fewest_rows")
    has_few_rows = listed["n_rows"].between(1, threshold("visit-with-few-rows", "share") * fullest)
    thin = listed["plot"][chosen & can_be_judged & has_few_rows]
    if len(thin) and visits.axis == "date":
        findings.add("visit-with-few-rows", **visits.table.at(None, "date"), plots=thin, chosen=names)
