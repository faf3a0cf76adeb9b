"""Signatures, flags, help and messages all follow the options' one declaration."""

import inspect
import os
import pickle
import pydoc
import re
import runpy
import subprocess
import sys
from dataclasses import MISSING, fields, is_dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from expect import finding, refused
from fakes import forest, full_fit

import bayes_allometry as ba
from bayes_allometry.api.command import command
from bayes_allometry.findings import Option
from bayes_allometry.findings.catalogue import WORDING
from bayes_allometry.model.loader import parse_model
from bayes_allometry.model.sources import MODEL_SOURCES
from bayes_allometry.options import commands

KINDS = {kind.command: kind for kind in vars(commands).values() if "command" in getattr(kind, "__dict__", ())}
ROOT = Path(ba.__file__).parents[1]
PUBLIC = {name: getattr(ba, name) for name in ba.__all__ if name != "__version__"}


@pytest.mark.parametrize("function", KINDS)
def test_a_function_takes_each_of_its_options_with_its_default(function):
    declared = {name: default for name, default, _ in KINDS[function].declarations()}
    parameters = inspect.signature(PUBLIC[function]).parameters
    assert set(parameters) == set(declared)
    for name, parameter in parameters.items():
        if parameter.kind != parameter.VAR_POSITIONAL:
            assert parameter.default == (parameter.empty if declared[name] is MISSING else declared[name]), name
    assert pickle.loads(pickle.dumps(PUBLIC[function])) is PUBLIC[function]


def test_arguments_reach_the_body_by_position_and_by_name():
    chosen = command(commands.FitOptions)(lambda options: options)("biomass", "a.csv", ["b.csv"], draws=7)
    assert (chosen.model, list(chosen.harvest_tables.values()), chosen.draws) == ("biomass", ["a.csv", "b.csv"], 7)


@pytest.mark.parametrize(
    "call",
    [
        lambda: ba.estimate("world", tree="trees.csv"),
        lambda: ba.estimate("world", "trees.csv"),
        lambda: ba.predict("world"),
        lambda: ba.fit("biomass", tables=["harvest.csv"]),
    ],
)
def test_a_wrong_or_missing_argument_is_a_type_error(call):
    with pytest.raises(TypeError):
        call()


def test_the_stub_for_editors_is_that_of_the_signatures():
    stub = runpy.run_path(str(ROOT / "scripts/build_api_reference.py"))["stub"]()
    assert (ROOT / "bayes_allometry/__init__.pyi").read_text("utf-8") == stub, "Run scripts/build_api_reference.py."


def test_an_editor_completes_the_keywords():
    jedi = pytest.importorskip("jedi")
    script = jedi.Script("import bayes_allometry as ba\nba.estimate(plot", project=jedi.Project(ROOT))
    assert {"plots=", "plot_area="} <= {completion.name for completion in script.complete()}


@pytest.mark.slow
def test_a_type_checker_knows_the_arguments(tmp_path):
    lines = [
        "import bayes_allometry as ba",
        "ba.estimate(ba.fit('biomass', 'a.csv', 'b.csv', pooled=True), trees='trees.csv').estimates",
        "ba.estimate('world', tree='trees.csv')",
        "ba.estimate('world', draws='many')",
        "ba.estimate('world', design='random')",
        "reveal_type(ba.plan)",
    ]
    (tmp_path / "user.py").write_text("\n".join(lines))
    flags = "--follow-imports=silent", "--no-site-packages", "--ignore-missing-imports"
    done = subprocess.run(
        [sys.executable, "-m", "mypy", *flags, "user.py"],
        cwd=tmp_path,
        env={**os.environ, "MYPYPATH": str(ROOT), "PYTHONPATH": ""},
        capture_output=True,
        text=True,
        check=False,
    )
    errors = re.findall(r"(?m)^user.py:(\d): error: .*\[([\w-]+)\]$", done.stdout)
    assert errors == [("3", "call-arg"), ("4", "arg-type"), ("5", "arg-type")], done.stdout + done.stderr
    assert "power: " in done.stdout


def test_messages_and_help_name_only_options_that_exist():
    known = {name for kind in KINDS.values() for name, _, _ in kind.declarations()}
    known |= {"kind", "ax", "quantities", "example"}  # those of plot() and to_arviz(), and an option's own example
    sources = [*ROOT.glob("bayes_allometry/**/*.py"), *WORDING.glob("*.toml")]
    texts = " ".join(path.read_text("utf-8") for path in sources)
    named = set(re.findall(r"""\b(?:option|Option|spell|check_choice)\(["'](\w+)["']""", texts))
    for kind in KINDS.values():
        named.update(name for *_, declared in kind.declarations() for name in re.findall(r"\$(\w+)", declared.help))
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


