"""What a run tells its user, as data, with the wording and the thresholds of each kind of finding."""

from .catalogue import threshold
from .finding import Finding, Findings, Fix, InputError, Note, RowError, SamplerError, check_choice
from .phrases import count, listing, naming, suggest
from .spelling import Option, for_another_process, for_the_terminal, options_in, spell, spelled

__all__ = [
    "Finding",
    "Findings",
    "Fix",
    "InputError",
    "Note",
    "Option",
    "RowError",
    "SamplerError",
    "check_choice",
    "count",
    "for_another_process",
    "for_the_terminal",
    "listing",
    "naming",
    "options_in",
    "spell",
    "spelled",
    "suggest",
    "threshold",
]
