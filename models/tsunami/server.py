"""Serve the tsunami model over UM-Bridge as `forward`, on $PORT (4242). Config: level 0, 1 or 2."""

import argparse
import os
import sys
from functools import partial
from pathlib import Path
from typing import Any

import umbridge
from aiohttp import web

# Run as a script, from any folder, this file still has to find the package around it.
sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tsunami.simulation import simulate


class Tsunami(umbridge.Model):
    def get_input_sizes(self, config: dict[str, Any]) -> list[int]:
        return [2]

    def get_output_sizes(self, config: dict[str, Any]) -> list[int]:
        return [4]

    def supports_evaluate(self) -> bool:
        return True

    def __call__(self, parameters: list[list[float]], config: dict[str, Any]) -> list[list[float]]:
        # A misspelt key would otherwise run a whole campaign at the default level.
        if unknown := sorted(set(config) - {"level"}):
            raise ValueError(f"the only config key is 'level', not {unknown}")
        return [simulate(*parameters[0], **config)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--host", default=os.environ.get("PFGP_HOST", "127.0.0.1"))
    # `serve_models` takes no address, and would listen on every interface.
    web.run_app = partial(web.run_app, host=parser.parse_args().host)
    umbridge.serve_models([Tsunami("forward")], int(os.environ.get("PORT", "4242")))
