"""Where an optode acts."""

import numpy as np
import pytest

import fastdot as fd

BOX = fd.Medium(fd.Grid((20, 16, 12), 2.0), 0.01, 0.5)
GRID = fd.Grid((60, 60), 1.0, -30)
DISC = fd.Medium(GRID, 0.01, 0.5, region=np.hypot(*GRID.centres()) - 22)
SLANT = np.array([0.6, 0.8])


def values(medium, sources, detectors):
    return fd.simulate(medium, fd.Probe(sources, detectors, 100)).values[0]


def test_a_shallow_source_acts_one_scattering_length_deep_and_a_deeper_one_where_it_is():
    (read,) = values(BOX, [(11.3, 15.2, z) for z in (2, 0, 0.7, 1.9, 2.5)], [(30, 16, 24)] * 5)[:1]
    np.testing.assert_allclose(read[1:4], read[0], rtol=1e-6)
    assert abs(read[4]) > 1.05 * abs(read[0])


def test_a_shallow_source_sinks_along_the_normal_of_a_curved_surface():
    read = values(DISC, np.outer([20, 22, 21], SLANT), [(-22, 0)])[0]
    np.testing.assert_allclose(read, read[0], rtol=0.003)


def test_the_depth_of_a_source_follows_the_scattering_under_it():
    medium = fd.Medium(fd.Grid((40, 20), 1.0), 0.01, np.repeat([0.4, 1.0], 400).reshape(40, 20))
    read = values(medium, [(10, 0), (30, 0), (10, 2.5), (30, 1)], [(20, 20)])[0]
    np.testing.assert_allclose(read[:2], read[2:], rtol=1e-6)


def test_optodes_at_voxel_centres_touch_those_voxels_alone():
    medium = fd.Medium(fd.Grid((8, 7, 6), (1.1, 2.3, 1.7), (0.1, -3, 7)), 0.01, 1.0)
    inverse = np.linalg.inv(fd.assemble(medium, 100).toarray()) / medium.grid.voxel_volume
    source = np.ravel_multi_index((3, 2, 2), medium.grid.shape)
    read = values(medium, medium.grid.positions(source), medium.grid.positions(np.arange(medium.grid.size)))
    np.testing.assert_allclose(read[:, 0], inverse[:, source], rtol=1e-6)


def test_a_detector_on_the_surface_reads_the_surface_fluence():
    surface, centre = values(BOX, [(11, 15, 0)], [(21, 15, 24), (21, 15, 23)])[:, 0]
    length = 2 * BOX.reflection / (3 * 0.51)
    assert surface / centre == pytest.approx(length / (length + 1))


def test_a_detector_on_a_zero_face_reads_zero():
    medium = fd.Medium(BOX.grid, 0.01, 1.0, zero_faces=["x-"])
    dark, lit = values(medium, [(11, 15, 0)], [(0, 15, 12), (40, 15, 12)])[:, 0]
    assert dark == 0 != lit


def test_swapping_deep_sources_and_detectors_keeps_the_values():
    first, second = [(5.2, 7.7, 9.1), (30.3, 20, 4)], [(17, 25.5, 20.4), (33, 5, 15), (8, 8, 18)]
    np.testing.assert_allclose(values(BOX, first, second), values(BOX, second, first).T, rtol=2e-6)


def test_optodes_slightly_outside_move_to_the_surface():
    on, off = (values(BOX, [(11, 15, -gap)], [(30, 16, 24 + gap)]) for gap in (0, 1.5))
    np.testing.assert_allclose(off, on, rtol=1e-6)
    on, off = (values(DISC, radius * SLANT, [(-radius, 0)]) for radius in (22, 24))
    np.testing.assert_allclose(off, on, rtol=0.003)


@pytest.mark.parametrize(
    ("medium", "sources", "detectors", "words"),
    [
        (BOX, [(9, 9, 0)], [(9, 9, 24), (20, 20, 60)], r"detector 1 at \(20, 20, 60\) is 36 mm outside.*z = 0 to 24"),
        (BOX, [(-1e6, 9, 0)], [(9, 9, 24)], "source 0 .* outside"),
        (DISC, [(28, 28)], [(0, 22)], "source 0 .* outside"),
        (DISC, [(22, 0)], [(0, 400)], "detector 0 .* outside"),
        (BOX, [(9, 0)], [(9, 24)], "2D.*3D"),
    ],
)
def test_a_misplaced_optode_is_an_error_that_names_it(medium, sources, detectors, words):
    with pytest.raises(fd.InputError, match=words):
        values(medium, sources, detectors)
