"""A new Fit from an old one and new rows.

An equation that holds few rows, or that the new rows give further groupings, is fitted afresh to all of them, which
is exact. Any other takes its old draws as the prior (`bayes.fit_as_prior`). So do rows that lack an input.

The rows that a fit already holds, beside those of an update.

Whether a fit can be updated with some rows, and what to tell the user of them.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ..findings import Finding, Findings, InputError, Option, count, listing
from ..model.graph import PARENTS, Model, ancestors, is_interaction, parts_of
from ..tables.table import Table
from ..taxonomy.names import RANKS
from .assemble import CHAINS, FitSettings, by_posterior, by_restricted_likelihood, finished, prior_topic
from .classical.mixed import MIXED_DOUBTS
from .data.groups import ANONYMOUS, LOCAL, STUDY_OF_SITE, Lineage, crossed, is_stated, studies_of_sites
from .data.harvest import NO_SITE, Earlier, gather, has_trees, renaming_advice
from .data.places import located_rows, warn_of_far_namesakes, with_located_sites
from .data.sample import Sample
from .diagnostics.convergence import unconverged
from .diagnostics.predictive import Predictive
from .fitted_model import Correlation, Equation, FittedModel
from .stored_effects import MOST_TAXA_AS_DRAWS, Conditional

_SAME_TABLE = 0.8  # the share of equal rows that no chance gives
_FEWEST_ROUNDED = 5


def without_held(sample: Sample, held: pd.DataFrame | None, is_output: bool, findings: Findings) -> np.ndarray:
    """Which rows are new. A held row accounts for one row of the same size and value.

    Two heights or densities are often equal by chance, so those count only where most of a table repeats.
    """
    if held is None:
        return np.ones(len(sample), bool)
    values = ["observed", *filter(None, [sample.regression.size])]
    pairs = _numbered(sample.frame(), values).merge(_numbered(held, values), on=[*values, "nth"], suffixes=("", "_old"))
    pairs = pairs[pairs["observed"].notna() & ~_differ(pairs, "species")]
    smaller = min(sample.is_observed.sum(), held["table"].isin(pairs["table_old"]).sum())
    if len(pairs) < _SAME_TABLE * smaller:
        pairs = pairs[~_differ(pairs, "site") & is_output]
    if is_output and len(pairs) < _SAME_TABLE * sample.is_observed.sum():
        _warn_of_rounded(sample, held, values, findings)
    if len(pairs):
        findings.notice(
            f"The fit already holds {count(len(pairs), 'row')} of {listing(pairs['table'].unique())} (row "
            f"{listing(np.sort(pairs['row']), 3)}), with the same values of SUBJECT. They count once.",
            about=sample.regression.name,
        )
    return ~np.isin(np.arange(len(sample)), pairs["position"])


def _warn_of_rounded(sample: Sample, held: pd.DataFrame, values: list[str], findings: Findings) -> None:
    """Whole numbers agree by chance too often to drop a row for it, so this only tells of a whole table."""
    new = sample.frame()[sample.is_observed]
    for table, theirs in held.groupby("table"):
        least = max(_SAME_TABLE * max(len(new), len(theirs)), _FEWEST_ROUNDED)
        if min(len(new), len(theirs)) >= least:
            rounded = [_numbered(rows[values].round(), values) for rows in (new, theirs)]
            if len(rounded[0].merge(rounded[1], on=[*values, "nth"])) >= least:
                findings.warn(
                    f"But for rounding, the new values of {sample.regression.name} are those of {table}, which the fit "
                    "holds. If they are the same trees, they now count twice: update with new trees only."
                )


def _numbered(rows: pd.DataFrame, values: list[str]) -> pd.DataFrame:
    """Values to four digits, as a change of unit would leave them, and each row's number among its equals."""
    rows = rows.reindex(columns=[*values, "table", "row", "site", "species"]).assign(position=np.arange(len(rows)))
    rows[values] = rows[values].map(lambda value: float(f"{value:.4g}"))
    rows = rows.sort_values(["species", "site"], kind="stable")
    return rows.assign(nth=rows.groupby(values, dropna=False).cumcount())


def _differ(pairs: pd.DataFrame, grouping: str) -> pd.Series:
    new, old = (pairs[column].astype(object).fillna(ANONYMOUS) for column in (grouping, f"{grouping}_old"))
    return (new != old) & new.map(is_stated).astype(bool) & old.map(is_stated).astype(bool)


