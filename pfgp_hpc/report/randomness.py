"""Two questions about a model with noise, in words: with its randomness, and without."""

from collections.abc import Iterator

from pfgp_hpc.assessment import Assessment
from pfgp_hpc.job import Job
from pfgp_hpc.report.wording import probability
from pfgp_hpc.store import Record


def removes_noise(job: Job) -> bool:
    """Counting runs would not."""
    return job.sampling.method == "surrogate" and job.options(workers=1).has_noise


def qualifier(record: Record) -> str:
    """It follows an event, in a sentence on its probability."""
    if record.is_stochastic:
        return " in a run"
    return ", without its noise," if removes_noise(record.job) else ""


def describe(record: Record, headline: Assessment | None) -> Iterator[tuple[str, str]]:
    if removes_noise(record.job):
        yield (
            "Noise",
            "The job takes it for an error, and removes it. A single run may well be likelier to "
            "fail. If the noise is real, leave surrogate.noise out.",
        )
    if not record.is_stochastic:
        return
    known = (
        "The model is stochastic" if record.job.stochastic else "A repeated run gave another output"
    )
    words = f"{known}, so the probability is over the inputs and the model's own randomness."
    if headline and headline.at_median is not None and headline.interval.lower:
        alone = headline.at_median * headline.interval.estimate
        words += " If each run gave its median output, it would be"
        if headline.at_median < 0.01:
            words += " under a hundredth of that: nearly all the risk comes from that randomness."
        elif headline.at_median < 0.95:
            words += (
                f" about {probability(float(f'{alone:.2g}'))}: about {1 - headline.at_median:.0%} "
                "of the risk comes from that randomness."
            )
        else:
            words += " no less: that randomness adds next to nothing to the risk."
    yield "Randomness", words
