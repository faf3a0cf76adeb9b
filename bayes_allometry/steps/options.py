"""Options that several commands share, and their limits."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

from ..fitting.fit import Fit
from ..fitting.repeats import with_repeats
from ..messages import InputError, Notes, check_choice, check_seed
from ..model.overrides import with_constants, with_errors
from ..propagation.engine import Blocks
from ..survey.combining import RULES
from ..tables.table import Table
from ..tables.units import SYSTEMS

MAX_DRAWS = 1_000_000
MAX_RESULT_DRAWS = 200_000_000


@dataclass(frozen=True)
class Settings:
    draws: int
    seed: int
    level: float = 0.95
    threads: int | None = None
    quiet: bool = False
    combine: str = "rubin"
    units: str = "metric"
    scheduler: str | None = None

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Settings":
        return cls(**{field.name: options[field.name] for field in fields(cls) if field.name in options})

    def __post_init__(self) -> None:
        check_choice("--units", self.units, SYSTEMS)
        check_choice("--combine", self.combine, RULES)
        if not 2 <= self.draws <= MAX_DRAWS:
            raise InputError(f"--draws must be from 2 to {MAX_DRAWS:,}.")
        check_seed(self.seed)
        if not 0 < self.level < 1:
            raise InputError("--level must be between 0 and 1, such as 0.95.")
        if self.threads is not None and not 1 <= self.threads <= 1024:
            raise InputError("--threads must be from 1 to 1,024.")

    @property
    def blocks(self) -> Blocks:
        return Blocks(threads=self.threads, scheduler=self.scheduler)


def check_size(n_domains: int, n_outputs: int, draws: int) -> None:
    if n_domains * n_outputs * draws > MAX_RESULT_DRAWS:
        raise InputError(
            f"{n_domains:,} domains x {n_outputs} quantities x {draws:,} draws is more than the {MAX_RESULT_DRAWS:,} "
            "values that a result may hold. Use fewer --draws, or a --by column with fewer classes. For single "
            "trees, use 'predict'."
        )


def adjusted(
    fit: Fit,
    errors: Mapping[str, str] | None,
    constants: Mapping[str, str | float] | None,
    repeats: Table | None,
    notes: Notes,
) -> Fit:
    """--error wins over --repeats, and both over the model file."""
    model = fit.model if repeats is None else with_repeats(fit.model, repeats, fit.seed, notes)
    return replace(fit, model=with_constants(with_errors(model, errors or {}), constants or {}))


def as_list(option: str | Iterable[str] | None) -> list[str]:
    """'a,b' and ['a', 'b'] are the same."""
    items = [option] if isinstance(option, str) else option or []
    return [part.strip() for item in items for part in item.split(",") if part.strip()]


def as_numbers(flag: str, option: str | Sequence[float] | None) -> list[float]:
    try:
        return [float(item) for item in (as_list(option) if isinstance(option, str) else option or ())]
    except ValueError:
        raise InputError(f"{flag} takes numbers with commas between, such as 10,20,40.") from None


def flatten(items: Sequence[Any]) -> list[Any]:
    """Things may be given one by one, or in a list, or not at all."""
    return [each for item in items for each in (item if isinstance(item, list | tuple) else [item]) if each is not None]


def given(**options: Any) -> dict[str, Any]:
    return {name: value for name, value in options.items() if value is not None}
