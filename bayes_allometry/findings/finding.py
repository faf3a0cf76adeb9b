"""Findings: what a run has to say, as data. The sentence is made from it only when someone reads it."""

import math
import os
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from types import TracebackType
from typing import Any, NamedTuple, Self

from .catalogue import Level, kind_of, template
from .phrases import listing, spell

Speller = Callable[..., str]
MOST_RECORDED = 1000  # items of a list in a finding's record, so that run.json stays small
HARDLY = 0.02  # a doubt that cannot move the answer by this share is not worth a stop
MOST_PLACES = 8  # the rows that a message names


class Place(NamedTuple):
    """A row as its reader finds it: in which sheet, under which number, and of which plot and tree."""

    sheet: str
    row: Any
    plot: str | None = None
    tree: str | None = None

    def worded(self, with_sheet: bool) -> str:
        """The row as in '4 of trees.csv (plot A, tree 9)'."""
        names = ", ".join(f"{noun} {name}" for noun, name in (("plot", self.plot), ("tree", self.tree)) if name)
        return f"{self.row}{f' of {self.sheet}' if with_sheet else ''}{f' ({names})' if names else ''}"


class Origin(NamedTuple):
    """Rows as a run holds them. The rows of stacked sheets are one table, and are numbered on from sheet to sheet."""

    table: str | None
    rows: Any


@dataclass(frozen=True)
class Fix:
    """One way to settle a finding.

    Attributes
    ----------
    label : str
        What it does, in a few words.
    options : dict
        The arguments to add to the call. A mapping or a list adds to the one already given.

    Examples
    --------
    >>> try:
    ...     ba.estimate("world", trees="trees.csv", plots="plots.csv", map={"dbh_cm": "dbh_in"}, quiet=True)
    ... except ba.InputError as error:
    ...     print(error.findings[0].fixes[0].options)
    {'map': {'dbh_cm': 'dbh_cm'}}
    """

    name: str  # of its label in the catalogue
    options: Mapping[str, Any]
    values: Mapping[str, Any] = field(default_factory=dict)  # for its label, beside the finding's own
    label: str = ""

    def added_to(self, options: Mapping[str, Any]) -> dict[str, Any]:
        """Give the arguments of a call with this fix applied.

        Parameters
        ----------
        options
            The keyword arguments of the call that the finding came from.
        """
        merged = dict(options)
        for name, value in self.options.items():
            earlier = merged.get(name)
            if earlier is not None and isinstance(value, Mapping):
                value = {**earlier, **value}
            elif earlier is not None and isinstance(value, list):
                earlier = list(earlier) if isinstance(earlier, list | tuple) else [earlier]
                value = earlier + [item for item in value if item not in earlier]
            merged[name] = value
        return merged


