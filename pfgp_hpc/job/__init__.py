"""From a job file to validated settings."""

from pfgp_hpc.job.job import Job, load_job, read_model

__all__ = ["Job", "load_job", "read_model"]
