"""Make a new fit from an old one and new rows.

An equation that holds few rows, or that the new rows give further groupings, is fitted afresh to old and new rows
together, which is exact. Any other takes its old draws as the prior (`bayes.fit_as_prior`). So do rows that lack an
input. Rows that the fit holds already are not used twice.
"""

from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ..findings import Finding, Findings, Fix, InputError, threshold
from ..model.graph import PARENTS, Model, Regression, ancestors, is_interaction, parts_of
from ..tables.likely_units import unit_fix
from ..tables.table import Table
from ..tables.units import UNITS
from ..taxonomy.names import RANKS
from .another_forest import count_sites, with_published_sites
from .assemble import FitSettings, by_posterior, by_restricted_likelihood, finished
from .classical.mixed import MIXED_DOUBTS
from .data.groups import (
    ANONYMOUS,
    AT_SITE,
    LOCAL,
    STUDY_OF_SITE,
    WEIGHED_TAXA,
    Lineage,
    crossed,
    is_stated,
    studies_of_sites,
)
from .data.harvest import Earlier, gather, has_trees, say_unused
from .data.influence import SLIP
from .data.places import located_rows, warn_of_far_namesakes, with_located_sites
from .data.sample import Sample
from .diagnostics.predictive import Predictive
from .fitted_model import Correlation, Equation, FittedModel
from .saplings import ask_about_saplings
from .stacking import forms_of
from .stored_effects import MOST_TAXA_AS_DRAWS, Conditional, can_be_matched


def are_new(sample: Sample, held: pd.DataFrame | None, is_output: bool, findings: Findings) -> np.ndarray:
    """Mark the rows that the fit does not hold. A held row accounts for one new row of the same size and value.

    Two heights or densities are often equal by chance, so those count only where most of a table repeats.
    """
    if held is None:
        return np.ones(len(sample), bool)
    most = threshold("rows-already-held", "share")
    compared = ["observed", *filter(None, [sample.regression.size])]
    pairs = _numbered(sample.frame(), compared).merge(
        _numbered(held, compared), on=[*compared, "nth"], suffixes=("", "_old")
    )
    pairs = pairs[pairs["observed"].notna() & ~_differ(pairs, "species")]
    n_observed = sample.is_observed.sum()
    n_in_held_tables = held["table"].isin(pairs["table_old"]).sum()
    if len(pairs) < most * min(n_observed, n_in_held_tables):
        pairs = pairs[~_differ(pairs, "site") & is_output]
    if is_output and len(pairs) < most * n_observed:
        _check_rounded(sample, held, compared, findings)
    for table, rows in pairs.groupby("table")["row"]:
        findings.add("rows-already-held", table=table, rows=np.sort(rows), subjects=[sample.regression.name])
    return ~np.isin(np.arange(len(sample)), pairs["position"])


def _numbered(rows: pd.DataFrame, compared: list[str]) -> pd.DataFrame:
    """Round the compared columns to four digits, as a change of unit would, and number each row among its equals."""
    rows = rows.reindex(columns=[*compared, "table", "row", "site", "species"]).assign(position=np.arange(len(rows)))
    rows[compared] = rows[compared].map(lambda value: float(f"{value:.4g}"))
    rows = rows.sort_values(["species", "site"], kind="stable")
    return rows.assign(nth=rows.groupby(compared, dropna=False).cumcount())


def _differ(pairs: pd.DataFrame, grouping: str) -> pd.Series:
    """Mark the pairs whose new and old rows both name a level, and not the same one."""
    new = pairs[grouping].astype(object).fillna(ANONYMOUS)
    old = pairs[f"{grouping}_old"].astype(object).fillna(ANONYMOUS)
    return (new != old) & new.map(is_stated).astype(bool) & old.map(is_stated).astype(bool)


def _check_rounded(sample: Sample, held: pd.DataFrame, compared: list[str], findings: Findings) -> None:
    """Ask about a whole table that repeats once rounded. Whole numbers agree too often to drop a row for it."""
    new = sample.frame()[sample.is_observed]
    for table, old in held.groupby("table"):
        most = threshold("rows-already-held", "share") * max(len(new), len(old))
        needed = max(most, threshold("rows-held-but-rounded", "least_rows"))
        if min(len(new), len(old)) < needed:
            continue
        pairs = _numbered(new[compared].round(), compared).merge(
            _numbered(old[compared].round(), compared), on=[*compared, "nth"]
        )
        if len(pairs) >= needed:
            findings.add("rows-held-but-rounded", quantity=sample.regression.name, held_table=table)


