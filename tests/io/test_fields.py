"""`read_fields` finds what was written, in the right order, or says what is wrong."""

import base64
import sys
import zlib

import numpy as np
import pytest

import morfunc as mf
from morfunc.errors import FileFormatError, InputError, MissingFileError, UnknownNameError
from morfunc.io import read_fields

POINTS = np.array([[0.0, 0, 0], [3, 0, 0], [0, 3, 0], [3, 3, 0]])
CELLS = np.array([[0, 1, 2], [1, 3, 2]])


def words(values):
    return " ".join(map(str, np.ravel(values)))


def array(name, values, kind="Float64"):
    width = np.size(values) // len(values)
    head = f'<DataArray type="{kind}" Name="{name}" NumberOfComponents="{width}" format="ascii">'
    return f"{head}{words(values)}</DataArray>"


def vtu(path, u, points=POINTS, time=None, kind="Float64"):
    u = np.full(len(points), u) if np.isscalar(u) else u
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"""<VTKFile type="UnstructuredGrid"><UnstructuredGrid>
        <FieldData>{array(time[0], time[1:]) if time else ""}</FieldData>
        <Piece NumberOfPoints="{len(points)}" NumberOfCells="2">
        <PointData>{array("u", u, kind)}</PointData>
        <CellData>{array("u", [7, 8])}{array("p", [5, 6], "Int32")}</CellData>
        <Points>{array("x", points)}</Points>
        <Cells>{array("connectivity", CELLS.ravel(), "Int32")}{array("offsets", [3, 6], "Int32")}
        {array("types", [5, 5], "UInt8")}</Cells></Piece></UnstructuredGrid></VTKFile>""")
    return path


def pvd(path, *entries):
    rows = (f'<DataSet timestep="{t}" part="{part}" file="{f}"/>' for t, part, f in entries)
    path.write_text(
        f'<VTKFile type="Collection"><Collection>{"".join(rows)}</Collection></VTKFile>'
    )
    return path


def firsts(paths, name="u"):
    return read_fields(paths, name).vectors.dofs([0])[0].tolist()


def test_the_series_of_another_solver(data_folder):
    file = data_folder / "exports" / "square_1e2_pcs_0.pvd"
    pressure, velocity = read_fields(file, "pressure"), read_fields(file, "v")
    assert pressure.points.shape == (2, 121)
    assert pressure.times.tolist() == [0, 1]
    assert np.allclose(pressure.vectors, np.outer(1 - 2 * pressure.points[0], [0, 1]))
    assert np.allclose(np.asarray(velocity.vectors)[:, 1].reshape(121, 2), [2, 0])


@pytest.mark.parametrize("factor", [1, 1 + 2j])
@pytest.mark.parametrize("kind", ["grid", "scalar", "vector"])
def test_written_fields_come_back(tmp_path, kind, factor):
    pytest.importorskip("meshio")
    if kind == "grid":
        geometry = mf.problems.burgers(shape=(4, 3), steps=20).geometry
        points = np.array([geometry.sample(f).ravel() for f in (lambda x, y: x, lambda x, y: y)])
    else:
        geometry = mf.problems.thermal_block(blocks=(1, 1), resolution=2).geometry
        geometry = geometry.with_(components=2, degree=2) if kind == "vector" else geometry
        points = geometry.points
    u = np.random.default_rng(0).random((points.shape[1] * (1 + (kind == "vector")), 3)) * factor
    mf.io.write_fields(tmp_path / "a.pvd", {"θ <1>": u}, geometry, times=[0, 1e-9, 0.1])
    found = read_fields(tmp_path / "a.pvd", "θ <1>")
    assert found.vectors == mf.vectors(u)
    assert found.times.tolist() == [0, 1e-9, 0.1]
    assert np.allclose(found.points, points)


@pytest.mark.parametrize(
    "names",
    [
        ["u_8", "u_9", "u_10", "u_11"],
        ["t_1e-05", "t_0.25", "t_0.5", "t_10.0"],
        ["k=-2", "k=-1", "k=0.5"],
        ["k_1e-3", "k_2", "k_5e1", "k_1e2"],
        ["u-1", "u-2", "u-10"],
        ["run1.9", "run1.10", "run2.1"],
    ],
)
def test_files_are_sorted_by_their_numbers(tmp_path, names):
    files = [vtu(tmp_path / f"{name}.vtu", i) for i, name in enumerate(names)]
    (tmp_path / "._hidden.vtu").touch()
    for paths in (tmp_path, tmp_path / "*.vtu", set(files), files):
        assert firsts(paths) == list(range(len(names)))
    assert read_fields(tmp_path, "u").files == tuple(files)


