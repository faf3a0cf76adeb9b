"""Two visits that did not sample alike: the least diameter moved, a plot's area changed, or heights or tags did.

A change is a small difference of two stocks, so whatever only one visit counted would pass for growth or for loss.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ..findings import Findings, Fix, threshold
from ..findings.finding import HARDLY
from ..labels import combined, positions_among
from ..tables.units import NO_UNIT, split_unit
from .columns import TALLY, is_point_of_measurement, key_of, loose_numbers
from .statuses import DEATHS, marked
from .tagged_trees import BETWEEN, FIRST, IS_UNLIKE, PER_HA, SECOND, PairedRows, row_with_same

IS_UNSPLIT = "_is_unsplit"  # the change is not split into its components
RESCALED = "_rescaled"  # what a row's expansion factor is multiplied by

# The least diameters that inventories use, in cm: metric ones, then girths, then inches.
_LIMITS = np.unique(
    [1, 2, 2.5, 3, 4, 5, 6, 7, 7.5, 8, 9, 10, 12, 12.5, 15, 17.5, 20, 25, 30, 40]
    + [round(girth / np.pi, 2) for girth in (10, 15, 20, 30)]
    + [round(2.54 * inches, 2) for inches in (1, 2, 3, 4, 5, 6)]
)
_CLASS = 0.25  # the width of the classes on either side of a limit, as a share of it
_SAME_TREE = 0.5  # the most that a tree's diameter changes between visits, on the scale of logarithms
_FASTEST = 2  # hardly any tree grows more than this many times the upper decile
_ROUNDING = 0.002  # of a diameter or an area, as a share of it


# The least diameter


@dataclass(frozen=True)
class _Limit:
    """A diameter under which one visit has no trees on some plots, though the other has."""

    cm: float
    plots: np.ndarray  # a mask
    is_sharp: bool  # whether that visit has many trees right down to it, as no stand has by nature


def with_one_least_diameter(rows: PairedRows, findings: Findings) -> PairedRows:
    """Where one visit measured smaller trees than the other, count both from the higher limit."""
    if not all((rows.is_measured & (rows.visit == visit)).any() for visit in (FIRST, SECOND)):
        return rows
    code, answers = "least-diameter-moved", rows.table.answers
    plots = rows.table.labels("plot")
    left_out = np.zeros(len(plots), bool)
    for visit in (FIRST, SECOND):
        is_open = np.bincount(plots.codes, rows.is_compared) > 0
        while (limit := _higher_limit(rows, visit, is_open)) is not None:
            under = _under(rows, limit.cm) & limit.plots[plots.codes]
            weight = rows.weighed(rows.signed_amount[under & rows.is_live])
            is_on_all = bool(limit.plots[is_open].all())
            is_open = is_open & ~limit.plots
            is_slight = weight["level"] == "note"
            if is_slight and not (is_on_all and limit.is_sharp):
                continue
            is_cut = code in answers.mend or (limit.is_sharp and code not in answers.accept)
            is_settled = limit.is_sharp and is_cut
            findings.add(
                code,
                **({"level": "note", "fixes": [Fix("all", {"accept": [code]})]} if is_settled else {}),
                table=rows.table.name,
                limit_cm=limit.cm,
                visit="first" if visit == FIRST else "second",
                n_trees=(under & rows.is_live).sum(),
                plots=None if is_on_all else plots.categories[np.flatnonzero(limit.plots)],
                is_settled=is_settled,
                moves=None if limit.is_sharp else weight["moves"],
            )
            left_out |= under & is_cut
    return replace(rows, table=marked(rows.table, left_out, "absent")) if left_out.any() else rows


def _under(rows: PairedRows, cm: float) -> np.ndarray:
    """Mark the rows under a limit. A survivor that shrank below it stays, and one with no dbh follows its other row."""
    other = np.where(rows.is_survivor, rows.dbh[rows.partner], np.nan)
    is_small = np.where(np.isnan(rows.dbh), other, rows.dbh) < cm * (1 - _ROUNDING)
    return rows.is_compared & is_small & ~((rows.visit == SECOND) & (other >= cm))


def _higher_limit(rows: PairedRows, visit: int, is_open: np.ndarray) -> _Limit | None:
    """Find a limit of this visit that the other lacks, on all the open plots or else on some of them."""
    plot, dbh = rows.table.labels("plot").codes, rows.dbh
    is_here = (rows.visit == visit) & (dbh > 0) & (rows.is_live | ~rows.is_tagged) & is_open[plot]
    is_stocked = np.bincount(plot, is_here & rows.is_live) > 0  # a bare plot lacks its large trees too
    is_there = rows.is_measured & (rows.visit != visit) & is_stocked[plot]
    if not is_here.any() or not is_there.any():
        return None
    is_unseen = is_there & (rows.at_other_visit(rows.is_measured | rows.has_status(*DEATHS)) < 0)
    usual_growth, fast_growth = _growth(rows)
    size = dbh + usual_growth * (visit == SECOND)  # a tree that has outgrown a limit tells nothing of it
    lowest = dbh[is_there].min()

    def n_under(among: np.ndarray, sizes: np.ndarray, limits: np.ndarray = _LIMITS) -> np.ndarray:
        """Count these rows under each limit, as (plots, limits)."""
        width = len(limits) + 1
        cells = plot[among].astype(int) * width + np.searchsorted(limits * (1 - _ROUNDING), sizes[among], "right")
        return np.bincount(cells, minlength=len(is_open) * width).reshape(-1, width).cumsum(axis=1)[:, :-1]

    def rule(name: str) -> float:
        return threshold("least-diameter-moved", name)

    seen, unseen = n_under(is_here, dbh), n_under(is_unseen, size)
    just_below = unseen - n_under(is_unseen, size, _LIMITS * (1 - _CLASS))
    just_above = n_under(is_here, dbh, _LIMITS * (1 + _CLASS)) - seen
    next_above = n_under(is_here, dbh, _LIMITS * (1 + 2 * _CLASS)) - seen - just_above
    # On a single plot, trees that could have grown in are no evidence.
    telling = n_under(is_unseen & (dbh > lowest + fast_growth), size) if visit == FIRST else unseen
    has_none = (seen <= rule("strays") * unseen) & (just_above > 0)
    can_tell = telling >= rule("fewest_trees")
    n_with_none = (can_tell & has_none).sum(axis=0)
    # Where small trees dwindle by nature, more plots are left with one or two than with none.
    n_with_few = (can_tell & ~has_none & (seen > 0) & (seen <= 2)).sum(axis=0)
    is_shown = (n_with_none >= max(1, rule("share_of_plots") * is_open.sum())) & (n_with_none > 2 * n_with_few)
    on_some = has_none & (unseen > 0) & is_shown
    n_more = np.bincount(plot, 1 * is_there - (is_here & rows.is_live), len(is_open))[:, None]

    for plots in (np.broadcast_to(is_open[:, None], seen.shape), on_some):
        n_seen, n_unseen, n_below, n_above, n_next, n_lost = (
            (each * plots).sum(axis=0) for each in (seen, unseen, just_below, just_above, next_above, n_more)
        )
        fits = (n_unseen >= rule("fewest_trees")) & (n_seen <= rule("strays") * n_unseen)
        fits &= (n_below >= rule("share_near") * n_unseen) & (n_above > 0) & (lowest < _LIMITS * (1 - _CLASS / 2))
        if not rows.is_tagged[is_there].any():  # then only their number shows that trees are gone, and not grown
            fits &= n_lost >= n_unseen / 2
        if fits.any():
            best = np.argmax(np.where(fits, n_unseen - n_seen / rule("strays"), -1))
            is_sharp = n_above[best] >= max(rule("fewest_trees"), n_next[best] / 2)
            return _Limit(float(_LIMITS[best]), plots[:, best], bool(is_sharp))
    return None


def _growth(rows: PairedRows) -> np.ndarray:
    """Find the median and the upper decile of growth between the visits, in cm. With no tags, trees pair by rank."""
    later = rows.is_measured & (rows.visit == SECOND)
    grown = (rows.dbh - rows.dbh[rows.partner])[later & rows.is_survivor & rows.is_measured[rows.partner]]
    if not len(grown):
        first, second = (np.sort(rows.dbh[each])[::-1] for each in (rows.is_measured & ~later, later))
        n = min(len(first), len(second)) // 2 + 1
        grown = second[:n] - first[:n]
    return np.quantile(grown, [0.5, 0.9]).clip(0)


# Plot areas


def with_areas_compared(rows: PairedRows, findings: Findings) -> PairedRows:
    """Where a plot's area differs between the visits, tell by the number of its trees whether the plot did.

    If so each stock is right, but trees that the new edge took in or left out are no recruits or deaths. If not, one
    area serves for both visits. Of nested plots, the largest is judged.
    """
    plots = rows.table.labels("plot")
    tally = np.nan_to_num(rows.table.readable_numbers(TALLY)[0], nan=1) if TALLY in rows.table else 1
    factor = rows.per_ha / np.fmax(tally, 1)
    counted = rows.is_live & rows.is_compared
    place = 2 * plots.codes.astype(int) + (rows.visit == SECOND)
    least = np.full(2 * len(plots.categories), np.nan)
    np.fmin.at(least, place[counted], factor[counted])
    is_on_whole = factor < least[place] * (1 + _ROUNDING)
    first, second = least.reshape(-1, 2).T
    n_trees = np.bincount(place, counted & is_on_whole, len(least)).reshape(-1, 2)
    # A plot with no large trees shows only its subplot, and a prism gives each tree a factor of its own.
    can_tell = ~np.isin(np.fmax(first, second), factor[counted & ~is_on_whole]) & (n_trees.min(axis=1) >= 3)

    for changed in (first > second * (1 + _ROUNDING), second > first * (1 + _ROUNDING)):
        changed &= can_tell
        is_on = changed[plots.codes]
        earlier, later = (is_on & counted & is_on_whole & (rows.visit == visit) for visit in (FIRST, SECOND))
        if not changed.any():
            continue
        smallest = max(np.nan_to_num(rows.dbh[each]).min() for each in (earlier, later))
        n_first, n_second = ((tally * (each & ~(rows.dbh < smallest))).sum() for each in (earlier, later))
        if min(n_first, n_second) < threshold("plot-area-changed", "fewest_trees"):
            continue
        ratio = float(np.exp(np.log(first / second)[changed].mean()))
        about = {"table": rows.table.name, "plots": plots.categories[np.flatnonzero(changed)], "ratio": ratio}
        is_resurveyed = abs(np.log(ratio)) < threshold("plot-area-changed", "resurveyed")
        if not is_resurveyed and abs(np.log(n_second / n_first / ratio)) < abs(np.log(n_second / n_first)):
            is_unsplit = rows.is_tagged.any() and _matters(rows, abs(1 - ratio) * rows.amount[earlier].sum())
            scale = _to_shared_ground(rows, earlier, later, (first / second)[plots.codes])
            weight = {"level": "note"} if scale is None else rows.weighed(rows.signed_amount * (scale - 1))
            findings.add("plot-area-changed", **about, **weight, is_unsplit=is_unsplit)
            if scale is not None and "plot-area-changed" in rows.table.answers.mend:
                rows = _rescaled(rows, scale)
            rows = rows.with_flags(IS_UNLIKE, is_on).with_flags(IS_UNSPLIT, is_on & is_unsplit)
            continue
        fixes = []
        headers = [rows.table.header(key) for key in rows.table.columns if key.startswith("plot_area")]
        if headers and is_on_whole[counted].all() and np.nanmax(first) < np.nanmin(first) * (1 + _ROUNDING):
            area = f"{1 / np.nanmin(first):g}ha"
            fixes.append(Fix("first", {"ignore": list(dict.fromkeys(headers)), "plot_area": area}))
            fixes.append(Fix("own", {"accept": ["same-trees-other-area"]}))
        share = rows.amount[earlier].sum() / rows.amount[counted & (rows.visit == FIRST)].sum()
        moves = abs(1 - ratio) * share
        findings.add("same-trees-other-area", **about, fixes=fixes if moves >= HARDLY else [], moves=moves)
        if "same-trees-other-area" not in rows.table.answers.accept:
            is_rescaled = is_on & is_on_whole & (rows.visit == FIRST)
            rows = _rescaled(rows, np.where(is_rescaled, (second / first)[plots.codes], 1))
    return rows


def _to_shared_ground(rows: PairedRows, earlier: np.ndarray, later: np.ndarray, ratio: np.ndarray) -> np.ndarray | None:
    """Find what to multiply each row's factor by, so that both visits count the part of the plot that both covered.

    `ratio` is the later area over the earlier. On an enlarged plot, new trees that are too large to have grown in stand
    on the new ground. Smaller ones may stand anywhere, so all of that size keep the later area. On a shrunk plot, the
    trees that are not listed again stand outside, which can be told only if the sheet lists the dead.
    """
    if not (rows.is_tagged & rows.is_alike)[earlier | later].all():
        return None
    if (ratio[later] > 1).all():
        largest_recruit = np.nan_to_num(rows.dbh[earlier]).min() + _FASTEST * _growth(rows)[1]
        is_placed = later & ~(rows.dbh <= largest_recruit)
        return np.where(is_placed, ratio * rows.is_survivor, 1) if rows.is_measured.any() else None
    has_died = rows.stem_has(rows.has_status(*DEATHS), BETWEEN, SECOND)
    return np.where(earlier, (rows.is_survivor | has_died) / ratio, 1) if has_died.any() else None


def _rescaled(rows: PairedRows, scale: np.ndarray) -> PairedRows:
    """Multiply the rows' expansion factors. Those that come to nothing are left out."""
    rows = replace(rows, table=marked(rows.table, scale == 0, "absent")) if (scale == 0).any() else rows
    so_far = rows.table.numbers(RESCALED) if RESCALED in rows.table else 1
    return rows.with_columns(**{RESCALED: so_far * scale, PER_HA: rows.per_ha * scale})


