"""Whether numbered diameters, as in dbh2 and dbh3, are further stems. They may also be visits, or second readings."""

from dataclasses import replace

import numpy as np

from ..findings import Findings
from ..tables.reader import with_standard_names
from ..tables.table import Table
from ..tables.vocabulary import DIAMETERS, Meaning
from .columns import key_of
from .side_by_side import sizes_in, with_stems_in_rows
from .unused_columns.accounting import raise_doubts
from .unused_columns.evidence import Sheet
from .unused_columns.trees import second_diameter


def with_stem_columns_read(sheet: Sheet, findings: Findings) -> Table:
    trees = sheet.trees
    numbered = {key: m for key, m in sizes_in(trees).items() if m.name in DIAMETERS and not m.year}
    keys = sorted(numbered, key=lambda key: numbered[key].number or 0)
    has_main = key_of(trees, "dbh") is not None
    if not keys or "dbh" not in sheet.purpose.quantities:
        return trees
    if not has_main:
        if numbered[keys[0]].number != 1:
            return trees
        trees = _with_first_as_main(trees, keys.pop(0), numbered)
    further = [key for key in keys if numbered[key].is_stem]
    others = [key for key in keys if key not in further]
    if others and _look_like_stems(trees, others, numbered):
        further, others = keys, []
    if not has_main:
        # With no plain diameter, there is no likeliest reading to go on with.
        sheet = Sheet(trees, sheet.plots, sheet.purpose)
        raise_doubts(trees, {key: second_diameter(sheet.column(key), stops=True) for key in others}, findings)
    return with_stems_in_rows(trees, further, findings)


def _with_first_as_main(trees: Table, first: str, numbered: dict[str, Meaning]) -> Table:
    meaning = numbered[first]
    trees = replace(
        trees,
        gathered={**trees.gathered, first: trees.gathered.get(first) or {trees.header(first): meaning.before_unit}},
    )
    return with_standard_names(trees.with_aliases({meaning.key: first}))


def _look_like_stems(trees: Table, keys: list[str], numbered: dict[str, Meaning]) -> bool:
    """Fewer and fewer trees have them, none lacks the first, and they neither grow from it nor repeat it."""
    numbers = [numbered[key].number or 0 for key in keys]
    if numbers[0] > 2 or numbers != list(range(numbers[0], numbers[0] + len(keys))):
        return False
    main = str(key_of(trees, "dbh"))
    first = trees.readable_numbers(main)[0] * (np.pi if main in trees.girths else 1)
    later = np.array([trees.readable_numbers(key)[0] for key in keys])
    has_first, has_later = first > 0, later > 0
    if not has_later.any():
        return True
    both = has_first & has_later[0]
    if not both.any() or (has_later & ~has_first).sum() > 0.02 * has_later.sum():
        return False
    changes = np.log(later[0][both] / first[both])
    thins_out = has_later[-1].sum() <= 0.6 * has_first.sum()
    is_repeat = np.median(np.abs(changes)) < 0.08 and len(keys) == 1
    return bool(thins_out and (changes >= 0).mean() < 0.8 and not is_repeat)
