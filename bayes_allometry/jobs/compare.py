"""compare: the Bayesian interval beside those that the literature would give."""

from collections.abc import Sequence
from typing import Any

from ..files import PathLike
from ..fitting.assemble import FitOptions, fit_model
from ..messages import Notes, check_choice
from ..model.library import load_model
from ..reporting.result import Comparison, check_folder
from ..reporting.words import METHOD_WORDS
from ..signatures import with_options_of
from ..steps.application import Target, aim
from ..steps.comparing import by_each_method, fit_options
from ..steps.harvests import harvest_roles, read_harvest
from ..steps.options import Settings, adjusted, as_list, as_numbers, flatten, given
from ..steps.record import run_record
from ..steps.screening import quantities_of, screened
from ..steps.surveys import Survey
from ..tables.reader import Source, read_tables
from .estimate import estimate


@with_options_of(estimate, without=["fit", "column", "sources", "budget"])
def compare(
    model: PathLike,
    *tables: Source | Sequence[Source],
    methods: str | Sequence[str] | None = None,
    species_specific: bool = False,
    independent: bool = False,
    dbh_classes: str | Sequence[float] | None = None,
    fit_where: str | Sequence[str] | None = None,
    predictor_only: str | Sequence[str] | None = None,
    **options: Any,
) -> Comparison:
    """Fit a model by several methods, and apply each to the same trees with the same noise.

    The other parameters are those of `fit` and `estimate`.

    Parameters
    ----------
    methods
        Of ``bayes, bayes_pooled, bootstrap, bootstrap_site, mvn, delta, sampling_only``. Default: all.
    species_specific
        Give species with enough trees their own least-squares equations. By default they are pooled.
    fit_where
        The `where` of `fit`.
    """
    options = {**locals(), **options}
    settings, survey = Settings.of(options), Survey.of(options)
    roles = harvest_roles(flatten(tables))
    classes = as_numbers("--dbh-classes", dbh_classes)
    chosen = {}
    for method in as_list(methods) or METHOD_WORDS:
        check_choice("--methods", method, METHOD_WORDS)
        chosen[method] = fit_options(method, species_specific, independent, classes, settings)
    if options["output"] is not None:
        check_folder(Comparison, options["output"], [model, options["repeats"], *roles.values(), *survey.inputs])

    notes, graph = Notes(), load_model(model)
    read = read_tables(roles | survey.tables | given(repeats=options["repeats"]), survey.map)
    digests = {table.name: table.digest for table in read.values()}
    repeats = read.pop("repeats", None)
    felled = {role: read.pop(role) for role in roles}
    harvest = read_harvest(felled, [graph], fit_where, predictor_only, options["skip_bad_rows"], notes)
    domains, design = screened(
        read,
        quantities_of(graph),
        lambda sound, notes: survey.read(sound, notes, statuses=graph.statuses),
        options["skip_bad_rows"],
        notes,
    )

    def prepare(how: FitOptions, notes: Notes) -> Target:
        fit = adjusted(fit_model(graph, harvest, how, notes), options["error"], options["set"], repeats, notes)
        return aim(fit, domains, design, survey.site, notes)

    comparison, parameters = by_each_method(chosen, prepare, settings, notes)
    digests |= {table.name: table.digest for table in harvest} | dict(domains.inventory.digests)
    result = Comparison(run_record(compare, options, digests, notes, design=design.name), comparison, parameters)
    if options["output"] is not None:
        result.save(options["output"])
    return result