def _matters(rows: PairedRows, shift: float) -> bool:
    return rows.weighed(shift)["level"] != "note"


# Diameters and heights


def with_diameters_compared(rows: PairedRows, findings: Findings) -> PairedRows:
    """Ask if only one visit has diameters in classes, or if the survivors shrank as they would with time reversed."""
    column, written = key_of(rows.table, "dbh"), loose_numbers(rows.table, "dbh")
    visits = [rows.is_measured & (rows.visit == visit) for visit in (FIRST, SECOND)]
    if column is None or min(map(np.sum, visits)) < threshold("classes-at-one-visit", "fewest_trees"):
        return rows
    steps = [np.gcd.reduce(np.rint(10 * rows.dbh[each]).astype(int)) / 10 for each in visits]
    coarse = int(np.argmax(steps))
    has_classes = len(np.unique(rows.dbh[visits[coarse]])) >= threshold("classes-at-one-visit", "fewest_classes")
    if has_classes and steps[coarse] >= threshold("classes-at-one-visit", "width_cm") > min(steps):
        half = steps[coarse] / 2 / rows.dbh[visits[coarse]]
        about = {"width_cm": steps[coarse], "visit": ("first", "second")[coarse]}
        findings.add("classes-at-one-visit", **rows.table.at(None, column), **about)
        if "classes-at-one-visit" in rows.table.answers.mend:
            table = rows.table.with_numbers(column, visits[coarse], written[visits[coarse]] * (1 + half))
            return replace(rows, table=table)
        return rows
    code, plot = "survivors-shrank", rows.table.labels("plot").codes
    is_paired = visits[1] & rows.is_survivor & rows.is_alike
    for key in filter(is_point_of_measurement, set(rows.table.columns) - set(rows.table.twins)):
        is_paired &= rows.table.labels(key).codes == rows.table.labels(key).codes[rows.partner]  # stems taper
    has_shrunk = is_paired & (rows.dbh < rows.dbh[rows.partner])
    for group in (np.zeros_like(plot), plot):
        least = np.maximum(threshold(code, "share") * np.bincount(group, is_paired), threshold(code, "fewest_trees"))
        doubted = has_shrunk & (np.bincount(group, has_shrunk) >= least)[group]
        if doubted.any():
            weight = rows.weighed(2 * (rows.amount[doubted] - rows.amount[rows.partner[doubted]]))
            findings.add(code, **rows.table.at(doubted, column), **weight)
            break
    return rows