def with_held(sample: Sample, held: pd.DataFrame | None, lineage: Lineage) -> Sample:
    """Old and new rows as one sample. Old rows that named no site are the site 'local', as new ones would be."""
    if held is None:
        return sample
    labels, groupings = held.copy(), list(sample.groups)
    plain = dict.fromkeys(part for grouping in groupings for part in parts_of(grouping))
    for grouping in sorted((g for g in plain if g not in held), key=lambda g: len(ancestors(g))):
        parent = labels[PARENTS[grouping]] if PARENTS.get(grouping) in labels else ""
        labels[grouping] = LOCAL if grouping == "site" else f"{ANONYMOUS}first/" + parent
    for child, parent in PARENTS.items():
        if child in labels and parent in labels and parent not in held:
            labels[parent] = labels[child].map(lineage.get(child, {})).fillna(labels[parent])
    for grouping in filter(is_interaction, groupings):
        if grouping not in held:
            labels[grouping] = np.asarray(crossed([pd.Categorical(labels[part]) for part in parts_of(grouping)]))
    return Sample.of_frame(sample.regression, pd.concat([labels, sample.frame()], ignore_index=True), groupings)


def check_update(old: FittedModel, samples: Mapping[str, Sample], name: str, findings: Findings) -> None:
    equation, sample = old.equations[name], samples[name]
    if not equation.has_scatter:
        raise InputError(
            f"Nothing is known of the error of the published equation of {name}, so new trees cannot be weighed "
            "against it."
        )
    if not equation.covers_all:
        _check_covered(equation, sample)
    shared = sum(e.levels.isin(sample.groups[e.grouping].categories).sum() for e in equation.effects)
    if shared > old.n_draws / 8:
        findings.warn(
            f"The new rows of {name} touch {shared:,} group effects, too many for the fit's {old.n_draws:,} draws to "
            "tell their correlations. The intervals may be too narrow. Fit all the data together if you can."
        )
    if "site" not in sample.groups and not sample.regression.is_trait and sample.site.max() > 0:
        findings.warn(
            f"The new rows name several sites, but this fit of {name} has no site effect. All its trees are taken as a "
            "sample of the one forest that is inventoried."
        )
    if "site" in sample.groups:
        warn_of_far_namesakes(sample.groups["site"], sample.coordinates, located_rows([equation.rows]), findings)
    if "site" in sample.groups and all(LOCAL in sites for sites in (sample.groups["site"], _sites(equation))):
        findings.notice(
            f"The new rows of SUBJECT are taken to be from the same forest as the fit's site '{LOCAL}'. If they are "
            "from another, name their site in a column 'site'.",
            about=name,
        )
    if sample.n_trees and (equation.n_trees or not sample.regression.is_trait):
        _warn_of_surprise(old, name, _with_typical_inputs(old, samples, name, findings)[sample.is_observed], findings)


def _check_covered(equation: Equation, sample: Sample) -> None:
    """Trees with no equation in a table would be taken for the mean of its rows, and move them all."""
    separate = [effect for effect in equation.effects if effect.spread is None]
    is_covered = np.any([sample.groups[effect.grouping].isin(effect.levels) for effect in separate], axis=0)
    if not is_covered.all():
        raise InputError(
            f"The table of equations of {sample.regression.name} has none for {count((~is_covered).sum(), 'new row')} "
            f"({listing(sample.row_keys[~is_covered].map(lambda key: 'row ' + key.replace(' ', ' of ', 1)), 3)}). "
            "Leave them out. If 'equations' wrote the table, update the fit that it came from."
        )


def _sites(equation: Equation) -> pd.Index:
    return pd.Index([]) if (levels := equation.levels("site")) is None else levels


def _with_typical_inputs(
    old: FittedModel, samples: Mapping[str, Sample], name: str, findings: Findings
) -> pd.DataFrame:
    sample = samples[name]
    rows = sample.frame()
    for other, values in sample.inputs.items():
        if (lacking := np.isnan(values)).any():
            findings.notice(
                f"{count(lacking.sum(), 'new row')} of {name} without {other}: the update integrates over the values "
                "that it could have."
            )
            theirs = samples[other].frame().iloc[samples[other].row_keys.get_indexer(sample.row_keys[lacking])]
            predicted = Predictive(old, other, theirs)
            rows.loc[lacking, other] = predicted.regression.link.published(predicted.location.mean(axis=1))
    return rows


