"""Options that several commands share: their defaults, their limits, and reading an inventory."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ..files import PathLike
from ..fitting.fit import Fit
from ..fitting.storage import load_fit
from ..messages import InputError, Notes
from ..model.conditions import columns_in, parse_condition
from ..model.overrides import with_constants, with_errors
from ..propagation.engine import Blocks
from ..survey.designs import Design, make_design
from ..tables.fia import read_fia
from ..tables.inventory import build_inventory
from ..tables.reader import Source, read_tables
from .domains import Domains, find_domains

MAX_DRAWS = 1_000_000


@dataclass(frozen=True)
class Settings:
    draws: int
    seed: int
    level: float = 0.95
    threads: int | None = None
    quiet: bool = False

    def __post_init__(self) -> None:
        if not 2 <= self.draws <= MAX_DRAWS:
            raise InputError(f"--draws must be from 2 to {MAX_DRAWS:,}.")
        if self.seed < 0:
            raise InputError("--seed must be zero or more.")
        if not 0 < self.level < 1:
            raise InputError("--level must be between 0 and 1, such as 0.95.")
        if self.threads is not None and not 1 <= self.threads <= 1024:
            raise InputError("--threads must be from 1 to 1,024.")

    @property
    def blocks(self) -> Blocks:
        return Blocks(threads=self.threads)


def as_fit(
    fit: Fit | PathLike, errors: Mapping[str, str] | None = None, constants: Mapping[str, str | float] | None = None
) -> Fit:
    """Measurement errors and constants take the place of the model file's."""
    fitted = fit if isinstance(fit, Fit) else load_fit(fit)
    return replace(fitted, model=with_constants(with_errors(fitted.model, errors or {}), constants or {}))


def as_list(option: str | Iterable[str] | None) -> list[str]:
    """'a,b' and ['a', 'b'] are the same."""
    items = [option] if isinstance(option, str) else option or []
    return [part.strip() for item in items for part in item.split(",") if part.strip()]


def read_survey(
    *,
    trees: Source | None,
    plots: Source | None,
    strata: Source | None,
    fia: PathLike | None,
    evalid: int | None,
    design: str | None,
    area_ha: float | None,
    by: str | None,
    where: str | None,
    year: int | None,
    merge_strata: Mapping[str, str] | None,
    renames: Mapping[str, str] | None,
    columns: Sequence[str],
    notes: Notes,
) -> tuple[Domains, Design]:
    """`columns` are any others that the run needs, as FIADB's are read only when named."""
    condition = parse_condition(where) if where else None
    given = {
        role: table for role, table in (("trees", trees), ("plots", plots), ("strata", strata)) if table is not None
    }
    if fia is None:
        if evalid is not None:
            raise InputError("--evalid chooses an FIA evaluation, so it needs --fia.")
        inventory = build_inventory(read_tables(given, renames), year, notes)
    elif given or year is not None or renames:
        raise InputError(
            "--fia takes the place of --trees, --plots, --strata, --year and --map. Give one or the other."
        )
    else:
        named = [*columns, *([by] if by else []), *(columns_in(condition) if condition else [])]
        inventory = read_fia(Path(fia), evalid, named, notes)
    if merge_strata:
        inventory = inventory.merge_strata({str(old): str(new) for old, new in merge_strata.items()})
    return find_domains(inventory, by, condition, notes), make_design(inventory, design, area_ha, notes)