def _checked(
    old: FittedModel, samples: Mapping[str, Sample], name: str, tables: list[Table], findings: Findings
) -> Sample:
    """Refuse new rows that this equation cannot learn from, and ask about any that are doubtful."""
    equation = old.equations[name]
    sample = samples[name]
    if not equation.has_scatter:
        raise InputError("update-without-scatter", quantity=name)
    if not equation.covers_all:
        _check_covered(equation, sample)
    _check_sites(equation, sample, findings)
    is_prior = sample.regression.is_trait and not equation.n_trees
    if not sample.n_trees or is_prior:
        return sample
    rows = _with_typical_inputs(old, samples, name, findings)[sample.is_observed]
    left_out = _check_surprise(old, name, rows, {_unused_name(table.name, old): table for table in tables}, findings)
    return sample.take(np.setdiff1d(np.arange(len(sample)), left_out))


def _check_effects(old: FittedModel, sample: Sample, findings: Findings) -> None:
    """Ask if the old draws are too few to be the prior of all the effects that these rows touch."""
    name = sample.regression.name
    effects = old.equations[name].effects
    n_effects = sum(effect.levels.isin(sample.groups[effect.grouping].categories).sum() for effect in effects)
    if n_effects * threshold("too-many-effects-updated", "draws_per_effect") > old.n_draws:
        findings.add("too-many-effects-updated", quantity=name, n_effects=n_effects, n_draws=old.n_draws)


def _check_covered(equation: Equation, sample: Sample) -> None:
    """Refuse trees with no equation in a table. They would be taken for the mean of its rows, and move them all."""
    separate = [effect for effect in equation.effects if effect.spread is None]
    is_covered = np.any([sample.groups[effect.grouping].isin(effect.levels) for effect in separate], axis=0)
    if not is_covered.all():
        raise InputError(
            Finding.of("update-outside-table", table=str(table), rows=np.sort(rows), quantity=sample.regression.name)
            for table, rows in sample.frame()[~is_covered].groupby("table")["row"]
        )


def _check_sites(equation: Equation, sample: Sample, findings: Findings) -> None:
    name = sample.regression.name
    if "site" not in sample.groups:
        if not sample.regression.is_trait and sample.site.max() > 0:
            findings.add("update-ignores-sites", quantity=name)
        return
    warn_of_far_namesakes(sample.groups["site"], sample.coordinates, located_rows([equation.rows]), findings)
    held_sites = equation.levels("site")
    if held_sites is not None and LOCAL in held_sites and LOCAL in sample.groups["site"]:
        findings.add("new-rows-join-site", subjects=[name], site=LOCAL)


def _with_typical_inputs(
    old: FittedModel, samples: Mapping[str, Sample], name: str, findings: Findings
) -> pd.DataFrame:
    """A regression's new rows, with the old fit's prediction for each input that they lack."""
    sample = samples[name]
    rows = sample.frame()
    for other, values in sample.inputs.items():
        is_lacking = np.isnan(values)
        if is_lacking.any():
            findings.add("new-rows-lack-input", quantity=name, input=other, n_rows=is_lacking.sum())
            positions = samples[other].row_keys.get_indexer(sample.row_keys[is_lacking])
            predicted = Predictive(old, other, samples[other].frame().iloc[positions])
            rows.loc[is_lacking, other] = predicted.regression.link.published(predicted.location.mean(axis=1))
    return rows


