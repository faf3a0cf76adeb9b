"""Which site, region, species and other groups each row belongs to, and how those groups nest.

A *grouping* is a way to classify trees, such as 'site', and a *level* is one of its classes. A *lineage* gives each
level's parent: a species' genus, a genus's family and a site's region.
"""

from collections.abc import Iterable, Mapping, Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from ...findings import Findings
from ...labels import are_used, by_code, code_type, coded, combinations, joined, relabel
from ...model.graph import PARENTS, PLACES, ancestors, is_interaction, parts_of
from ...tables.table import Table
from ...taxonomy.names import RANKS, taxa

Groups = dict[str, pd.Categorical]
Lineage = Mapping[str, Mapping[str, str]]  # for each grouping, the parent of each of its levels

# Users' labels never hold a tab, so these levels can never be matched by name.
ANONYMOUS = "\t"
NOT_NAMED = f"{ANONYMOUS}not named"  # the one level of all trees that have no label
# Between an unnamed taxon and a site: the unnamed trees of that site, felled or standing.
AT_SITE = f"{ANONYMOUS}at site "
# The site and region of the rows that update a fit, where they name none.
LOCAL = "local"
WEIGHED_TAXA = "weighed taxa"  # in a lineage: the rank of each taxon that an update added to a tabled trait, unmeasured
# In a lineage: the study that felled most of each site's trees, whose effect the site keeps.
STUDY_OF_SITE = "study of site"
# After a site's name: the study that it is alone in.
OWN_STUDY = " (site)"


def groups_of(table: Table, groupings: Iterable[str], known_genera: Iterable[str] = ()) -> Groups:
    """Read the labels of those groupings that the table has, and of any finer ones that imply them."""
    wanted = {part for grouping in groupings for part in parts_of(grouping)}
    found = taxa(table, set(known_genera)) if wanted & set(RANKS) else {}
    if wanted & set(PLACES):
        wanted |= {"site", "region"}
    return found | {name: table.labels(name) for name in sorted(wanted - set(RANKS)) if name in table}


def trace_lineage(tables: list[Groups], known: Lineage, findings: Findings) -> dict[str, dict[str, str]]:
    """Find each level's parent. What is `known` holds, and where tables disagree, the parent that most rows give."""
    lineage = {}
    for child, parent in PARENTS.items():
        pairs = _pairs(tables, child, parent)
        disputed = pairs["child"][pairs["child"].duplicated()].unique()
        if len(disputed):
            findings.add("group-has-several-parents", grouping=child, parent=parent, names=disputed)
        kept = pairs.drop_duplicates("child")
        lineage[child] = dict(zip(kept["child"], kept["parent"], strict=True)) | dict(known.get(child, {}))
        if not lineage[child]:
            continue
        for number, groups in enumerate(tables, 1):
            for name in groups[child].categories if child in groups else ():
                # Without a parent, a genus is a family of its own, and a table's sites share a region.
                stand_in = name if child in RANKS else f"table {number}"
                lineage[child].setdefault(name, f"{ANONYMOUS}{stand_in}")
    return lineage


def separate_namesakes(
    tables: list[Groups], known: Mapping[str, str], findings: Findings, every_new: bool = False
) -> list[Groups]:
    """Rename sites of one name in several regions as 'region/site', since sites are often numbered within regions.

    `known` has the region of each site of a fit, which keeps its name. With `every_new`, every new site is renamed,
    whatever other rows there are.
    """
    pairs = _pairs(tables, "site", "region")
    pairs = pairs[pairs["parent"].map(is_stated).astype(bool)]
    repeated = set(pairs["child"][pairs["child"].duplicated()])
    qualified = {name.removeprefix(f"{region}/") for name, region in known.items() if name.startswith(f"{region}/")}

    def is_namesake(site: str, region: str) -> bool:
        if is_stated(known.get(site, ANONYMOUS)):
            return known[site] != region
        return site in repeated or site in qualified or (every_new and site not in known)

    names = {
        (site, region): f"{region}/{site}"
        for site, region in zip(pairs["child"], pairs["parent"], strict=True)
        if is_namesake(site, region)
    }
    if not names:
        return tables
    findings.add("site-in-several-regions", sites=sorted({site.strip() for site, _ in names}))

    def renamed(groups: Groups) -> pd.Categorical:
        codes, found = _combinations([groups["site"], groups["region"]])
        return relabel(codes, [names.get(pair, pair[0]) for pair in found])  # type: ignore[arg-type]

    return [groups | {"site": renamed(groups)} if {"site", "region"} <= set(groups) else groups for groups in tables]


