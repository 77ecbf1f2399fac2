"""What the answer depends on: the inputs, the threshold, and the surrogate's accuracy."""

from collections.abc import Iterator
from statistics import NormalDist

import numpy as np
from matplotlib.axes import Axes

from pfgp_hpc.analysis.bands import Band
from pfgp_hpc.core import Array
from pfgp_hpc.report.figures import canvas
from pfgp_hpc.report.figures.canvas import AMBER, BAND, BLUE, INK, MUTED, RED, Chart, label
from pfgp_hpc.report.figures.course import draw_intervals
from pfgp_hpc.report.figures.inputs import InputAxis, mark_runs
from pfgp_hpc.report.findings import Findings
from pfgp_hpc.report.wording import percent

_RANKED, _HISTOGRAMS = 15, 6
_MOST_TICKS = _MOST_BARS = 500


def ranking(findings: Findings) -> Iterator[Chart]:
    found, total = findings.ranking, findings.space.dimension
    if found is None or total == 1:
        return
    order = found.order[:_RANKED]
    measures = [("separation: this input alone", found.separations, BLUE)]
    caption = (
        "Separation is how differently an input is distributed among failing and among safe cases "
        "(their total variation distance): 0 if alike, 1 if this input alone tells them apart."
    )
    if found.total_effects is not None:
        measures.append(("total effect: with its interactions", found.total_effects, AMBER))
        caption += (
            " Total effect is how often drawing this input again changes the outcome, relative to "
            "drawing all inputs again (the total Sobol' index of failure). The values come from "
            "the surrogate, and need not add up to 1."
        )
    elif findings.cases and not findings.sample:
        cases = len(findings.cases.rarer)
        caption += f" It rests on {cases:,} simulations and is good to about {cases**-0.5:.2f}."
    if not findings.space.is_independent:
        caption += " An input can owe its separation to another with which it goes together."
    thickness = 0.76 / len(measures)
    figure, ((ax,),) = canvas.panels(1, 1, 0.9 + len(order) * (0.12 + 0.12 * len(measures)))
    for number, (name, values, colour) in enumerate(measures):
        places = np.arange(len(order)) + (number - (len(measures) - 1) / 2) * thickness
        bars = ax.barh(places, values[order], thickness, color=colour, label=name)
        ax.bar_label(bars, fmt="{:.2f}", padding=3, fontsize=7.5, color=MUTED)
    names = [label(findings.inputs[index].name, width=36, lines=1) for index in order]
    ax.set_yticks(range(len(order)), names, color=INK, fontsize=9)
    ax.set(xlim=(0, 1.06), ylim=(len(order) - 0.5, -0.5))
    ax.grid(axis="x")
    canvas.legend(figure, [ax])
    if total > _RANKED:
        caption += f" These are the first {_RANKED} of {total:,} random inputs."
    yield Chart("sensitivity", figure, caption)


def failing_inputs(findings: Findings) -> Iterator[Chart]:
    cases = findings.cases
    if cases is None or findings.ranking is None:
        return
    order = findings.order[:_HISTOGRAMS]
    every = findings.space.marginal_scores(cases.points)
    scores = every[cases.failing]
    weights = cases.weights[cases.failing] / cases.probability
    cells = int(np.clip(len(weights) ** 0.5, 16, 48))
    figure, axes = canvas.flowing(len(order), 1.9)
    for ax, index in zip(axes, order, strict=True):
        axis = InputAxis.of(findings, index)
        edges, own, failing = axis.shares(cells, scores[:, index], weights)
        if cases.is_updated:
            own = axis.shares(cells, every[:, index], cases.weights)[2]
        ax.stairs(own, edges, fill=True, color=BAND, label="all cases")
        ax.stairs(failing, edges, color=RED, linewidth=1.4, label="failing cases")
        axis.dress_histogram(ax)
    canvas.legend(figure, axes)
    which = "each input" if len(order) == findings.space.dimension else "the leading inputs"
    yield Chart(
        "failing-inputs",
        figure,
        f"The distribution of {which} over all cases and over those that fail. Where the line "
        "stands above the shading, such values make failure more likely.",
    )


