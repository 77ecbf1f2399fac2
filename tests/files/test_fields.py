"""Random fields: their correlation, their files of points, and how they reach a model."""

from pathlib import Path

import meshio
import numpy as np
import pytest

from pfgp_hpc.coupling.executable import Executable
from pfgp_hpc.coupling.templates import fill, spelt_out
from pfgp_hpc.errors import InputError
from pfgp_hpc.job import Job
from pfgp_hpc.numerics.coordinates import Coordinates
from pfgp_hpc.workers.function import BoundFunction

MESH = Path(__file__).parents[2] / "models/calculix/mesh.inp"
NORMAL = {"name": "k", "distribution": "normal", "mean": 0, "std": 1}
SQUARE = [[0.0, 0.0, 0.0], [2.5, 0.0, 0.0], [2.5, 1.0, 0.0], [0.0, 1.0, 0.0]]
DECK = """*Heading
*Node, nset=a
7, 0., 0.
** a comment
3, 2.5, 0.
*NODE PRINT
U
*NODE
4, 2.5D0, 1., 0.,
9, 0., 1.
*Element, type=CPE3
1, 7, 3,
4
2, 7, 4, 9
"""


def job_of(folder=".", count=None, **field):
    table = NORMAL | {"count": count, "field": {"correlation": "exponential", "length": 2} | field}
    return Job.from_dict({"inputs": [table], "failure": {"above": 0}}, folder)


def points_in(path, text=None, **keys):
    if text is not None:
        path.write_text(text)
    return job_of(points=str(path), **keys).space().fields[0].points


def correlation(job):
    factor = job.space().to_physical(np.eye(job.space().dimension))
    return factor.T @ factor


@pytest.mark.parametrize(
    ("model", "at_half"),
    [
        ("exponential", 0.60653),
        ("gaussian", 0.77880),
        ("matern32", 0.78489),
        ("matern52", 0.82865),
        ("spherical", 0.3125),
    ],
)
def test_every_point_keeps_all_its_variance_and_the_stated_correlation(model, at_half):
    job = job_of(count=200, correlation=model, length=0.1)
    found = correlation(job)
    assert found.diagonal() == pytest.approx(1, abs=1e-12)
    assert found.diagonal(10) == pytest.approx(at_half, abs=1e-5)
    point = np.random.default_rng(0).standard_normal((3, 200))
    assert job.space().to_normal(job.space().to_physical(point)) == pytest.approx(point, abs=1e-7)


def test_each_axis_may_have_its_own_length():
    found = correlation(job_of(points=SQUARE, length=[5, 0.5]))
    assert found[0] == pytest.approx(np.exp(-np.hypot([0, 0.5, 0.5, 0], [0, 0, 2, 2])))


def test_a_deck_gives_its_nodes_or_its_elements_in_order(tmp_path):
    path = tmp_path / "part.inp"
    assert points_in(path, DECK, at="nodes").tolist() == SQUARE
    assert points_in(path, count=2) * 3 == pytest.approx(np.array([[5, 1, 0], [2.5, 2, 0]]))
    assert points_in(MESH, at="elements")[:, 0] == pytest.approx(np.arange(0.05, 1, 0.1))
    with pytest.raises(InputError, match="53 nodes and 10 elements"):
        points_in(MESH)


@pytest.mark.parametrize(("suffix", "kind"), [("msh", "gmsh22"), ("vtk", "vtk"), ("vtu", "vtu")])
def test_a_mesh_of_gmsh_or_vtk_is_read_without_its_boundary(tmp_path, suffix, kind):
    path, cells = tmp_path / f"part.{suffix}", [("line", [[0, 1]]), ("quad", [[0, 1, 2, 3]] * 2)]
    meshio.Mesh(SQUARE, cells).write(path, kind)
    assert points_in(path, at="nodes").tolist() == SQUARE
    assert points_in(path, at="elements").tolist() == [[1.25, 0.5, 0]] * 2
    path.write_bytes(path.read_bytes()[:150])
    with pytest.raises(InputError, match="part"):
        points_in(path, at="nodes")


