"""Write docs/findings.md, the list of codes, from the catalogue in bayes_allometry/findings/wording."""

from pathlib import Path

from bayes_allometry.findings.catalogue import WORDING, Kind, kinds_in

INTRODUCTION = """# Findings

<!-- Written by scripts/build_findings_reference.py. Edit the catalogue, and run that. -->

All that a run says is a finding. They are in `result.findings`, in `InputError.findings`, and under `findings` in
`run.json`. A finding's `code` is stable and its `message` may be reworded, so programs should go by the code.

| Attribute | Holds |
|---|---|
| `code`, `level`, `message` | its kind, how much it matters, and its sentence |
| `table`, `columns`, `rows` | what it is about. `run.json` lists the first 1,000 rows, and counts all in `n_rows` |
| `places`, `moves` | the sheet, row, plot and tree of its first rows; the share by which it could move the answer |
| `values` | the numbers and names in the message |
| `fixes` | the ways to settle it: each has a `label`, and `options` to add to the call |

An `error` stops the run, and so does a [`question`](questions.md) until it is answered. A `warning` is always printed.
A `note` is printed unless it is routine, which `--verbose` adds. The level below is the usual one: a question that is
answered, or that hardly moves the answer, is a note.
"""


def _level(kind: Kind) -> str:
    answers = " or ".join(f"`--{name}`" for name in ("mend", "accept") if getattr(kind, name))
    return "routine note" if kind.routine else ", ".join(filter(None, [kind.level, answers]))


def reference() -> str:
    """The page, with a table for each file of the catalogue."""
    lines = [INTRODUCTION]
    for topic in sorted(WORDING.glob("*.toml")):
        subject = topic.read_text("utf-8").partition("\n")[0].removeprefix("# ")
        title = topic.stem.replace("_", " ").capitalize().replace("Fia", "FIA")
        lines += [f"## {title}\n", f"{subject}\n", "| Code | Level | Meaning | Thresholds |", "|---|---|---|---|"]
        for code, kind in sorted(kinds_in(topic).items()):
            thresholds = ", ".join(f"{name.replace('_', ' ')} {value}" for name, value in kind.thresholds.items())
            cells = f"`{code}`", _level(kind), kind.about, thresholds
            lines.append("| " + " | ".join(cell.replace("|", r"\|") for cell in cells) + " |")
        lines.append("")
    return "\n".join(lines)


if __name__ == "__main__":
    (Path(__file__).parents[1] / "docs/findings.md").write_text(reference(), encoding="utf-8")
