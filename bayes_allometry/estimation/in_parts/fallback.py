"""When a run cannot go in parts."""

import os
import sys
from pathlib import Path

from ...findings import Findings, Option, spelled
from ...fitting.fitted_model import FittedModel
from ...io.partitions import StoredTable, open_stored
from ...options.base import flatten
from ...options.commands import TotalsOptions
from ..change_components import Output


class NeedsWholeTableError(Exception):
    """Its arguments are a clause that says why, and a sentence on what would avoid it, if anything would."""

    def __init__(self, reason: str, remedy: str = "") -> None:
        super().__init__(reason, remedy)

    def tell(self, findings: Findings, quiet: bool) -> None:
        """At once too, as a run that then lacks the memory never shows its notes."""
        reason, remedy = self.args
        text = f"This machine reads the whole tree table, and needs the memory for it, as {reason}. {remedy}".strip()
        findings.notice(text)
        if not quiet:
            print(spelled(text), file=sys.stderr)


def only_estimate() -> NeedsWholeTableError:
    return NeedsWholeTableError("only 'estimate' runs in parts")


def bad_rows() -> NeedsWholeTableError:
    """Whether a value is a code, or a row is one of totals, is judged against all the others."""
    skip = Option("skip_bad_rows", True)
    return NeedsWholeTableError(f"{skip} has rows to leave out", f"Run without {skip} to list them, and correct them.")


def stored_trees(fit: FittedModel | None, options: TotalsOptions) -> StoredTable:
    """The tree table, if nothing that is known before it is read rules parts out."""
    if len(options.visits) > 1:
        raise only_estimate()
    if fit is None:
        raise NeedsWholeTableError(f"{Option('column')} does not run in parts")
    sources = flatten([options.trees])
    is_path = options.fia is None and len(sources) == 1 and isinstance(sources[0], str | os.PathLike)
    if not is_path or (table := open_stored(Path(sources[0]))) is None:
        raise NeedsWholeTableError(
            "workers read nothing but Parquet", f"Give {Option('trees')} one Parquet file, or a folder of them."
        )
    if not table.n_rows:
        raise NeedsWholeTableError(f"{table.name} has no rows")
    if not table.is_uniform:
        raise NeedsWholeTableError(
            f"the columns of {table.name} are not stored alike throughout",
            "Write each under a name of its own, with one type in all files, and with no index.",
        )
    if options.heights is not None:
        raise NeedsWholeTableError(f"{Option('heights')} is learnt from for all trees at once", "Leave it out.")
    if options.design == "twophase":
        raise NeedsWholeTableError(f"{Option('design', 'twophase')} does not run in parts")
    for name in fit.model.outputs:
        if not Output(name, fit.model.quantities[name].unit).adds_up:
            raise NeedsWholeTableError(f"the output {name} is a mean over trees", "Take it out of the model's outputs.")
    return table
