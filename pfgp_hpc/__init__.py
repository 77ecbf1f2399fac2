"""The probability that a model fails, with a credible interval, from few simulations."""

from typing import TYPE_CHECKING, Any

from pfgp_hpc.errors import InputError, PfgpError

if TYPE_CHECKING:
    from pfgp_hpc.api import Campaign, estimate, load
    from pfgp_hpc.result import Result

__all__ = ["Campaign", "InputError", "PfgpError", "Result", "estimate", "load"]


def __getattr__(name: str) -> Any:
    # On first use, because every worker rank imports this package and needs none of it.
    if name == "__version__":
        from importlib.metadata import version

        return version("pfgp-hpc")
    if name in __all__:
        from pfgp_hpc import api

        return getattr(api, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
