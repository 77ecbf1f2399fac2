"""The import rules between folders, which docs/architecture.md states."""

import ast
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "pfgp_hpc"
# The parts of the package that each folder may import, beside itself.
MAY_IMPORT = {
    "method": {"errors"},
    "workers": {"errors", "text"},
    "problem": {"errors", "text", "method.protocol"},
    "job": {"errors", "text", "method.protocol", "problem", "workers.spec"},
    "store": {"errors", "text", "method.protocol", "problem", "job", "workers.outcome"},
    "tables": {"errors", "text", "method.protocol", "problem", "job", "store"},
    "campaign": {"errors", "text", "method", "store", "workers.pool"},
    "report": {"errors", "text", "method", "problem", "job", "store"},
}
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
    page = (ROOT / "docs/architecture.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| `(\w+)/` \|.*\|(.*)\|$", page, re.MULTILINE)
    stated = {folder: set(re.findall(r"`(.+?)`", cell)) for folder, cell in rows}
    assert stated == {folder: parts - {"errors"} for folder, parts in MAY_IMPORT.items()}


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_a_folder_imports_only_what_it_may(folder):
    allowed = tuple(f"pfgp_hpc.{part}." for part in (folder, *MAY_IMPORT[folder]))
    own = [pair for pair in imports(PACKAGE / folder) if pair[1].startswith("pfgp_hpc.")]
    assert [(file, name) for file, name in own if not f"{name}.".startswith(allowed)] == []


def test_the_method_knows_no_mpi_http_file_or_terminal():
    used = libraries(PACKAGE / "method")
    assert used - STANDARD <= {"pfgp_hpc", "numpy", "scipy", "torch", "gpytorch", "threadpoolctl"}
    assert not used & OUTSIDE_WORLD
    calls = [pair for pair in nodes(PACKAGE / "method") if isinstance(pair[1], ast.Call)]
    banned = {"open", "print", "input", "np.load", "np.save", "torch.load", "torch.save"}
    assert [file for file, call in calls if ast.unparse(call.func) in banned] == []


def test_the_workers_know_no_gaussian_process():
    used = libraries(PACKAGE / "workers")
    assert used - STANDARD <= {"pfgp_hpc", "mpi4py", "numpy", "psutil", "pydantic"}


@pytest.mark.parametrize(
    ("library", "home"),
    [("torch", "method"), ("gpytorch", "method"), ("mpi4py", "workers"), ("h5py", "store")],
)
def test_a_heavy_library_stays_in_its_folder(library, home):
    users = {file for file, name in imports(PACKAGE) if name.partition(".")[0] == library}
    assert {Path(file).parts[1] for file in users} == {home}


def test_the_models_stand_alone():
    own = {"models", *(path.stem for path in (ROOT / "models").rglob("*"))}
    known = STANDARD | own | {"numpy", "umbridge"}
    users = {file for file, name in imports(ROOT / "models") if name.partition(".")[0] not in known}
    assert users <= {"models/tsunami/make_bathymetry.py"}  # which no server imports
    assert "pfgp_hpc" not in libraries(ROOT / "models")


@pytest.mark.parametrize(
    ("modules", "heavy"),
    [
        ("cli workers.pool workers.serve", {"numpy", "scipy", "h5py", "torch", "mpi4py"}),
        ("api tables campaign.audit report.summary", {"torch", "matplotlib", "mpi4py"}),
    ],
    ids=["a worker", "a driver with no surrogate"],
)
def test_what_must_start_fast_loads_nothing_heavy(modules, heavy):
    names = ", ".join(f"pfgp_hpc.{name}" for name in modules.split())
    script = f"import sys, {names}; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", script], cwd=ROOT, text=True).split()
    assert heavy & set(loaded) == set()
