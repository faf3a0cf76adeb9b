"""What a run tells its user, as data, with the wording and the thresholds of each kind of finding."""

from .answers import Answers
from .catalogue import threshold
from .finding import HARDLY, Finding, Findings, Fix, InputError, RowError, SamplerError, check_choice
from .phrases import Option, count, for_the_terminal, listing, naming, spell, suggest

__all__ = [
    "HARDLY",
    "Answers",
    "Finding",
    "Findings",
    "Fix",
    "InputError",
    "Option",
    "RowError",
    "SamplerError",
    "check_choice",
    "count",
    "for_the_terminal",
    "listing",
    "naming",
    "spell",
    "suggest",
    "threshold",
]
