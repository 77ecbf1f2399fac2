"""Past runs in, and a campaign's runs out, as tables."""

from pfgp_hpc.tables.export import export_runs
from pfgp_hpc.tables.imports import read_runs

__all__ = ["export_runs", "read_runs"]
