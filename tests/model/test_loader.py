import pytest
from expect import finding, refused

import bayes_allometry as ba
from bayes_allometry.model.loader import parse_model

HEAD = 'outputs = ["agb"]\n[agb]\n'


@pytest.mark.parametrize(
    ("body", "line", "key", "code", "values"),
    [
        ('mean = "a * dbh**b"\nerors = "gamma"', 4, "erors", "unknown-name-in-model", {"kind": "key", "name": "erors"}),
        (
            'mean = "a * dbh**b"\nerrors = "gama"',
            4,
            "errors",
            "unknown-name-in-model",
            {"name": "gama", "choices": ["lognormal", "gamma", "normal", "robust"]},
        ),
        ('mean = "a * dhb**b"', 3, "mean", "parameter-like-quantity", {"name": "dhb", "quantity": "dbh"}),
        ('mean = "a * dbh_kg**b"', 3, "mean", "parameter-like-quantity", {"name": "dbh_kg", "quantity": "dbh"}),
        ('value = "2 * hieght"', 3, "value", "unknown-name-in-model", {"kind": "quantity", "name": "hieght"}),
        (
            'value = "x"\n[x]\nunit = "kg"\nvalue = "agb"',
            2,
            "",
            "quantity-needs-itself",
            {"cycle": ["agb", "x", "agb"]},
        ),
        ('unit = "m"\nmean = "a * dbh**b"', 3, "unit", "quantity-unit-wrong", {"dimension": "mass", "unit": "m"}),
        ('mean = "a * dbh**b"\nvaries = { c = ["site"] }', 4, "varies", "unknown-name-in-model", {"name": "c"}),
        (
            'mean = "a * dbh"\npriors.sigma = { dist = "HalfNormal", sigma = 1 }',
            4,
            "priors",
            "prior-tail-too-heavy",
            {"parameter": "sigma"},
        ),
        (
            'mean = "a * dbh"\n[agb.priors]\na = { dist = "Normal", mu = 1 }',
            4,
            "priors",
            "prior-arguments-wrong",
            {"needed": ["mu", "sigma"]},
        ),
        ('mean = "a * dbh"\nvalue = "dbh"', 2, "", "model-keys-conflict", {"given": ["value", "mean"]}),
        (
            'value = "dbh * wood_density"\n[wood_density]\ntrait = []\nsummary = { mean = 600, sd = 50, n = 9 }',
            6,
            "summary",
            "summary-outside-bounds",
            {"lower": 0, "upper": 1.5},
        ),
        ('value = "stem + stem_volume"', 3, "value", "formula-mixes-units", {"units": ["kg", "m3"]}),
        (
            'unit = "Mg"\nvalue = "stem * carbon_fraction"',
            4,
            "value",
            "formula-gives-other-unit",
            {"found": "kg", "stated": "Mg"},
        ),
        # A key that is missing is placed at its own section, and not at the next one that has it.
        ('value = "x"\n[x]\n[y]\nunit = "kg"', 4, "unit", "quantity-without-unit", {}),
    ],
)
def test_a_mistake_gets_its_place_and_cause(body, line, key, code, values):
    with refused("model-file-mistake", model="mine.toml", line=line, key=key) as caught:
        parse_model(HEAD + body, "mine.toml")
    finding(caught.value.findings[0].values["causes"], code, **values)


def test_a_file_that_is_not_toml_says_so():
    with refused("model-file-unreadable", model="mine.toml", has_curly_quotes=False):
        parse_model(HEAD + "mean = ", "mine.toml")


def test_a_newer_format_says_so():
    with refused("model-format-too-new", format=99):
        parse_model("format = 99", "mine.toml")


def test_every_shipped_model_can_be_printed_and_read_again():
    listed = ba.models()
    assert {"biomass", "biomass_dbh", "biomass_density", "volume"} <= set(listed.name)
    for name, title in zip(listed.name, listed.title, strict=True):
        assert parse_model(ba.models(name), name).title == title
