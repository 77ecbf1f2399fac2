"""From the ways in which people state a distribution to SciPy's name and parameters.

Each form is a function whose arguments are the job file's keys: numbers, or arrays (n,) of them.
"""

import inspect
import math
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats
from scipy.optimize import elementwise

from pfgp_hpc.core import Mask
from pfgp_hpc.errors import InputError
from pfgp_hpc.text import quote, suggest


class OutOfRange(InputError):
    """Of parameters. The message is about the first of the `rows`, if they are arrays."""

    def __init__(self, message: str, rows: Mask | np.bool_) -> None:
        super().__init__(message)
        self.rows = rows


def require(holds: Any, problem: str, *values: Any) -> None:
    """`problem` has a field for each of the `values`."""
    if (rows := ~np.asarray(holds)).any():
        first = (np.broadcast_to(each, rows.shape).flat[rows.argmax()] for each in values)
        raise OutOfRange(problem.format(*first), rows)


class Law(NamedTuple):
    """A distribution of `scipy.stats`, with all its shape parameters, `loc` and `scale`."""

    name: str
    parameters: dict[str, Any]

    @property
    def is_discrete(self) -> bool:
        return isinstance(getattr(stats, self.name), stats.rv_discrete)

    @property
    def keys(self) -> dict[str, float]:
        """The parameters as a job states them. A discrete law has no scale."""
        keys = {_key_of(key, self.name): value for key, value in self.parameters.items()}
        return {key: x for key, x in keys.items() if key != "scale" or not self.is_discrete}


def _law(name: str, *, loc: Any = 0.0, scale: Any = 1.0, **shapes: Any) -> Law:
    given = {**shapes, "loc": loc, "scale": scale}
    return Law(name, {key: x if np.ndim(x) else float(x) for key, x in given.items()})


def _positive(**values: Any) -> None:
    for key, value in values.items():
        require(value > 0, f"{key} must be greater than 0, not {{:g}}.", value)


def _between(lower: Any, upper: Any) -> dict[str, Any]:
    require(lower <= upper, "lower ({:g}) is above upper ({:g}). Are they swapped?", lower, upper)
    width = upper - lower
    # Rounding must not let a model see a value above `upper`.
    return {"loc": lower, "scale": np.where(lower + width > upper, np.nextafter(width, 0), width)}


def _lognormal(mean: Any, std: Any, loc: Any = 0) -> Law:
    _positive(**{"mean - loc" if np.any(loc) else "mean": mean - loc})
    variance = np.log1p((std / (mean - loc)) ** 2)
    median = (mean - loc) * np.exp(-variance / 2)
    return _law("lognorm", s=np.sqrt(variance), loc=loc, scale=median)


def _by_median(median: Any, sigma: Any) -> Law:
    _positive(median=median)
    return _law("lognorm", s=sigma, scale=median)


def _sigma_of(error_factor: Any) -> Any:
    """That is the 95% quantile over the median."""
    require(error_factor > 1, "error_factor must be at least 1, not {:g}.", error_factor)
    return np.log(error_factor) / special.ndtri(0.95)


def _by_error_factor(mean: Any, error_factor: Any) -> Law:
    _positive(mean=mean)
    sigma = _sigma_of(error_factor)
    return _by_median(mean * np.exp(-(sigma**2) / 2), sigma)


def _gumbel(name: str, sign: int) -> tuple[Callable[..., Law], ...]:
    def by_moments(mean: Any, std: Any) -> Law:
        scale = std * math.sqrt(6) / math.pi
        return _law(name, loc=mean - sign * np.euler_gamma * scale, scale=scale)

    return by_moments, lambda loc, scale: _law(name, loc=loc, scale=scale)


def _gev(shape: Any, loc: Any, scale: Any) -> Law:
    """With the usual sign of the shape, which SciPy reverses: above 0, the tail is heavy."""
    return _law("genextreme", c=-shape, loc=loc, scale=scale)


def _gev_by_moments(mean: Any, std: Any, shape: Any) -> Law:
    require(shape < 0.5, "with a shape of 0.5 or more it has no std. Give loc and scale.")
    standard = stats.genextreme(-shape)
    scale = std / standard.std()
    return _gev(shape, mean - scale * standard.mean(), scale)


def _exponential(mean: Any) -> Law:
    _positive(mean=mean)
    return _law("expon", scale=mean)


