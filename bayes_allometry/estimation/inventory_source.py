# TRANSITION
from .population import checked_domains, conditioned_columns, read_inventory  # noqa: F401
