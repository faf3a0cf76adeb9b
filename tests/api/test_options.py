"""Signatures, flags, help and messages all follow the options' one declaration."""

import ast
import inspect
import pydoc
import re
import subprocess
import sys
from dataclasses import MISSING, fields, is_dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from fakes import forest, full_fit, said

import bayes_allometry as ba
from bayes_allometry.findings import Option
from bayes_allometry.model.loader import parse_model
from bayes_allometry.model.sources import MODEL_SOURCES
from bayes_allometry.options import commands

KINDS = {kind.command: kind for kind in vars(commands).values() if "command" in getattr(kind, "__dict__", ())}
PUBLIC = {name: getattr(ba, name) for name in ba.__all__ if name != "__version__"}


def calls(tree, name):
    return [node for node in ast.walk(tree) if isinstance(node, ast.Call) and getattr(node.func, "id", "") == name]


@pytest.mark.parametrize("command", KINDS)
def test_a_function_takes_each_of_its_options_and_passes_it_on(command):
    declared = {name: default for name, default, _ in KINDS[command].declarations()}
    parameters = inspect.signature(PUBLIC[command]).parameters
    assert set(parameters) == set(declared)
    for name, parameter in parameters.items():
        if parameter.kind != parameter.VAR_POSITIONAL:
            assert parameter.default == (parameter.empty if declared[name] is MISSING else declared[name]), name
    (call,) = calls(ast.parse(inspect.getsource(PUBLIC[command])), KINDS[command].__name__)
    assert {keyword.arg: ast.unparse(keyword.value) for keyword in call.keywords} == {name: name for name in declared}


def test_messages_name_only_options_that_exist():
    known = {name for kind in KINDS.values() for name, _, _ in kind.declarations()}
    known |= {"kind", "quantities"}  # those of plot() and to_arviz()
    named = {
        call.args[0].value
        for path in Path(ba.__file__).parent.rglob("*.py")
        for call in calls(ast.parse(path.read_text(encoding="utf-8")), "Option")
        if isinstance(call.args[0], ast.Constant)
    }
    assert len(named) > 20
    assert named <= known


@pytest.mark.parametrize(
    ("option", "python", "terminal"),
    [
        (Option("draws"), "draws=", "--draws"),
        (Option("from_year", 2010), "from_year=2010", "--from 2010"),
        (Option("skip_bad_rows", True), "skip_bad_rows=True", "--skip-bad-rows"),
        (Option("map", {"DBH (cm)": "dbh_cm"}), 'map={"DBH (cm)": "dbh_cm"}', '--map "DBH (cm)=dbh_cm"'),
        (Option("sources", "-residual"), 'sources="-residual"', "--sources=-residual"),
    ],
)
def test_an_option_is_spelt_for_its_reader(option, python, terminal):
    assert (option.in_python(), option.in_terminal()) == (python, terminal)


def test_python_callers_read_arguments_in_errors_and_notes():
    with pytest.raises(ba.InputError, match=r"^draws= must") as raised:
        ba.estimate(full_fit(), trees=forest(), draws=1)
    assert raised.value.options == ["draws"]
    assert "a plot table (plots=)" in said(ba.estimate(full_fit(), trees=forest(), draws=10, quiet=True))


def test_numpy_and_pandas_values_serve_as_arguments():
    harvest = forest().eval("agb_kg = 0.1 * dbh_cm**2.4 * (1 + tree % 3 / 10)")
    plain = {"seed": 1, "draws": 200, "where": ["dbh_cm > 10"], "dbh_classes": [15, 25]}
    typed = {name: np.array(value)[()] for name, value in plain.items()}
    fits = [ba.fit("biomass_dbh", harvest, method="bootstrap", quiet=True, **options) for options in (plain, typed)]
    pd.testing.assert_frame_equal(fits[0].summary(), fits[1].summary())
    with pytest.raises(ba.InputError, match="year=2015 was given"):
        ba.estimate(trees=forest(), column=pd.Index(["dbh_cm"]), year=np.int64(2015), quiet=True)


def test_an_unknown_family_or_source_is_an_error():
    with pytest.raises(ba.InputError, match="Did you mean 'gamma'"):
        parse_model('outputs = ["agb"]\n[agb]\nmean = "a * dbh**b"\nerrors = "gama"', "mine")
    with pytest.raises(ba.InputError, match="Did you mean 'residual'"):
        ba.estimate(full_fit(), trees=forest(), sources="residuals", quiet=True)


def test_the_help_on_sources_names_each_one():
    text = next(declared.help for name, _, declared in KINDS["estimate"].declarations() if name == "sources")
    assert all(source.name in text for source in MODEL_SOURCES)


@pytest.mark.parametrize("name", PUBLIC)
def test_help_describes_every_parameter_and_attribute(name):
    owner = PUBLIC[name]
    described = set(re.findall(r"(?m)^(\w+)(?: : .*)?\n    \S", inspect.getdoc(owner)))
    if inspect.isfunction(owner):
        assert set(inspect.signature(owner).parameters) <= described
        assert "Returns\n" in owner.__doc__
    elif is_dataclass(owner):
        assert {field.name for field in fields(owner)} <= described
    assert len(pydoc.render_doc(owner).splitlines()) < 250


def test_the_commands_help_does_not_wait_for_pandas():
    code = "import sys, bayes_allometry.cli.main; sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
