import pytest

import bayes_allometry as ba
from bayes_allometry.model.loader import parse_model

HEAD = 'outputs = ["agb"]\n[agb]\n'


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ('mean = "a * dbh**b"\nerors = "gamma"', "line 4.*Did you mean 'errors'"),
        ('mean = "a * dbh**b"\nerrors = "gama"', "line 4.*Did you mean 'gamma'"),
        ('mean = "a * dhb**b"', r"line 3, \[agb\] mean.*Did you mean 'dbh'"),
        ('mean = "a * dbh_cm**b"', "Did you mean 'dbh'"),
        ('value = "2 * hieght"', "line 3.*Did you mean 'height'"),
        ('value = "x"\n[x]\nunit = "kg"\nvalue = "agb"', "line [24].*depends on itself"),
        ('unit = "m"\nmean = "a * dbh**b"', "line 3.*agb is a mass"),
        ('mean = "a * dbh**b"\nvaries = { c = ["site"] }', "line 4.*'c' is not a parameter"),
        ('mean = "a * dbh"\npriors.sigma = { dist = "HalfNormal", sigma = 1 }', "infinite variance"),
        ('mean = "a * dbh"\npriors.a = { dist = "Normal", mu = 1 }', "takes mu and sigma"),
        ('mean = "a * dbh"\nvalue = "dbh"', "only one of"),
        (
            'value = "dbh * wood_density"\n[wood_density]\ntrait = []\nsummary = { mean = 600, sd = 50, n = 9 }',
            "line 6.*between 0 and 1.5",
        ),
        ("mean = ", "not a valid model file"),
        ('value = "stem + stem_volume"', "line 3.*mixes 'kg' and 'm3'"),
        ('unit = "Mg"\nvalue = "stem * carbon_fraction"', "line 4.*gives 'kg', but the unit is 'Mg'"),
    ],
)
def test_a_mistake_gets_its_place_and_remedy(body, message):
    with pytest.raises(ba.InputError, match=message):
        parse_model(HEAD + body, "mine.toml")


def test_a_newer_format_says_so():
    with pytest.raises(ba.InputError, match="Upgrade"):
        parse_model("format = 99", "mine.toml")


def test_every_shipped_model_can_be_printed_and_read_again():
    listed = ba.models()
    assert {"biomass", "biomass_dbh", "biomass_density", "volume"} <= set(listed.name)
    for name, title in zip(listed.name, listed.title, strict=True):
        assert parse_model(ba.models(name), name).title == title