def with_heights_compared(rows: PairedRows, findings: Findings) -> PairedRows:
    """Ask if the survivors' heights changed as no stand's do. One visit may have measured only boles."""
    code, column = "heights-unlike", key_of(rows.table, "height")
    height = loose_numbers(rows.table, "height")
    is_known = rows.is_survivor & rows.is_measured & (height > 0)
    later = np.flatnonzero(is_known & is_known[rows.partner] & (rows.visit == SECOND))
    if column is None or len(later) < threshold(code, "fewest_trees"):
        return rows
    taller, thicker = (np.median(size[later] / size[rows.partner[later]]) for size in (height, rows.dbh))
    are_copied = (height[later] == height[rows.partner[later]]).mean() > 0.95 and thicker > 1 + HARDLY
    if threshold(code, "least") <= taller <= threshold(code, "most") * max(thicker, 1) ** 2 and not are_copied:
        return rows
    visit = SECOND if taller <= 1 else FIRST
    if are_copied and code not in rows.table.answers.mend:
        fixes = [Fix("carry", {"mend": [code]})]
        findings.add("heights-unchanged", **rows.table.at(None, column), fixes=fixes)
        return rows
    findings.add(code, **rows.table.at(None, column), ratio=taller, visit="first" if visit == FIRST else "second")
    if code not in rows.table.answers.mend:
        return rows
    return replace(rows, table=rows.table.with_numbers(column, rows.visit == visit, np.nan))


