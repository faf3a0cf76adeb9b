"""Forest volume, biomass and carbon, and how sure one can be of them."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .version import __version__

if TYPE_CHECKING:
    from .jobs.change import change
    from .jobs.compare import compare
    from .jobs.demo import demo
    from .jobs.estimate import estimate
    from .jobs.fit import fit
    from .jobs.models import models
    from .jobs.plan import plan
    from .jobs.predict import predict
    from .jobs.report import report
    from .jobs.validate import validate
    from .messages import InputError
    from .reporting.presented import Fit, load_fit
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
    "report",
    "validate",
]

# Imported on first use, so that the command's help does not wait for pandas. The rest are in `jobs`.
_MODULES = {
    "Estimate": "reporting.result",
    "Fit": "reporting.presented",
    "InputError": "messages",
    "load_fit": "reporting.presented",
}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_MODULES.get(name, f'jobs.{name}')}", __name__), name)


def __dir__() -> list[str]:
    return list(__all__)