@dataclass(frozen=True)
class Finding:
    """One thing that a run says: an error, a question, a warning or a note.

    Attributes
    ----------
    code : str
        Its kind. Codes are stable, and the manual lists them. The wording may change.
    level : str
        ``error``, ``question``, ``warning`` or ``note``.
    message : str
        The finding as a sentence.
    table : str or None
        The name of the table that it is about.
    columns : tuple of str
        The columns that it is about, as their headers are written.
    rows : tuple
        The rows that it is about, as the file numbers them.
    places : tuple
        The ``sheet``, ``row``, ``plot`` and ``tree`` of the first few of those.
    moves : float or None
        Of a doubt: the share by which it could move the answer, if that is known.
    values : dict
        The numbers and names in the message.
    fixes : tuple of Fix
        The ways to settle it by options.
    is_routine : bool
        Whether it is a note that cannot change the answer.

    Examples
    --------
    >>> found = ba.check("trees.csv", plot_area="0.05ha")
    >>> [finding.code for finding in found.findings if finding.level == "error"]
    []
    """

    code: str
    level: Level
    table: str | None = None
    columns: tuple[str, ...] = ()
    rows: tuple[Any, ...] = ()
    values: Mapping[str, Any] = field(default_factory=dict)
    fixes: tuple[Fix, ...] = ()
    is_routine: bool = False  # a note that cannot change the answer
    travels: bool = False  # whether a fit's finding is repeated in every result built on it
    stored_message: str | None = None  # one that was read from a file keeps the words that it was stored with
    places: tuple[Place, ...] = ()
    moves: float | None = None
    answer: Fix | None = None  # of a question that the user has answered, and that is now a note
    scope: "Finding | None" = None  # what goes before its message, if it is about a part of a table only
    origin: Origin | None = field(default=None, repr=False, compare=False)

    @classmethod
    def of(
        cls,
        code: str,
        /,
        *,
        level: Level | None = None,
        table: str | None = None,
        columns: Iterable[str] = (),
        rows: Iterable[Any] = (),
        fixes: Iterable[Fix] = (),
        places: Iterable[Place] = (),
        origin: Origin | None = None,
        moves: float | None = None,
        **values: Any,
    ) -> Self:
        """A finding of a kind in `findings/wording/*.toml`, at that kind's level unless another is given.

        A question whose answer `moves` the result by too little to matter is a note.
        """
        kind = kind_of(code)
        level = level or kind.level
        moves = abs(float(moves)) if moves is not None and math.isfinite(moves) else None
        if level == "question" and moves is not None and moves < HARDLY:
            level = "note"
        found = cls(
            code,
            level,
            table,
            tuple(_plain(columns)),
            tuple(_plain(rows)),
            _plain(values),
            is_routine=kind.routine and level == "note",
            travels=kind.travels or level == "warning",
            places=tuple(places),
            moves=moves,
            origin=origin,
        )
        labelled = [
            Fix(fix.name, _plain(fix.options), label=found._filled(kind.fixes[fix.name], spell, _plain(fix.values)))
            for fix in fixes
        ]
        if level == "question":
            can_ignore = any("ignore" in fix.options for fix in labelled)  # which confirms less than `accept` does
            labelled += filter(None, [found.answer_by("mend"), None if can_ignore else found.answer_by("accept")])
        return replace(found, fixes=tuple(labelled))

    def answer_by(self, option: str) -> Fix | None:
        """The answer that the option `accept` or `mend` gives to this finding, if its kind takes that one."""
        label = getattr(kind_of(self.code), option)
        return Fix(option, {option: [self.code]}, label=self._filled(label, spell)) if label else None

    def with_accept(self) -> Self:
        """The finding with the answer `accept` last, even if it has a fix that ignores a column."""
        fixes = [*(fix for fix in self.fixes if fix.name != "accept"), self.answer_by("accept")]
        return replace(self, fixes=tuple(filter(None, fixes)))

    def with_first(self, name: str) -> Self:
        """The finding with the fix of this name before the others, as the likeliest."""
        return replace(self, fixes=tuple(sorted(self.fixes, key=lambda fix: fix.name != name)))

    @property
    def is_stop(self) -> bool:
        """Whether it stops a run, as errors and questions do."""
        return self.level in ("error", "question")

    @property
    def message(self) -> str:
        """With options spelt as arguments in Python, and as flags in a terminal."""
        return self.worded(spell)

    def __str__(self) -> str:
        return self.message

    def worded(self, option: Speller) -> str:
        """The message, with options spelt by this function of a name and a value."""
        if self.stored_message is not None:
            return self.stored_message
        sentences = [self.statement(option)]
        for fix in self.fixes:
            sentences.append(f"To {fix.label}, add {_spelt(fix, option)}.")
        if self.answer is not None:
            sentences.append(f"You chose to {self.answer.label}, with {_spelt(self.answer, option)}.")
        return " ".join(sentences)

    def statement(self, option: Speller) -> str:
        """The message without its fixes."""
        text = self._filled(kind_of(self.code).text, option)
        if self.scope is not None:
            text = f"{self.scope.worded(option)} {text}"
        if self.moves is None:
            return text
        if self.moves < HARDLY:
            return f"{text} This moves the answer by under {HARDLY:.0%}."
        return f"{text} This could move the answer by about {float(f'{self.moves:.2g}'):,.0%}."

    def _which_rows(self) -> str:
        has_several_sheets = any(place.sheet != self.table for place in self.places)
        named = [place.worded(has_several_sheets) for place in self.places]
        row_word = self.values.get("row_word", "row")
        rows = listing([*named, *self.rows[len(named) :]], MOST_PLACES)
        return f"{row_word}{'' if len(self.rows) == 1 else 's'} {rows}"

    def _filled(self, text: str, option: Speller, more: Mapping[str, Any] | None = None) -> str:
        which_rows = self._which_rows()
        context = {
            **kind_of(self.code).thresholds,
            "table": self.table,
            "columns": self.columns,
            "column": self.columns[0] if self.columns else None,
            "rows": self.rows,
            "which_rows": which_rows,
            "where": f"{self.table}, {which_rows}" if self.rows else self.table,
            "option": option,
            **_with_causes(self.values, lambda cause: cause.worded(option)),
            **(more or {}),
        }
        return template(text).render(context).strip()

    def record(self) -> dict[str, Any]:
        """The finding as JSON holds it. Long lists are cut short, and `n_rows` says how many rows there were."""
        return {
            "code": self.code,
            "level": self.level,
            "message": self.message,
            "table": self.table,
            "columns": list(self.columns),
            "rows": _for_json(self.rows),
            "n_rows": len(self.rows),
            "places": _for_json([place._asdict() for place in self.places]),
            "moves": self.moves,
            "values": _for_json(_with_causes(self.values, Finding.record)),
            "fixes": [{"label": fix.label, "options": dict(fix.options)} for fix in self.fixes],
            "routine": self.is_routine,
            "travels": self.travels,
        }

    @classmethod
    def of_record(cls, record: Mapping[str, Any]) -> Self:
        """The finding that `record` stored. Its code need not be in the catalogue any longer."""
        return cls(
            record["code"],
            record["level"],
            record.get("table"),
            tuple(record.get("columns", ())),
            tuple(record.get("rows", ())),
            record.get("values", {}),
            tuple(Fix("", fix["options"], label=fix["label"]) for fix in record.get("fixes", ())),
            record.get("routine", False),
            record.get("travels", False),
            record["message"],
            tuple(Place(**place) for place in record.get("places", ())),
            record.get("moves"),
        )


