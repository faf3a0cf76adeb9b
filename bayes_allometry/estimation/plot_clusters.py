"""The search for plots that were placed together, and so are one sampling unit.

A column may name the clusters. Otherwise they show as tight groups that lie far apart, or as small classes of equal
size whose plots are alike. Taking such plots as independent would make the interval too narrow.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ..findings import Findings, Fix, threshold
from ..findings.catalogue import Level
from ..inventory.columns import are_mixed
from ..inventory.design_columns import AXES, design_role, ignoring, plain_spelling, used_columns
from ..labels import combined
from ..tables.coordinates import in_metres, in_space, linked
from ..tables.table import Table
from ..tables.vocabulary import Match, header_match, is_named, is_ruled_out
from .plot_evidence import Effect, Evidence

_CODE = "plots-in-groups"
_WINDOW = 400  # neighbouring plots, which are enough to show a pattern


def find_clusters(evidence: Evidence, strata_are_fixed: bool, findings: Findings) -> np.ndarray | None:
    """Number each plot's cluster, or return None if every plot is a sampling unit.

    Strata that the plots were drawn in hold whole clusters, whose names may then be used again in each.
    """
    table = evidence.table
    keys = sorted(
        (key for key in used_columns(table) if design_role(key) == "cluster"), key=lambda key: key != "cluster"
    )
    if not keys:
        return _search(evidence, findings) if evidence.options.fia is None else None
    key, *others = keys
    codes = _named(evidence, key, findings)
    if strata_are_fixed and evidence.stratum is not None:
        codes = _within_strata(evidence, key, codes, findings)
    codes = _within_groups(replace(evidence, cluster=codes), key, findings)
    for other in others:
        _ask_which(replace(evidence, cluster=codes), key, other, findings)
    n_clusters = len(np.unique(codes))
    if n_clusters == len(table):
        return None
    if n_clusters == 1:
        level = "note" if evidence.options.area_ha is None else "question"
        findings.add("one-cluster", level=level, **table.at(None, key))
        return None
    fixes = [ignoring(table.header(key))]
    findings.add("plots-in-clusters", **table.at(None, key), fixes=fixes, n_plots=len(table), n_clusters=n_clusters)
    return codes


# Clusters that a column names


def _each_blank_alone(codes: np.ndarray) -> np.ndarray:
    return np.where(codes < 0, codes.max() + 1 + np.arange(len(codes)), codes)


def _named(evidence: Evidence, key: str, findings: Findings) -> np.ndarray:
    table = evidence.table
    labels = table.labels(key).remove_unused_categories()
    plain = plain_spelling(labels.categories.astype(str))
    if not plain.is_unique:
        examples = labels.categories[plain == plain[plain.duplicated()][0]][:2]
        findings.add("cluster-spellings", **table.at(None, key), examples=examples)
    written = np.append(pd.factorize(plain)[0], -1)[labels.codes]
    codes, is_blank = _each_blank_alone(written), written < 0
    if not is_blank.any() or is_blank.all():
        return codes
    from_above = _each_blank_alone(written[np.maximum.accumulate(np.where(is_blank, 0, np.arange(len(codes))))])
    effect = replace(evidence, cluster=codes).effect(cluster=from_above)
    plots = table.labels("plot")[is_blank]
    findings.add("plots-without-cluster", **table.at(is_blank, key), plots=plots, **effect.details)
    return from_above if "plots-without-cluster" in table.answers.mend else codes


def _within_strata(evidence: Evidence, key: str, codes: np.ndarray, findings: Findings) -> np.ndarray:
    assert evidence.stratum is not None
    is_split = are_mixed(combined(codes), evidence.stratum)
    if not is_split.any():
        return codes
    apart = combined(evidence.stratum, codes)
    # If clusters are numbered anew, the fullest stratum has all the names.
    is_anew = pd.Series(codes).groupby(evidence.stratum).nunique().max() == len(is_split)
    is_in_doubt = not is_anew and is_split.mean() >= threshold("cluster-in-several-strata", "share")
    level: Level = "question" if is_in_doubt else "note"
    fixes = [Fix("across", {"design": "poststratified"})]
    findings.add("cluster-in-several-strata", **evidence.table.at(None, key), fixes=fixes, level=level)
    return apart


def _within_groups(evidence: Evidence, key: str, findings: Findings) -> np.ndarray:
    table, codes = evidence.table, evidence.cluster
    assert codes is not None
    for group in used_columns(table):
        if not is_named(group, "plot_group") or design_role(group):
            continue
        labels = table.labels(group)
        is_split = are_mixed(combined(codes), labels.codes)
        is_anew = 2 * len(labels.categories) <= len(labels) and is_split.mean() > threshold(
            "cluster-names-reused", "share"
        )
        if is_anew and not (group == "stratum" and evidence.stratum is not None):
            apart = combined(labels.codes, codes)
            findings.add("cluster-names-reused", **table.at(None, group, key), **evidence.effect(cluster=apart).details)
            return apart if "cluster-names-reused" in table.answers.mend else codes
    return codes


def _ask_which(evidence: Evidence, used: str, key: str, findings: Findings) -> None:
    """A code and a name of the same clusters agree, and raise nothing."""
    table = evidence.table
    own, other = table.labels(used).codes, table.labels(key).codes
    if are_mixed(own, other).any() or are_mixed(other, own).any():
        fixes = [
            Fix("unit", {"ignore": [table.header(ignored)]}, {"unit": table.header(kept)})
            for kept, ignored in ((key, used), (used, key))
        ]
        effect = evidence.effect(cluster=_each_blank_alone(other.astype(int)))
        findings.add("two-cluster-columns", **table.at(None, used, key), fixes=fixes, **effect.details)


# Clusters that nothing names


def _search(evidence: Evidence, findings: Findings) -> np.ndarray | None:
    table = evidence.table
    if len(table) < 2 * threshold(_CODE, "fewest"):
        return None
    layout = _layout(_in_metres(table))
    if layout.is_grid:
        return None
    codes = None if layout.groups is None else _usable(layout.groups, evidence.stratum)
    if layout.groups is not None and codes is not None:
        effect = evidence.effect(cluster=codes)
        is_laid_out = layout.reach_m > 0 and layout.gap >= threshold(_CODE, "plain_gap") and _are_regular(layout.groups)
        nearly_touch = layout.gap < threshold(_CODE, "gap")
        if is_laid_out or (_are_alike(effect, codes) if nearly_touch else _narrows(effect)):
            return _taken_or_asked(table, codes, effect, is_laid_out, layout.reach_m, findings)
    for key, groups, is_hinted in _classes(evidence):
        codes = _usable(groups, evidence.stratum)
        if codes is None:
            continue
        effect = evidence.effect(cluster=codes)
        if not (_narrows(effect) if is_hinted else _are_alike(effect, codes)):
            continue
        if key == "plot":
            return _taken_or_asked(table, codes, effect, False, None, findings)
        header = table.header(key)
        fixes = [Fix("clusters", {"map": {header: "cluster"}})]
        findings.add("possible-clusters", **table.at(None, key), fixes=fixes, widens=effect.widens)
        break
    return None


def _taken_or_asked(
    table: Table, codes: np.ndarray, effect: Effect, is_settled: bool, reach_m: float | None, findings: Findings
) -> np.ndarray | None:
    values = {"n_plots": len(table), "n_groups": codes.max() + 1, "reach_m": reach_m, "widens": effect.widens}
    if is_settled and _CODE not in table.answers.accept:
        findings.add("clusters-from-coordinates", table=table.name, fixes=[Fix("apart", {"accept": [_CODE]})], **values)
        return codes
    findings.add(_CODE, table=table.name, **values)
    return codes if _CODE in table.answers.mend else None


def _narrows(effect: Effect) -> bool:
    """Whether leaving out these clusters would make the interval too narrow, or might."""
    return not min(effect.se_grows, effect.widens) < threshold(_CODE, "widens")


def _are_alike(effect: Effect, codes: np.ndarray) -> bool:
    """Whether the plots of a group are more alike than chance makes them. The ratio of the variances is about F."""
    from_chance = np.sqrt(2 / codes.max()) * threshold("possible-clusters", "z")
    return bool((1 + effect.se_grows) ** 2 > 1 + from_chance) and _narrows(effect)


def _usable(groups: np.ndarray, stratum: np.ndarray | None) -> np.ndarray | None:
    """Cut groups at the strata's borders. A stratum that is one group is a place with plots all over it."""
    if stratum is not None:
        groups = combined(stratum, groups)
        groups = _each_blank_alone(np.where(are_mixed(stratum, groups)[stratum], groups, -1))
    codes = combined(groups)
    n_groups = codes.max() + 1
    return codes if threshold(_CODE, "fewest") <= n_groups <= len(codes) / threshold(_CODE, "plots_in_each") else None