# Tags


def with_former_tags_followed(rows: PairedRows, findings: Findings) -> PairedRows:
    """Match trees with new tags by any column that names, for nearly each of them, a lost tree of about its size."""
    table, tags = rows.table, rows.table.labels("tree")
    is_gone = (rows.visit == FIRST) & rows.is_measured & (rows.at_other_visit(codes=rows.tree) < 0)
    if not is_gone.any():
        return rows
    read = {*table.ignored, *table.twins, *table.aliases.values(), "tree", "plot"}
    for key in (key for key in table.headers if key not in read and split_unit(key)[1] is NO_UNIT):
        cells = table.labels(key)
        former = np.append(positions_among(cells.categories, tags.categories), -1)[cells.codes]
        is_renamed = (rows.visit == SECOND) & ~cells.isna() & (former != tags.codes)
        if not is_renamed.any() or (is_renamed & rows.is_survivor).any():
            continue
        named = np.where(is_renamed, former, tags.codes)
        source = row_with_same(combined(table.labels("plot").codes, named), is_gone & rows.is_tagged)
        fits = is_renamed & (source >= 0) & ~(np.abs(np.log(rows.dbh.clip(0.1) / rows.dbh[source])) > _SAME_TREE)
        if fits.sum() >= threshold("former-tags", "share") * is_renamed.sum():
            findings.add("former-tags", **table.at(fits, key), n_trees=fits.sum())
            renamed = row_with_same(rows.tree, fits)
            return rows.with_columns(tree=tags[np.where(renamed < 0, np.arange(len(tags)), source[renamed])])
    return rows


