"""The catalogue and the code agree, also on findings that no other test raises."""

import ast
import re
from collections import Counter
from functools import cache
from pathlib import Path

import build_findings_reference
import pytest
from jinja2 import meta, nodes

import bayes_allometry
from bayes_allometry.findings.catalogue import WORDING, environment, kind_of, kinds_in

PACKAGE = Path(bayes_allometry.__file__).parent
TOPICS = sorted(WORDING.glob("*.toml"))
TREES = {path: ast.parse(path.read_text("utf-8")) for path in PACKAGE.rglob("*.py")}
CALLS = [(path, node) for path, tree in TREES.items() for node in ast.walk(tree) if isinstance(node, ast.Call)]
ALWAYS_GIVEN = {"table", "columns", "column", "rows", "where", "which_rows", "option"}


def makes_a_finding(call):
    called = ast.unparse(call.func)
    is_maker = called in ("InputError", "RowError", "SamplerError", "Finding.of") or called.endswith("findings.add")
    return is_maker and call.args and isinstance(call.args[0], ast.Constant)


@cache
def needs(text):
    """The names that a template uses without asking whether they are defined."""
    parsed = environment().parse(text)
    optional = {test.node.name for test in parsed.find_all(nodes.Test) if test.name == "defined"}
    return meta.find_undeclared_variables(parsed) - optional - ALWAYS_GIVEN


def gives_only_a_place(keyword):
    return isinstance(keyword.value, ast.Call) and ast.unparse(keyword.value.func).endswith(".at")


def test_no_code_is_in_two_files():
    counts = Counter(code for topic in TOPICS for code in kinds_in(topic))
    assert [code for code, n in counts.items() if n > 1] == []


TEXTS = {node.value for tree in TREES.values() for node in ast.walk(tree) if isinstance(node, ast.Constant)}
TEXTS |= set(re.findall(r'code = "([a-z0-9-]+)"', (PACKAGE / "tables/exports.toml").read_text("utf-8")))


@pytest.mark.parametrize("topic", TOPICS, ids=lambda path: path.stem)
def test_each_entry_is_whole_and_is_used(topic):
    for code, kind in kinds_in(topic).items():
        assert re.fullmatch(r"[a-z0-9]+(-[a-z0-9]+)*", code)
        assert kind.level in ("error", "question", "warning", "note"), code
        assert kind.about.endswith("."), code
        assert code in TEXTS, code
        for text in (kind.text, kind.accept, kind.mend, *kind.fixes.values()):
            environment().from_string(text)


def test_each_call_gives_what_its_wording_needs():
    lacking = []
    for path, call in CALLS:
        if makes_a_finding(call):
            kind = kind_of(call.args[0].value)
            if all(keyword.arg or gives_only_a_place(keyword) for keyword in call.keywords):
                names = needs(kind.text) - {keyword.arg for keyword in call.keywords} - set(kind.thresholds)
                lacking += [f"{path.name}:{call.lineno} {name}" for name in names]
    assert lacking == []


def test_each_fix_has_a_label_and_each_threshold_a_value():
    labels = {name for topic in TOPICS for kind in kinds_in(topic).values() for name in kind.fixes}
    for path, call in CALLS:
        given = [argument.value for argument in call.args if isinstance(argument, ast.Constant)]
        if ast.unparse(call.func) == "Fix" and given and given[0]:
            assert given[0] in labels, f"{path.name}:{call.lineno}"
        if ast.unparse(call.func) == "threshold" and len(given) == 2:
            assert given[1] in kind_of(given[0]).thresholds, f"{path.name}:{call.lineno}"


def test_the_manuals_list_of_codes_is_that_of_the_catalogue():
    page = (Path(__file__).parents[2] / "docs/findings.md").read_text("utf-8")
    assert page == build_findings_reference.reference(), "Run scripts/build_findings_reference.py."
