"""A damaged file raises InputError or reads. Nothing else comes out, and no declared size is believed."""

import contextlib
import gzip
import io
import struct
import tracemalloc
import zipfile

import h5py
import meshio
import numpy as np
import pytest
import tapping
from hypothesis import given
from hypothesis import strategies as st
from scipy.io import savemat

import fastdot as fd
from fastdot.case import read_case
from fastdot.io.extinction import read_spectrum
from fastdot.io.table import read_optodes

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "error::RuntimeWarning")

TEXT = ["csv", "dtof", "paa", "source", "meas", "link", "qm", "fmod", "farg", "txt", "toml"]
TEXT += ["node", "elem", "param", "region", "msh", "nim", "marks", "spectrum"]
SIZED = ["snirf", "npz", "npy", "nii", "nii.gz"]
BINARY = [*SIZED, "frames.snirf", "frames.npz", "nirs", "vtu", "vtk", "gmsh.msh"]
# By their endings, the formats that meshio can write with no other package.
MESHIO = ["ansys.msh", "avs", "bdf", "cgns", "f3grid", "h5m", "inp", "mdpa", "med", "mesh", "meshb", "obj"]
MESHIO += ["off", "ply", "post", "stl", "su2", "tec", "tetgen.node", "ugrid", "vol", "xdmf", "xml"]
OTHER_READERS = dict.fromkeys(("qm", "source", "meas", "link"), fd.io.read_probe)
OTHER_READERS["frames.snirf"] = fd.io.read_landmarks
INSERTS = [b"", b"\n", b'"', b",", b"-", b"0", b"nan", b"e300", b"9" * 30, b"\xff\xff\xff\x7f"]

# Where, as a share of the length; how many bytes go; and what takes their place.
edits = st.tuples(
    st.integers(0, 999).map(lambda place: place / 1000),
    st.sampled_from([0, 1, 4, 30, 10**6]),
    st.sampled_from(INSERTS) | st.binary(max_size=4),
)


def read(stem, ending):
    if ending in MESHIO:
        return fd.io.read_mesh(f"{stem}.{ending}")
    if ending in ("paa", "source", "meas", "link"):
        return fd.io.read_nirfast(f"{stem}.paa", stem, frequency_mhz=100)
    if ending in ("qm", "fmod", "farg"):
        return fd.io.read_toast(f"{stem}.qm", f"{stem}.fmod", f"{stem}.farg", frequency_mhz=100)
    if ending in ("node", "elem", "param", "region"):
        return fd.io.read(f"{stem}.node")
    if ending in ("msh", "frames.snirf", "frames.npz", "nirs", "vtu", "vtk", "gmsh.msh"):
        return fd.io.read(f"{stem}.{ending}")
    readers = {"csv": fd.io.read_table, "snirf": fd.io.read_snirf, "npz": fd.load, "txt": read_optodes}
    readers |= {"dtof": fd.io.read_curves, "toml": lambda path: read_case(path).first.probe}
    readers |= {"nim": fd.io.read_nim, "marks": fd.io.read_landmarks, "spectrum": read_spectrum}
    return readers.get(ending, fd.io.read_image)(f"{stem}.{ending}")


@pytest.fixture
def original(ending, text_files):
    return sound_file(text_files, ending)


def sound_file(stem, ending):
    """A file with this ending, beside its companions."""
    path, light = stem.with_suffix(f".{ending}"), np.linspace(1, 2, 12).reshape(6, 2, 1)
    events, landmarks = {"tap": [(1, 2)]}, {"Nz": (0, 90, 0), "Cz": (0, 0, 90)}
    frames = fd.Recording(
        [(0, 0, 9)], [(30, 0, 9)], [760, 850], np.arange(6.0), [[True]], light, events=events, landmarks=landmarks
    )
    data = fd.Measurements(fd.Probe([0, 0], [9, 0], 100), [[[1 - 1j]]], 0.1)
    image = np.arange(24.0).reshape(4, 3, 2)
    if ending == "snirf":
        fd.io.write_snirf(path, data, wavelength=830)
    elif ending == "npz":
        data.save(path)
    elif ending == "npy":
        np.save(path, image)
    elif ending.startswith("frames"):
        frames.save(path) if ending.endswith("npz") else tapping.write(path, frames)
    elif ending == "nirs":
        probe = {"SrcPos": [[0, 0, 9]], "DetPos": [[30, 0, 9]], "MeasList": [[1, 1, 1, 1], [1, 1, 1, 2]]}
        probe |= {"Lambda": [760, 850], "SpatialUnit": "mm"}
        savemat(path, {"d": light[..., 0], "t": frames.times_s, "s": np.eye(6)[2], "SD": probe})
    elif ending in ("vtu", "vtk"):
        fd.io.write_mesh(path, fd.io.read_mesh(stem))
    elif ending == "gmsh.msh":
        corners = np.vstack([np.zeros(3), 10 * np.eye(3)])
        meshio.gmsh.write(path, meshio.Mesh(corners, [("tetra", [[0, 1, 2, 3]])]), "4.1", binary=False)
    elif ending in MESHIO:
        corners = np.array([[0, 0, 0], [10, 0, 0], [0, 10, 0], [0, 0, 10.0]])
        flat = ending in ("obj", "off", "ply", "stl")
        cells = [("triangle" if flat else "tetra", np.arange(4 - flat, dtype="i4")[None])]
        with np.printoptions(legacy="1.25" if np.__version__ >= "2" else False):  # meshio writes a number's repr
            meshio.write(path, meshio.Mesh(corners[: 4 - flat], cells), "ansys" if "ansys" in ending else None)
    elif ending.startswith("nii"):
        pytest.importorskip("nibabel")
        fd.io.write_nifti(path, image, fd.Grid(image.shape, 1))
    return path


