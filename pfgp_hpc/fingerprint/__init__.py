"""Digests of all that can be seen of a model, by which a campaign notices that it was edited."""

from collections.abc import Callable, Collection, Sequence
from pathlib import Path
from typing import Any

from pfgp_hpc.fingerprint.digests import Fingerprint, Stored
from pfgp_hpc.fingerprint.objects import Objects
from pfgp_hpc.fingerprint.sources import Sources
from pfgp_hpc.workers.images import image_id
from pfgp_hpc.workers.spec import ModelSpec

__all__ = ["Fingerprint", "Stored", "fingerprint_of"]


def fingerprint_of(
    spec: ModelSpec,
    folder: Path,
    functions: Sequence[Callable[..., Any]] = (),
    ignored: Collection[Path] = (),
) -> Fingerprint:
    """Of a model that is started in `folder`, or that is these `functions`. Nothing of it is run.

    The `ignored` files are no part of it, even if it names them.
    """
    found = Fingerprint()
    if spec.url:
        found.is_complete = False
        return found
    sources = Sources(found, folder, spec.env, ignored)
    sources.add_command(spec.command or [])
    sources.add_mounts(spec.runtime_args)
    sources.add_setting("model.config", spec.config)
    for name, value in spec.env.items():
        sources.add_setting(f"model.env.{name}", value)
    if spec.image and (folder / spec.image).exists():
        sources.add_file(folder / spec.image)
        sources.add_folder(folder / spec.image)
    elif spec.image and (identity := image_id(spec)):
        found.add("the image", identity, is_fixed=True)
    elif spec.image:
        found.is_complete = False
    objects = Objects(found, sources)
    for name, function in zip(("the function", "the gradient"), functions, strict=False):
        objects.add(name, function)
    return found
