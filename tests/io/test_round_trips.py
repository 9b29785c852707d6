import errno
import os

import numpy as np
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

import fastdot as fd

# Random values do not behave like light, and the readers say so.
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

FORMATS = {
    "a.snirf": (fd.io.write_snirf, fd.io.read_snirf),
    "a.csv": (fd.io.write_table, fd.io.read_table),
    "a.tsv": (fd.io.write_table, fd.io.read_table),
    "a.npz": (lambda path, data: data.save(path), fd.load),
}


@st.composite
def measurements(draw):
    """With missing pairs, coinciding and unmeasured optodes, 0 MHz anywhere, and every form of sigma."""
    ndim = draw(st.sampled_from([2, 3]))
    optodes = arrays(float, st.tuples(st.integers(1, 3), st.just(ndim)), elements=st.floats(-200, 200))
    frequencies = st.lists(st.just(0.0) | st.floats(0, 1000), min_size=1, max_size=3, unique=True)
    probe = fd.Probe(draw(optodes), draw(optodes), draw(frequencies))
    sizes = st.floats(1e-30, 1e6)
    value = st.just(np.nan) | st.floats(-9, 9) | st.complex_numbers(min_magnitude=1e-30, max_magnitude=1e6)
    values = draw(arrays(complex, probe.shape, elements=value))
    assume(not np.isnan(values).all())
    shapes = st.sampled_from([probe.shape, probe.shape[1:], (probe.shape[0], 1, 1)])
    return fd.Measurements(probe, values, draw(st.none() | sizes | arrays(float, shapes, elements=sizes)))


@pytest.mark.parametrize("name", FORMATS)
@given(data=measurements())
def test_measurements_come_back_as_they_were_written(name, data, tmp_path_factory):
    path, (write, read) = tmp_path_factory.getbasetemp() / name, FORMATS[name]
    write(path, data)
    back = read(path)
    for field, written in vars(data.probe).items():
        np.testing.assert_array_equal(getattr(back.probe, field), written)
    np.testing.assert_allclose(back.values, data.values, rtol=1e-14, atol=1e-300)
    assert (back.sigma is None) == (data.sigma is None)
    if data.sigma is not None:
        assert np.all((back.sigma == data.sigma) | np.isnan(data.values))


@given(
    image=arrays(st.sampled_from([bool, float]), array_shapes(min_dims=2, max_dims=3, max_side=4)),
    micrometres=st.lists(st.integers(10, 5000), min_size=3, max_size=3),
    origin=st.integers(-999, 999),
    name=st.sampled_from(["a.nii", "a.nii.gz"]),
)
def test_an_image_and_its_grid_come_back_from_nifti(image, micrometres, origin, name, tmp_path_factory):
    pytest.importorskip("nibabel")
    grid = fd.Grid(image.shape, np.divide(micrometres[: image.ndim], 1000), origin / 10)
    fd.io.write_nifti(tmp_path_factory.getbasetemp() / name, image, grid)
    back, its_grid = fd.io.read_image(tmp_path_factory.getbasetemp() / name)
    np.testing.assert_array_equal(back, image)
    assert its_grid == grid and (back.dtype == bool or image.dtype != bool)


@pytest.mark.parametrize("name", [*FORMATS, "a.nii", "a.vtk"])
def test_a_write_that_fails_leaves_the_old_file_alone(name, tmp_path, monkeypatch):
    def disk_full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    (tmp_path / name).write_text("old")
    monkeypatch.setattr(os, "fsync", disk_full)
    with pytest.raises(fd.InputError, match=r"cannot write|nibabel"):
        if name in FORMATS:
            FORMATS[name][0](tmp_path / name, fd.Measurements(fd.Probe([0, 0], [9, 0], 0), [[[1]]]))
        else:
            write = fd.io.write_vtk if name == "a.vtk" else fd.io.write_nifti
            write(tmp_path / name, np.eye(2), fd.Grid((2, 2), 1))
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]