def _check_surprise(
    old: FittedModel, name: str, rows: pd.DataFrame, tables: Mapping[str, Table], findings: Findings
) -> list[int]:
    """Ask about values far from the old fit, and return the index of those rows that the user leaves out.

    A wrong unit, or green weight for dry, would pass as a very odd site.
    """
    regression = old.model.regression(name)
    low, high = Predictive(old, name, rows).limits(threshold("new-values-unexpected", "probability"))
    observed = rows["observed"].to_numpy()
    most_outside = max(
        threshold("new-values-unexpected", "share") * len(rows), threshold("new-values-unexpected", "n_by_chance")
    )
    for side, n_outside in {"above": (observed > high).sum(), "below": (observed < low).sum()}.items():
        if n_outside > most_outside:
            counts = {"n_outside": n_outside, "n_rows": len(rows)}
            fixes = _in_pounds(regression, list(tables.values())) if side == "above" else []
            findings.add("new-values-unexpected", quantity=name, side=side, fixes=fixes, **counts)
            return []
    low, high, on_link = (regression.link.sampled(values) for values in (low, high, observed))
    in_widths = (on_link - (low + high) / 2) / (high - low)
    is_far = np.abs(in_widths - np.median(in_widths)) > threshold("new-value-outlying", "widths")
    with np.errstate(all="ignore"):
        excess = np.log(observed / regression.link.published((low + high) / 2))
    moves = np.expm1((excess - np.median(excess))[is_far].sum() / len(rows))
    left_out = []
    for source, far in rows[is_far].groupby("table")["row"]:
        table = tables[str(source)]
        if SLIP in table.answers.accept:
            continue
        findings.add("new-value-outlying", **table.at(table.frame.index.isin(far)), moves=moves, quantity=name)
        if "new-value-outlying" in table.answers.mend:
            left_out += list(far.index)
    return left_out


def _in_pounds(regression: Regression, tables: list[Table]) -> list[Fix]:
    """The fix that reads the weights in pounds, if they are in one table and in kilograms."""
    found = tables[0].column_of(regression.observed, regression.unit)
    is_in_kg = len(tables) == 1 and found is not None and found[1].symbol == "kg"
    return [unit_fix(tables[0], found[0], UNITS["lb"])] if found and is_in_kg else []


_MOST_ROWS_TO_REFIT = 2000
_FIRST_HARVEST = "first harvest"  # the site of held rows that named none, and that nothing says are local


def update_fit(old: FittedModel, tables: list[Table], settings: FitSettings, findings: Findings) -> FittedModel:
    """Update a fit with the rows of these tables that it does not hold yet."""
    if old.candidates is not None or forms_of(old):
        raise InputError("update-of-several-forms")
    for name in ("method", "pooled", "independent", "sampler", "posterior"):
        if getattr(settings, name) != getattr(FitSettings, name):
            raise InputError("option-not-for-update", name=name)
    repeated = [table.name for table in tables if table.digest in old.digests.values()]
    if repeated:
        raise InputError("update-repeats-harvest", tables=repeated)
    old = with_published_sites(old)
    with findings:
        samples, lineage = _new_rows(old, tables, findings)
        samples = {name: _checked(old, samples, name, tables, findings) for name in samples}
    ask_about_saplings(samples, findings)
    refitted = _to_refit(old, samples)
    unused = {}
    for name, sample in samples.items():
        left = sample.take(np.flatnonzero(~sample.is_complete)) if name in refitted else sample
        if len(left):
            unused[name] = left
            _check_effects(old, left, findings)
    settings.settle(findings)
    if weighed_taxa := _weighed_taxa(old, unused):
        lineage = {**lineage, WEIGHED_TAXA: weighed_taxa}

    fit = replace(old.with_draws(np.arange(settings.n_draws) % old.n_draws), chains=settings.chains, lineage=lineage)
    fit = _refit(fit, {name: samples.get(name) for name in refitted}, settings, findings)
    settings.settle(findings)
    fit = _with_draws_as_prior(fit, unused, settings, findings)

    n_rows = {name: sample.n_trees for name, sample in samples.items() if sample.n_trees}
    if n_rows:
        findings.add("fit-updated", n_rows=n_rows)
    # A finding that was read from a file never equals a new one, though it may say the same.
    said_again = [(found.code, found.record()["values"]) for found in findings]
    carried = [
        found
        for found in _still_true(old.findings, fit, n_rows, refitted)
        if (found.code, found.values) not in said_again
    ]
    return replace(
        fit,
        seed=settings.seed,
        felled_sites=_felled_sites(old, tables),
        findings=tuple(Findings([*carried, *findings])),
        digests={**old.digests, **{_unused_name(table.name, old): table.digest for table in tables}},
    )


def _weighed_taxa(old: FittedModel, samples: Mapping[str, Sample]) -> dict[str, str]:
    """The ranks of the named taxa that updates have added to a tabled trait, from trees that lack it."""
    taxa = dict(old.lineage.get(WEIGHED_TAXA, {}))
    for name, sample in samples.items():
        for effect in old.equations[name].effects if sample.regression.tabled else ():
            levels = pd.Index(np.asarray(sample.groups[effect.grouping][~sample.is_observed])).difference(effect.levels)
            taxa |= dict.fromkeys(filter(is_stated, levels), effect.grouping)
    return taxa


