"""The import rules between folders, which docs/reference/architecture.md states."""

import ast
import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

from pfgp_hpc import tuning

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "pfgp_hpc"
# The parts of the package that a folder may import, beside four modules that all may.
MAY_IMPORT = {
    "core": set(),
    "numerics": {"core", "tuning"},
    "surrogates": {"core", "tuning", "numerics"},
    "reliability": {"core", "tuning", "numerics", "surrogates.protocol"},
    "optimisation": {"core", "tuning", "numerics", "reliability"},
    "learning": {"core", "tuning", "numerics", "surrogates", "reliability", "optimisation"},
    "analysis": {"core", "tuning", "numerics", "surrogates.protocol", "reliability"},
    "workers": {"text", "outputs", "result_shape"},
    "coupling": {"text", "outputs", "result_shape", "workers", "spreadsheets.cells"},
    "problem": {"text", "core", "tuning"},
    "spreadsheets": {"text", "core"},
    "job": {
        "text",
        "outputs",
        "core",
        "problem",
        "spreadsheets",
        "learning.acquisition",
        "workers.spec",
    },
    "store": {
        "text",
        "outputs",
        "core",
        "tuning",
        "problem",
        "job",
        "workers.outcome",
        "result_shape",
        "user_data",
    },
    "tables": {"text", "outputs", "core", "problem", "spreadsheets", "job", "store", "user_data"},
    "fingerprint": {"workers.images", "workers.spec"},
    "campaign": {
        "text",
        "core",
        "numerics",
        "learning",
        "analysis",
        "problem",
        "job",
        "store",
        "fingerprint",
        "result_shape",
        "workers.pool",
        "workers.spec",
    },
    "report": {
        "text",
        "core",
        "tuning",
        "numerics",
        "reliability",
        "optimisation",
        "learning",
        "analysis",
        "problem",
        "job",
        "store",
        "campaign.job_check",
        "campaign.site_check",
        "user_data",
    },
}
MATHEMATICS = ("numerics", "surrogates", "reliability", "optimisation", "learning", "analysis")
STANDARD = sys.stdlib_module_names
OUTSIDE_WORLD = {
    *("http", "urllib", "socket", "subprocess", "signal"),
    *("io", "pathlib", "shutil", "tempfile", "pickle", "logging", "warnings"),
}


def nodes(folder):
    files = sorted(folder.rglob("*.py"))
    assert files
    for file in files:
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            yield str(file.relative_to(ROOT)), node


def imports(folder):
    """Each file with each dotted name that it imports, inside functions too."""
    for file, node in nodes(folder):
        if isinstance(node, ast.Import):
            yield from ((file, alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = ".".join(Path(file).parts[: -node.level])  # empty unless the import is relative
            module = ".".join(filter(None, (base, node.module)))
            yield from ((file, f"{module}.{alias.name}") for alias in node.names)


def libraries(folder):
    return {name.partition(".")[0] for _, name in imports(folder)}


def test_every_folder_has_its_rule_here_and_in_the_manual():
    assert {file.parent.name for file in PACKAGE.glob("*/__init__.py")} == set(MAY_IMPORT)
    page = (ROOT / "docs/reference/architecture.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| `(\w+)/` \|.*\|(.*)\|$", page, re.MULTILINE)
    stated = {folder: set(re.findall(r"`(.+?)`", cell)) for folder, cell in rows}
    assert stated == MAY_IMPORT


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_a_folder_imports_only_what_it_may(folder):
    allowed = tuple(
        f"pfgp_hpc.{part}."
        for part in (folder, "errors", "assessment", "cautions", "privacy", *MAY_IMPORT[folder])
    )
    own = [pair for pair in imports(PACKAGE / folder) if pair[1].startswith("pfgp_hpc.")]
    assert [(file, name) for file, name in own if not f"{name}.".startswith(allowed)] == []


@pytest.mark.parametrize("folder", MATHEMATICS)
def test_the_mathematics_knows_no_mpi_http_file_or_terminal(folder):
    used = libraries(PACKAGE / folder)
    numerical = {"numpy", "scipy", "torch", "gpytorch", "qmcpy", "threadpoolctl"}
    assert used - STANDARD <= {"pfgp_hpc", "pydantic", *numerical}
    assert not used & OUTSIDE_WORLD
    calls = [pair for pair in nodes(PACKAGE / folder) if isinstance(pair[1], ast.Call)]
    banned = {"open", "print", "input", "np.load", "np.save", "torch.load", "torch.save"}
    assert [file for file, call in calls if ast.unparse(call.func) in banned] == []


def test_only_training_knows_more_of_a_surrogate_than_the_protocol():
    users = {
        file
        for file, name in imports(PACKAGE)
        if re.match(r"pfgp_hpc\.surrogates\.(?!protocol\.)", name) and "/surrogates/" not in file
    }
    assert users == {
        f"pfgp_hpc/learning/{name}.py"
        for name in ("training", "level_training", "observed_training", "stochastic/forecast")
    }


@pytest.mark.parametrize("folder", ["workers", "coupling"])
def test_the_workers_know_no_gaussian_process(folder):
    used = libraries(PACKAGE / folder)
    assert used - STANDARD <= {"pfgp_hpc", "mpi4py", "numpy", "psutil", "pydantic"}


@pytest.mark.parametrize(
    ("library", "homes"),
    [
        ("torch", {"surrogates", "numerics"}),
        ("gpytorch", {"surrogates"}),
        ("qmcpy", {"numerics"}),
        ("mpi4py", {"workers"}),
        ("h5py", {"store"}),
    ],
)
def test_a_heavy_library_stays_in_its_folder(library, homes):
    users = {file for file, name in imports(PACKAGE) if name.partition(".")[0] == library}
    assert {Path(file).parts[1] for file in users} == homes


def test_a_constant_is_in_tuning_only_if_it_is_shared():
    sources = [file.read_text(encoding="utf-8") for file in PACKAGE.rglob("*.py")]
    functions = filter(inspect.isfunction, vars(tuning).values())
    inner = {name for each in functions for name in each.__code__.co_names}
    names = {name for name in vars(tuning) if name.isupper()} - inner
    users = {name: sum(bool(re.search(rf"tuning\.{name}\b", s)) for s in sources) for name in names}
    assert [name for name, count in users.items() if count < 2] == []


def test_the_models_stand_alone():
    own = {"models", *(path.stem for path in (ROOT / "models").rglob("*"))}
    known = STANDARD | own | {"numpy", "umbridge", "aiohttp", "simpy"}
    users = {file for file, name in imports(ROOT / "models") if name.partition(".")[0] not in known}
    assert users <= {"models/tsunami/make_bathymetry.py"}  # which no server imports
    assert "pfgp_hpc" not in libraries(ROOT / "models")


@pytest.mark.parametrize(
    ("modules", "heavy"),
    [
        ("cli workers.pool coupling.serve", {"numpy", "scipy", "h5py", "torch", "qmcpy", "mpi4py"}),
        ("api tables campaign.auditing report.summary", {"torch", "qmcpy", "matplotlib", "mpi4py"}),
    ],
    ids=["a worker", "a driver with no surrogate"],
)
def test_what_must_start_fast_loads_nothing_heavy(modules, heavy):
    names = ", ".join(f"pfgp_hpc.{name}" for name in modules.split())
    script = f"import sys, {names}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True).split()
    assert heavy & set(loaded) == set()
