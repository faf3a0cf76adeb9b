"""deduct: what a crediting standard takes off a result for its uncertainty.

emissions: areas of transitions times differences of stocks.
"""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from ..accounting.deductions import deduction_table
from ..accounting.emissions import account_for
from ..accounting.rules import read_rules
from ..findings import Findings
from ..io.files import PathLike
from ..io.sources import TableLike
from ..options.base import flatten, given
from ..options.commands import DeductOptions, EmissionsOptions
from ..options.sheets import ReadingOptions
from ..results.accounting import Deduction, Emissions
from ..results.base import Result, check_folder
from ..results.estimate import Estimate
from ..results.folders import ResultFolder, note_earlier_deductions
from ..results.run_record import run_record
from ..tables.reader import read_tables
from .docstrings import documented


@documented(DeductOptions)
def deduct(
    result: Result | PathLike,
    *,
    rule: PathLike | Sequence[PathLike] | None = None,
    quantity: str | None = None,
    baseline: bool = False,
    quiet: bool = False,
    output: PathLike | None = None,
) -> Deduction:
    """Work out a crediting standard's deduction for uncertainty. It is a calculation, not a certification.

    Returns
    -------
    Deduction
        Its ``deductions`` have a row for each rule that fits the result. If none fits, `InputError` says why.

    Examples
    --------
    >>> table = ba.deduct("result", rule=["cdm", "car"]).deductions
    >>> table[["rule", "quantity", "errors"]].values.tolist()
    [['cdm', 'carbon', 'sampling'], ['car', 'carbon', 'sampling']]
    """
    options = DeductOptions(result=result, rule=rule, quantity=quantity, baseline=baseline, quiet=quiet, output=output)
    rules, digests = read_rules(options.rule)
    folder, findings = ResultFolder(result, "estimate", "change", "emissions"), Findings()
    table = deduction_table(folder.held(), rules, options.quantity, options.baseline, findings)
    run = run_record(
        options,
        {**folder.digests, **digests},
        findings,
        rules={name: rules[name].model_dump(exclude_defaults=True) for name in table["rule"]},
    )
    found = Deduction(run, table)
    if output is not None:
        found.save(output)
    return found


@documented(EmissionsOptions)
def emissions(
    *,
    stocks: Estimate | TableLike | Sequence[Estimate | TableLike] | None = None,
    areas: TableLike | None = None,
    strata: TableLike | None = None,
    transitions: TableLike | None = None,
    quantity: str | None = None,
    map: Mapping[str, str] | None = None,
    ignore: str | Sequence[str] | None = None,
    encoding: str | None = None,
    level: float = 0.95,
    draws: int = 20_000,
    seed: int = 0,
    quiet: bool = False,
    output: PathLike | None = None,
) -> Emissions:
    """Multiply the areas of transitions by the carbon that they lose, in a reference and a monitoring period.

    Returns
    -------
    Emissions
        Its ``emissions`` hold each period's, and the reduction between them. `deduct` takes it.

    Examples
    --------
    >>> import pandas as pd
    >>> crop = pd.DataFrame({"class": ["crop"], "carbon_Mg_ha": 5, "se": 1})
    >>> areas = pd.DataFrame({"from": ["result"], "to": "crop", "area_ha": 50, "area_se_ha": 4, "years": 5})
    >>> ba.emissions(stocks=["result", crop], areas=areas).emissions["unit"][0]
    'tCO2e/yr'
    """
    options = EmissionsOptions(
        stocks=stocks,
        areas=areas,
        strata=strata,
        transitions=transitions,
        quantity=quantity,
        map=map,
        ignore=ignore,
        encoding=encoding,
        level=level,
        draws=draws,
        seed=seed,
        quiet=quiet,
        output=output,
    )
    sources, findings = flatten([stocks]), Findings()
    if output is not None:
        check_folder(Emissions, output, [*sources, areas, strata, transitions])
        note_earlier_deductions(output, findings)
    of_stocks = [source for source in sources if not _is_result(source)]
    roles = {f"stocks{i + 1 if len(of_stocks) > 1 else ''}": table for i, table in enumerate(of_stocks)}
    tables = read_tables(
        roles | given(areas=areas, strata=strata, transitions=transitions),
        ReadingOptions(map=map, ignore=ignore, encoding=encoding),
    )
    findings.extend(note for table in tables.values() for note in table.findings)
    results = [ResultFolder(source, "estimate").held() for source in sources if _is_result(source)]
    found = account_for(tables, results, options, findings)
    digests = {table.name: table.digest for table in tables.values()}
    digests |= {f"{each.name}: {name}": digest for each in results for name, digest in each.run["input_sha256"].items()}
    result = Emissions(
        run_record(options, digests, findings), found.emissions, found.budget, found.areas, found.stocks, found.draws
    )
    if output is not None:
        result.save(output)
    return result


def _is_result(source: object) -> bool:
    return isinstance(source, Result) or (isinstance(source, str | os.PathLike) and Path(source, "run.json").exists())