def _felled_sites(old: FittedModel, tables: list[Table]) -> dict[str, int]:
    """Count old and new trees by site. Once new ones name none, all that name none are the site 'local'."""
    new = count_sites(tables)
    sites = Counter(old.felled_sites) + new
    if ANONYMOUS in new:
        sites[LOCAL] += sites.pop(ANONYMOUS)
    return dict(sites)


def _new_rows(old: FittedModel, tables: list[Table], findings: Findings) -> tuple[dict[str, Sample], Lineage]:
    """The rows of each regression that the fit does not hold, and the lineage of old and new groups together."""
    model = old.model
    tables = _with_sites(old, tables, findings)
    earlier = Earlier(
        groupings={
            name: [effect.grouping for effect in equation.effects]
            for name, equation in old.equations.items()
            if not _is_prior(old, name)
        },
        may_gain=[name for name in old.equations if _holds_its_rows(old, name)],
        lineage=old.lineage,
        predictable=[r.name for r in model.regressions if r.name in model.predictors and r.family.is_conjugate],
    )
    harvest = gather(model, tables, old.pooled, findings, earlier)
    if not harvest.samples:
        raise InputError("nothing-to-update")
    say_unused(model, tables, harvest, findings)
    samples = {}
    repeats: pd.Index = pd.Index([], dtype=object)
    # Outputs come first, because a tree whose weight is held has its height there too.
    for name, sample in reversed(list(harvest.samples.items())):
        is_new = are_new(sample, old.equations[name].rows, name in model.outputs, findings)
        if name in model.outputs:
            repeats = repeats.append(sample.row_keys[~is_new])
        kept = sample.take(np.flatnonzero(is_new & (sample.is_observed | ~sample.row_keys.isin(repeats))))
        if len(kept):
            samples[name] = replace(kept, table=np.array([_unused_name(table, old) for table in kept.table], object))
    if not samples:
        raise InputError("update-repeats-harvest", tables=[])
    return dict(reversed(samples.items())), harvest.lineage


def _unused_name(name: str, old: FittedModel) -> str:
    """A table's name, changed if the fit holds another table of that name."""
    return _unused_name(f"{name} (later)", old) if name in old.digests else name


def _with_sites(old: FittedModel, tables: list[Table], findings: Findings) -> list[Table]:
    """Give every new tree a site, if the fit has sites or any table names one."""
    has_sites = any(equation.levels("site") is not None for equation in old.equations.values())
    names_sites = any(not table.labels("site").isna().all() for table in tables)
    if not has_sites and not names_sites:
        return tables
    held_rows = [equation.rows for equation in old.equations.values()]
    tables = [with_located_sites(table, findings, held_rows) if has_trees(table) else table for table in tables]
    return [_with_local_site(table, old.model, findings) for table in tables]


def _with_local_site(table: Table, model: Model, findings: Findings) -> Table:
    """Put trees that name no site in the site 'local', and those that name no region in the region 'local'."""
    traits_by_site = [r for r in model.regressions if r.is_trait and "site" in r.groupings]
    is_unplaced = not has_trees(table) and "site" not in table
    if is_unplaced and any(table.column_of(trait.observed, trait.unit) for trait in traits_by_site):
        findings.add("records-from-elsewhere", table=table.name, site=LOCAL)
        return table
    labels = {name: pd.Series(np.asarray(table.labels(name)), dtype=object) for name in ("site", "region")}
    if labels["site"].isna().any():
        findings.add("new-rows-local", site=LOCAL)
    return table.with_columns(**{name: values.fillna(LOCAL).to_numpy() for name, values in labels.items()})


def _is_prior(fit: FittedModel, name: str) -> bool:
    """Whether it is a trait that has had no records."""
    return fit.model.regression(name).is_trait and not fit.equations[name].n_trees


