"""Which changes to a job leave its recorded simulations valid."""

from __future__ import annotations

import filecmp
import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pfgp_hpc.core import Array
from pfgp_hpc.privacy import DIGEST
from pfgp_hpc.text import quote

if TYPE_CHECKING:
    from pfgp_hpc.job import Job
    from pfgp_hpc.problem.input import Input

# Among the changed keys, if a reader has been told that its history may end early.
EARLY_ENDS = "early=ok"
_INTERPRETER = re.compile(r"python[0-9.]*|\{python\}")


def differences(old: Job, new: Job) -> list[str]:
    """What keeps `new` from going on with the record of `old`, a phrase each.

    Here and below, both jobs must have their secrets as the same record would store them.
    """
    return [
        *model_differences(old, new),
        *_program_differences(old, new),
        *input_differences(old, new),
    ]


def input_differences(old: Job, new: Job) -> list[str]:
    """Those after which no run would be of use, or mean what it did. A distribution may change."""
    if len(old.inputs) != len(new.inputs):
        return [_was("the number of inputs", len(old.inputs), len(new.inputs))]
    found = []
    # What a design varies may take any value, as a random input may.
    inputs = (job.designs.joint.inputs if job.designs else job.inputs for job in (old, new))
    for position, (before, after) in enumerate(zip(*inputs, strict=True)):
        if before.name != after.name:
            found.append(_was(f"the name of inputs[{position}]", before.name, after.name))
        elif not _keeps_runs(before, after, old, new):
            found.append(
                f"input {quote(after.name)} was {_stated(before)} and is now {_stated(after)}"
            )
    return found


def same_distribution(old: Job, new: Job) -> bool:
    """Of two jobs that have no `input_differences`, however they spell it."""
    if old.designs and new.designs:
        examples = (each.examples(_probes(each.dimension)) for each in (old.designs, new.designs))
        return old.designs.variables.names == new.designs.variables.names and _close(*examples)
    if old.designs or new.designs:
        return False
    before, after = old.space(), new.space()
    return (
        len(before.inputs) == len(after.inputs)
        and all(map(_same_marginal, before.inputs, after.inputs))
        and _close(*(each.correlate(_probes(each.dimension)) for each in (before, after)))
    )


def changed_keys(old: Job, new: Job) -> list[str]:
    """The keys of [model] that have changed in a way that may change its answers."""
    found = (*model_differences(old, new), *_program_differences(old, new))
    keys = [phrase.split()[0] for phrase in found]
    before, after = old.model, new.model
    for key in ("command", "url", "image"):
        if getattr(after, key) and not getattr(before, key):
            keys.append(f"model.{key}")
    if before.command and after.command and _decisive(before.command) != _decisive(after.command):
        keys.append("model.command")  # even if its files seem only to have moved
    if ["early=ok" in str(model.command) for model in (before, after)] == [False, True]:
        keys.append(EARLY_ENDS)
    if before.image and after.image and before.runtime_args != after.runtime_args:
        keys.append("model.runtime_args")
    return [*dict.fromkeys(keys)]


def level_differences(old: Job, new: Job) -> Iterator[str]:
    """Between two jobs whose models are cheaper levels."""
    for found in (*model_differences(old, new), *_program_differences(old, new)):
        yield found.removeprefix("model.")


def is_same_level(old: Job, new: Job) -> bool:
    """Beyond doubt, which a model that is reached in another way is not."""
    before, after = old.model, new.model
    is_alike = before.url == after.url and bool(before.image) == bool(after.image)
    return (
        is_alike
        and bool(before.command) == bool(after.command)
        and not any(level_differences(old, new))
    )


def same_question(old: Job, new: Job) -> bool:
    """Whether both ask for the probability of the same event, in the same space."""

    def event(job: Job) -> tuple[Any, ...]:
        options = job.options(workers=1)
        life = options.life and (options.life.periods, options.life.time, options.life.renewed)
        change = job.curve and job.curve.change
        return job.failure, job.observed, options.on_error, change, life, len(job.checks)

    return event(old) == event(new) and same_distribution(old, new)


def model_differences(old: Job, new: Job) -> Iterator[str]:
    """In what the server is asked for."""
    is_now_served = new.model.has_server and not old.model.has_server
    if old.model.name and new.model.name not in (None, old.model.name) and not is_now_served:
        yield _was("model.name", old.model.name, new.model.name)
    yield from _config_differences(old.model.config, new.model.config)


