"""Which GPUs a process may use, and the variables that show a server only its own."""

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path
from typing import Self

NVIDIA, ROCR, HIP = "CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES", "HIP_VISIBLE_DEVICES"
_INTEL, _OPENCL = "ZE_AFFINITY_MASK", "GPU_DEVICE_ORDINAL"
# On an AMD node, these select among the devices that ROCR has left, which it numbers from 0.
_AFTER_ROCR = (HIP, NVIDIA, _OPENCL)
# What Flux, and older releases of Slurm, give to a task that has asked for none.
_NO_DEVICE = ("-1", "NoDevFiles")
_DEVICES = Path("/dev")


@dataclass(frozen=True)
class Gpus:
    ids: tuple[str, ...] = ()
    # Those that list them. The first is the one that this node's driver obeys.
    variables: tuple[str, ...] = ()

    @classmethod
    def here(cls) -> Self:
        """Unless told the vendor, Slurm sets every vendor's variable, so only the node can tell."""
        is_amd = (_DEVICES / "kfd").exists() and not (_DEVICES / "nvidiactl").exists()
        order = (ROCR, HIP, NVIDIA) if is_amd else (NVIDIA, ROCR, HIP)
        if named := tuple(name for name in (*order, _INTEL, _OPENCL) if os.environ.get(name)):
            ids = os.environ[named[0]].split(",")
            return cls(tuple(takewhile(lambda each: each and each not in _NO_DEVICE, ids)), named)
        if NVIDIA in os.environ:
            return cls((), (NVIDIA,))
        count = _nvidia_devices()
        return cls(tuple(map(str, range(count))), (NVIDIA,) if count else ())

    def showing(self, own: Sequence[str]) -> dict[str, str]:
        """The variables for a server that is to see only its `own`."""
        settings = dict.fromkeys(self.variables, ",".join(own) or "-1")
        if own and self.variables[0] == ROCR:
            renumbered = ",".join(map(str, range(len(own))))
            settings |= {name: renumbered for name in _AFTER_ROCR if name in settings}
        return settings


def _nvidia_devices() -> int:
    """A control group may deny some of them, and CUDA numbers those that are left."""
    count = 0
    for device in _DEVICES.glob("nvidia[0-9]*"):
        with suppress(OSError):
            os.close(os.open(device, os.O_RDONLY))
            count += 1
    return count
