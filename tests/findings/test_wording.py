"""The only tests that look at a finding's words: how they are made from its data."""

import json
import pickle

import numpy as np
import pytest

from bayes_allometry.findings import Finding, Findings, Fix, InputError, RowError, for_the_terminal, naming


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


def test_a_fix_is_spelt_for_its_reader():
    found = Finding.of("fia-stratum-too-thin", strata=["a b"], fixes=[Fix("merge", {"merge_strata": {"a b": "c"}})])
    assert found.message.endswith('add merge_strata={"a b": "c"}.')
    with for_the_terminal():
        assert found.message.endswith('add --merge-strata "a b=c".')


def test_users_text_is_never_a_template():
    error = InputError("unknown-choice", name="design", value="{{ 6 * 7 }}", choices=["srs"])
    assert "'{{ 6 * 7 }}'" in str(error)
    assert error.options == ["design"]


def test_a_record_is_json_and_gives_the_same_finding_back_with_its_rows_cut_short():
    found = Finding.of("totalled-column-blank", table="t", columns=["x"], rows=np.arange(5000), is_change=np.False_)
    record = json.loads(json.dumps(found.record()))
    assert (len(record["rows"]), record["n_rows"]) == (1000, 5000)
    assert "and 4,992 more" in record["message"]
    stored = Finding.of_record({**record, "code": "one-that-has-gone"})
    assert (stored.message, stored.level, stored.columns) == (found.message, "error", ("x",))


def test_a_finding_is_said_once_and_equal_ones_share_their_subjects():
    findings = Findings()
    for subject in ("agb", "height", "agb"):
        findings.add("values-taken-as-exact", subjects=[subject])
    assert [found.values["subjects"] for found in findings] == [["agb", "height"]]


def test_an_error_crosses_to_another_process_whole():
    error = RowError("totalled-column-blank", table="t", columns=["x"], rows=[4], is_change=False, are_trees=False)
    copy = pickle.loads(pickle.dumps(error))
    assert (type(copy), copy.findings, copy.are_trees, str(copy)) == (RowError, error.findings, False, str(error))