def _are_regular(groups: np.ndarray) -> bool:
    """Whether most groups have the same few plots, as those of one layout do."""
    n_of_size = np.bincount(np.bincount(combined(groups)))
    size = n_of_size.argmax()
    return bool(
        2 <= size <= threshold(_CODE, "most_plots") and n_of_size[size] >= threshold(_CODE, "regular") * n_of_size.sum()
    )


def _classes(evidence: Evidence) -> Iterator[tuple[str, np.ndarray, bool]]:
    """Yield the columns that may name clusters, their codes, and whether more than likeness says so. Then names."""
    table = evidence.table
    hinted = [key for key in evidence.columns if header_match(table.header(key), "cluster") > Match.NONE]
    for key in dict.fromkeys([*hinted, *evidence.columns]):
        header = table.header(key)
        # 'Unit no.' may be a cluster, and 'soil code' is not.
        words = " ".join(word for word in key.split("_") if not is_named(word, "label"))
        is_of_the_land = is_ruled_out(words, "of_the_land") or header_match(header, "land_class") >= Match.WORD
        if key not in hinted and (is_of_the_land or header_match(header, "stratum") or key in ("site", "region")):
            continue
        if design_role(key) or header_match(header, "weight") or header_match(header, "land_area"):
            continue
        cells = table.frame[key]
        if key in hinted or 2 * cells.iloc[:_WINDOW].nunique() <= len(cells):
            labels = table.labels(key)
            is_a_measure = labels.categories[:20].str.fullmatch(r"-?\d*[.,]\d+").any()
            if not labels.isna().any() and (key in hinted or (_are_regular(labels.codes) and not is_a_measure)):
                yield key, labels.codes, key in hinted or _are_counted_off(evidence, labels.codes)
    # As in 12-3, 12.3, 12_N or 12b.
    pattern = r"^(.*\d)(?:[-_./ ]+[A-Za-z]{0,3}\d{0,2}|[A-Za-z]{1,2}\d?)$"
    names = pd.Series(evidence.inventory.plot_names, dtype="str")
    if names[:_WINDOW].str.fullmatch(r"\d{2,}[1-8]").all():  # as in 2311 to 2314, then 2321
        pattern = r"^(\d+)\d$"
    if names[:_WINDOW].str.fullmatch(pattern).all():
        starts = pd.factorize(names.str.extract(pattern)[0])[0]
        if starts.min() >= 0 and _are_regular(starts):
            yield "plot", starts, True


