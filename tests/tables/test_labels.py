"""The quick ways with codes and texts give what the plain ones do."""

import numpy as np
import pandas as pd
import pytest
from expect import refused

from bayes_allometry import labels
from bayes_allometry.findings import Answers
from bayes_allometry.fitting.data.groups import crossed
from bayes_allometry.labels import are_among, compacted, taken
from bayes_allometry.tables.cells import Spelling
from bayes_allometry.tables.coordinates import distinct_places
from bayes_allometry.tables.reader import read_tables
from bayes_allometry.tables.table import Table


@pytest.fixture
def small_parts(monkeypatch):
    monkeypatch.setattr(labels, "_ROWS_AT_ONCE", 64)


@pytest.mark.parametrize("widths", [(1,), (3,), (126,), (126, 126), (2, 1, 300), (10**6, 10**6), (10**8,) * 3])
def test_kinds_are_numbered_as_they_appear(widths, small_parts):
    random = np.random.default_rng(0)
    codes = [random.integers(-1, width, 500).astype(labels.code_type(width)) for width in widths]
    expected = pd.factorize(pd.Series(list(zip(*codes, strict=True))))[0]
    for given in (codes, [expected]):
        kinds, first = labels.kinds_of(*given)
        assert kinds.tolist() == expected.tolist()
        assert first.tolist() == np.unique(expected, return_index=True)[1].tolist()


@pytest.mark.parametrize(
    ("cells", "texts"),
    [
        (["7", "3", "7"], ["7", "3", "7"]),
        (["b1", " b1", "NA", "a  b", ""], ["b1", "b1", None, "a b", None]),
        (["12.0", None, "12", "3"], ["12", None, "12", "3"]),
        (["12.0", "x"], ["12.0", "x"]),
    ],
)
def test_labels_are_tidy_and_in_order_of_appearance(cells, texts):
    unused = pd.Categorical(["header", *cells])[1:]
    for column in (pd.Series(cells, dtype="str"), unused):
        found = Table("t", pd.DataFrame({"tag": column})).labels("tag")
        assert [None if pd.isna(text) else text for text in found] == texts
        assert found.categories.tolist() == list(dict.fromkeys(filter(None, texts)))


def test_some_rows_are_read_by_the_spelling_of_the_whole_column():
    columns = {"tag": ["12.0", "x"], "plot": ["12.0", "7"], "dbh_mm": ["1,234", "2,5"]}
    whole = Table("t", pd.DataFrame(columns), decimal="")
    first = whole.take(np.array([0])).with_spellings(whole.find_spellings())
    assert [*first.labels("tag"), *first.labels("plot"), *first.numbers("dbh_mm")] == ["12.0", "12", 1.234]
    with refused("ambiguous-number", text="1,234"):
        whole.with_spellings({"dbh_mm": Spelling(".", is_whole=False)}).numbers("dbh_mm")


@pytest.mark.parametrize("last", ["0", "new"])
def test_tags_in_different_blocks_of_a_file_are_compared(tmp_path, last):
    tags = [*map(str, range(20_000)), last]
    (tmp_path / "t.csv").write_text("tree,remarks\n" + "".join(f"{tag},{'x' * 250}\n" for tag in tags))
    found = read_tables({"trees": tmp_path / "t.csv"})["trees"].labels("tree")
    assert np.asarray(found).tolist() == tags
    assert len(found.categories) == len(set(tags))


def test_an_interaction_names_its_levels(small_parts):
    sites, species = pd.Categorical(["\tx", "a:b", "a", "a"] * 50), pd.Categorical(["c", "c", "b:c", None] * 50)
    found = crossed([sites, species])
    assert found.categories.tolist() == ["\t\tx:c", "a:b:c"]
    assert found.codes.tolist() == [0, 1, 1, -1] * 50


def test_membership_from_either_side():
    few, many = pd.Index(["b", "z"], dtype=object), pd.Index([*"abcd"])
    assert are_among(few, many).tolist() == [True, False]
    assert are_among(many, few).tolist() == [False, True, False, False]


def test_a_constant_column_takes_no_room():
    constant = taken(compacted(np.full((9, 2), [1.5, 2.5])), np.array([3, 1]))
    assert constant.strides[0] == 0
    assert constant.tolist() == [[1.5, 2.5]] * 2
    assert compacted(np.array([1, 2, 1])).tolist() == [1, 2, 1]


def test_places_are_sorted_and_rounded(small_parts):
    coordinates = np.repeat(np.random.default_rng(0).uniform((-90, -180), (90, 360), (60, 2)), 3, axis=0)
    among = np.arange(180) % 4 > 0
    places, position = distinct_places(coordinates, among)
    assert places.tolist() == np.unique(coordinates.round(3), axis=0).tolist()
    assert (places[position[among]] == coordinates[among].round(3)).all()
    assert (position[~among] == -1).all()


@pytest.mark.parametrize(("answer", "value"), [("mend", 1234), ("accept", 1.234)])
def test_the_user_settles_a_number_that_may_have_either_mark(answer, value):
    answers = Answers(**{answer: ["ambiguous-number"]})
    table = Table("t", pd.DataFrame({"area_ha": ["1,234", "567"]}), decimal="", answers=answers)
    assert table.numbers("area_ha").tolist() == [value, 567]
