"""A real UM-Bridge server that misbehaves on demand, and logs what it does to journal.jsonl.

The first input picks a fault from FAULTS and the second, x, gives the outputs [x + 1, 2 x].
With the config {"times": n}, each input crashes only on its first n runs, on whichever server.
The arguments are quirks of its start.
"""

import functools
import json
import operator
import os
import signal
import subprocess
import sys
import threading
import time
import traceback
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

JOURNAL = Path("journal.jsonl")
NOTED = (
    "PORT",
    "TMPDIR",
    "OMP",
    "MKL_",
    "PMI",
    "HYDI_",
    "MPI_LOCAL",
    "SLURM_",
    "MODEL_",
    "MPIR_",
    "CUDA_",
    "ROCR_",
)
FAULTS = (
    *("none", "nan", "inf", "null", "text", "html", "short", "raise"),
    *("hang", "crash", "term", "stale", "huge", "slow", "wedge", "mpi", "cores"),
)


def read_journal(folder, event):
    path = folder / JOURNAL
    whole_lines = path.read_text().split("\n")[:-1] if path.exists() else []
    return [entry for entry in map(json.loads, whole_lines) if entry["event"] == event]


def note(event, **details):
    with JOURNAL.open("a") as journal:
        journal.write(json.dumps({"event": event, "pid": os.getpid(), **details}) + "\n")


class Verbatim(str):
    """The umbridge server writes its outputs with repr, so this goes into the reply as it is."""

    __repr__ = str.__str__


class Faulty:
    """Has the methods of `umbridge.Model` that an evaluation needs."""

    def __init__(self, name):
        self.name = name
        self.previous = [[0.0, 0.0]]
        self.wedged = False

    def get_input_sizes(self, config):
        return config.get("inputs", [2])

    def get_output_sizes(self, config):
        return config.get("outputs", [3] if "three-outputs" in sys.argv else [2])

    def supports_evaluate(self):
        return True

    def __call__(self, vectors, config):
        values = [value for vector in vectors for value in vector]
        note("run", input=vectors)
        if "outputs" in config:
            return [[values.pop(0) for _ in range(size)] for size in config["outputs"]]
        fault, x = FAULTS[int(values[0])], values[1]
        runs = [run for run in read_journal(Path(), "run") if run["input"] == vectors]
        if len(runs) > config.get("times", len(runs)):
            fault = "none"
        print(f"solving for {x} \x1b[31mwith {fault}\x1b[0m")
        self.wedged |= fault == "wedge"
        self.previous = self.solve("raise" if self.wedged else fault, x)
        return self.previous

    def solve(self, fault, x):
        match fault:
            case "stale":
                return self.previous
            case "mpi":
                return count_ranks()
            case "cores":
                return cores_of_ranks()
        misbehave(fault)
        return reply(fault, x)


def misbehave(fault):
    """The faults that delay a reply, or prevent it."""
    match fault:
        case "raise":
            raise ArithmeticError("the mesh is tangled")
        case "hang":
            time.sleep(600)
        case "slow":
            while not Path("go").exists():
                time.sleep(0.02)
        case "crash":
            os.kill(os.getpid(), signal.SIGKILL)
        case "term":
            os._exit(128 + signal.SIGTERM)


def reply(fault, x):
    match fault:
        case "nan" | "inf":
            return [[x, float(fault)]]
        case "null":
            return [[Verbatim("null"), x]]
        case "text":
            return [[Verbatim('"1.5"'), x]]
        case "html":
            return [[Verbatim("<h1>Bad gateway</h1>")]]
        case "short":
            return [[x]]
        case "huge":
            return [[1234.0, 1234.0]]
    return [[x + 1, 2 * x]]


def count_ranks():
    """Of an MPI program that is started alone, and as a pair."""
    count = "from mpi4py import MPI; print(MPI.COMM_WORLD.allreduce(1))"
    alone = subprocess.check_output([sys.executable, "-c", count], timeout=60)
    pair = subprocess.check_output(["mpiexec", "-n", "2", sys.executable, "-c", count], timeout=60)
    return [[float(alone), float(pair.strip()[-1:])]]


def cores_of_ranks():
    """Those of the ranks of an MPI job, as a bit mask, and how many ranks it has."""
    script = "import os; print(sum(2**k for k in os.sched_getaffinity(0)), end=' ')"
    launcher = ["mpiexec", "-n", os.environ["OMP_NUM_THREADS"], sys.executable]
    masks = subprocess.check_output([*launcher, "-c", script], timeout=120).split()
    return [[float(functools.reduce(operator.or_, map(int, masks))), float(len(masks))]]


def serve_lightly(models, port):
    """Like `umbridge.serve_models`, which takes ten times as long to start."""
    solver = threading.Lock()

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.reply(200, json.dumps({"models": [model.name for model in models]}))

        def do_POST(self):
            request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            model, config = models[0], request.get("config")
            if self.path != "/Evaluate":
                inputs, outputs = model.get_input_sizes(config), model.get_output_sizes(config)
                return self.reply(200, json.dumps({"inputSizes": inputs, "outputSizes": outputs}))
            with solver:
                try:
                    status, text = 200, f'{{"output": {model(request["input"], config)}}}'
                except Exception:
                    traceback.print_exc()
                    status, text = 500, "Server got itself in trouble"
            self.reply(status, text)

        def reply(self, status, text):
            self.send_response_only(status)
            self.end_headers()
            self.wfile.write(text.encode())

    ThreadingHTTPServer(("127.0.0.1", port), Handler).serve_forever()


def serve(models):
    port = int(os.environ["PORT"])
    if "umbridge" in sys.argv:
        import umbridge

        umbridge.serve_models(models, port, error_checks=False)
    else:
        serve_lightly(models, port)


def main():
    starts = len(read_journal(Path(), "start"))
    helper = None
    if "helper" in sys.argv:  # A child that detaches itself and ignores TERM.
        script = "trap '' TERM; exec sleep 600"
        helper = subprocess.Popen(["sh", "-c", script], start_new_session=True).pid
    environment = {name: value for name, value in os.environ.items() if name.startswith(NOTED)}
    note("start", environment=environment, arguments=sys.argv[1:], helper=helper)
    if "dead" in sys.argv or ("only-once" in sys.argv and starts):
        sys.exit("no licence is free")
    if "slow" in sys.argv:
        time.sleep(1.5)
    if "deaf" in sys.argv or ("held" in sys.argv and not starts):
        time.sleep(600)

    names = ["forward", "other"] if "two-models" in sys.argv else ["forward"]
    serve([Faulty(name) for name in names])


if __name__ == "__main__":
    main()
