"""The commands of carbon accounting: `deduct` for uncertainty, and `emissions` from changes of land."""

import os
from pathlib import Path

from ..accounting.deductions import deduction_table
from ..accounting.emissions import account_for
from ..accounting.rules import read_rules
from ..findings import Findings
from ..options.base import flatten, given
from ..options.commands import DeductOptions, EmissionsOptions
from ..options.sheets import ReadingOptions
from ..results.accounting import Deduction, Emissions
from ..results.base import Result, check_folder, run_record
from ..results.folders import ResultFolder, note_earlier_deductions
from ..tables.reader import read_tables
from ..tables.table import Table
from .command import command


@command(DeductOptions)
def deduct(options: DeductOptions) -> Deduction:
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
    rules, digests = read_rules(options.rule)
    folder = ResultFolder(options.result, "estimate", "change", "emissions")
    findings = Findings()
    table = deduction_table(folder.held(), rules, options.quantity, options.baseline, findings)
    applied = {name: rules[name].model_dump(exclude_defaults=True) for name in table["rule"]}
    run = run_record(options, {**folder.digests, **digests}, findings, rules=applied)
    result = Deduction(run, list(findings), table)
    if options.output is not None:
        result.save(options.output)
    return result


@command(EmissionsOptions)
def emissions(options: EmissionsOptions) -> Emissions:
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
    stocks = flatten([options.stocks])
    findings = Findings()
    if options.output is not None:
        check_folder(Emissions, options.output, [*stocks, options.areas, options.strata, options.transitions])
        note_earlier_deductions(options.output, findings)
    tables = _read_account_tables(options)
    findings.extend(finding for table in tables.values() for finding in table.findings)
    estimates = [ResultFolder(source, "estimate").held() for source in stocks if _is_result(source)]
    with findings:
        found = account_for(tables, estimates, options, findings)
    findings = options.choices.answers.settle(findings)
    digests = {table.name: table.digest for table in tables.values()}
    for estimate in estimates:
        digests |= {f"{estimate.name}: {name}": digest for name, digest in estimate.run["input_sha256"].items()}
    run = run_record(options, digests, findings)
    result = Emissions(run, list(findings), found.emissions, found.budget, found.areas, found.stocks, found.draws)
    if options.output is not None:
        result.save(options.output)
    return result


def _read_account_tables(options: EmissionsOptions) -> dict[str, Table]:
    """The tables of stocks and of areas, by their roles. Stocks that are results of `estimate` are not among them."""
    stocks = [source for source in flatten([options.stocks]) if not _is_result(source)]
    sources = {f"stocks{i + 1}" if len(stocks) > 1 else "stocks": table for i, table in enumerate(stocks)}
    sources |= given(areas=options.areas, strata=options.strata, transitions=options.transitions)
    reading = ReadingOptions(
        map=options.map, ignore=options.ignore, encoding=options.encoding, accept=options.accept, mend=options.mend
    )
    return read_tables(sources, reading)


def _is_result(source: object) -> bool:
    return isinstance(source, Result) or (isinstance(source, str | os.PathLike) and Path(source, "run.json").exists())