def _weibull(mean: Any, std: Any) -> Law:
    _positive(mean=mean)

    def excess(log_shape: Any, cov: Any) -> Any:
        inverse = np.exp(-log_shape)
        return (
            special.gammaln(1 + 2 * inverse) - 2 * special.gammaln(1 + inverse) - np.log1p(cov**2)
        )

    cov = std / mean
    require(
        (cov >= 1e-5) & (cov <= 1e3),
        "std / mean must lie between 1e-5 and 1000; or give shape and scale.",
    )
    covs, rows = np.unique(cov, return_inverse=True)
    found = elementwise.find_root(excess, np.log([0.01, 1e6]).tolist(), args=(covs,))
    shape = np.exp(found.x)[rows].reshape(np.shape(cov))
    return _law("weibull_min", c=shape, scale=mean / special.gamma(1 + 1 / shape))


def _gamma(mean: Any, std: Any) -> Law:
    _positive(mean=mean)
    return _law("gamma", a=(mean / std) ** 2, scale=std**2 / mean)


def _beta(mean: Any, std: Any, lower: Any = 0, upper: Any = 1) -> Law:
    place = _between(lower, upper)
    require((lower < mean) & (mean < upper), "mean" + _OUTSIDE, mean, lower, upper)
    largest = np.sqrt((mean - lower) * (upper - mean))
    require(std < largest, "std must be less than {:g} for this mean, lower and upper.", largest)
    total, share = (largest / std) ** 2 - 1, (mean - lower) / (upper - lower)
    return _law("beta", a=total * share, b=total * (1 - share), **place)


def _triangular(lower: Any, mode: Any, upper: Any) -> Law:
    place = _between(lower, upper)
    require((lower <= mode) & (mode <= upper), "mode" + _OUTSIDE, mode, lower, upper)
    return _law("triang", c=(mode - lower) / (upper - lower), **place)


_OUTSIDE = " ({:g}) must lie between lower ({:g}) and upper ({:g})."
_FORMS: dict[str, tuple[Callable[..., Law], ...]] = {
    "uniform": (
        lambda lower, upper: _law("uniform", **_between(lower, upper)),
        lambda mean, std: _law("uniform", loc=mean - 3**0.5 * std, scale=12**0.5 * std),
    ),
    "normal": (lambda mean, std: _law("norm", loc=mean, scale=std),),
    "lognormal": (
        _lognormal,
        lambda mu, sigma, loc=0: _law("lognorm", s=sigma, loc=loc, scale=np.exp(mu)),
        _by_median,
        lambda median, cov: _by_median(median, np.sqrt(np.log1p(_checked_cov(cov) ** 2))),
        lambda median, error_factor: _by_median(median, _sigma_of(error_factor)),
        _by_error_factor,
    ),
    "gumbel": _gumbel("gumbel_r", 1),
    "gumbel_min": _gumbel("gumbel_l", -1),
    "gev": (_gev_by_moments, _gev),
    "exponential": (
        _exponential,
        lambda mean, std: _law("expon", loc=mean - std, scale=std),
        lambda rate, loc=0: _law("expon", loc=loc, scale=1 / rate),
    ),
    "weibull": (
        _weibull,
        lambda shape, scale, loc=0: _law("weibull_min", c=shape, loc=loc, scale=scale),
    ),
    "gamma": (
        _gamma,
        lambda shape, scale, loc=0: _law("gamma", a=shape, loc=loc, scale=scale),
        lambda shape, rate, loc=0: _law("gamma", a=shape, loc=loc, scale=1 / rate),
    ),
    "beta": (
        _beta,
        lambda alpha, beta, lower=0, upper=1: _law(
            "beta", a=alpha, b=beta, **_between(lower, upper)
        ),
    ),
    "triangular": (
        _triangular,
        lambda mean, std: _law("triang", c=0.5, loc=mean - 6**0.5 * std, scale=24**0.5 * std),
    ),
}
PARAMETERS = {
    key for forms in _FORMS.values() for form in forms for key in inspect.signature(form).parameters
}
_SYNONYMS = {"gaussian": "normal", "log_normal": "lognormal", "gumbel_max": "gumbel"}
_POSITIVE_KEYS = {"std", "sigma", "scale", "shape", "rate", "alpha"}
# A coefficient of variation of this much is taken for a percentage.
_LARGEST_COV = 5.0
_FAMILIES = stats.rv_continuous, stats.rv_discrete
_HINTS = {
    "lower": "To cut a distribution off, write truncate = [lower, upper].",
    "upper": "To cut a distribution off, write truncate = [lower, upper].",
    "ef": "The error factor is called error_factor.",
    "cv": "The coefficient of variation is called cov.",
}


