"""Linear models of two input and two output vectors. As a program, it serves them on loopback."""

import os
import time
from functools import partial

import numpy as np
import umbridge

# The rows are the outputs [a], [b, c] and the columns the inputs [x], [y, z].
SLOPES = np.array([[1.0, 0, 0], [0, 1, -1], [1, 2, 2]])
VECTORS = [slice(0, 1), slice(1, 3)]


class Linear(umbridge.Model):
    def __init__(self, name="linear", shift=0.0):
        super().__init__(name)
        self.shift, self.calls = shift, []

    def get_input_sizes(self, config):
        return [1, config.get("inputs", 2)]

    def get_output_sizes(self, config):
        return [1, config.get("outputs", 2)]

    def supports_evaluate(self):
        return True

    def __call__(self, parameters, config):
        self.calls.append(dict(config))
        (x,), (y, z) = parameters
        time.sleep(config.get("sleep", 0) if x > 1.5 else 0)
        a, b, c = (config.pop("scale", 1) * SLOPES @ [x, y, z] + self.shift).tolist()
        return [[a], [b, c]]


class Adjoint(Linear):
    def supports_gradient(self):
        return True

    def gradient(self, out_wrt, in_wrt, parameters, sens, config):
        return (config["scale"] * (sens @ SLOPES[VECTORS[out_wrt], VECTORS[in_wrt]])).tolist()


class Tangent(Linear):
    def supports_apply_jacobian(self):
        return True

    def apply_jacobian(self, out_wrt, in_wrt, parameters, vec, config):
        return config["scale"] * SLOPES[VECTORS[out_wrt], VECTORS[in_wrt]] @ vec


if __name__ == "__main__":
    from aiohttp import web

    web.run_app = partial(web.run_app, host="127.0.0.1")
    models = [Linear("other", shift=100), Adjoint()]
    umbridge.serve_models(models, int(os.environ["PORT"]), max_workers=8)