@pytest.mark.parametrize(
    "text",
    [
        "node,X (m),Y (m)\n7,0,0\n3,2.5,0\n4,2.5,1\n9,0,1\n",
        "y;x\n0;0\n0;2,5\n1;2,5\n1;0\n",
        "# a square\n0 0\n2.5 0\n2.5 1\n0 1\n",
    ],
)
def test_a_table_gives_its_coordinates(tmp_path, text):
    assert points_in(tmp_path / "points.csv", text).tolist() == [each[:2] for each in SQUARE]


@pytest.mark.parametrize(
    ("name", "text", "words"),
    [
        ("p.csv", "1,0.5,0\n2,1.5,0\n3,2.5,1\n", "may only number the points"),
        ("p.csv", "x,y\n0,0\n1,\n2,2\n", "line 3"),
        ("p.csv", "x (m),y (mm)\n0,0\n1,1\n", "different units"),
        ("p.csv", "x\n" + "\n".join(map(str, range(1001))) + "\n", "limit is 1,000"),
        ("p.inp", "*INCLUDE, INPUT=more.inp\n" + DECK, "line 1: .* may add or move nodes"),
        ("p.inp", DECK.replace("9, 0., 1.", "3, 0., 1."), "node 3 is there twice"),
        ("p.inp", DECK.replace("2.5D0", "2.5x"), "line 9"),
        ("p.inp", DECK[:-4], "different numbers of nodes"),
    ],
)
def test_a_doubtful_file_is_refused(tmp_path, name, text, words):
    with pytest.raises(InputError, match=words):
        points_in(tmp_path / name, text, at="nodes")


def test_a_job_keeps_the_coordinates_and_no_longer_needs_the_file(tmp_path):
    (tmp_path / "line.txt").write_text("0\n1\n3\n")
    job = job_of(tmp_path, points="line.txt")
    (tmp_path / "line.txt").unlink()
    assert correlation(Job(job.settings, tmp_path, ""))[0] == pytest.approx(np.exp([0, -0.5, -1.5]))
    with pytest.raises(InputError, match="count is 2, but its field has 3 points"):
        job_of(count=2, points=[0, 1, 3])
    with pytest.raises(InputError, match="needs its points, or a count"):
        job_of()


NAMES = ["load", "k1", "k2", "k3"]


@pytest.mark.parametrize(
    ("template", "text"),
    [
        ("{{k}}", "1.5 2.0 3.0"),
        ("k = [{{k,:.2f}}] {{load}}", "k = [1.50, 2.00, 3.00] 9.0"),
        ("a\n{{i:3}}, {{k[i]}}, {{load}}\nb", "a\n  1, 1.5, 9.0\n  2, 2.0, 9.0\n  3, 3.0, 9.0\nb"),
    ],
)
def test_a_template_takes_a_vector(template, text):
    assert (
        fill(spelt_out(template, NAMES), dict(zip(NAMES, [9.0, 1.5, 2.0, 3.0], strict=True)))
        == text
    )


def test_a_program_gets_an_argument_for_each_value(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    program = ["awk", 'BEGIN { print "y", ARGC, ARGV[3] * ARGV[4] }', "{{k}}", "{{load}}"]
    model = Executable(program, NAMES, reads=[r"y pattern='y 5 (\S+)'"])
    assert model([9.0, 1.5, 2.0, 3.0], {}) == [27]


def test_a_function_takes_a_vector_or_its_members_by_name():
    for function in (lambda k, load: load * k @ [1, 0, 2], lambda k3, k2, k1, load: load * 7):
        assert BoundFunction(function, "f", NAMES)([2.0, 1.0, 5.0, 3.0], {}) == [14]


def test_a_surrogates_coordinates_follow_a_score_that_dependence_carries_far_out():
    space = job_of(count=30).space()
    points = np.outer([-14, 14], space.axes[-1])
    assert space.to_physical(points)[:, -1] == pytest.approx([-14, 14])
    assert Coordinates(space)(points) == pytest.approx(space.to_physical(points))
