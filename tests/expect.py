"""Assertions on findings. Tests name a finding by its code, and never by its wording."""

from contextlib import contextmanager

import pytest

from bayes_allometry.findings import Finding, InputError
from bayes_allometry.findings.catalogue import kind_of


def findings_of(source):
    """Those of a result, a fit, an error, a DataFrame that a command returned, or a plain collection."""
    if hasattr(source, "findings"):
        return list(source.findings)
    if hasattr(source, "attrs"):
        return [Finding.of_record(record) for record in source.attrs["findings"]]
    return list(source)


def codes(source, level=None):
    return [found.code for found in findings_of(source) if level in (None, found.level)]


def has(source, code):
    """Whether the finding is there. A code that does not exist is an error, so that `not has` can fail."""
    kind_of(code)
    return code in codes(source)


def finding(source, code, **expected):
    """A finding with this code, whose attributes or values are as expected. Sequences are compared as lists."""
    kind_of(code)
    candidates = [found for found in findings_of(source) if found.code == code]
    assert candidates, f"{code} is not among {codes(source)}"
    seen = [{name: _detail(found, name) for name in expected} for found in candidates]
    assert expected in seen, f"{code} has {seen}, and not {expected}"
    return candidates[seen.index(expected)]


def _detail(found, name):
    if name == "fixes":
        return [dict(fix.options) for fix in found.fixes]
    value = getattr(found, name) if name in ("level", "table", "columns", "rows") else found.values.get(name)
    return list(value) if isinstance(value, tuple) else value


def asked(function, code, *arguments, **options):
    """The question with this code, which must stop the call."""
    with pytest.raises(InputError) as caught:
        function(*arguments, **options)
    return finding(caught.value, code, level="question")


def answered(function, code, fix, *arguments, **options):
    """The call's result once its question is answered by a fix, which is chosen by its name or by its options."""
    offered = asked(function, code, *arguments, **options).fixes
    (chosen,) = (each for each in offered if fix in (each.name, each.options))
    return function(*arguments, **chosen.added_to(options))


@contextmanager
def refused(code, **expected):
    """The block must stop with this finding, as in `with refused("unknown-choice", name="design"):`."""
    with pytest.raises(InputError) as caught:
        yield caught
    finding(caught.value, code, **expected)