def test_an_example_in_the_help_is_spelt_for_its_reader():
    declared = next(declared for name, _, declared in KINDS["estimate"].declarations() if name == "error")
    assert '--error "dbh=0.5cm"' in declared.described("error", Option.in_terminal)
    assert 'error={"dbh": "0.5cm"}' in ba.estimate.__doc__


@pytest.mark.parametrize(
    ("function", "arguments", "code", "values"),
    [
        ("estimate", {"fit": "world", "draws": 1}, "option-out-of-range", {"name": "draws", "least": 2}),
        ("estimate", {"fit": "world", "level": 95}, "option-out-of-range", {"name": "level", "below": 1}),
        ("estimate", {"fit": "world", "level": np.nan}, "option-out-of-range", {"name": "level"}),
        ("estimate", {"fit": "world", "threads": 0}, "option-out-of-range", {"name": "threads", "most": 1024}),
        ("estimate", {"fit": "world", "design": "random"}, "unknown-choice", {"name": "design"}),
        ("estimate", {"fit": "world", "year": 2010, "visit": 2015}, "options-conflict", {"name": "year"}),
        ("estimate", {"fit": "world", "standing": "dead"}, "standing-needs-fia", {}),
        ("estimate", {}, "fit-or-column", {}),
        ("estimate", {"column": "agb", "site": "plot"}, "options-need-a-fit", {"names": ["site"]}),
        ("plan", {"result": "result", "power": 1}, "option-out-of-range", {"name": "power"}),
        ("check", {"output": "reading.txt"}, "wrong-output-suffix", {"suffix": ".toml"}),
        ("predict", {"fit": "world", "trees": "t.csv", "output": "t.xlsx"}, "wrong-output-suffix", {"suffix": ".csv"}),
        ("equations", {"fit": "fit.nc", "model": "m.toml"}, "option-needs-another", {"needed": "output"}),
        ("fit", {"model": "biomass", "arviz": True}, "arviz-needs-output", {}),
        ("fit", {"model": "biomass", "dbh_classes": "10,big"}, "option-not-numbers", {"name": "dbh_classes"}),
        ("pymc_model", {"model": "world"}, "model-needed-not-fit", {}),
        ("emissions", {}, "options-missing", {"names": ["stocks", "areas"]}),
    ],
)
def test_options_that_cannot_be_used_are_refused(function, arguments, code, values):
    with refused(code, **values):
        PUBLIC[function](**arguments)


def test_python_callers_read_arguments_in_errors():
    with refused("option-out-of-range") as raised:
        ba.estimate(full_fit(), trees=forest(), draws=1)
    assert raised.value.options == ["draws"]
    assert str(raised.value).startswith("draws=")


def test_numpy_and_pandas_values_serve_as_arguments():
    harvest = forest().eval("agb_kg = 0.1 * dbh_cm**2.4 * (1 + tree % 3 / 10)")
    plain = {"seed": 1, "draws": 200, "where": ["dbh_cm > 10"], "dbh_classes": [15, 25]}
    typed = {name: np.array(value)[()] for name, value in plain.items()}
    fits = [ba.fit("biomass_dbh", harvest, method="bootstrap", quiet=True, **options) for options in (plain, typed)]
    pd.testing.assert_frame_equal(fits[0].summary(), fits[1].summary())
    chosen = KINDS["estimate"](column=pd.Index(["dbh_cm"]), year=np.int64(2015))
    assert (chosen.column, chosen.year, type(chosen.year)) == (["dbh_cm"], 2015, int)


def test_an_unknown_family_or_source_is_an_error():
    with refused("model-file-mistake", key="errors") as raised:
        parse_model('outputs = ["agb"]\n[agb]\nmean = "a * dbh**b"\nerrors = "gama"', "mine")
    finding(raised.value.findings[0].values["causes"], "unknown-name-in-model", name="gama")
    with refused("unknown-choice", value="residuals"):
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
    elif is_dataclass(owner) and owner not in (ba.Finding, ba.Fix):  # some fields of those two are private
        assert {field.name for field in fields(owner) if not field.name.startswith("_")} <= described
    assert len(pydoc.render_doc(owner).splitlines()) < 250


@pytest.mark.slow
def test_the_commands_help_does_not_wait_for_pandas():
    code = "import sys, bayes_allometry.cli.main; sys.exit('pandas' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