@pytest.mark.parametrize("ending", TEXT + BINARY + MESHIO)
def test_a_damaged_file_raises_only_input_error(ending, original, text_files):
    content = original.read_bytes()
    assert read(text_files, ending) is not None

    @given(st.lists(edits, min_size=1, max_size=3))
    def damage_and_read(changes):
        damaged = bytearray(content)
        for place, lost, new in changes:
            start = int(place * len(damaged))
            # Most binary files fail at once if their length changes.
            damaged[start : start + (len(new) if ending in BINARY and lost < 30 else lost)] = new
        original.write_bytes(damaged)
        with contextlib.suppress(fd.InputError):
            read(text_files, ending)
        if ending in OTHER_READERS:
            with contextlib.suppress(fd.InputError):
                OTHER_READERS[ending](original)

    damage_and_read()


@pytest.mark.parametrize("ending", MESHIO)
def test_a_mesh_that_is_cut_anywhere_is_not_waited_for(ending, original):
    content = original.read_bytes()
    for length in range(1, len(content), len(content) // 40 + 1):
        original.write_bytes(content[:length])
        with contextlib.suppress(fd.InputError):
            fd.io.read_mesh(original)


@pytest.mark.parametrize("ending", [name for name in TEXT + BINARY if name not in ("farg", "txt", "marks", "spectrum")])
def test_a_file_cut_in_half_is_refused(ending, original, text_files):
    original.write_bytes(original.read_bytes()[: original.stat().st_size // 2])
    with pytest.raises(fd.InputError):
        read(text_files, ending)


@pytest.mark.parametrize("ending", TEXT + BINARY)
def test_a_foreign_file_is_refused_by_name(ending, original, text_files):
    for content in (np.random.default_rng(0).bytes(2000), b"Dear all,\nthe scan is attached.\n", b""):
        original.write_bytes(content)
        with pytest.raises(fd.InputError, match=original.name):
            read(text_files, ending)


@pytest.mark.parametrize("ending", ["snirf", "h5m"])
def test_a_broken_heap_of_strings_is_refused_and_not_walked_for_ever(original):
    content = bytearray(original.read_bytes())
    first_object = content.index(b"GCOL") + 16
    content[first_object : first_object + 16] = bytes(16)
    original.write_bytes(content)
    with pytest.raises(fd.InputError, match="broken heap"):
        fd.io.read(original)


@pytest.mark.parametrize("ending", ["frames.snirf", "h5m"])
def test_a_heap_of_names_whose_free_blocks_lead_in_a_circle_is_refused(original):
    content = bytearray(original.read_bytes())
    free, data = struct.unpack_from("<QQ", content, content.index(b"HEAP") + 16)
    struct.pack_into("<Q", content, data + free, free)
    original.write_bytes(content)
    with pytest.raises(fd.InputError, match="broken heap"):
        fd.io.read(original)


def huge_npy():
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(stream, {"descr": "<f8", "fortran_order": False, "shape": (600,) * 3})
    return stream.getvalue() + bytes(64)


def declare_a_huge_size(path, ending):
    if ending == "snirf":
        with h5py.File(path, "r+") as file:
            del file["nirs/data1/dataTimeSeries"]
            file.create_dataset("nirs/data1/dataTimeSeries", (10**8, 2), float, compression="gzip")
    elif ending == "npz":
        with zipfile.ZipFile(path, "a") as archive:
            archive.writestr("more.npy", huge_npy())
    elif ending == "npy":
        path.write_bytes(huge_npy())
    elif ending == "csv":
        path.write_text("sx,sy,dx,dy,f,re,im\n" + "".join(f"{k},0,{k},9,{k},1,0\n" for k in range(600)))
    else:
        with (gzip.open if ending == "nii.gz" else open)(path, "rb") as file:
            content = bytearray(file.read())
        struct.pack_into("<3h", content, 42, 600, 600, 600)  # dim[1:4] of the NIfTI-1 header
        path.write_bytes(gzip.compress(content) if ending == "nii.gz" else content)


@pytest.mark.parametrize("ending", [*SIZED, "csv"])
def test_a_huge_declared_size_is_refused_before_it_is_allocated(ending, original, text_files):
    declare_a_huge_size(original, ending)
    tracemalloc.start()
    try:
        with pytest.raises(fd.InputError, match=r"than the file holds|than file size|too large"):
            read(text_files, ending)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()
