import pytest

from bayes_allometry.findings import naming


@pytest.mark.parametrize(
    ("noun", "items", "verb", "expected"),
    [
        ("plot", ["A"], "has", "plot A has"),
        ("plot", ["A", "B"], "has", "plots A and B have"),
        ("stratum", range(5), "is", "strata 0, 1, 2 and 2 more are"),
    ],
)
def test_a_message_agrees_with_the_number_of_things_it_names(noun, items, verb, expected):
    assert naming(noun, items, verb, most=3) == expected