def test_a_list_keeps_its_order_and_doubts_are_told(tmp_path):
    files = [vtu(tmp_path / f"run{i}" / "u.vtu", i) for i in (7, 8, 9, 11)]
    assert firsts(files[::-1]) == [11, 9, 8, 7]
    with pytest.warns(mf.MorfuncWarning, match="run11.* before .*run7"):
        assert firsts(sorted(files)) == [11, 7, 8, 9]
    with pytest.warns(mf.MorfuncWarning, match="missing between .*run9.* and .*run11"):
        assert firsts(tmp_path / "run*" / "u.vtu") == [7, 8, 9, 11]


def test_times_come_from_field_data_or_not_at_all(tmp_path):
    files = [vtu(tmp_path / f"{name}.vtu", 1, time=(name, 0.5)) for name in ("TimeValue", "TIME")]
    assert read_fields(files, "u").times.tolist() == [0.5, 0.5]
    assert read_fields([*files, vtu(tmp_path / "u.vtu", 1)], "u").times is None


def test_cell_data_stand_at_the_centres(tmp_path):
    file = vtu(tmp_path / "u[1].vtu", 1)
    assert read_fields(file, "p").points.tolist() == [[1, 2], [1, 2]]
    assert read_fields(file, "u", location="cells").vectors == mf.vectors([7, 8])
    assert read_fields(file, "u").vectors == mf.vectors(np.ones(4))


def test_a_third_component_stays_if_any_frame_uses_it(tmp_path):
    files = [vtu(tmp_path / f"{w}.vtu", np.tile([1, 2, w], (4, 1))) for w in (0, 3)]
    assert read_fields(files[0], "u").components == 2
    assert read_fields(files, "u").vectors[1] == mf.vectors([1, 2, 3] * 4)


def test_single_precision_in_text_gives_no_modes(tmp_path):
    for i in range(6):
        u = (293 + np.sin(np.arange(12).reshape(4, 3)) * i).astype(np.float32)
        vtu(tmp_path / f"{i}.vtu", u, kind="Float32")
    assert len(mf.linalg.pod(read_fields(tmp_path, "u").vectors, center=True).modes) == 1


def test_a_collection_is_sorted_and_may_come_from_windows(tmp_path):
    for i in range(4):
        vtu(tmp_path / "out" / f"{i}.vtu", i)
    entries = [(10, 0, r"out\2.vtu"), ("1.0D-1", 0, r"C:\work\out\0.vtu"), (9, 0, "./out/1.vtu")]
    assert firsts(pvd(tmp_path / "a.pvd", *entries, (9, 0, "out/1.vtu"))) == [0, 1, 2]
    assert read_fields(tmp_path, "u").times.tolist() == [0.1, 9, 10]
    with pytest.warns(mf.MorfuncWarning, match="several frames at the time 9"):
        assert firsts(pvd(tmp_path / "a.pvd", *entries, (9, 0, "out/3.vtu"))) == [0, 1, 3, 2]


def test_parts_are_joined(tmp_path):
    vtu(tmp_path / "a.vtu", 1), vtu(tmp_path / "b.vtu", 2, POINTS + 3)
    pieces = '<PUnstructuredGrid><Piece Source="a.vtu"/><Piece Source="b.vtu"/></PUnstructuredGrid>'
    (tmp_path / "u.pvtu").write_text(f'<VTKFile type="PUnstructuredGrid">{pieces}</VTKFile>')
    entries = [(0, 10, "b.vtu"), (0, 9, "a.vtu"), (1, 0, "u.pvtu")]
    found = read_fields(pvd(tmp_path / "u.pvd", *entries), "u")
    assert np.asarray(found.vectors).T.tolist() == [[1] * 4 + [2] * 4] * 2
    assert np.array_equal(found.points.T, np.vstack([POINTS, POINTS + 3]))
    with pytest.raises(InputError, match=r"t = 2 has 'u' at 4 places.*t = 0 at 8"):
        read_fields(pvd(tmp_path / "u.pvd", *entries, (2, 9, "a.vtu")), "u")


