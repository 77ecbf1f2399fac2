"""Design points, against FORM on the true limit states."""

import runpy
import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats

import pfgp_hpc

ROOT = Path(__file__).parents[2]
normal = stats.norm()


def law_of(table):
    mean, std = table["mean"], table["std"]
    if table["distribution"] == "lognormal":
        variance = np.log1p((std / mean) ** 2)
        return stats.lognorm(variance**0.5, scale=mean * np.exp(-variance / 2))
    scale = std * 6**0.5 / np.pi
    laws = {"normal": stats.norm(mean, std)}
    return (laws | {"gumbel": stats.gumbel_r(mean - np.euler_gamma * scale, scale)})[
        table["distribution"]
    ]


def form(margin, laws):
    """The design point in standard normal space."""

    def constraint(u):
        return margin(*(law.isf(normal.sf(each)) for law, each in zip(laws, u, strict=True)))

    u = np.zeros(len(laws))
    for _ in range(50):  # Hasofer, Lind, Rackwitz and Fiessler's iteration
        slope = optimize.approx_fprime(u, constraint, 1e-6)
        u = slope * (slope @ u - constraint(u)) / (slope @ slope)
    assert constraint(u) == pytest.approx(0, abs=1e-6)
    return u


def test_the_girders_design_points_are_those_of_an_independent_form():
    margins = runpy.run_path(str(ROOT / "models/girder/girder.py"))["margins"]
    tables = tomllib.loads((ROOT / "jobs/girder.toml").read_text())["inputs"][:7]
    inputs, laws = {each.pop("name"): each for each in tables}, [*map(law_of, tables)]
    failure = {"any": [{"name": name, "below": 0} for name in ("bending", "shear")]}
    result = pfgp_hpc.estimate(
        margins,
        inputs | {"year": 50, "repair": {"options": ["none", "plate"]}},
        settings={"failure": failure, "model": {"outputs": ["bending", "shear"]}},
    )
    for name, beta, share in (("bending", 4.00, 0.021), ("shear", 2.96, 0.99)):
        u = form(lambda *x, name=name: margins(*x, 50, "none")[name], laws)
        (point,) = result.design_points[name]
        assert np.linalg.norm(u) == pytest.approx(beta, abs=0.01)
        assert point.beta == pytest.approx(beta, abs=0.02)
        assert list(point.alpha.values()) == pytest.approx(-u / np.linalg.norm(u), abs=0.05)
        assert point.share == pytest.approx(share, rel=0.2)
        assert point.partial_factors.keys() == {"strength", "dead_load", "traffic"}
        strength, traffic = (laws[k].ppf(normal.cdf(u[k])) for k in (0, 6))
        assert point.partial_factors["strength"] == pytest.approx(
            laws[0].ppf(0.05) / strength, 0.02
        )
        assert point.partial_factors["traffic"] == pytest.approx(traffic / laws[6].ppf(0.98), 0.05)
    assert result.sensitivities["traffic"].influence == pytest.approx(-0.18, abs=0.05)


def test_a_group_has_a_row_as_a_whole(tmp_path):
    inputs = {"strength": stats.norm(10, 1), "load": {"distribution": normal, "count": 4}}
    result = pfgp_hpc.estimate(lambda x: x[0] - x[1:].sum(), inputs, below=4)
    whole = result.sensitivities["load"]
    assert whole.influence == pytest.approx(-2 / 5**0.5, abs=0.02)
    assert whole.by_mean == pytest.approx(-4 / 5**0.5, rel=0.05)


@pytest.mark.parametrize(("sign", "rho"), [(-1, 0), (1, 0.6)])
def test_a_load_that_is_negative_or_correlated_has_its_design_over_its_characteristic_value(
    sign, rho
):
    load = {"distribution": stats.norm(20 * sign, 1), "characteristic": 0.5 + 0.45 * sign}
    result = pfgp_hpc.estimate(
        lambda strength, load: strength - sign * load,
        {"strength": stats.norm(30, 3), "load": load},
        below=0,
        settings={"correlation": {"kind": "normal", "pairs": [["strength", "load", rho]]}},
    )
    ((point,),) = result.design_points.values()
    design = 20 + 10 * (1 - 3 * rho) / (10 - 6 * rho)
    assert point.partial_factors["load"] == pytest.approx(design / 21.645, rel=0.005)
