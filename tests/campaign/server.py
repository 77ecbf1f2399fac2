"""A UM-Bridge model, [x + y, x - y], that is steered by files in the folder where it runs.

Each call is noted in calls.log as it begins. From call number N on, a file `hold` that contains N
keeps calls waiting until it is removed. With a file `broken`, every call raises.
With the argument `umbridge`, that package serves it.
"""

import sys
import time
from contextlib import suppress
from pathlib import Path

sys.path.insert(0, str(Path(__file__).parents[1]))

from workers.faulty_server import serve


class Plane:
    name = "plane"

    def get_input_sizes(self, config):
        return [2]

    def get_output_sizes(self, config):
        return [2]

    def supports_evaluate(self):
        return True

    def __call__(self, parameters, config):
        x, y = parameters[0]
        log = Path("calls.log")
        with log.open("a") as file:
            file.write(f"{x!r} {y!r}\n")
        if Path("broken").exists():
            raise RuntimeError("the licence server is down")
        with suppress(FileNotFoundError):
            number = log.read_text().splitlines().index(f"{x!r} {y!r}") + 1
            while number >= int(Path("hold").read_text()):
                time.sleep(0.02)
        time.sleep(config.get("sleep", 0))
        return [[x + y, x - y]]


if __name__ == "__main__":
    serve([Plane()])
