import json
import os
from pathlib import Path

import pytest
from hypothesis import settings

from bayes_allometry.findings import Finding

# Each core has a worker, so threads of linear algebra would only spin. The workers inherit this.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """The manual's long tests go first, so that no worker is left with them at the end."""
    items.sort(key=lambda item: item.path.name != "test_docs.py")


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and reference values."""
    folder = Path(os.environ.get("BAYES_ALLOMETRY_DATA", Path(__file__).parents[2] / "shared"))
    if not (folder / "data").is_dir():
        reason = "The real data are not here. Set BAYES_ALLOMETRY_DATA to their folder."
        pytest.fail(reason) if os.environ.get("CI") else pytest.skip(reason)
    return folder


@pytest.fixture(scope="session")
def data(shared):
    return shared / "data"


@pytest.fixture(scope="session")
def reference(shared):
    return {
        name: json.loads((shared / "reference" / f"{name}.json").read_text()) for name in ("fits", "surveys", "designs")
    }


@pytest.fixture
def model_file(tmp_path):
    def write(text, name="model.toml"):
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


@pytest.fixture(autouse=True, scope="session")
def every_finding_is_worded():
    """Tests look at codes, so nothing else would show that a template cannot be filled in."""
    make = Finding.of.__func__

    def worded_too(cls, *args, **details):
        found = make(cls, *args, **details)
        json.dumps(found.record(), allow_nan=False)
        return found

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Finding, "of", classmethod(worded_too))
        yield