def _warn_of_surprise(old: FittedModel, name: str, rows: pd.DataFrame, findings: Findings) -> None:
    """A wrong unit, or green weight for dry, would otherwise be learnt as a very odd site."""
    low, high = Predictive(old, name, rows).limits(0.95)
    for side, outside in {"above": rows["observed"] > high, "below": rows["observed"] < low}.items():
        if outside.sum() > max(len(rows) / 2, 2):
            findings.warn(
                f"{outside.sum():,} of the {len(rows):,} new values of {name} are {side} the 95% intervals of the fit "
                "before its update. Check their unit, and that they measure the same thing."
            )
            return
    link = old.model.regression(name).link
    low, high, observed = (link.sampled(values) for values in (low, high, rows["observed"].to_numpy()))
    # The interval is about four SDs wide. Among many rows, a few far ones move nothing.
    scores = (observed - (low + high) / 2) / (high - low)
    is_far = np.abs(scores - np.median(scores)) > 1
    if is_far.mean() > 0.01:
        for table, far in rows[is_far].groupby("table"):
            findings.warn(
                f"{table}, row {listing(far['row'])}: {name} is far from what the fit and the other new "
                "rows lead one to expect, and moves the update. Look for a slipped decimal point."
            )


_MOST_ROWS_TO_REFIT = 2000


def update_fit(old: FittedModel, tables: list[Table], settings: FitSettings, findings: Findings) -> FittedModel:
    if settings.method != "bayes" or settings.pooled or settings.independent:
        raise InputError(
            f"A fit keeps its structure when it is updated, so leave out {Option('method')}, {Option('pooled')} and "
            f"{Option('independent')}."
        )
    if settings.sampler != "fast" or settings.posterior is not None:
        raise InputError(
            f"An update has no plain PyMC model, so leave out {Option('sampler')} and {Option('posterior')}. To use "
            "them, give the model's name or file, and all of the tables."
        )
    if repeated := [table.name for table in tables if table.digest in old.digests.values()]:
        raise InputError(f"This fit already holds {listing(repeated)}. Updating with it would count its trees twice.")
    samples, lineage = _new_rows(old, tables, findings)
    for name in samples:
        check_update(old, samples, name, findings)
    fit = replace(old.with_draws(np.arange(settings.n_draws) % old.n_draws), chains=CHAINS, lineage=lineage)
    refitted = _to_refit(old, samples)
    fit = _refit(fit, {name: samples.get(name) for name in refitted}, settings, findings)
    left = {name: s.take(np.flatnonzero(~s.is_complete)) if name in refitted else s for name, s in samples.items()}
    fit = _with_draws_as_prior(fit, {name: sample for name, sample in left.items() if len(sample)}, settings, findings)
    informed = {name: sample for name, sample in samples.items() if sample.n_trees}
    for name, sample in informed.items():
        findings.add(
            "The fit was updated with SUBJECT.", travels=True, about=f"{count(sample.n_trees, 'row')} of {name}"
        )
    return replace(
        fit,
        seed=settings.seed,
        findings=tuple(Findings([*_still_true(old.findings, fit, informed, refitted), *findings])),
        digests={**old.digests, **{_unused(table.name, old): table.digest for table in tables}},
    )


def _new_rows(old: FittedModel, tables: list[Table], findings: Findings) -> tuple[dict[str, Sample], Lineage]:
    model = old.model
    has_sites = any(equation.levels("site") is not None for equation in old.equations.values())
    names_sites = any(not table.labels("site").isna().all() for table in tables)
    if has_sites or names_sites:
        held_rows = [equation.rows for equation in old.equations.values()]
        tables = [with_located_sites(table, findings, held_rows) if has_trees(table) else table for table in tables]
        tables = [_localised(table, model, findings) for table in tables]
    earlier = Earlier(
        groupings={n: [e.grouping for e in eq.effects] for n, eq in old.equations.items() if not _is_prior(old, n)},
        may_gain=[name for name in old.equations if _holds_its_rows(old, name)],
        lineage=old.lineage,
        predictable=[r.name for r in model.regressions if r.name in model.predictors and r.family.is_conjugate],
    )
    harvest = gather(model, tables, old.pooled, findings, earlier)
    left = (r for r in model.regressions if r.name in model.outputs and r.name not in harvest.samples)
    advice = {r.name: text for r in left if (text := renaming_advice(model, r, tables))}
    if not harvest.samples:
        remedy = next(iter(advice.values()), "Check the column names against the model.")
        raise InputError(f"No table has anything that this fit can learn from. {remedy}")
    for name, text in advice.items():
        findings.warn(f"{name} is not updated, as no table has it. {text}")
    samples = {}
    repeats: pd.Index = pd.Index([], dtype=object)
    for name in reversed(list(harvest.samples)):  # a tree whose weight is held has its height there too
        sample, held = harvest.samples[name], old.equations[name].rows
        is_new = without_held(sample, held, name in model.outputs, findings)
        repeats = repeats.append(sample.row_keys[~is_new]) if name in model.outputs else repeats
        sample = sample.take(np.flatnonzero(is_new & (sample.is_observed | ~sample.row_keys.isin(repeats))))
        if len(sample):
            samples[name] = replace(sample, table=np.array([_unused(table, old) for table in sample.table], object))
    if not samples:
        raise InputError("This fit already holds all these rows. Updating with them would count their trees twice.")
    return dict(reversed(samples.items())), harvest.lineage


