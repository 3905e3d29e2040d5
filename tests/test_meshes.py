"""Mesh files as users bring them."""

import dolfinx
import meshio
import numpy as np
import pytest
import ufl
from problems import COMM, base, integral, side, square

import stoc_dolfinx as stoc

# The unit square in four triangles: two in "acier trempé", one in "brass", one in both.
VERSION_2 = """$MeshFormat
2.2 0 8
$EndMeshFormat
$PhysicalNames
4
1 7 "bottom"
1 8 "l'extérieur"
2 1 "acier trempé"
2 2 "brass"
$EndPhysicalNames
$Nodes
6
1 0 0 0
2 1 0 0
3 1 1 0
4 0 1 0
5 0.5 0.5 0
9 7 7 7
$EndNodes
$Elements
8
1 1 2 7 1 1 2
2 1 2 8 1 1 2
3 1 2 8 2 2 3
4 2 2 1 1 1 2 5
5 2 2 1 1 2 3 5
6 2 2 1 2 3 4 5
7 2 2 2 2 3 4 5
8 2 2 2 3 4 1 5
$EndElements
"""
VERSION_4 = (
    VERSION_2[: VERSION_2.index("$Nodes")].replace("2.2", "4.1")
    + """$Entities
0 2 3 0
1 0 0 0 1 0 0 2 7 8 0
2 1 0 0 1 1 0 1 8 0
1 0 0 0 1 1 0 1 1 0
2 0 0 0 1 1 0 2 1 2 0
3 0 0 0 1 1 0 1 2 0
$EndEntities
$Nodes
1 6 1 9
2 1 0 6
1
2
3
4
5
9
0 0 0
1 0 0
1 1 0
0 1 0
0.5 0.5 0
7 7 7
$EndNodes
$Elements
5 6 1 6
1 1 1 1
1 1 2
1 2 1 1
2 2 3
2 1 2 2
3 1 2 5
4 2 3 5
2 2 2 1
5 3 4 5
2 3 2 1
6 4 1 5
$EndElements
"""
)
VERSIONS = pytest.mark.parametrize("text", [VERSION_2, VERSION_4], ids=["2.2", "4.1"])


def read(folder, text, encoding="utf-8"):
    if COMM.rank == 0:
        (folder / "pièce.msh").write_bytes(text.encode(encoding))
    return stoc.read_mesh(folder / "pièce.msh", COMM)


def problem_on(file, **parts):
    mesh, cell_tags, facet_tags = file
    return base(K=1, mesh=mesh, cell_tags=cell_tags, facet_tags=facet_tags, **parts)


def area(file, on):
    return 2 * stoc.simulate(problem_on(file, boundary=[], objective=stoc.Terminal(1, on=on))).cost


def length(file, on):
    problem = problem_on(file, boundary=[stoc.Neumann(1, on=on)])
    return integral(file.mesh, stoc.simulate(problem).state(1))


@VERSIONS
@pytest.mark.filterwarnings("ignore:the physical names")
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "cp1252"])
def test_names_and_overlapping_groups(text, encoding, folder):
    file = read(folder, text.replace("\n", "\r\n"), encoding)
    assert file.mesh.geometry.dim == 2 and file.mesh.topology.index_map(0).size_global == 5
    areas = [area(file, on) for on in ("acier trempé", 2, ["brass", 1])]
    assert areas == pytest.approx([0.75, 0.5, 1])
    assert [length(file, on) for on in ("bottom", "l'extérieur")] == pytest.approx([1, 2])


@VERSIONS
def test_tag_errors_name_their_cause(text, folder):
    file = read(folder, text)
    for parts, message in [
        ({"diffusion": {1: 1, 2: 2}}, "diffusion gives two values to 1 cells"),
        ({"capacity": {"brass": 2}}, "capacity gives no value to 2 cells"),
        ({"source": {"iron": 1}}, r"unknown tag 'iron'.*1 \('acier trempé'\), 2 \('brass'\)"),
    ]:
        with pytest.raises(stoc.ProblemError, match=message):
            stoc.simulate(problem_on(file, **parts))


def test_untagged_cells(folder):
    old = read(folder, VERSION_2.replace("8 2 2 2 3", "8 2 2 0 3"))
    new = read(folder, VERSION_4.replace("3 0 0 0 1 1 0 1 2 0", "3 0 0 0 1 1 0 0 0"))
    for file in (old, new):
        assert [area(file, None), area(file, "brass")] == pytest.approx([1, 0.25])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (
            VERSION_2.replace("8 2 2 2 3 4 1 5", "8 3 2 2 3 4 1 5 9"),
            r"mixed cell types \(quad, tri",
        ),
        (VERSION_4[:-30], "truncated"),
        (VERSION_4.replace("5 3 4 5\n", ""), "damaged|cannot read"),
        (VERSION_2.replace("4 1 5", "4 1 7"), "nodes that it does not have"),
        ("solid part\n", "not a Gmsh mesh"),
    ],
    ids=["mixed", "truncated", "short", "node", "other"],
)
def test_bad_files(text, message, folder):
    with pytest.raises(stoc.ProblemError, match=message):
        read(folder, text)


def test_a_missing_file(folder):
    with pytest.raises(stoc.ProblemError, match="No such file"):
        stoc.read_mesh(folder / "absent.xdmf", COMM)


@pytest.mark.parametrize("file_format", ["gmsh22", "gmsh", "xdmf"])
def test_binary_files_without_groups(file_format, folder):
    path = folder / ("box.xdmf" if file_format == "xdmf" else "box.msh")
    base_points = [(0, 0), (2, 0), (2, 1), (0, 1)]
    points = np.array([(*point, z) for z in (0, 3) for point in base_points], dtype=float)
    if COMM.rank == 0:
        meshio.Mesh(points, [("hexahedron", [range(8)])]).write(path, file_format)
    file = stoc.read_mesh(path, COMM)
    assert file.cell_tags is None and file.facet_tags is None
    assert integral(file.mesh, 1, ufl.ds) == pytest.approx(22)


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_xdmf_from_dolfinx_with_tags(cell, folder):
    mesh = square(4, cell_type=dolfinx.mesh.to_type(cell))
    mesh.topology.create_connectivity(1, 2)
    with dolfinx.io.XDMFFile(COMM, folder / "square.xdmf", "w") as xdmf:
        xdmf.write_mesh(mesh)
        for dim, where in ((2, lambda x: x[0] <= 0.25), (1, side(1, 1))):
            tags = dolfinx.mesh.meshtags(
                mesh, dim, dolfinx.mesh.locate_entities(mesh, dim, where), 5
            )
            tags.name = f"tags{dim}"
            xdmf.write_meshtags(tags, mesh.geometry)
    file = stoc.read_mesh(folder / "square.xdmf", COMM)
    assert [area(file, 5), length(file, 5), length(file, None)] == pytest.approx([0.25, 1, 4])