def _holds_its_rows(fit: FittedModel, name: str) -> bool:
    """Whether it is a posterior, or a mixed fit, that its stored rows would give again."""
    equation = fit.equations[name]
    is_own_posterior = fit.method == "bayes" and bool(equation.priors)
    if equation.rows is None or not (fit.method == "mixed" or is_own_posterior):
        return False
    rows = equation.rows.reindex(columns=["weight", *fit.model.regression(name).inputs])
    has_every_tree = round(rows["weight"].sum()) == equation.n_trees
    can_be_weighted = "freedom" in equation.rows or (rows["weight"] == 1).all()
    return bool(has_every_tree and can_be_weighted and rows.notna().all(axis=None))


def _held_rows(fit: FittedModel, name: str) -> pd.DataFrame:
    rows = fit.equations[name].rows
    assert rows is not None
    return rows


def _sampled_together(fit: FittedModel, names: Iterable[str], links: Iterable[Collection[str]] = ()) -> list[list[str]]:
    """The sets of equations, each in the model's order, that these belong to through correlations or `links`."""
    systems = [{name} for name in names]
    for link in (*links, *(correlation.quantities for correlation in fit.correlations.values())):
        touched = [system for system in systems if system & set(link)]
        if touched:
            systems = [*(system for system in systems if system not in touched), set(link).union(*touched)]
    return [[name for name in fit.equations if name in system] for system in systems]


def _to_refit(old: FittedModel, samples: Mapping[str, Sample]) -> list[str]:
    """The equations to fit afresh."""
    chosen = [name for name, sample in samples.items() if _is_prior(old, name) and sample.n_trees]
    for names in _sampled_together(old, samples):
        if not all(_holds_its_rows(old, name) for name in names):
            continue
        informed = [name for name in names if name in samples]
        is_small = all(len(_held_rows(old, name)) <= _MOST_ROWS_TO_REFIT for name in names)
        has_complete_rows = any(samples[name].is_complete.any() for name in informed)
        gains_grouping = any(
            old.equations[name].levels(grouping) is None for name in informed for grouping in samples[name].groups
        )
        if (is_small and has_complete_rows) or gains_grouping:
            chosen += names
    return chosen


def _refit(
    fit: FittedModel, new: Mapping[str, Sample | None], settings: FitSettings, findings: Findings
) -> FittedModel:
    """Fit these equations afresh, to the rows that they hold and to any complete new ones."""
    samples = {}
    lineage = {grouping: dict(parents) for grouping, parents in fit.lineage.items()}
    for name, sample in new.items():
        equation = fit.equations[name]
        if sample is None:
            groupings = list(dict.fromkeys(effect.grouping for effect in equation.effects))
            samples[name] = Sample.of_frame(fit.model.regression(name), _held_rows(fit, name), groupings)
            continue
        is_local = fit.felled_here or LOCAL in fit.felled_sites or LOCAL in sample.groups.get("site", ())
        site = LOCAL if is_local else _FIRST_HARVEST
        if equation.rows is not None and "site" in sample.groups and "site" not in equation.rows:
            lineage["site"].setdefault(site, site)
            findings.add("held-rows-local", subjects=[name], site=site)
        samples[name] = _with_held(sample.take(np.flatnonzero(sample.is_complete)), equation.rows, site, lineage)
    studies = studies_of_sites(sample.groups for sample in samples.values())
    if studies:
        lineage[STUDY_OF_SITE] = studies | lineage.get(STUDY_OF_SITE, {})
    correlations: Mapping[str, Correlation] = {}
    if fit.method == "mixed":
        fitted = by_restricted_likelihood(fit.model, samples, lineage, settings, findings)
    else:
        is_correlated = any(name in samples for each in fit.correlations.values() for name in each.quantities)
        settings = replace(settings, independent=not is_correlated)
        fitted, correlations = by_posterior(fit.model, samples, lineage, settings, findings)
    equations = {name: _with_rows(fitted[name], sample) for name, sample in samples.items()}
    return replace(
        fit,
        equations={**fit.equations, **equations},
        correlations={**fit.correlations, **correlations},
        lineage=lineage,
    )


