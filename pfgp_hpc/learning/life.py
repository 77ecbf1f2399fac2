"""Assess an estimand over a whole service life.

The rules know only probabilities of one run's failing. So a few of those are *watched*: the first
period and the last, which explore, and any period at all. While a period's interval is too wide
for want of runs, that one is given to the rules too.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

from pfgp_hpc import tuning
from pfgp_hpc.cautions import Caution, Within
from pfgp_hpc.core import Life, Options
from pfgp_hpc.learning.goals.precision import Tolerance
from pfgp_hpc.learning.goals.protocol import Estimand, Status, combined
from pfgp_hpc.learning.goals.verdict import Floor, concluded
from pfgp_hpc.learning.life_curves import LifeCurves
from pfgp_hpc.learning.review import Review
from pfgp_hpc.learning.rules.protocol import Need
from pfgp_hpc.learning.slicing import Conditional

# Over a whole life, a probability need only be shown to be below the first figure, and below the
# second share of the target or, with none, the third share of the sum over its periods.
NEGLIGIBLE, NEGLIGIBLE_OF_TARGET, NEGLIGIBLE_OF_WHOLE = 1e-5, 0.1, 0.01


def assess_life(estimand: Estimand, review: Review) -> tuple[Status, list[Need]]:
    options, life = estimand.criterion.options, estimand.criterion.options.life
    assert life
    own = replace(
        estimand, criterion=Floor(options, _floor(options, life)), peers=3 * estimand.peers
    )
    anytime = replace(own, searchers=0, is_between=True)
    floor = _floor(options, life, review.need(anytime).estimate.interval.estimate)
    end = replace(own, criterion=Floor(options, floor), searchers=2 * estimand.searchers)
    watched = [anytime, _in_period(end, 1, life), _in_period(end, life.periods, life)]
    needs, statuses = [*map(review.need, watched)], [*map(review.status, watched)]

    # A run of the job as it stands is of the last period, or else of the whole history.
    nominal = review.with_conditions(anytime if life.time is None else watched[-1]).assessment
    assessment = combined(nominal, [each.assessment for each in statuses])
    curves, aims = review.lives.setdefault(own.name, LifeCurves(needs, options, floor)), list[int]()
    if review.in_full:
        aims = curves.refine(None if review.is_last else review.depth)
        review.is_cut_short |= curves.is_cut_short
        stop = curves.stop() if assessment.stop and not aims else None
        assessment = replace(assessment, stop=stop)
    else:
        curves.glance()
    periods = curves.periods()
    assessment = replace(
        assessment,
        interval=periods[-1].cumulative,
        nominal=nominal.interval,
        life=periods,
        runs_needed=None if aims else assessment.runs_needed,
        figures={"nodes": float(curves.nodes)},
    )

    # With no tolerance of its own, such a period goes on learning until the life has had enough.
    endless = replace(options, abs_tol=None, rel_tol=None, nodes=tuning.FEWEST_NODES)
    aimed = replace(anytime, criterion=Tolerance(endless), is_aim=True)
    needs += [review.need(_in_period(aimed, period, life)) for period in aims]
    is_narrow = all(each.is_narrow for each in statuses) and not aims
    cautions = tuple(_cautions(watched, statuses))
    return Status(concluded(assessment, options), is_narrow, cautions), needs


def _floor(options: Options, life: Life, mean: float = 1.0) -> float:
    """The probability that is negligible in one period, if the `mean` of them all is as given."""
    if options.target:
        whole = options.target * (life.periods if life.judge == "annual" else 1)
        share = NEGLIGIBLE_OF_TARGET * whole
    else:
        share = NEGLIGIBLE_OF_WHOLE * mean * life.periods
    negligible = max(min(NEGLIGIBLE, share), options.abs_tol or 0)
    return max(negligible / life.periods, tuning.RAREST_SOUGHT)


def _in_period(estimand: Estimand, period: int, life: Life) -> Estimand:
    space = estimand.space if life.time is None else Conditional(estimand.space, life.time, period)
    return replace(estimand, period=period, space=space)


def _cautions(watched: Sequence[Estimand], statuses: Sequence[Status]) -> Iterator[Caution]:
    """Each kind once, as the latest period that has it gives it."""
    found: dict[type, Caution] = {}
    for estimand, status in zip(watched, statuses, strict=True):
        where = ("In period", str(estimand.period)) if estimand.period else ("In", "any one run")
        found |= {type(each): Within(where[0], each, where[1:]) for each in status.cautions}
    yield from found.values()
