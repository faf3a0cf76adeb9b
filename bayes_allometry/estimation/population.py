"""From a run's tables and options to the population that it describes: domains, a design and an estimator."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..findings import Findings
from ..inventory.columns import Purpose
from ..inventory.inventory import Inventory
from ..options.shared import DesignName, SurveyOptions
from ..prediction.scenario import Switch
from ..survey.combining import MOST_DEGREES_OF_FREEDOM
from ..survey.estimators import Estimator
from ..survey.totals import Denominator
from ..tables.table import Table
from ..taxonomy.resolver import with_names_resolved
from .chosen_design import choose_design
from .domains import Domains
from .inventory_source import checked_domains, read_inventory


@dataclass(frozen=True)
class Rest:
    """What a run of some of the plots must know of the whole population."""

    n_trees: np.ndarray  # (domains,)
    switches: list[Switch]  # that can move any tree
    places: np.ndarray  # of the sites that are new to the fit
    denominators: Mapping[str, Denominator]
    is_shared: np.ndarray  # (strata,) whether its plots are in several parts


@dataclass(frozen=True)
class Population:
    domains: Domains
    design_name: DesignName
    design_in_words: str
    estimator: Estimator
    height_sample: Table | None
    rest: Rest | None = None  # if the inventory is a part. Its plots are still numbered as the design's

    @property
    def inventory(self) -> Inventory:
        """With only the trees that count."""
        return self.domains.inventory


def read_population(
    tables: Mapping[str, Table], options: SurveyOptions, purpose: Purpose, findings: Findings
) -> Population:
    """The tables have been through `read_sheets`."""
    sheets = {role: table for role, table in tables.items() if role != "heights"}
    chosen = choose_design(read_inventory(sheets, options, purpose, findings), options, tables.get("cells"), findings)
    domains = checked_domains(chosen.inventory, options.by, options.where, purpose, findings)
    heights = with_names_resolved([tables["heights"]], purpose.names, findings)[0] if "heights" in tables else None
    return Population(domains, chosen.name, chosen.description, chosen.estimator, heights)


def design_record(population: Population) -> dict[str, Any]:
    """What the record of a run keeps of its design, for reports and for `plan`."""
    estimator, design = population.estimator, population.estimator.design
    return {
        "design": population.design_name,
        "design_in_words": population.design_in_words,
        "degrees_of_freedom": float(min(estimator.degrees_of_freedom, MOST_DEGREES_OF_FREEDOM)),
        "n_sampling_units": len(design.units),
        "most_plots": design.most_plots if estimator.first_phase is None else estimator.first_phase.n_plots,
    }