def thresholds(findings: Findings) -> Iterator[Chart]:
    curves = {i: curve for i in findings.governing_conditions if (curve := findings.curve(i))}
    if not curves or (answer := findings.interval) is None:
        return
    confidence = percent(findings.options.confidence)
    figure, axes = canvas.flowing(len(curves), 3.2 if len(curves) == 1 else 2.5)
    for ax, (index, (shifts, intervals)) in zip(axes, curves.items(), strict=True):
        condition, x = findings.conditions[index], findings.outputs(index, shifts)
        draw_intervals(ax, x, intervals, f"{confidence} interval")
        spread = [[answer.estimate - answer.lower], [answer.upper - answer.estimate]]
        ax.axvline(condition.threshold, color=RED, linewidth=0.7)
        ax.errorbar(
            condition.threshold, answer.estimate, np.maximum(spread, 0), fmt="o", color=RED, ms=4
        ).set_label("the job's threshold")
        known = findings.latest.finished if findings.sample else findings.evidence.answered
        g = findings.evidence.limit_states[known, index]
        _rug(ax, findings.outputs(index, g[(shifts[0] <= g) & (g <= shifts[-1])]))
        estimates = [each.estimate for each in intervals if each.estimate > 0]
        if answer.estimate < 0.05 and estimates:
            canvas.logarithmic(ax.yaxis, min(estimates) / 3, 1.0)
        else:
            ax.set_ylim(0, 1)
        name = label(f"Threshold on {condition.label}", condition.unit, 90 // min(len(curves), 3))
        ax.set(xlim=(x.min(), x.max()), xlabel=name)
        ax.set_ylabel("Probability of failure")
    canvas.legend(figure, axes)
    caption = "The probability of failure if the threshold were elsewhere"
    caption += ", for one condition at a time." if len(findings.conditions) > 1 else "."
    if findings.sample:
        caption += (
            " The simulations were placed for the job's threshold. The band widens where the "
            "surrogate has seen little, and is only a bound where no simulation would be a "
            "failure, or all would. It holds at each threshold singly. To rely on other "
            "thresholds, list them in [curve] and run the campaign on."
        )
    else:
        caption += " The band is Clopper and Pearson's interval at each threshold singly."
    yield Chart("threshold", figure, caption)


def _rug(ax: Axes, outputs: Array) -> None:
    if len(outputs) <= _MOST_TICKS:
        heights, along = np.full(len(outputs), 0.02), ax.get_xaxis_transform()
        (ticks,) = ax.plot(outputs, heights, "|", transform=along, color=INK, ms=7, mew=0.5)
        ticks.set_label("simulated outputs")


def predictions(findings: Findings) -> Iterator[Chart]:
    if findings.sample is None:
        return
    confidence, shown = findings.options.confidence, findings.shown_conditions
    posterior = findings.sample.posterior
    rows, g = posterior.rows, findings.evidence.limit_states
    used = np.isin(np.arange(len(g)), rows)
    single = len(shown) == 1
    figure, axes = canvas.flowing(2 if single else len(shown), 3.2 if single else 2.8)
    held = wrong = 0
    for ax, index in zip(axes, shown * 2 if single else shown, strict=True):
        condition, surrogate = findings.conditions[index], posterior.conditions[index]
        guess = Band.left_out(surrogate, NormalDist().inv_cdf((1 + confidence) / 2))
        truth = g[rows, index]
        if surrogate.is_censored:  # A sentinel would leave no room for anything else.
            truth = surrogate.inverse_transform(surrogate.leave_one_out().values)
        x, y = np.full((2, len(g)), np.nan)
        x[rows], y[rows] = findings.outputs(index, truth), findings.outputs(index, guess.centre)
        low, high = np.quantile(np.append(x[rows], condition.threshold), [0, 1])
        if is_close_up := single and ax is axes[1]:
            near = np.quantile(np.abs(truth), 1 / 3) or high - low
            low, high = condition.threshold - near, condition.threshold + near
        else:
            held += int(((guess.lower <= truth) & (truth <= guess.upper)).sum())
            wrong += int(((guess.centre >= 0) != (truth >= 0)).sum())
        lower, upper = findings.outputs(
            index, np.array([guess.lower, guess.upper])[:, -_MOST_BARS:]
        )
        bars = ax.vlines(x[rows][-_MOST_BARS:], lower, upper, color=BAND)
        bars.set_label(f"{percent(confidence)} range")
        mark_runs(ax, findings, x, y, used)
        spare = (high - low) / 12 or abs(low) / 12 or 1.0
        limits = (low - spare, high + spare)
        ax.plot(limits, limits, color=MUTED, linewidth=0.7)
        for draw in (ax.axvline, ax.axhline):
            draw(condition.threshold, color=RED, linewidth=0.7, linestyle="--", label="threshold")
        name = label(f"Simulated {condition.label}", condition.unit, 44 if single else 32)
        ax.set(xlim=limits, ylim=limits, xlabel=name, ylabel=label("Predicted", condition.unit))
        if single:
            ax.set_title("The third nearest to the threshold" if is_close_up else "All simulations")
    canvas.legend(figure, axes)
    count, sides = len(rows) * len(shown), "All are predicted on the right side of the threshold."
    if wrong:
        sides = (
            f"The side of the threshold is wrong for {wrong:,}. That is no error rate, as "
            "simulations are placed where the side is hardest to tell."
        )
    yield Chart(
        "predictions",
        figure,
        "Each simulation against its prediction from all the others (leave-one-out, with the "
        f"kernel as fitted to all, and no inflation). {held:,} of {count:,} outcomes "
        f"({held / count:.1%}) lie in their {percent(confidence)} range; far fewer than "
        f"{percent(confidence)} would mean that the surrogate is too sure. {sides}",
    )
