"""What `pfgp site` found, with the fix for each fault."""

from collections import defaultdict
from collections.abc import Iterable, Iterator

from pfgp_hpc.campaign.site_check import Site, WorkerReport
from pfgp_hpc.report.check import aligned
from pfgp_hpc.report.summary import labelled
from pfgp_hpc.text import counted, number_ranges

_ROWS_SHOWN = 64
_LEAST_FREE_BYTES = 1e9
_SLOW_FLUSH_SECONDS = 0.5
# Beyond this, the workers' times in a report are misleading.
_CLOCK_SECONDS = 5.0


def describe_site(site: Site) -> str:
    folder, budget = site.folder, site.job.budget()
    support = f"cannot {folder.fault}" if folder.fault else "takes writes, flushes and renames"
    notes = [
        ("MPI", site.launcher),
        ("Driver", f"{site.software}, on {site.host}"),
        ("Folder", f"{folder.path} {support}, and has {folder.free_bytes / 1e9:,.1f} GB free"),
    ]
    if site.capacity is not None:
        share = f"{site.capacity:,} of the {budget:,} runs of the budget"
        notes.append(("Memory", f"enough for {share}"))
    rows = [["Worker", "Host", "CPUs", "GPUs", "Model", "Threads"]]
    for number, each in enumerate(site.workers[:_ROWS_SHOWN]):
        cpus = number_ranges(each.share.cpus) or f"any of {sum(map(len, each.seat.cores))}"
        model = f"started {each.model.name}" if each.model else "did not start"
        gpus = ",".join(each.share.gpus) or "none"
        rows.append([str(number), each.seat.host, cpus, gpus, model, str(each.share.threads)])
    hosts = counted(len({each.seat.host for each in site.workers}), "host")
    findings = [("Fault", each) for each in faults(site)]
    verdict = "Mend the faults, and test again." if findings else "The site is ready for this job."
    findings += [("Warning", each) for each in _doubts(site)]
    notes.append(("Workers", f"{len(site.workers):,}, on {hosts}"))
    lines = [*labelled(notes), "", aligned(rows, words=5)]
    if findings:
        lines += [*labelled(findings), ""]
    return "\n".join([*lines, verdict])


def faults(site: Site) -> list[str]:
    """What would keep a campaign from running."""
    found = [site.mismatch] if site.mismatch else []
    if site.folder.fault:
        found.append(
            f"The campaign's folder cannot {site.folder.fault}. Give --output a file on a POSIX "
            "file system that you can write to, such as the site's scratch."
        )
    models = {each.model for each in site.workers if each.model}
    if len(models) > 1:
        found.append("The workers found different models. Give every host the same files or image.")
    return [*found, *_by_workers(_fault_of(each, site) for each in site.workers)]


def _fault_of(report: WorkerReport, site: Site) -> str:
    if not report.node.sees_folder:
        return f"The job's folder, {site.job.folder}, is not there. Put it on a shared file system."
    if report.node.software != site.software:
        return f"The node has {report.node.software}. Use one environment, on a shared file system."
    return report.error


def _doubts(site: Site) -> Iterator[str]:
    folder, job, count = site.folder, site.job, len(site.workers)
    if not folder.fault:
        if folder.free_bytes < _LEAST_FREE_BYTES:
            yield "The campaign's folder has under 1 GB free. A snapshot needs room for a copy."
        if folder.flush_seconds > _SLOW_FLUSH_SECONDS:
            yield (
                f"A flush to the campaign's folder took {folder.flush_seconds:.1f} s, and results "
                "wait for one. For a quick model, give --output a faster file system."
            )
        if not folder.has_locks or any(each.node.is_locked_out is False for each in site.workers):
            yield (
                "Locks in the campaign's folder do not hold between all these processes. pfgp "
                "then relies on the driver's heartbeat, so never start two at the same moment."
            )
    if site.capacity is not None and site.capacity < job.budget():
        yield "The driver lacks the memory for stop.max_evaluations. Ask the scheduler for more."
    batch = job.options(count).batch
    if batch < count and (job.sampling.mode, job.sampling.method) == ("batch", "surrogate"):
        yield f"Only {batch} of the {count} workers would have work. Raise sampling.batch."
    if any(each.share.gpus for each in site.workers) and site.hides_gpus:
        yield (
            "The workers have GPUs, but their containers get none. If the model needs one, add "
            '"--gpus=all" (Docker) or "--device=nvidia.com/gpu=all" (podman) to model.runtime_args.'
        )
    for doubt in (_clock, *([] if job.model.url else [_crowding, _scratch])):
        yield from _by_workers(map(doubt, site.workers))


def _clock(report: WorkerReport) -> str:
    if abs(report.clock_error) <= _CLOCK_SECONDS:
        return ""
    return "The clock is wrong, and so a report's times would be. Ask the site to set it."


def _crowding(report: WorkerReport) -> str:
    if not (report.share.is_crowded and report.share.neighbours):
        return ""
    return "The servers would share cores. Ask for more CPUs, or use fewer workers."


def _scratch(report: WorkerReport) -> str:
    if report.node.scratch_bytes >= _LEAST_FREE_BYTES:
        return ""
    return f"The scratch folder, {report.node.scratch}, has under 1 GB free. Set TMPDIR to another."


def _by_workers(sentences: Iterable[str]) -> Iterator[str]:
    """From a sentence or nothing for each worker: each sentence once, after its workers."""
    workers = defaultdict(list)
    for number, sentence in enumerate(sentences):
        workers[sentence].append(number)
    for sentence, numbers in [*filter(lambda pair: pair[0], workers.items())][:8]:
        noun = "Workers" if len(numbers) > 1 else "Worker"
        yield f"{noun} {number_ranges(numbers)}: {sentence}"