def find_law(distribution: str, parameters: Mapping[str, float]) -> Law | float:
    """The law that an input's table states or, if that has no spread, its one value.

    The keys of `parameters` are in lower case.
    """
    value = _only_value(_form_of(distribution, parameters)[2])
    return laws_by_row(distribution, parameters) if value is None else value


def laws_by_row(distribution: str, parameters: Mapping[str, Any]) -> Law:
    """As `find_law`, for parameters that may be arrays (n,). It must have a spread."""
    name, form, parameters = _form_of(distribution, parameters)
    own = _POSITIVE_KEYS if name in _FORMS.keys() - {"gev"} else {"scale", "std"}
    _positive(**{key: value for key, value in parameters.items() if key in own})
    try:
        with np.errstate(all="ignore"):
            return form(**parameters)
    except ArithmeticError:
        raise InputError("its parameters are too large or small to work with.") from None


def _form_of(
    distribution: str, parameters: Mapping[str, Any]
) -> tuple[str, Callable[..., Law], Mapping[str, Any]]:
    """The family's name, the form that has these keys, and its arguments."""
    name = distribution.strip().lower().replace("-", "_").removeprefix("scipy.stats.")
    name = _SYNONYMS.get(name, name)
    if name == "vonmises":
        raise InputError("vonmises lives on a circle. Use vonmises_line.")
    forms = [(_keys(form), form) for form in _FORMS.get(name, ())]
    if "cov" in parameters and name in _FORMS and "median" not in parameters:
        parameters = _with_std(**parameters)
    if isinstance(getattr(stats, name, None), _FAMILIES):
        forms.append(_scipy_form(name))
    if not forms:
        raise InputError(_unknown_distribution(name))
    for keys, form in forms:
        if {key for key, needed in keys.items() if needed} <= set(parameters) <= set(keys):
            return name, form, parameters
    raise InputError(_wrong_keys(name, [keys for keys, _ in forms], parameters))


def with_moments(law: Law, mean: float, std: float) -> Law:
    """A law of the same family. Those that `mean` and `std` give a shape keep their bounds."""
    loc, scale = law.parameters["loc"], law.parameters["scale"]
    if law.name == "beta":
        return _beta(mean, std, loc, loc + scale)
    shaped = {"lognorm": _lognormal, "weibull_min": _weibull, "gamma": _gamma}
    if law.name in shaped:
        moved = shaped[law.name](mean - loc, std)
        return Law(law.name, moved.parameters | {"loc": loc})
    frozen = getattr(stats, law.name)(**law.parameters)
    factor = std / float(frozen.std())
    place = {"loc": mean + factor * (loc - float(frozen.mean())), "scale": factor * scale}
    return Law(law.name, law.parameters | place)


def is_only_scipys(name: str) -> bool:
    """Whether it takes only SciPy's parameters, and so no mean and standard deviation."""
    return name not in _FORMS and isinstance(getattr(stats, name, None), _FAMILIES)


def _with_std(cov: Any, **others: Any) -> dict[str, Any]:
    """The coefficient of variation is the standard deviation over the size of the mean."""
    require(
        "std" not in others and np.not_equal(others.get("mean", 0), 0),
        "cov stands for std / mean, so give it with a mean other than 0, and no std.",
    )
    return others | {"std": _checked_cov(cov) * abs(others["mean"])}


def _checked_cov(cov: Any) -> Any:
    require(cov >= 0, "cov must not be negative, as {:g} is.", cov)
    problem = "cov is a fraction: write {:g}% as {:g}. Or else give std."
    require(cov < _LARGEST_COV, problem, cov, cov / 100)
    return cov


