"""The notes and errors of many parts, each said once, and never as if its counts were those of the whole table."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

from ...findings import Finding, Findings, InputError, Option, count, options_in
from ..domains import UNMATCHED

_JOINING = {"and", "as", "for", "or", "more", "sp", "is", "are", "has", "have"}
WORD = re.compile(r"[^\s,.;:()'\"]+")


@dataclass(frozen=True)
class Wording:
    part_rows: Sequence[int]  # how many rows each part has
    n_rows: int
    names: Collection[str]  # the words of the table's own names, which differ from one part's message to the next
    headers: Collection[str]  # and those of its headers

    def kind(self, text: str) -> tuple[str, ...]:
        """What is left of a message without its numbers and its lists of names. Columns and options stay."""

        def is_fixed(word: str) -> bool:
            return word in self.headers or not (word in self.names or word in _JOINING or re.search(r"\d", word))

        return tuple(word.removesuffix("s") for word in WORD.findall(text) if is_fixed(word))

    def once(self, texts: Mapping[int, str]) -> str:
        """From the like messages of some parts, by their positions."""
        part, text = next(iter(texts.items()))
        is_everywhere = len(texts) == len(self.part_rows) and len(set(texts.values())) == 1
        if len(self.part_rows) == 1 or (is_everywhere and not re.search(r"\d", text)):
            return text
        others = f", and likewise in {count(len(texts) - 1, 'other')}" if len(texts) > 1 else ""
        return f"In one part of the table ({self.part_rows[part]:,} of {self.n_rows:,} rows){others}: {text}"


def add_notes(by_part: Sequence[Sequence[Finding]], wording: Wording, findings: Findings) -> None:
    """The driver's own `notes` are of the whole, so a part's note of the same kind adds nothing."""
    said = {wording.kind(note.text) for note in findings}
    alike: dict[tuple[object, ...], dict[int, Finding]] = {}
    for part, own in enumerate(by_part):
        for note in (note for note in own):
            # The nearest text that a part suggests is of its own rows.
            kind = (
                (note.text.partition("'. ")[0].removesuffix("'."),)
                if note.topic == UNMATCHED
                else wording.kind(note.text)
            )
            while part in alike.get((note.level, kind), ()):  # two notes of one part are never the same one
                kind = (*kind, "")
            if kind not in said:
                alike.setdefault((note.level, kind), {})[part] = note
    for found in alike.values():
        first = next(iter(found.values()))
        if first.topic != UNMATCHED or len(found) == len(by_part):
            findings.extend([first])


def one_error(by_part: Mapping[int, str], wording: Wording) -> InputError:
    """From the messages of the parts that failed, in which each problem has a line."""
    alike: dict[tuple[str, ...], dict[int, str]] = {}
    for part, message in by_part.items():
        for line in message.splitlines():
            # Skipping rows would send the whole table to the driver, so that advice is left out.
            if not re.fullmatch(r"\d+ problems:", line) and Option("skip_bad_rows", True) not in options_in(line):
                kind = wording.kind(line.removeprefix("- "))
                while part in alike.get(kind, ()):
                    kind = (*kind, "")
                alike.setdefault(kind, {})[part] = line.removeprefix("- ")
    texts = [wording.once(found) for found in alike.values()]
    return InputError(texts[0] if len(texts) == 1 else f"{len(texts)} problems:\n" + "\n".join(f"- {t}" for t in texts))
