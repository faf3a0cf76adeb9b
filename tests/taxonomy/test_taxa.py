import pytest

from bayes_allometry.taxonomy.names import parse_name


@pytest.mark.parametrize(
    ("name", "genus", "expected"),
    [
        *[(n, None, ("Acer", "Acer rubrum")) for n in ("Acer rubrum", " ACER  RUBRUM", "acer_rubrum", "Acer.rubrum")],
        *[
            (n, None, ("Picea", "Picea abies"))
            for n in ("Picea abies (L.) H.Karst.", "Picea cf. abies", "Picea abies var. x")
        ],
        *[(n, None, ("Acer", None)) for n in ("Acer sp.", "Acer spp", "Acer sp.2", "Acer indet", "Acer L.")],
        *[(n, None, (None, None)) for n in ("indet", "indet indet", "Unknown", None)],
        ("rubrum", "acer", ("Acer", "Acer rubrum")),
        ("Acer", "Acer", ("Acer", None)),
        ("Populus x canadensis", None, ("Populus", "Populus canadensis")),
        ("acru", None, ("ACRU", "ACRU")),
        ("Eastern White Pine", None, ("Eastern white pine", "Eastern white pine")),
        ("red maple", "Acer", ("Acer", "Red maple")),
    ],
)
def test_names(name, genus, expected):
    assert parse_name(name, genus) == expected