def _spelt(fix: Fix, option: Speller) -> str:
    return listing(option(name, value) for name, value in fix.options.items())


def _plain(value: Any) -> Any:
    """NumPy's and pandas' numbers and collections as Python's own, and paths as text."""
    if isinstance(value, str | Finding) and not hasattr(value, "tolist"):
        return value
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    if isinstance(value, Mapping):
        return {_plain(key): _plain(item) for key, item in value.items()}
    if hasattr(value, "tolist"):
        return value.tolist()
    if isinstance(value, set | frozenset):
        return sorted(map(_plain, value), key=str)
    return [_plain(item) for item in value] if isinstance(value, Iterable) else value


def _with_causes(values: Mapping[str, Any], convert: Callable[[Finding], Any]) -> dict[str, Any]:
    """The values, with the findings under 'causes' converted. Those are what a finding repeats as its reasons."""
    causes = [convert(cause) if isinstance(cause, Finding) else cause for cause in values.get("causes", ())]
    return {**values, "causes": causes} if causes else dict(values)


def _for_json(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _for_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_for_json(item) for item in value[:MOST_RECORDED]]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value if isinstance(value, str | int | float | None) else str(value)


class Findings:
    """The findings of one stage, or of a whole run, in order and each said once.

    Findings that differ only in their value ``subjects``, which is a list, become one with all the subjects.

    An `InputError` that leaves a block ``with findings:`` takes their questions along, so that one stop tells them all.
    """

    def __init__(self, findings: Iterable[Finding] = ()) -> None:
        self._found: dict[str, Finding] = {}
        self.extend(findings)

    def add(self, code: str, /, **details: Any) -> None:
        """Add the finding that `Finding.of` makes."""
        self.extend([Finding.of(code, **details)])

    def extend(self, findings: Iterable[Finding]) -> None:
        """Add findings that are already made, such as those of another stage."""
        for finding in findings:
            others = {name: value for name, value in finding.values.items() if name != "subjects"}
            key = repr(replace(finding, values=others))
            earlier = self._found.setdefault(key, finding)
            if earlier is not finding and "subjects" in finding.values:
                subjects = list(earlier.values["subjects"])
                subjects += [subject for subject in finding.values["subjects"] if subject not in subjects]
                self._found[key] = replace(earlier, values={**others, "subjects": subjects})

    def replace(self, findings: Iterable[Finding]) -> None:
        """Hold these findings in place of all the others."""
        self._found = Findings(findings)._found

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        if isinstance(error, InputError):
            error.findings = list(Findings([*error.findings, *self.questions]))

    @property
    def questions(self) -> list[Finding]:
        """Those that stop the run unless they are answered."""
        return [found for found in self if found.level == "question"]

    def __iter__(self) -> Iterator[Finding]:
        return iter(list(self._found.values()))

    def messages(self, level: Level, with_routine: bool = True) -> list[str]:
        """The sentences of the findings at one level."""
        return [found.message for found in self if found.level == level and (with_routine or not found.is_routine)]


