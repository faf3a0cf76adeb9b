"""A fit's equations by species and site, and the same table read back as published equations."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from expect import answered, asked, codes, finding, has, refused
from fakes import cv, estimate, fake_fit, full_fit, lognormal_cv, row
from pytest import approx

import bayes_allometry as ba
from bayes_allometry.fitting.equation_table import commonest_equations
from bayes_allometry.fitting.fitted_model import Correlation
from bayes_allometry.fitting.published.shared_errors import classes_of, draw_errors, find_loadings
from bayes_allometry.reporting.fit_figures import curve_figure
from bayes_allometry.results.fit import unwrap_fit, wrap_fit

MEAN, SD = 'outputs = ["agb"]\n[agb]\nmean = "a * dbh**b"\n', 'sd = "sigma * (dbh / 20)**k"\n'
VARIES = 'varies = { a = ["site", "species"], b = ["species"] }\npivot = { dbh = 20 }\n'
SITES = {"=east": 0.1, "west": -0.2}
LEVELS = {"Acer rubrum": 0.05, "Pinus strobus": -0.1}
SLOPES = {"Acer rubrum": 0.1, "Pinus strobus": -0.2}
TREES = pd.DataFrame(
    [(site, species, dbh) for site in SITES for species in LEVELS for dbh in (10.0, 40.0)],
    columns=["site", "species", "dbh_cm"],
)


def median(trees):
    u = trees.site.map(SITES) + trees.species.map(LEVELS) + trees.species.map(SLOPES) * np.log(trees.dbh_cm / 20)
    return 0.1 * trees.dbh_cm**2.4 * np.exp(u)


def expected(trees):
    """The fake's harvest spans 5 to 60 cm, and the SD stops changing there."""
    return median(trees) * np.exp((0.3 * (trees.dbh_cm.clip(5, 60) / 20) ** 0.3) ** 2 / 2)


@pytest.fixture(scope="module")
def fit():
    effects = {"a/site": (0.15, SITES), "a/species": (0.1, LEVELS), "b/species": (0.1, SLOPES)}
    made = fake_fit(
        MEAN + SD + VARIES,
        {"species": {"Acer rubrum": "Acer", "Pinus strobus": "Pinus"}},
        agb={"a": (0.1, 0.04), "b": 2.4, "sigma": 0.3, "k": 0.3, "a/genus": (0.1, {"Acer": 0, "Pinus": 0}), **effects},
    )
    rows = TREES.assign(dbh=TREES.dbh_cm, observed=median(TREES), weight=1.0, genus=TREES.species.str.split().str[0])
    rows = pd.concat([rows, rows[-1:].assign(species="\tunnamed", genus="Acer")], ignore_index=True)
    rows = rows.assign(table="harvest", row=rows.index + 1)
    core = unwrap_fit(made)
    return wrap_fit(replace(core, equations={"agb": replace(core.equations["agb"], rows=rows)}))


@pytest.fixture(scope="module")
def folder(fit, tmp_path_factory):
    folder = tmp_path_factory.mktemp("equations")
    ba.equations(fit, output=folder / "table.csv", model=folder / "models/written.toml", quiet=True)
    return folder


def read_back(folder, text=MEAN + SD, table="table.csv", **options):
    (folder / "mine.toml").write_text(f'{text}published.table = "{table}"', encoding="utf-8")
    return ba.fit(folder / "mine.toml", draws=1000, quiet=True, **options)


def test_a_row_has_the_coefficients_of_the_formula_as_written(fit):
    rows = ba.equations(fit, quiet=True).set_index(["site", "species"])
    pine, a = rows.loc["west", "Pinus strobus"], 0.1 * np.exp(-0.3) * 20**0.2
    assert rows["scope"].tolist() == ["average"] + ["group"] * 5
    assert list(pine[["n", "dbh_min", "dbh_max", "a", "b", "a_se"]]) == approx([2, 10, 40, a, 2.2, 0.04 * a], rel=1e-5)
    assert pine.correction == approx(expected(TREES[-2:]).sum() / median(TREES[-2:]).sum())
    formula, units = pine.equation.removeprefix("agb = ").split("  ")
    assert units == "(agb in kg, dbh in cm)"
    assert eval(formula.replace("^", "**"), {"dbh": 40, "exp": np.exp}) == approx(expected(TREES)[7], rel=1e-4)
    # An unnamed Acer is a new species, whose exponent turns about 20 cm: cov(log a, b) = -log(20) var(b).
    other = rows.loc["west", "Acer sp."]
    assert [other.b_se, other.cov_a_b / other.a] == approx([0.1, -np.log(20) * 0.01], rel=0.1)


