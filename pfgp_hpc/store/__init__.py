"""The campaign file: one driver writes it, and anyone may read it at any time.

The file is a complete HDF5 snapshot followed by a journal of the changes since, which HDF5 readers
ignore. docs/reference/file-format.md gives the layout and the reasons.
"""

from pfgp_hpc.store.lock import driver_alive
from pfgp_hpc.store.reading import is_hdf5, read_record
from pfgp_hpc.store.record import Gradient, Iteration, Record
from pfgp_hpc.store.runs import Runs
from pfgp_hpc.store.salvage import read_intact_runs
from pfgp_hpc.store.table import Evaluations
from pfgp_hpc.store.writer import Store

__all__ = [
    "Evaluations",
    "Gradient",
    "Iteration",
    "Record",
    "Runs",
    "Store",
    "driver_alive",
    "is_hdf5",
    "read_intact_runs",
    "read_record",
]