@pytest.mark.parametrize(
    ("u", "points", "message"),
    [
        (1, POINTS[::-1], "another order"),
        (1, POINTS * 1.001, "other points"),
        (1, POINTS[[0, 1, 2, 3, 3]], "at 5 places"),
        (np.ones((4, 2)), POINTS, "2 components"),
        ([1, np.nan, 1, np.inf], POINTS, "NaN or inf at 2 of 4"),
        (1, POINTS * np.nan, "coordinates hold NaN"),
        ([1, 2, 3], POINTS, "3 numbers, not 4"),
    ],
)
def test_a_frame_that_does_not_fit_is_named(tmp_path, u, points, message):
    with pytest.raises(InputError, match=f"b.vtu.*{message}"):
        read_fields([vtu(tmp_path / "a.vtu", 1), vtu(tmp_path / "b.vtu", u, points)], "u")


def test_what_is_missing_is_named(tmp_path):
    for paths in (tmp_path, tmp_path / "*.vtu", tmp_path / "u.vtu"):
        with pytest.raises(MissingFileError):
            read_fields(paths, "u")
    with pytest.raises(MissingFileError, match=r"lists gone\.vtu"):
        read_fields(pvd(tmp_path / "u.pvd", (0, 0, "gone.vtu")), "u")
    with pytest.raises(UnknownNameError, match=r"no field 'T'.*'p' \(on cells\).*'u'"):
        read_fields(vtu(tmp_path / "u.vtu", 1), "T")
    with pytest.raises(InputError, match="empty"):
        read_fields([], "u")


def test_damaged_and_huge_files_are_refused(tmp_path, monkeypatch):
    file = vtu(tmp_path / "u.vtu", 1)
    text = file.read_text()
    with monkeypatch.context() as patch:
        patch.setattr("morfunc.io._fields.memory", lambda: 100)
        with pytest.raises(FileFormatError, match="too large"):
            read_fields([file] * 2, "u")
    packed = zlib.compress(bytes(8))
    block = base64.b64encode(np.uint32([1, 2**31, 0, len(packed)]).tobytes() + packed).decode()
    huge = text.replace('"ascii">1 1 1 1', f'"binary">{block}')
    huge = huge.replace("<VTKFile", '<VTKFile compressor="vtkZLibDataCompressor"')
    for content in ("", text[:500], text.replace(">1 1", ">1 *"), "# vtk DataFile", huge):
        file.write_text(content)
        with pytest.raises(FileFormatError, match=r"u\.vtu"):
            read_fields(file, "u")
    for entries in ([], [("0,5", 0, "u.vtu")], [(0, 0, "u.pvd")]):
        with pytest.raises(FileFormatError, match=r"u\.pvd"):
            read_fields(pvd(tmp_path / "u.pvd", *entries), "u")


def item(values):
    kind = "Int" if np.asarray(values).dtype.kind == "i" else "Float"
    head = f'<DataItem Dimensions="{words(np.shape(values))}" DataType="{kind}" Format="XML">'
    return f"{head}{words(values)}</DataItem>"


def field(name, value, centre="Node"):
    values = np.full((4 if centre == "Node" else 2, 1), float(value))
    return f'<Attribute Name="{name}" Center="{centre}">{item(values)}</Attribute>'


def collection(kind, *grids, start=""):
    inner = "".join(grid if grid.startswith("<Grid") else f"<Grid>{grid}</Grid>" for grid in grids)
    return f'<Grid GridType="Collection" CollectionType="{kind}">{start}{inner}</Grid>'


def xdmf(folder, content):
    head = '<Xdmf xmlns:xi="https://www.w3.org/2001/XInclude"><Domain>'
    (folder / "u.xdmf").write_text(f"{head}{content}</Domain></Xdmf>")
    return folder / "u.xdmf"


MESH = f'<Topology Type="Triangle">{item(CELLS)}</Topology><Geometry>{item(POINTS)}</Geometry>'


