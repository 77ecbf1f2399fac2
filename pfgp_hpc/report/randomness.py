"""Two questions about a model with noise, in words: with its randomness, and without."""

from collections.abc import Iterator

from pfgp_hpc.assessment import Assessment
from pfgp_hpc.job import Job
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
    if record.is_repeatable and record.job.stochastic is None:
        yield (
            "Randomness",
            "The model is taken to give the same output at the same inputs. If it does not, set "
            "model.stochastic = true.",
        )
    if not record.is_stochastic:
        return
    known = (
        "The model is stochastic" if record.job.stochastic else "A repeated run gave another output"
    )
    words = f"{known}, so the probability is over the inputs and the model's own randomness."
    if headline and headline.at_median is not None and headline.interval.lower:
        # It rests on the fitted median alone, and so bears only one digit.
        share = round(1 - headline.at_median, 1)
        part = (
            "Next to none" if share <= 0 else "Nearly all" if share == 1 else f"Roughly {share:.0%}"
        )
        words += f" {part} of the risk comes from that randomness, and would go if each run gave "
        words += "its median output."
    yield "Randomness", words