class StoppedError(Exception):
    """A run that its findings have stopped. Give a code with its details, as to `Finding.of`, or the findings."""

    def __init__(self, what: str | Iterable[Finding], /, **details: Any) -> None:
        self.findings = list(Findings([Finding.of(what, **details)] if isinstance(what, str) else what))
        super().__init__(self.findings)

    def __str__(self) -> str:
        return self.worded(spell)

    def worded(self, option: Speller) -> str:
        """All that stopped the run, and then any other findings that may explain it."""
        stops = [found.worded(option) for found in self.findings if found.is_stop]
        others = [found.worded(option) for found in self.findings if not found.is_stop]
        if len(stops) > 1:
            stops = [f"{len(stops)} things to settle:", *(f"- {text}" for text in stops)]
        return "\n".join([*stops, *others])

    @property
    def options(self) -> list[str]:
        """The names of the arguments that the message refers to."""
        names: dict[str, None] = {}
        self.worded(lambda name, value=None: str(names.setdefault(name)))
        return list(names)


class InputError(StoppedError, ValueError):
    """A file, table or option that cannot be used. The message names the cause and the remedy.

    Attributes
    ----------
    findings : list of Finding
        All that stopped the run, and then any doubts that may explain it.
    options : list of str
        The names of the arguments that the message refers to.

    Examples
    --------
    >>> try:
    ...     ba.estimate("temperate", trees="trees.csv", draws=1)
    ... except ba.InputError as error:
    ...     print(error.options, error)
    ['draws'] draws= must be from 2 to 1,000,000.
    """


class RowError(InputError):
    """An error that would go if its rows were left out. Totals and copies are rows, but not trees."""

    def __init__(self, what: str | Iterable[Finding], /, are_trees: bool = True, **details: Any) -> None:
        super().__init__(what, **details)
        self.are_trees = are_trees

    @property
    def table(self) -> str | None:
        """The name of the table that has the rows."""
        return self._origin.table

    @property
    def rows(self) -> tuple[Any, ...]:
        """The numbers of the rows in that table."""
        return tuple(self._origin.rows)

    @property
    def _origin(self) -> Origin:
        first = self.findings[0]
        return first.origin or Origin(first.table, first.rows)


class SamplerError(StoppedError, RuntimeError):
    """A failure of the sampling libraries, for which the user's input is not to blame."""


def check_choice(name: str, value: str, choices: Collection[str]) -> None:
    """Refuse a value of the option with this name unless it is one of the choices."""
    if value not in choices:
        raise InputError("unknown-choice", name=name, value=value, choices=choices)