def _unused(name: str, old: FittedModel) -> str:
    return _unused(f"{name} (later)", old) if name in old.digests else name


def _localised(table: Table, model: Model, findings: Findings) -> Table:
    """Trees that name no site are the site 'local', and those that name no region are in the region 'local'."""
    by_site = [r for r in model.regressions if r.is_trait and "site" in r.groupings]
    if not has_trees(table) and "site" not in table and any(table.column_of(r.observed, r.unit) for r in by_site):
        findings.notice(
            f"{table.name} has no dbh and no site, so its records are taken to be from elsewhere. If they are of the "
            f"forest that is inventoried, add a column 'site' with that forest's site, or with '{LOCAL}'."
        )
        return table
    labels = {name: pd.Series(np.asarray(table.labels(name)), dtype=object) for name in ("site", "region")}
    if labels["site"].isna().any():
        findings.add(f"Rows that name no site are the site '{LOCAL}', and so is any inventory that names none.", True)
    return table.with_columns(**{name: values.fillna(LOCAL).to_numpy() for name, values in labels.items()})


def _is_prior(fit: FittedModel, name: str) -> bool:
    return fit.model.regression(name).is_trait and not fit.equations[name].n_trees


def _holds_its_rows(fit: FittedModel, name: str) -> bool:
    """Whether it is a posterior, or a mixed fit, that its stored rows would give again."""
    equation = fit.equations[name]
    if equation.rows is None or not (fit.method == "mixed" or (fit.method == "bayes" and equation.priors)):
        return False
    rows = equation.rows.reindex(columns=["weight", *fit.model.regression(name).inputs])
    can_be_weighted = "freedom" in equation.rows or (rows["weight"] == 1).all()
    return bool(round(rows["weight"].sum()) == equation.n_trees and can_be_weighted and rows.notna().all(axis=None))


def _sampled_together(fit: FittedModel, names: Iterable[str], links: Iterable[Collection[str]] = ()) -> list[list[str]]:
    """The sets of equations, each in the model's order, that these belong to through correlations or `links`."""
    sets = [{name} for name in names]
    for link in (*links, *(correlation.quantities for correlation in fit.correlations.values())):
        if touched := [each for each in sets if each & set(link)]:
            sets = [*(each for each in sets if each not in touched), set(link).union(*touched)]
    return [[name for name in fit.equations if name in each] for each in sets]


def _to_refit(old: FittedModel, samples: Mapping[str, Sample]) -> list[str]:
    def gains(name: str) -> bool:
        return name in samples and any(old.equations[name].levels(g) is None for g in samples[name].groups)

    chosen = [name for name, sample in samples.items() if _is_prior(old, name) and sample.n_trees]
    for names in _sampled_together(old, samples):
        if all(_holds_its_rows(old, name) for name in names):
            is_small = all(len(old.equations[name].rows) <= _MOST_ROWS_TO_REFIT for name in names)  # type: ignore[arg-type]
            has_rows = any(samples[name].is_complete.any() for name in names if name in samples)
            chosen += names if (is_small and has_rows) or any(map(gains, names)) else []
    return chosen