@pytest.mark.parametrize("storage", ["XML", "HDF", "Binary"])
def test_a_series_of_meshio(tmp_path, monkeypatch, storage):
    meshio = pytest.importorskip("meshio")
    pytest.importorskip("h5py")
    monkeypatch.chdir(tmp_path)
    cells = [("triangle", CELLS[:1]), ("quad", np.array([[0, 1, 3, 2]])), ("triangle", CELLS[1:])]
    with meshio.xdmf.TimeSeriesWriter("u.xdmf", storage) as writer:
        writer.write_points_cells(POINTS[:, :2], cells)
        for t in (2.0, 1.0):
            on_cells = {"p": [np.array([t + i]) for i in range(3)]}
            writer.write_data(t, point_data={"u": POINTS[:, :2] * t}, cell_data=on_cells)
    u, p = read_fields("u.xdmf", "u"), read_fields("u.xdmf", "p")
    assert u.times.tolist() == [1, 2]
    assert u.vectors == mf.vectors(np.outer(POINTS[:, :2], [1, 2]))
    assert p.vectors[0] == mf.vectors([1, 2, 3])
    assert p.points.tolist() == [[1, 1.5, 2]] * 2


def test_a_series_of_fenicsx(tmp_path):
    pointer = "/Xdmf/Domain/Grid[@GridType='Uniform'][1]/*[self::Topology or self::Geometry]"
    shared = f'<xi:include xpointer="xpointer({pointer})"/>'
    u = (f'{shared}<Time Value="{t}"/>{field("real_u", t)}{field("imag_u", 1)}' for t in (0, 2))
    p = (f'{shared}<Time Value="{t}"/>{field("p", t, "Cell")}' for t in (1, 2, 3))
    mesh = f'<Grid GridType="Uniform">{MESH}</Grid>'
    file = xdmf(tmp_path, collection("Temporal", *u) + mesh + collection("Temporal", *p))
    assert firsts(file) == [1j, 2 + 1j]
    assert read_fields(file, "p").times.tolist() == firsts(file, "p") == [1, 2, 3]
    with pytest.raises(UnknownNameError, match=r"'p'.*'real_u'"):
        read_fields(file, "T")


def test_a_series_of_paraview_in_parts(tmp_path):
    parts = [(MESH + field("u", t), MESH + field("u", -t)) for t in (1, 2)]
    frames = (collection("Spatial", *parts[t - 1], start=f'<Time Value="{t}"/>') for t in (1, 2))
    found = read_fields(xdmf(tmp_path, collection("Temporal", *frames)), "u")
    assert found.times.tolist() == [1, 2]
    assert found.vectors[1] == mf.vectors([2] * 4 + [-2] * 4)


@pytest.mark.parametrize(("kind", "numbers"), [("List", [0.5, 2.5]), ("HyperSlab", [0.5, 2, 2])])
def test_a_series_with_references_and_a_list_of_times(tmp_path, kind, numbers):
    frames = ('<Geometry Reference="/Xdmf/Domain/Geometry[1]"/>' + field("u", t) for t in (1, 2))
    times = f'<Time TimeType="{kind}">{item(numbers)}</Time>'
    found = read_fields(xdmf(tmp_path, MESH + collection("Temporal", *frames, start=times)), "u")
    assert found.times.tolist() == [0.5, 2.5]


def test_a_series_that_lacks_the_field_at_some_time_says_so(tmp_path):
    frames = (f'{MESH}<Time Value="{t}"/>{field(name, t)}' for t, name in enumerate("upu"))
    with pytest.warns(mf.MorfuncWarning, match="1 of its 3 frames lack 'u'"):
        assert firsts(xdmf(tmp_path, collection("Temporal", *frames))) == [0, 2]


def test_a_program_may_write_a_vtu_file(tmp_path):
    script = "import shutil, sys; shutil.copy(sys.argv[1], 'out.vtu')"
    command = [sys.executable, "-S", "-c", script, vtu(tmp_path / "u.vtu", [1, 2, 3, 4])]
    model = mf.io.CommandModel(command, mf.Parameter("k", 0, 1), 4, result="out.vtu", field="u")
    assert model.solve(0.5) == mf.vectors([1, 2, 3, 4])
    with pytest.raises(mf.SolverError, match="field="):
        model.with_(field=None).solve(0.5)
