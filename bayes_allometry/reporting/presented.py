"""The Fit that users hold: the fitted model, with ways to look at it."""

from dataclasses import fields
from typing import TYPE_CHECKING

import xarray as xr

from ..files import PathLike
from ..fitting import fit as fitting
from ..fitting import storage
from ..messages import InputError, check_choice

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fit(fitting.Fit):
    """A fitted model. Pass it to `estimate` or `predict`, or `save` it for later."""

    def to_datatree(self, log_likelihood: bool = False) -> xr.DataTree:
        """The draws as ArviZ takes them, with each harvest row's log-likelihood if asked, for ``arviz.loo``."""
        tree = storage.to_datatree(self)
        if log_likelihood:
            from ..fitting.checking import Fitted

            arrays = {
                name: (
                    ("chain", "draw", f"{name}.index"),
                    Fitted(self, name, most_draws=self.n_draws)
                    .log_likelihood()
                    .T.reshape(self.chains, -1, len(e.records)),
                )
                for name, e in self.equations.items()
                if e.records is not None
            }
            tree["log_likelihood"] = xr.Dataset(arrays, {dim: tree["posterior"][dim] for dim in ("chain", "draw")})
        return tree

    @property
    def posterior(self) -> xr.Dataset:
        """The parameters' draws, by chain, on the published scale."""
        return self.to_datatree()["posterior"].to_dataset()

    def plot(self, quantity: str | None = None, kind: str = "curve") -> "Figure":
        """A figure of one equation, by default the first output's: its ``curve``, ``residuals`` or ``sampler``."""
        from ..fitting.checking import Fitted
        from . import fit_figures

        check_choice("kind", kind, ("curve", "residuals", "sampler"))
        names = sorted(
            (
                name
                for name, equation in self.equations.items()
                if kind == "sampler"
                or (equation.records is not None and (kind != "curve" or self.model.regression(name).inputs))
            ),
            key=lambda name: name not in self.model.outputs,
        )
        if not names:
            raise InputError(f"{self.model.name} holds no harvest to plot. Try kind='sampler'.")
        check_choice("quantity", quantity := quantity or names[0], names)
        if kind == "residuals":
            return fit_figures.residual_figure(self, Fitted(self, quantity))
        return (fit_figures.curve_figure if kind == "curve" else fit_figures.sampler_figure)(self, quantity)

    def _repr_html_(self) -> str:
        from .fit_page import fit_summary

        return fit_summary(self)


def presented(fit: fitting.Fit) -> Fit:
    return Fit(**{field.name: getattr(fit, field.name) for field in fields(fit)})


def load_fit(path: PathLike) -> Fit:
    """Read a file written by ``fit`` or `Fit.save`, or a ready-made fit by its name."""
    return presented(storage.load_fit(path))
