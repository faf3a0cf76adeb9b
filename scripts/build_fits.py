"""Rebuild the ready-made fits in models/world.nc from the real data: make fits."""

from pathlib import Path

from ready_made.publishing import ZONES, published
from ready_made.screening import screened
from ready_made.sources import felled_trees
from ready_made.tables import load_tables
from ready_made.world import fit_traits, fit_world

from bayes_allometry.fitting.assemble import FitSettings
from bayes_allometry.fitting.storage import to_datatree
from bayes_allometry.io.files import write_whole
from bayes_allometry.io.netcdf import packed_writer

MODELS = Path(__file__).parents[1] / "models"


def main() -> None:
    print(screened(felled_trees())[1].to_string())
    tables, settings = load_tables(), FitSettings(draws=2000)
    fit, height_map = fit_world(tables, fit_traits(tables, settings), settings)
    assert fit.converged, fit.findings
    trees = {name: to_datatree(published(fit, name, tables, height_map)) for name in ZONES}
    world = trees.pop("world")
    write_whole({MODELS / "world.nc": packed_writer(world, variants=trees)})


if __name__ == "__main__":
    main()
