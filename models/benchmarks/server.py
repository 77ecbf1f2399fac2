"""Serve every benchmark over UM-Bridge, each as a model of its own name, on $PORT (4242)."""

import argparse
import os
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import umbridge
from aiohttp import web
from functions import DIMENSIONS, FUNCTIONS, Array, branches


class Benchmark(umbridge.Model):
    def __init__(
        self, name: str, function: Callable[[Array], Array], inputs: int, outputs: int = 1
    ) -> None:
        super().__init__(name)
        self.function, self.inputs, self.outputs = function, inputs, outputs

    def get_input_sizes(self, config: dict[str, Any]) -> list[int]:
        return [self.inputs]

    def get_output_sizes(self, config: dict[str, Any]) -> list[int]:
        return [self.outputs]

    def supports_evaluate(self) -> bool:
        return True

    def __call__(self, parameters: list[list[float]], config: dict[str, Any]) -> list[list[float]]:
        return [self.function(np.array(parameters, dtype=float)).ravel().tolist()]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--host", default=os.environ.get("PFGP_HOST", "127.0.0.1"))
    # `serve_models` takes no address, and would listen on every interface.
    web.run_app = partial(web.run_app, host=parser.parse_args().host)
    models = [Benchmark(name, FUNCTIONS[name], DIMENSIONS[name]) for name in FUNCTIONS]
    models.append(Benchmark("four_branch_system", branches, inputs=2, outputs=4))
    umbridge.serve_models(models, int(os.environ.get("PORT", "4242")))