def _are_counted_off(evidence: Evidence, groups: np.ndarray) -> bool:
    """Whether another column gives each plot of a group one of the same few places, as a tract's corners are."""
    size = int(np.bincount(groups).max())
    others = (evidence.table.frame[key] for key in evidence.columns)
    places = (pd.factorize(cells)[0] for cells in others if cells.iloc[:_WINDOW].nunique() == size)
    return size > 2 and any(combined(groups, codes).max() + 1 == len(groups) for codes in places)


# How the plots lie on the ground


class _Layout(NamedTuple):
    """The groups in which the plots lie, or that they lie on a grid, or neither."""

    groups: np.ndarray | None = None
    reach_m: float = 0  # the longest step within a group
    gap: float = 0  # how many such steps lie between groups
    is_grid: bool = False


def _layout(points: np.ndarray) -> _Layout:
    """Read the shortest network that joins some neighbouring plots. Groups give it short links and long ones."""
    is_placed = np.isfinite(points).all(axis=1)
    if is_placed.mean() < threshold(_CODE, "regular"):
        return _Layout()
    places, place = np.unique(points[is_placed], axis=0, return_inverse=True)
    near = np.argsort(np.linalg.norm(places - places[len(places) // 2], axis=1))[:_WINDOW]
    links = np.append(0, np.sort(_links(places[near])))
    n_plots = np.bincount(place.ravel())[near].sum()
    n_groups = len(links) - np.arange(len(links))  # once each link is made
    # A few groups may lie close together by chance.
    between = links[np.minimum(np.arange(len(links)) + 1 + n_groups // 10, len(links) - 1)]
    gaps = between / np.maximum(links, threshold(_CODE, "least_m"))
    may_be_cut = (links <= threshold(_CODE, "most_m")) & (n_groups >= threshold(_CODE, "fewest"))
    may_be_cut &= n_groups <= n_plots / threshold(_CODE, "plots_in_each")
    cuts = np.flatnonzero(may_be_cut & (gaps >= threshold(_CODE, "gap")))
    if len(cuts):
        last = cuts[cuts >= cuts[-1] - n_groups[cuts[-1]] // 10]
        cut = last[gaps[last].argmax()] if links[last].min() > 0 else cuts[-1]
    else:
        cut = (gaps * may_be_cut).argmax()
    if not may_be_cut[cut] or gaps[cut] < threshold(_CODE, "least_gap"):
        return _Layout(is_grid=len(places) == is_placed.sum() and _are_even(links[1:]))
    of_place = linked(places, min(1.5, np.sqrt(gaps[cut])) * links[cut]) if links[cut] else np.arange(len(places))
    groups = np.full(len(points), -1)
    groups[is_placed] = of_place[place.ravel()]
    groups = _each_blank_alone(groups)
    if links[cut] and _are_even(links[1 : cut + 1]):
        fullest = places[of_place == np.bincount(of_place).argmax()]
        axes = np.linalg.svd(fullest - fullest.mean(axis=0), full_matrices=False)[2]
        length, width = np.ptp(fullest @ axes[:2].T, axis=0)
        # A grid's plots may lie closer along its lines than across them, and it may be cut up into patches of forest.
        are_lines = width < links[cut] / 2 and length >= 0.9 * between[cut] and _are_even(links[cut + 1 :])
        are_patches = len(fullest) > threshold(_CODE, "most_plots") and np.ptp(np.bincount(of_place)) > 0
        if (are_lines and gaps[cut] < threshold(_CODE, "plain_gap")) or (are_patches and not _are_regular(groups)):
            return _Layout(is_grid=True)
    # Groups that nearly touch are known by a figure that repeats. Pairs come about by chance.
    is_figure = _are_regular(groups) and np.median(np.bincount(groups)[groups]) > 2
    return _Layout(groups, float(links[cut]), float(gaps[cut])) if len(cuts) or is_figure else _Layout()


def _are_even(links: np.ndarray) -> bool:
    """Whether nearly all are of one length, but for the error of a GPS."""
    return len(links) > 0 and bool(np.isclose(links, np.median(links), rtol=0.15).mean() >= threshold(_CODE, "even"))


def _in_metres(table: Table) -> np.ndarray:
    """The plots' places. A plain x and y serve if there are no others."""
    points, used = in_metres(table), used_columns(table)
    for pair in AXES[2:] if np.isnan(points).all() else ():
        if all(axis in used and axis not in table.twins for axis in pair):
            x, y = (table.readable_numbers(axis)[0] for axis in pair)
            are_degrees = pair == ("x", "y") and not (np.abs(x) > 180).any() and not (np.abs(y) > 90).any()
            if are_degrees and np.nansum(x % 1):
                return 1000 * in_space(np.column_stack([y, x]))
            return np.column_stack([x, y])
    return points


def _links(points: np.ndarray) -> np.ndarray:
    """The lengths of the minimum spanning tree's edges, by Prim's algorithm."""
    distances = np.sqrt(sum((axis[:, None] - axis) ** 2 for axis in points.T))
    nearest, is_joined = np.full(len(points), np.inf), np.zeros(len(points), bool)
    lengths, last = np.empty(len(points) - 1), 0
    for i in range(len(lengths)):
        is_joined[last] = True
        nearest = np.where(is_joined, np.inf, np.minimum(nearest, distances[last]))
        last = int(nearest.argmin())
        lengths[i] = nearest[last]
    return lengths