def without_new_tags(rows: PairedRows, findings: Findings) -> PairedRows:
    """Drop the tags of plots whose trees were tagged anew, if the components of change would feel them.

    On such a plot no tag is found again, though the trees are as large as before. Or the tags are found again on other
    trees, as when they only number the rows.
    """
    plots = rows.table.labels("plot")
    is_tagged = rows.is_live & rows.is_tagged
    is_first, is_second = (is_tagged & (rows.visit == visit) for visit in (FIRST, SECOND))

    def n_of(among: np.ndarray) -> np.ndarray:
        return np.bincount(plots.codes, among, len(plots.categories))

    def rule(name: str) -> float:
        return threshold("plots-tagged-anew", name)

    has_enough_trees = np.minimum(n_of(is_first), n_of(is_second)) >= rule("fewest_trees")
    is_replanted = n_of(is_second * rows.amount) < rule("share_left") * n_of(is_first * rows.amount)
    retagged = has_enough_trees & ~is_replanted & (n_of(rows.at_other_visit(codes=rows.tree) >= 0) == 0)

    is_paired = is_second & rows.is_survivor & rows.is_measured & rows.is_measured[rows.partner]
    ratio = np.where(is_paired, rows.dbh / np.where(is_paired, rows.dbh[rows.partner], 1), 1)
    n_both_ways = np.minimum(n_of(ratio < 1 / rule("other_tree")), n_of(ratio > rule("other_tree")))
    retagged |= n_both_ways >= np.maximum(rule("fewest_trees"), rule("share_of_others") * n_of(is_paired))
    if not retagged.any():
        return rows
    is_on = retagged[plots.codes]
    is_unsplit = _matters(rows, rows.amount[is_on & is_first].sum())
    names = plots.categories[np.flatnonzero(retagged)]
    findings.add("plots-tagged-anew", **rows.table.at(None, "tree"), plots=names, is_unsplit=is_unsplit)
    rows = rows.with_flags(IS_UNLIKE, is_on)
    return rows.with_columns(tree=pd.Series(rows.table.labels("tree")).mask(is_on).array) if is_unsplit else rows
