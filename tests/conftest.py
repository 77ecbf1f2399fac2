import os
import sys
from pathlib import Path

# So that `pfgp` and the mpich wheel's `mpiexec` are found without activating the environment.
os.environ["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