def test_read_back_it_gives_the_total_and_the_error_that_all_rows_share(folder, tmp_path):
    ba.fit(folder / "models/written.toml", draws=1000, quiet=True, output=tmp_path / "published.nc")
    trees = TREES.assign(dbh_cm=TREES.dbh_cm * 3, region="north")
    result = estimate(tmp_path / "published.nc", trees=trees, sources="parameters", draws=1000)
    assert row(result).estimate == approx(expected(trees).sum() * np.exp(0.04**2 / 2) / 1000, rel=1e-3)
    assert cv(result) == approx(lognormal_cv(0.04), rel=0.02)


def test_a_tree_with_no_row_gets_that_of_its_genus_or_an_error(folder):
    published = read_back(folder, MEAN.replace("a * dbh**b", "dbh^b * a") + SD + VARIES)
    finding(published, "varies-already-in-table", subjects=["agb"])
    maple = TREES[:1].assign(site="west", species="Acer negundo", dbh_cm=20)
    found = estimate(published, trees=maple, sources="parameters", draws=1000)
    assert cv(found) == approx(lognormal_cv(np.hypot(0.1, 0.04)), rel=0.1)
    slopes = published.summary().query("parameter == 'b'").set_index("group").estimate
    assert slopes["west:Acer rubrum"] == approx(2.5)
    for trees, site in ((maple.assign(site="=east"), "=east"), (maple.drop(columns="site"), None)):
        with refused("no-published-equation", quantity="agb", levels=[["Acer negundo", site]]):
            estimate(published, trees=trees)


def test_a_model_with_a_constant_sd_is_asked_about_and_suits_trees_like_the_felled(folder):
    published = answered(read_back, "equation-table-sd-differs", "accept", folder, MEAN)
    finding(published, "equation-table-sd-differs", sd_formula="sigma * (dbh / 20)**k")
    found = estimate(published, trees=TREES, sources="none", draws=10)
    assert row(found).estimate == approx(expected(TREES).sum() / 1000, rel=1e-3)


@pytest.mark.parametrize(
    ("text", "code", "values"),
    [
        (MEAN.replace("dbh", "(dbh / 20)") + SD, "equation-table-form-differs", {"settings": {"mean": "a * dbh**b"}}),
        (MEAN + 'errors = "gamma"\n' + SD, "equation-table-form-differs", {"settings": {"errors": "lognormal"}}),
        (
            MEAN + 'sd = "sigma * dbh**k"\n',
            "equation-table-form-differs",
            {"settings": {"sd": "sigma * (dbh / 20)**k"}},
        ),
        (MEAN + SD + 'unit = "g"\n', "equation-table-units-differ", {"in_table": ["agb in kg", "dbh in cm"]}),
        (MEAN + SD + "published.n = 20\n", "equation-table-is-complete", {"unneeded": ["n"]}),
        (MEAN.replace("agb", "leaf"), "equation-table-lacks-quantity", {"quantity": "leaf"}),
    ],
)
def test_a_model_that_would_change_the_meaning_is_an_error(folder, text, code, values):
    with refused("model-file-mistake", model="mine.toml") as caught:
        read_back(folder, text)
    finding(caught.value.findings[0].values["causes"], code, **values)


@pytest.mark.parametrize(
    ("change", "code", "values"),
    [
        (lambda table: table.filter(regex="^(?!.*shared)"), "equation-table-damaged", {"fault": "loadings"}),
        (lambda table: table.assign(a_se=table.a_se / 2), "equation-table-damaged", {"fault": "covariance"}),
        (lambda table: table.assign(a=0), "equation-table-damaged", {"fault": "zero", "columns": ["a"]}),
        (lambda table: table.assign(site=None), "equations-for-same-trees", {}),
    ],
)
def test_a_table_whose_meaning_has_changed_is_an_error(folder, change, code, values):
    pd.read_csv(folder / "table.csv").pipe(change).to_csv(folder / "changed.csv", index=False)
    with refused(code, table="changed.csv", **values):
        read_back(folder, table="changed.csv")


def test_loadings_keep_the_errors_of_sites_and_species():
    random, names = np.random.default_rng(0), pd.DataFrame(np.ndindex(20, 10), columns=["site", "species"])
    classes = classes_of(names)
    errors = sum(random.standard_normal((200, 1, 4000))[codes] for codes in (*classes.values(), np.arange(200)))
    loadings = find_loadings(errors - errors.mean(axis=2, keepdims=True), np.eye(1), classes)
    drawn, is_wrong = draw_errors(errors.var(axis=2, keepdims=True), loadings, classes, 4000, random)
    assert not is_wrong.any()
    # A sum over s sites and t species has the variance (s t)² + s t² + s² t + s t.
    for s, t in ((20, 10), (1, 10), (20, 1)):
        total = drawn[(names.site < s) & (names.species < t)].sum(axis=0)
        assert total.std() == approx(np.sqrt(s * t * (s + 1) * (t + 1)), rel=0.1)


