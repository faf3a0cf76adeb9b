import numpy as np
import pandas as pd
from fakes import fake_fit
from pytest import approx

from bayes_allometry.estimation.inventory_source import purpose_of
from bayes_allometry.estimation.model_totals import match_inventory, prepare_run
from bayes_allometry.estimation.population import read_population
from bayes_allometry.evaluation.comparison import expand_to_first_order
from bayes_allometry.findings import Findings
from bayes_allometry.inventory.sheet import read_sheets
from bayes_allometry.options.commands import EstimateOptions
from bayes_allometry.results.fit import unwrap_fit
from bayes_allometry.tables.reader import read_tables


def test_first_order_variances_of_a_product_add():
    """For y = a exp(site + e) x f(dbh), the delta method's squared CV is the sum of the log variances."""
    fit = unwrap_fit(fake_fit(agb={"a": (0.1, 0.2), "b": 2.4, "sigma": 0.3, "a/site": (0.25, {"home": 0})}))
    options = EstimateOptions(fit=fit, draws=20_000, quiet=True)
    purpose = purpose_of(options, fit.model.inventory_units)
    sheets = read_sheets(read_tables({"trees": pd.DataFrame({"dbh_cm": [30.0] * 4})}), purpose, Findings())
    population = read_population(sheets, options, purpose, Findings())
    run = prepare_run(match_inventory(fit, population, options, Findings()), options, None, Findings())
    found = run.tabulate(expand_to_first_order(run)).estimates().query("statistic == 'total'").iloc[0]
    assert found.se_model / found.estimate == approx(np.sqrt(0.2**2 + 0.25**2 + 0.3**2 / 4), rel=0.03)
