"""report: a page on a fit."""

from pathlib import Path

from ..files import PathLike, check_outputs, text_writer, write_whole
from ..progress import progress
from ..reporting.fit_page import fit_page
from ..reporting.presented import Fit, as_core


def report(fit: Fit | PathLike, *, output: PathLike | None = None, quiet: bool = False) -> str:
    """The HTML of a fit's report: its equations, its checks, and whether to trust it.

    Parameters
    ----------
    fit
        A `Fit`, its file, or a ready-made fit's name.
    output
        A file to write the page to.
    quiet
        Hide progress.
    """
    if output is not None:
        check_outputs([output], [fit])
    fitted = as_core(fit)
    with progress("Checking the fit against its harvest", quiet):
        page = fit_page(fitted)
    if output is not None:
        write_whole({Path(output): text_writer(page)})
    return page
