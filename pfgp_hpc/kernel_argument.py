"""A GPyTorch kernel among the settings. It stays in memory: the job only says so."""

import sys
from collections.abc import Mapping
from typing import Any

from pfgp_hpc.errors import InputError


def without_kernel(settings: Any) -> tuple[Any, Any]:
    """The settings with a word in place of any GPyTorch kernel, and that kernel."""
    table = settings.get("surrogate") if isinstance(settings, Mapping) else None
    kernel = table.get("kernel") if isinstance(table, Mapping) else None
    if not table or kernel is None or (isinstance(kernel, str) and kernel != "gpytorch"):
        return settings, None
    gpytorch = sys.modules.get("gpytorch")  # Whoever has made a kernel has loaded it.
    if not (gpytorch and isinstance(kernel, gpytorch.kernels.Kernel)):
        raise InputError(
            'surrogate.kernel must be a name such as "matern52", or an instance of a GPyTorch '
            "kernel, such as gpytorch.kernels.MaternKernel(nu=2.5)."
        )
    return {**settings, "surrogate": {**table, "kernel": "gpytorch"}}, kernel
