"""A plot whose diameters are all a code for 'not measured' is no zero until the user says so."""

import pandas as pd
import pytest
from expect import asked
from fakes import estimate, row
from pytest import approx


@pytest.mark.parametrize("n_rows", [1, 3])
@pytest.mark.parametrize("code", [999, "NM"])
def test_a_plot_whose_diameters_are_all_codes_is_asked_about(n_rows, code):
    trees = pd.DataFrame({"plot": list("abcd" * 5 + "e" * n_rows), "dbh_cm": [20] * 20 + [code] * n_rows})

    def run(**answers):
        return estimate(trees=trees, plot_area="1ha", column="dbh_cm", blank=code, where="dbh_cm > 0", **answers)

    asked(run, "plot-not-measured")
    assert row(run(mend="plot-not-measured"), "per_ha").estimate == approx(400 / 4)
    assert row(run(accept="plot-not-measured"), "per_ha").estimate == approx(400 / 5)
