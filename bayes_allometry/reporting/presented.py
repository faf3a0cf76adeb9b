"""The Fit that users hold: a tree of draws as ArviZ takes it, with the fitted model behind it."""

import os
from typing import TYPE_CHECKING, Any

import pandas as pd
import xarray as xr

from ..files import PathLike
from ..fitting import fit as fitting
from ..fitting import storage
from ..fitting.summary import summary_table
from ..messages import InputError, Notes, check_choice

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit(xr.DataTree):
    """A fitted model. Pass it to `estimate` or `predict`, or to ArviZ's functions, or `save` it for later.

    It comes from `fit` or `load_fit`. Its groups are those of its file (see docs/files.md). Changing them does not
    change the model, and a selection from them is a plain ``DataTree``.
    """

    __slots__ = ("_core",)
    _core: fitting.Fit

    def __new__(cls, *args: Any, **kwargs: Any) -> Any:
        # xarray makes its selections with type(self)(...).
        return xr.DataTree(*args, **kwargs)

    def __reduce__(self) -> tuple[Any, ...]:
        return presented, (self._core,)

    def __copy__(self) -> "Fit":
        return presented(self._core)

    def __deepcopy__(self, memo: Any = None) -> "Fit":
        return presented(self._core)

    @property
    def converged(self) -> bool:
        """Whether the sampler's checks passed."""
        return self._core.converged

    @property
    def notes(self) -> list[str]:
        """How the tables were read, and what was left out or assumed."""
        return Notes(self._core.notes).texts("note")

    @property
    def warnings(self) -> list[str]:
        """What may make the fit wrong."""
        return Notes(self._core.notes).texts("warning")

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """One row for each parameter, on the published scale.

        Returns
        -------
        DataFrame
            ``quantity, group, parameter, estimate, se, lower, upper``. The estimate is the median of the draws.
            ``group`` is blank, except for a species that has an equation of its own, and for the one
            species or site of a harvest that has no other.
            SDs between groups (``a_sd_site``) are on the log scale for a parameter that multiplies the formula.
        """
        return summary_table(self._core, level)

    def save(self, path: PathLike) -> None:
        """Write one netCDF file, which `load_fit` and ``arviz.from_netcdf`` open."""
        storage.save_fit(self._core, path)

    def with_log_likelihood(self) -> xr.DataTree:
        """The draws with each harvest row's log-likelihood, which ArviZ's ``loo`` needs."""
        from ..fitting.checking import Fitted

        fit, tree = self._core, storage.to_datatree(self._core)
        arrays = {}
        for name in self._with_harvest():
            values = Fitted(fit, name, most_draws=fit.n_draws).log_likelihood()
            arrays[name] = ("chain", "draw", f"{name}.index"), values.T.reshape(fit.chains, -1, len(values))
        tree["log_likelihood"] = xr.Dataset(arrays, {dim: tree["posterior"][dim] for dim in ("chain", "draw")})
        return tree

    def plot(self, quantity: str | None = None, kind: str = "curve") -> "Figure":
        """A figure of one equation, by default the first output's: its ``curve``, ``residuals`` or ``sampler``."""
        from ..fitting.checking import Fitted
        from . import fit_figures

        check_choice("kind", kind, ("curve", "residuals", "sampler"))
        fit = self._core
        names = list(fit.equations) if kind == "sampler" else self._with_harvest()
        names = [name for name in names if kind != "curve" or fit.model.regression(name).inputs]
        if not names:
            raise InputError(f"{fit.model.name} has no trees to draw a curve through. Try another kind.")
        quantity = quantity or min(names, key=lambda name: name not in fit.model.outputs)
        check_choice("quantity", quantity, names)
        if kind == "residuals":
            return fit_figures.residual_figure(fit, Fitted(fit, quantity))
        return (fit_figures.curve_figure if kind == "curve" else fit_figures.sampler_figure)(fit, quantity)

    def _with_harvest(self) -> list[str]:
        names = [name for name, equation in self._core.equations.items() if equation.records is not None]
        if not names:
            raise InputError(f"The fit of {self._core.model.name} holds no harvest rows, only its draws.")
        return names

    def _repr_html_(self) -> str:
        from .fit_page import fit_summary

        return fit_summary(self._core)

    def __repr__(self) -> str:  # type: ignore[override]
        fit = self._core
        return f"<Fit of {fit.model.name} ({fit.method}, {fit.n_draws} draws)>\n{self.summary().to_string(index=False)}"

    __str__ = __repr__


def presented(core: fitting.Fit) -> Fit:
    fit, tree = object.__new__(Fit), storage.to_datatree(core)
    xr.DataTree.__init__(fit, tree.to_dataset(), tree.children)
    fit._core = core
    return fit


def as_core(fit: Fit | PathLike) -> fitting.Fit:
    """What the package works with, from what a user gives."""
    if isinstance(fit, Fit):
        return fit._core
    if not isinstance(fit, str | os.PathLike):
        raise InputError(f"A {type(fit).__name__} is not a fit. Give what 'fit' or 'load_fit' returned, or its file.")
    return storage.load_fit(fit)


def load_fit(path: PathLike) -> Fit:
    """Read a file written by ``fit`` or `Fit.save`, or a ready-made fit by its name."""
    return presented(storage.load_fit(path))