def test_least_squares_gives_a_row_to_each_species_and_one_to_the_rest():
    dbh = np.tile(np.geomspace(5, 50, 20), 3)
    mass = 0.1 * dbh**2.4 * np.exp(np.random.default_rng(0).normal(0, 0.1, 60))
    harvest = pd.DataFrame({"species": ["Acer rubrum"] * 40 + ["Pinus strobus"] * 20, "dbh_cm": dbh, "agb_kg": mass})
    table = ba.equations(ba.fit("biomass_dbh", harvest, method="mvn", draws=200, quiet=True), quiet=True)
    assert table[["species", "n"]].fillna("").to_numpy().tolist() == [
        ["", 60],
        ["Acer rubrum", 40],
        ["Pinus strobus", 20],
    ]


def test_a_fit_with_no_trees_says_so():
    with refused("fit-has-no-equations"):
        ba.equations(full_fit(), quiet=True)


def test_a_groups_band_is_that_of_its_own_trees(fit):
    core = unwrap_fit(fit)
    own, new = curve_figure(core, "agb").axes, fit.plot("general").axes
    assert len(own) == len(commonest_equations(core, "agb")) - 1 == 5

    def half_width_at_40(axes):
        x, y = axes.collections[0].get_paths()[0].vertices.T
        return np.ptp(np.log(y[np.isclose(x, 40)])) / 2

    assert half_width_at_40(own[0]) == approx(1.96 * np.hypot(0.3 * 2**0.3, 0.04), rel=0.02)
    assert half_width_at_40(new[0]) > half_width_at_40(own[0])


def test_reading_back_asks_about_a_changed_coefficient_and_repeats_the_fits_warnings(folder):
    assert codes(read_back(folder), "warning") == []
    pd.read_csv(folder / "table.csv").assign(a=0.2, warning="Any text.").to_csv(folder / "changed.csv", index=False)
    fit = answered(read_back, "equation-table-edited", "accept", folder, table="changed.csv")
    finding(fit, "equation-table-warning", level="warning", stored="Any text.")


def test_an_update_with_trees_that_have_no_equation_is_refused(folder):
    with refused("update-outside-table", quantity="agb") as caught:
        ba.fit(read_back(folder), TREES.assign(site="north", agb_kg=median(TREES)), quiet=True)
    assert len(finding(caught.value, "update-outside-table").rows) == 8


@pytest.mark.parametrize(("sd", "is_bent"), [(0.05, False), (1.5, True)])
def test_a_formula_that_bends_within_its_parameters_errors_is_asked_about(sd, is_bent):
    """log(1 - exp(-b dbh)) is linear in log b for small b, and flat for large."""
    made = fake_fit(MEAN.replace("dbh**b", "(1 - exp(-exp(b) * dbh))"), agb={"a": 30, "b": (-2.5, sd), "sigma": 0.1})
    core, rows = unwrap_fit(made), pd.DataFrame({"dbh": [20.0, 30.0], "observed": 25.0, "weight": 1.0})
    fit = wrap_fit(replace(core, equations={"agb": replace(core.equations["agb"], rows=rows)}))
    if is_bent:
        asked(ba.equations, "equations-far-from-linear", fit, quiet=True)
    table = ba.equations(fit, accept="equations-far-from-linear", quiet=True)
    assert ("warning" in table) == has(table, "equations-far-from-linear") == is_bent


def test_equations_that_were_fitted_together_are_asked_about_when_both_are_read_back(fit, tmp_path):
    parts = {name: f'[{name}]\nunit = "kg"\nmean = "a * dbh**b"\n' for name in ("stem", "crown")}
    values = {"a": (0.1, 0.04), "b": 2.4, "sigma": 0.3}
    core = unwrap_fit(fake_fit('outputs = ["stem", "crown"]\n' + "".join(parts.values()), stem=values, crown=values))
    rows = unwrap_fit(fit).equations["agb"].rows
    equations = {name: replace(equation, rows=rows) for name, equation in core.equations.items()}
    together = Correlation(tuple(parts), np.repeat(np.array([[1, 0.5], [0.5, 1]])[..., None], core.n_draws, axis=2))
    joint = wrap_fit(replace(core, equations=equations, correlations={"residual": together}))
    ba.equations(joint, output=tmp_path / "table.csv", model=tmp_path / "both.toml", quiet=True)
    answered(ba.fit, "equation-table-omits-correlations", "accept", tmp_path / "both.toml", quiet=True)
    assert not has(read_back(tmp_path, 'outputs = ["stem"]\n' + parts["stem"]), "equation-table-omits-correlations")