def _only_value(parameters: Mapping[str, float]) -> float | None:
    """That of a distribution whose spread is 0, as when a study switches one input off."""
    get = parameters.get
    if "lower" in parameters and get("lower") == get("upper") == get("mode", get("lower")):
        return get("lower")
    if (
        0 not in (get("std"), get("cov"), get("sigma"), get("scale"), get("s"))
        and get("error_factor") != 1
    ):
        return None
    if "mean" in parameters or "median" in parameters:
        return get("mean", get("median"))
    if "mu" in parameters:
        return get("loc", 0.0) + math.exp(min(parameters["mu"], 700))
    return get("loc", 0.0) + (get("scale", 1.0) if get("s") == 0 else 0.0)


def law_of(frozen: Any) -> Law | None:
    """Of a SciPy object such as `stats.norm(3, 2)` or `stats.Normal(mu=3, sigma=2)`, if named."""
    kind = type(frozen).__name__
    if kind in ("Normal", "StandardNormal"):
        return _law("norm", loc=frozen.mean(), scale=frozen.standard_deviation())
    if kind == "Uniform":
        return _law("uniform", **_between(*frozen.support()))
    if kind == "Binomial":
        return _law("binom", n=frozen.n, p=frozen.p)
    family = getattr(frozen, "dist", frozen)
    name = str(getattr(family, "name", ""))
    if not isinstance(family, _FAMILIES) or type(family) is not type(getattr(stats, name, None)):
        return None
    given = dict(zip([*_shapes(name), "loc", "scale"], getattr(frozen, "args", ()), strict=False))
    given |= getattr(frozen, "kwds", {})
    if any(np.ndim(value) for value in given.values()):
        raise InputError("a distribution's parameters must be single numbers, not arrays.")
    return _law(name, **given)


@cache
def _keys(form: Callable[..., Law]) -> dict[str, bool]:
    """The form's keys, and whether each is needed."""
    return {key: p.default is p.empty for key, p in inspect.signature(form).parameters.items()}


def _shapes(name: str) -> list[str]:
    return (getattr(stats, name).shapes or "").replace(",", " ").split()


def _scipy_form(name: str) -> tuple[dict[str, bool], Callable[..., Law]]:
    # Where two differ only in case, as hypergeom's n and N do, the capital is spelt big_n.
    spelling = {_key_of(shape, name): shape for shape in _shapes(name)}

    def form(**parameters: float) -> Law:
        return _law(name, **{spelling.get(key, key): x for key, x in parameters.items()})

    # A bare "uniform" is far more likely to have lost its bounds than to mean (0, 1).
    is_discrete = isinstance(getattr(stats, name), stats.rv_discrete)
    scale = {} if is_discrete else {"scale": name == "uniform"}
    return dict.fromkeys(spelling, True) | {"loc": False} | scale, form


def _key_of(parameter: str, name: str) -> str:
    is_twin = parameter.isupper() and parameter.lower() in _shapes(name)
    return f"big_{parameter.lower()}" if is_twin else parameter.lower()


def _unknown_distribution(name: str) -> str:
    own = [*_FORMS, "discrete", "measured"]
    scipy_names = [key for key, x in vars(stats).items() if isinstance(x, _FAMILIES)]
    hint = suggest(name, own, cutoff=0.75) or suggest(name, scipy_names, cutoff=0.7)
    return (
        f"unknown distribution {quote(name)}.{hint} The choices are {', '.join(own)} "
        "and the distributions of scipy.stats."
    )


def _wrong_keys(name: str, forms: list[dict[str, bool]], given: Mapping[str, float]) -> str:
    def spelt(keys: dict[str, bool]) -> str:
        needed = ", ".join(key for key in keys if keys[key])
        optional = ", ".join(key for key in keys if not keys[key])
        return (
            f"{needed} (and optionally {optional})" if needed and optional else needed or optional
        )

    takes = f"The {name} distribution takes {'; or '.join(spelt(keys) for keys in forms)}."
    known = {key for keys in forms for key in keys}
    for key in given:
        if key not in known:
            others = ["name", "unit", "count", "truncate"]
            if "std" in known:
                others.append("cov")
            hint = f" {_HINTS[key]}" if key in _HINTS else suggest(key, [*known, *others])
            return f"unknown key {quote(key)}.{hint} {takes}"
    for keys in forms:
        if set(given) <= set(keys):
            missing = [key for key in keys if keys[key] and key not in given]
            return f"{' and '.join(missing)} must be given. {takes}"
    return f"{', '.join(given)} cannot be given together. {takes}"