def _refit(
    fit: FittedModel, new: Mapping[str, Sample | None], settings: FitSettings, findings: Findings
) -> FittedModel:
    samples, lineage = {}, {key: dict(parents) for key, parents in fit.lineage.items()}
    for name, sample in new.items():
        equation = fit.equations[name]
        if sample is None:
            groupings = list(dict.fromkeys(effect.grouping for effect in equation.effects))
            samples[name] = Sample.of_frame(fit.model.regression(name), equation.rows, groupings)  # type: ignore[arg-type]
            continue
        if equation.rows is not None and "site" in sample.groups and "site" not in equation.rows:
            lineage["site"].setdefault(LOCAL, LOCAL)
            findings.notice(
                f"The first trees behind SUBJECT named no site, so they are now the site '{LOCAL}', as is any "
                "inventory that names none. If they are from one of the named sites, name it and fit all afresh.",
                travels=True,
                about=name,
            )
        samples[name] = with_held(sample.take(np.flatnonzero(sample.is_complete)), equation.rows, lineage)
    if studies := studies_of_sites(sample.groups for sample in samples.values()):
        lineage[STUDY_OF_SITE] = studies | lineage.get(STUDY_OF_SITE, {})
    is_correlated = any(name in samples for c in fit.correlations.values() for name in c.quantities)
    correlations: Mapping[str, Correlation] = {}
    if fit.method == "mixed":
        fitted = by_restricted_likelihood(fit.model, samples, lineage, settings, findings)
    else:
        fitted, correlations = by_posterior(
            fit.model, samples, lineage, replace(settings, independent=not is_correlated), findings
        )
    equations = {name: _with_rows(fitted[name], sample) for name, sample in samples.items()}
    return replace(
        fit,
        equations={**fit.equations, **equations},
        correlations={**fit.correlations, **correlations},
        lineage=lineage,
    )


def _with_draws_as_prior(
    fit: FittedModel, samples: Mapping[str, Sample], settings: FitSettings, findings: Findings
) -> FittedModel:
    equations = dict(fit.equations)
    links = [
        [name, *(other for other, values in sample.inputs.items() if np.isnan(values).any())]
        for name, sample in samples.items()
    ]
    for names in _sampled_together(fit, samples, links):
        from .bayes import Sampling, update_posterior

        informed = {name: samples[name] for name in names if name in samples}
        correlations = {source: c for source, c in fit.correlations.items() if c.quantities[0] in names}
        old = {name: equations[name] for name in names}
        sampling = Sampling(CHAINS, fit.n_draws, settings.random(*names), settings.quiet, findings)
        sampled = update_posterior(old, informed, correlations, sampling)
        for name, equation in finished(sampled, fit.lineage, findings, _taxa_to_keep(old, informed)).items():
            equation = replace(equation, convergence=equation.convergence.and_earlier(old[name].convergence))  # type: ignore[union-attr]
            equations[name] = _with_rows(equation, informed[name]) if name in informed else equation
    return replace(fit, equations=equations)


def _taxa_to_keep(old: Mapping[str, Equation], samples: Mapping[str, Sample]) -> set[str]:
    taxa = {
        level for s in samples.values() for rank in RANKS if rank in s.groups for level in s.groups[rank].categories
    }
    for effect in (effect for equation in old.values() for effect in equation.effects):
        if isinstance(effect.values, Conditional) and effect.values.kept is not None:
            taxa |= set(effect.levels[effect.values.kept.rows])
    taxa = {level for level in taxa if not level.startswith(ANONYMOUS)}
    return taxa if len(taxa) <= 2 * MOST_TAXA_AS_DRAWS else set()


def _with_rows(equation: Equation, sample: Sample) -> Equation:
    """Beside those that it has. A paper that gave no range of sizes gets none from these rows alone."""
    if not sample.n_trees:
        return equation
    ranges = dict(equation.ranges if equation.n_trees or sample.regression.published else sample.ranges)
    for name, (low, high) in sample.ranges.items():
        if name in ranges:
            ranges[name] = min(low, ranges[name][0]), max(high, ranges[name][1])
    rows = pd.concat([equation.rows, sample.frame()[sample.is_observed]], ignore_index=True)
    return replace(equation, n_trees=equation.n_trees + sample.n_trees, ranges=ranges, rows=rows)


def _still_true(
    findings: Iterable[Finding], fit: FittedModel, informed: Collection[str], refitted: Collection[str]
) -> list[Finding]:
    """Those of the old fit's notes that travel, less what the update has mended."""
    mended = [unconverged(name) for name in refitted]
    by_site = [r.name for r in fit.model.regressions if "site" in r.groupings and not r.is_trait]
    if all(fit.equations[name].levels("site") is not None for name in by_site):
        mended.append(NO_SITE)
    outdated = {prior_topic(name) for name in informed}
    if all(name in refitted for name, equation in fit.equations.items() if equation.rows is not None):
        outdated.add(MIXED_DOUBTS)  # the refits have said what still holds
    return [n for n in findings if n.travels and n.topic not in outdated and not n.text.startswith(tuple(mended))]