def _with_held(sample: Sample, held: pd.DataFrame | None, site: str, lineage: Lineage) -> Sample:
    """Join old and new rows in one sample. Old rows that named no site are put in `site`."""
    if held is None:
        return sample
    rows = held.copy()
    groupings = list(sample.groups)
    gained = dict.fromkeys(part for grouping in groupings for part in parts_of(grouping) if part not in held)
    for grouping in sorted(gained, key=lambda grouping: len(ancestors(grouping))):
        parent = rows[PARENTS[grouping]] if PARENTS.get(grouping) in rows else ""
        rows[grouping] = site if grouping == "site" else f"{ANONYMOUS}first/" + parent
    if "site" in gained:
        for rank in set(RANKS) & set(rows):
            rows[rank] = rows[rank].str.replace(AT_SITE + LOCAL, AT_SITE + site, regex=False)
    for child, parent in PARENTS.items():
        if child in rows and parent in gained:
            rows[parent] = rows[child].map(lineage.get(child, {})).fillna(rows[parent])
    for grouping in filter(is_interaction, groupings):
        if grouping not in held:
            rows[grouping] = np.asarray(crossed([pd.Categorical(rows[part]) for part in parts_of(grouping)]))
    return Sample.of_frame(sample.regression, pd.concat([rows, sample.frame()], ignore_index=True), groupings)


def _with_draws_as_prior(
    fit: FittedModel, samples: Mapping[str, Sample], settings: FitSettings, findings: Findings
) -> FittedModel:
    """Update the equations of these rows, with their present draws as the prior."""
    equations = dict(fit.equations)
    # A row that lacks an input also informs that input's equation.
    links = [
        [name, *(other for other, values in sample.inputs.items() if np.isnan(values).any())]
        for name, sample in samples.items()
    ]
    for names in _sampled_together(fit, samples, links):
        from .bayes import update_posterior

        informed = {name: samples[name] for name in names if name in samples}
        correlations = {source: each for source, each in fit.correlations.items() if each.quantities[0] in names}
        old = {name: equations[name] for name in names}
        sampling = settings.sampling(names, findings)
        sampled = update_posterior(old, informed, correlations, fit.lineage, sampling)
        for name, equation in finished(sampled, fit.lineage, findings, _taxa_to_keep(old, informed)).items():
            assert equation.convergence is not None
            equation = replace(equation, convergence=equation.convergence.and_earlier(old[name].convergence))
            equations[name] = _with_rows(equation, informed[name]) if name in informed else equation
    return replace(fit, equations=equations)


def _taxa_to_keep(old: Mapping[str, Equation], samples: Mapping[str, Sample]) -> set[str]:
    """The taxa of this and of earlier updates, which keep their draws unless they are too many."""
    taxa: set[str] = set()
    for sample in samples.values():
        taxa.update(*(sample.groups[rank].categories for rank in RANKS if rank in sample.groups))
    for equation in old.values():
        for effect in equation.effects:
            if isinstance(effect.values, Conditional) and effect.values.kept is not None:
                taxa.update(effect.levels[effect.values.kept.rows])
    named = set(filter(can_be_matched, taxa))
    return named if len(named) <= 2 * MOST_TAXA_AS_DRAWS else set()


def _with_rows(equation: Equation, sample: Sample) -> Equation:
    """Add rows to those that an equation holds. A paper that gave no range of sizes gets none from these alone."""
    if not sample.n_trees:
        return equation
    ranges = dict(equation.ranges if equation.n_trees or sample.regression.published else sample.ranges)
    for name, (low, high) in sample.ranges.items():
        if name in ranges:
            ranges[name] = min(low, ranges[name][0]), max(high, ranges[name][1])
    rows = pd.concat([equation.rows, sample.frame()[sample.is_observed]], ignore_index=True)
    return replace(equation, n_trees=equation.n_trees + sample.n_trees, ranges=ranges, rows=rows)


def _still_true(
    old_findings: Iterable[Finding], fit: FittedModel, informed: Collection[str], refitted: Collection[str]
) -> list[Finding]:
    """The old fit's findings that travel, less those that the update has mended."""
    by_site = [r.name for r in fit.model.regressions if "site" in r.groupings and not r.is_trait]
    all_have_sites = all(fit.equations[name].levels("site") is not None for name in by_site)
    all_were_refitted = all(name in refitted for name, equation in fit.equations.items() if equation.rows is not None)

    def is_mended(finding: Finding) -> bool:
        if finding.code == "not-converged":
            return finding.values["quantity"] in refitted
        if finding.code == "trait-keeps-prior":
            return finding.values["quantity"] in informed
        if finding.code == "harvest-without-sites":
            return all_have_sites
        return finding.code in MIXED_DOUBTS and all_were_refitted  # the refits have said what still holds

    return [finding for finding in old_findings if finding.travels and not is_mended(finding)]