def is_stated(level: str) -> bool:
    """Return whether a level has the name that a table gave it."""
    return level != LOCAL and not level.startswith(ANONYMOUS)


def are_untabled(levels: pd.Index, lineage: Lineage) -> np.ndarray:
    """Mark the taxa whose tabled trait was learnt from weights. Its draws for these offset those of its equation."""
    is_unnamed = np.asarray(levels.astype("str").str.contains(AT_SITE, regex=False), bool)
    return is_unnamed | levels.isin(list(lineage.get(WEIGHED_TAXA, ())))


def crossed(parts: Sequence[pd.Categorical]) -> pd.Categorical:
    """Make the levels of an interaction. One is missing where a part is, and anonymous where a part is."""
    codes, own = combinations(parts)
    is_named = np.all([each >= 0 for each in own], axis=0)
    if not is_named.all():
        codes = by_code(np.where(is_named, np.cumsum(is_named) - 1, -1).astype(codes.dtype), codes)
        own = [each[is_named] for each in own]
    names = [labels.categories.astype("str") for labels in parts]
    is_anonymous = np.any([by_code(n.str.startswith(ANONYMOUS), c) for n, c in zip(names, own, strict=True)], axis=0)
    marks = pd.Index(["", ANONYMOUS], dtype="str"), is_anonymous.view(np.int8)
    levels = joined([marks, (names[0], own[0]), *((":" + n, c) for n, c in zip(names[1:], own[1:], strict=True))])
    # Only a colon in a name can make two combinations read alike.
    is_ambiguous = any(each.str.contains(":", regex=False).any() for each in names)
    return relabel(codes, pd.Series(levels)) if is_ambiguous else coded(codes, levels)


def _combinations(parts: Sequence[pd.Categorical]) -> tuple[np.ndarray, list[tuple[str | None, ...]]]:
    """Return each row's position among the distinct combinations of labels, and those combinations."""
    codes, own = combinations(parts)
    names = [np.array([*labels.categories, None], object)[each] for labels, each in zip(parts, own, strict=True)]
    return codes, list(zip(*names, strict=True))


def inherit(groups: Groups, lineage: Lineage) -> Groups:
    """Set each row's genus, family and region from the lineage, wherever it knows the row's finer level."""
    groups = dict(groups)
    for child, parent in PARENTS.items():
        known = lineage.get(child, {})
        if child in groups and any(name in known for name in groups[child].categories):
            names: list[str | None] = [known.get(name) for name in groups[child].categories]
            inherited = by_code(np.array([*(name is not None for name in names), False]), groups[child].codes)
            codes = np.where(inherited, groups[child].codes, -1)
            if parent in groups:
                stated: np.ndarray = groups[parent].codes.astype(code_type(len(names) + len(groups[parent].categories)))
                codes = np.where(inherited | (stated < 0), codes, stated + len(names))
                names += list(groups[parent].categories)
            groups[parent] = relabel(codes, names)
    return groups


def _pairs(tables: list[Groups], child: str, parent: str) -> pd.DataFrame:
    """Count the rows of each distinct (child, parent) pair, commonest first."""
    frames = []
    for groups in tables:
        if child in groups and parent in groups:
            codes, found = _combinations([groups[child], groups[parent]])
            frames.append(pd.DataFrame(found, columns=["child", "parent"], dtype=object).assign(n=np.bincount(codes)))
    if not frames:
        return pd.DataFrame({"child": [], "parent": []})
    counts = pd.concat(frames).dropna().groupby(["child", "parent"])["n"].sum()
    return counts.sort_values(ascending=False, kind="stable").reset_index()


