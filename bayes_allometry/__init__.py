"""Forest volume, biomass and carbon, and how sure one can be of them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .version import __version__

if TYPE_CHECKING:
    from .fitting.fit import Fit
    from .fitting.storage import load_fit
    from .jobs.change import change
    from .jobs.compare import compare
    from .jobs.demo import demo
    from .jobs.estimate import estimate
    from .jobs.fit import fit
    from .jobs.models import models
    from .jobs.plan import plan
    from .jobs.predict import predict
    from .jobs.validate import validate
    from .messages import InputError
    from .reporting.result import Estimate

__all__ = [
    "Estimate",
    "Fit",
    "InputError",
    "__version__",
    "change",
    "compare",
    "demo",
    "estimate",
    "fit",
    "load_fit",
    "models",
    "plan",
    "predict",
    "validate",
]

# Imported on first use, so that the command's help does not wait for pandas. The rest are in `jobs`.
_MODULES = {
    "Estimate": "reporting.result",
    "Fit": "fitting.fit",
    "InputError": "messages",
    "load_fit": "fitting.storage",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_MODULES.get(name, f'jobs.{name}')}", __name__), name)


def __dir__() -> list[str]:
    return list(__all__)