def _program_differences(old: Job, new: Job) -> Iterator[str]:
    """In what is started. It may have moved, or be reached in another way, such as by url."""
    before, after, same = old.model, new.model, partial(_same_word, old.folder, new.folder)
    if (was := _decisive(before.command)) and (now := _decisive(after.command)):
        if len(was) != len(now) or not all(map(same, was, now)):
            gone = " ".join([a for a in was if not any(same(a, b) for b in now)] or was)
            come = " ".join([b for b in now if not any(same(a, b) for a in was)] or now)
            if DIGEST.sub("", gone) == DIGEST.sub("", come):
                yield "model.command has another password or key"
            else:
                yield f"model.command had {quote(gone)} and now has {quote(come)}"
    elif before.image and after.image:
        if not same(before.image, after.image):
            yield _was("model.image", before.image, after.image)
    else:
        return
    for name in before.env | after.env:
        if name in (*before.secrets, *after.secrets):  # A secret may be renewed, or made one.
            continue
        if name not in after.env or name not in before.env:
            yield f"model.env.{name} has been {'added' if name in after.env else 'left out'}"
        elif before.env[name] != after.env[name]:
            yield f"model.env.{name} has another value"


def _decisive(command: list[str] | None) -> list[str]:
    """Without the options of `pfgp serve` that change no answer."""
    words = "\0".join(command or ())
    for option in ("keep", "gradient"):
        words = re.sub(rf"(\0serve(?:\0(?!--\0)[^\0]*)*?)\0--{option}[\0=][^\0]+", r"\1", words)
    words = re.sub(r" +early=ok\b", "", words)
    return words.split("\0") if words else []


def _same_word(old_folder: Path, new_folder: Path, was: str, now: str) -> bool:
    """Whether they are equal, or name a file that has moved. The interpreter may change too."""
    if was == now or all(_INTERPRETER.fullmatch(Path(word).name) for word in (was, now)):
        return True
    if "://" in now:
        return False
    (old_flag, _, old_path), (new_flag, _, new_path) = was.rpartition("="), now.rpartition("=")
    old, new = old_folder / old_path, new_folder / new_path
    # With no letter in it, a name is more likely the end of a fraction or a date.
    if (old_flag, old.name) != (new_flag, new.name) or not any(map(str.isalpha, new.name)):
        return False
    try:
        # Namesakes that are both there, such as coarse/mesh and fine/mesh, are no move.
        return old.samefile(new) or filecmp.cmp(old, new, shallow=False)
    except OSError:
        return True


def _config_differences(before: dict[str, Any], after: dict[str, Any]) -> Iterator[str]:
    for key in before | after:
        if key not in after:
            yield f"model.config.{key} was {quote(before[key])} and is now left out"
        elif key not in before:
            yield f"model.config.{key} was left out and is now {quote(after[key])}"
        elif before[key] != after[key]:
            yield _was(f"model.config.{key}", before[key], after[key])


def _stated(item: Input) -> str:
    is_plain = not (item.marginal or item.options or item.formulas)
    return f"the constant {item.value!r}" if is_plain else item.distribution


def _keeps_runs(before: Input, after: Input, old: Job, new: Job) -> bool:
    # Text is stored as its place in the list, so more can only be added at its end.
    if after.texts[: len(before.texts) or None] != before.texts:
        return False
    if after.marginal:
        return True
    # A life may be added, dropped or made longer. Runs at times that it lacks are passed over.
    is_time = any(job.life and job.life.name == after.name for job in (old, new))
    if before.formulas or after.formulas:
        return before.distribution == after.distribution
    return not before.marginal and (is_time or before.value == after.value)


def _same_marginal(before: Input, after: Input) -> bool:
    if before.marginal is None or after.marginal is None:
        return before.marginal is after.marginal
    if (before.formulas or after.formulas) and before.distribution != after.distribution:
        return False
    (was, old), (now, new) = before.marginal.identity, after.marginal.identity
    return was == now and _close(old, new)


def _probes(dimension: int) -> Array:
    """(4, d): points that no two copulas map alike."""
    return np.random.default_rng(0).standard_normal((4, dimension))


def _close(before: Any, after: Any) -> bool:
    return np.shape(before) == np.shape(after) and np.allclose(before, after, rtol=1e-10, atol=0)


def _was(what: str, before: object, after: object) -> str:
    return f"{what} was {quote(before)} and is now {quote(after)}"