def fill_blanks(
    table: Table, groups: Groups, rows: np.ndarray, groupings: list[str], are_trees: bool = True
) -> dict[str, np.ndarray]:
    """Return the levels of these rows, with anonymous ones for the blanks. Each level stays within one parent.

    The unnamed trees of one genus at one site are one species, and those that name no site are of one. Where no genus
    effect holds what those of different sites share, they are one species at all sites. Unnamed records that are not
    trees, and name no site, are a taxon each. Other blanks, and a grouping that the table lacks, are one level for it.
    """
    plain = list(dict.fromkeys(part for grouping in groupings for part in parts_of(grouping)))
    known = {name: np.asarray(levels[rows]) for name, levels in groups.items()}
    columns = list(dict.fromkeys([*known, *plain, *RANKS, "site", "region"]))
    labels = pd.DataFrame(known, range(len(rows)), dtype=object).reindex(columns=columns).astype(object)
    tags = pd.Series(np.asarray(table.labels("tree")[rows]), dtype=object)
    site_or_record = labels["site"].fillna(tags.fillna(pd.Series(rows.astype(str), dtype=object)))
    unnamed = {"family": pd.Series(NOT_NAMED, labels.index, dtype=object)}
    for parent, rank in pairwise(RANKS):
        unnamed[rank] = ANONYMOUS + labels[parent].fillna(unnamed[parent])
    levels = {}
    for grouping in plain:
        anonymous = pd.Series(f"{ANONYMOUS}{table.name}", labels.index, dtype=object)
        parents = pd.Series("", labels.index, dtype=object)
        for parent in ancestors(grouping):
            parents += "/" + labels[parent].fillna("")
        if grouping in RANKS:
            finer = RANKS[RANKS.index(grouping) + 1 :]
            differs_by_site = labels["genus"].isna() | (grouping != "species" or "genus" in plain)
            if are_trees:
                anonymous = unnamed[grouping] + (AT_SITE + labels["site"].fillna(LOCAL)).where(differs_by_site, "")
                parents[:] = ""
            elif any(rank in groups for rank in (grouping, *finer)):
                anonymous += "/" + site_or_record.where(differs_by_site, "")
            for rank in reversed(finer):
                anonymous = anonymous.mask(labels[rank].notna(), ANONYMOUS + labels[rank].fillna(""))
        levels[grouping] = labels[grouping].fillna(anonymous + parents).to_numpy(object)
    for grouping in filter(is_interaction, groupings):
        levels[grouping] = np.asarray(crossed([pd.Categorical(levels[part]) for part in parts_of(grouping)]), object)
    return {grouping: levels[grouping] for grouping in groupings}


def filled(labels: pd.Categorical, fallback: pd.Categorical) -> pd.Categorical:
    """Fill the blanks in some labels from others, and drop the levels that are then unused."""
    names = pd.Series(labels.categories.astype("str").append(fallback.categories.astype("str")))
    spare: np.ndarray = fallback.codes.astype(code_type(len(names)))
    np.add(spare, len(labels.categories), out=spare, where=spare >= 0)
    both = relabel(np.where(labels.codes < 0, spare, labels.codes), names)
    is_used = are_used(both)[:-1]
    return relabel(both.codes, pd.Series(both.categories).where(is_used))


def studies_at(sites: pd.Categorical, lineage: Lineage) -> pd.Categorical:
    """Give each row the study of its site. A site that the fit has seen keeps its study, and any other is its own."""
    known = lineage.get(STUDY_OF_SITE, {})
    return relabel(sites.codes, [known.get(site, f"{site}{OWN_STUDY}") for site in sites.categories.tolist()])


def studies_of_sites(samples: Iterable[Groups]) -> dict[str, str]:
    """Find the study that felled most of each named site's trees."""
    pairs = _pairs(list(samples), "site", "study").drop_duplicates("child")
    return {site: study for site, study in zip(pairs["child"], pairs["parent"], strict=True) if site[0] != ANONYMOUS}
