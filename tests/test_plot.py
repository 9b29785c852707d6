import io
import subprocess
import sys

import numpy as np
import pytest
from scipy.special import ndtr

import fastdot as fd
from fastdot import plot, storage
from fastdot.inversion.result import Cost, Step
from fastdot.plot.volume import MOST_FACES, _surface

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")

DISC = fd.Grid((40, 20), (1.0, 2.0), (-20.0, 10.0))
BOX = fd.Grid((30, 20, 16), (1.0, 2.0, 1.5), (-10.0, 0.0, 5.0))


def ball(grid, centre, radius):
    return sum((axis - at) ** 2 for axis, at in zip(grid.centres(), centre, strict=True)) < radius**2


def result_of(grid, inclusion, *, inside=0.03, frequencies=(0, 100), optodes=5, **changes):
    """A result whose data are 2% brighter than its fit, and lag 1° more."""
    line = np.linspace(grid.origin, grid.origin + grid.sides, optodes)
    probe = fd.Probe(line, line + 0.5, frequencies)
    fitted = np.exp(-probe.distances * (0.1 + 5e-4j * probe.frequencies_mhz[:, None, None]))
    values = 1.02 * fitted * np.exp(-1j * np.radians(1) * (probe.frequencies_mhz > 0))[:, None, None]
    values[:, 0, 1] = np.nan
    fields = {
        "success": True,
        "message": "",
        "misfit": 1.05,
        "misfit_uncertainty": 0.02,
        "mua_inside": inside,
        "method": "full",
        "cost": Cost(),
        "grid": grid,
        "mua": np.where(inclusion, inside, 0.01),
        "inclusion": inclusion,
        "tissue": np.ones(grid.shape, bool),
        "parameters": np.zeros(0),
        "history": tuple(Step(k // 2, 0, misfit, 1, 0, 0, 0.0) for k, misfit in enumerate([30, 8, 2, 1.1])),
        "data": fd.Measurements(probe, values, 1e-3),
        "fitted": fitted,
        "ignored": np.zeros(probe.shape, bool),
    }
    return fd.Result(**fields | changes)


def drawn(figure):
    """The figure, once it has been rendered."""
    figure.savefig(io.BytesIO(), format="png", dpi=40)
    return figure


def panels(figure):
    return [axes for axes in figure.axes if axes.images]


def outline(axes, label="inclusion"):
    """The corners of the box round an outline."""
    (lines,) = (lines for lines in axes.collections if lines.get_label() == label)
    points = np.concatenate([path.vertices for path in lines.get_paths()])
    return np.array([points.min(axis=0), points.max(axis=0)])


def test_loading_every_public_name_and_every_command_does_not_import_matplotlib():
    code = "import sys, fastdot.cli.arguments; from fastdot import *; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_a_2d_picture_is_in_mm_with_x_across_and_is_blank_outside_the_tissue():
    result = result_of(DISC, ball(DISC, (-8, 36), 6), tissue=ball(DISC, (0, 30), 19))
    figure = drawn(result.plot())
    (axes,) = panels(figure)
    image = axes.images[0]
    assert tuple(image.get_extent()) == (-20, 20, 10, 50)
    np.testing.assert_array_equal(image.get_array().mask, ~result.tissue.T)
    np.testing.assert_allclose(outline(axes), [(-14, 30), (-2, 42)], atol=0.6)
    assert figure.axes[-1].get_ylim() == (0.01, 0.03)
    marks = {line.get_label(): line.get_xydata() for line in axes.lines}
    np.testing.assert_array_equal(marks["sources"], result.data.probe.sources)


def test_each_piece_gets_three_slices_through_its_centre_and_the_largest_comes_first():
    inclusion = ball(BOX, (-3.5, 9, 11.75), 4) | ball(BOX, (10.5, 29, 20.75), 6)
    slices = panels(drawn(result_of(BOX, inclusion).plot()))
    planes = ["z = 20.8", "y = 29.0", "x = 10.5", "z = 11.8", "y = 9.0", "x = -3.5"]
    assert [axes.get_title() for axes in slices] == [f"{plane} mm" for plane in planes]
    np.testing.assert_allclose(outline(slices[2]).mean(axis=0), (29, 20.75), atol=0.1)


def test_slices_go_through_a_given_point_which_must_be_in_the_grid():
    result = result_of(BOX, ball(BOX, (5, 20, 17), 6))
    assert panels(result.plot(through=(0.4, 3, 29)))[0].get_title() == "z = 28.2 mm"
    with pytest.raises(fd.InputError, match=r"through is \[0.0, 0.0, 0.0\].*between"):
        result.plot(through=(0, 0, 0))


@pytest.mark.parametrize("as_image", [lambda shape: shape, lambda shape: np.where(shape, 0.002, 0.01)])
def test_the_truth_stands_beside_the_reconstruction_and_is_outlined_on_it(as_image):
    result = result_of(DISC, ball(DISC, (-8, 36), 6), inside=0.004)
    true, found = panels(drawn(result.plot(as_image(ball(DISC, (6, 24), 6)))))
    assert (true.get_title(), found.get_title()) == ("Truth", "Reconstruction")
    np.testing.assert_allclose(outline(found, "true outline").mean(axis=0), (6, 24), atol=0.1)
    np.testing.assert_allclose(outline(found, "lighter inclusion").mean(axis=0), (-8, 36), atol=0.1)


def tissue_result(grid, darker, lighter, **changes):
    """A tumour that scatters more, and a cyst that scatters less."""
    mua, musp = (np.select([darker, lighter], values[1:], values[0]) for values in ((0.01, 0.03, 0.004), (1, 1.5, 0.5)))
    fields = {"mua": mua, "musp": musp, "unknown": ("shape", "scattering")}
    return result_of(grid, darker | lighter, **fields | changes)


def test_scattering_is_drawn_only_where_its_image_was_fitted():
    pieces = ball(DISC, (-8, 36), 6), ball(DISC, (8, 22), 4)
    result = tissue_result(DISC, *pieces)
    _, scattering = panels(drawn(result.plot()))
    np.testing.assert_array_equal(scattering.images[0].get_array(), result.musp.T)
    assert scattering.images[0].get_clim() == (0.5, 1.5)
    assert len(panels(tissue_result(DISC, *pieces, unknown=("shape", "bulk", "gains")).plot())) == 1


def test_a_lighter_piece_is_told_from_a_darker_one_that_it_touches():
    result = tissue_result(BOX, ball(BOX, (-2.5, 21, 17.75), 6), ball(BOX, (7.5, 21, 17.75), 4.9))
    slices = panels(drawn(result.plot()))
    assert len(slices) == 12
    assert {"x = -2.5 mm", "x = 7.5 mm"} <= {axes.get_title() for axes in slices}
    np.testing.assert_allclose(outline(slices[0]).mean(axis=0), (-2.5, 21), atol=0.1)
    np.testing.assert_allclose(outline(slices[0], "lighter inclusion").mean(axis=0), (7.5, 21), atol=0.6)
    assert [text.get_text() for text in drawn(result.plot_3d()).legends[0].texts][2:] == ["darker", "lighter"]


def test_an_absorber_in_the_light_layer_of_a_background_is_not_drawn_as_lighter():
    piece, layers = ball(DISC, (0, 30), 4), 0.01 * np.exp(np.clip(DISC.centres()[1] - 30, -8, 8) / 4)
    result = result_of(DISC, piece, mua=layers * (1 + piece))
    assert "lighter inclusion" not in [text.get_text() for text in drawn(result.plot()).legends[0].texts]


def test_a_true_medium_shows_both_coefficients_and_both_kinds_of_piece():
    true = tissue_result(DISC, ball(DISC, (-8, 36), 6), ball(DISC, (8, 22), 4))
    result = tissue_result(DISC, ball(DISC, (0, 30), 3), np.zeros(DISC.shape, bool))
    medium = fd.Medium(DISC, true.mua, true.musp)
    _, found, scattering, _ = panels(drawn(result.plot(medium)))
    np.testing.assert_array_equal(scattering.images[0].get_array(), true.musp.T)
    np.testing.assert_allclose(outline(found, "true outline"), [(-14, 18), (12, 42)], atol=0.6)
    found = panels(result.plot(medium, outline=ball(DISC, (8, 22), 4)))[1]
    np.testing.assert_allclose(outline(found, "true outline"), [(4, 18), (12, 26)], atol=0.6)


def test_the_uncertain_edge_lies_196_deviations_to_either_side():
    x, y = DISC.centres()
    result = result_of(DISC, ball(DISC, (0, 30), 10), probability=ndtr((10 - np.hypot(x, y - 30)) / 2))
    (lines,) = (each for each in panels(drawn(result.plot()))[0].collections if "95%" in each.get_label())
    for path, radius in zip(lines.get_paths(), (13.92, 6.08), strict=True):
        np.testing.assert_allclose(np.linalg.norm(path.vertices - (0, 30), axis=1), radius, atol=0.1)


def test_a_voxel_image_is_cut_through_its_extreme_and_claims_no_empty_tissue():
    mua = np.where(ball(BOX, (4.5, 9, 23.75), 0.1), 0.0, 0.01)
    figure = drawn(result_of(BOX, np.zeros(BOX.shape, bool), mua=mua, musp=mua + 1, unknown=("uneven",)).plot())
    assert [axes.get_title() for axes in panels(figure)[:3]] == ["z = 23.8 mm", "y = 9.0 mm", "x = 4.5 mm"]
    assert not panels(figure)[0].images[0].norm(panels(figure)[0].images[0].get_array()).mask.any()
    assert figure.get_suptitle() == ""


@pytest.mark.parametrize("method", ["plot", "plot_3d", "plot_convergence", "plot_fit"])
def test_a_failure_is_marked_on_every_picture_with_its_reason(method):
    inclusion = ball(BOX, (5, 20, 17), 6)
    failed = result_of(BOX, inclusion, success=False, message=r"The $\x$ misfit is 2.5. Check it.")
    assert drawn(getattr(failed, method)()).get_suptitle() == r"No success. The $\x$ misfit is 2.5."
    assert getattr(result_of(BOX, inclusion), method)().get_suptitle() == ""


def test_a_transposed_truth_is_refused():
    result = result_of(DISC, ball(DISC, (0, 30), 6))
    with pytest.raises(fd.InputError, match="transposed"):
        result.plot(result.inclusion.T)


def test_an_empty_result_says_so_in_every_picture_of_it():
    result = result_of(BOX, np.zeros(BOX.shape, bool), history=(), misfit=0.0)
    assert drawn(result.plot()).get_suptitle() == "No inclusion"
    assert drawn(result.plot_3d()).axes[0].get_title() == "No inclusion"
    assert "full model: 0" in drawn(result.plot_convergence()).axes[0].get_legend_handles_labels()[1]


def test_a_2d_result_has_no_3d_view():
    with pytest.raises(fd.InputError, match="three axes"):
        result_of(DISC, ball(DISC, (0, 30), 6)).plot_3d()


@pytest.mark.parametrize(("radius", "tolerance"), [(8, 0.5), (45, 4)])
def test_the_3d_surface_of_a_ball_is_that_ball_with_few_faces_even_in_a_million_voxels(radius, tolerance):
    grid = fd.Grid((100, 100, 100), 1.0, (-50, -40, -55))
    result = result_of(grid, ball(grid, (0, 10, -5), radius))
    faces = _surface(result._scenes(None)[0], result.inclusion, MOST_FACES)
    assert len(faces) <= MOST_FACES
    np.testing.assert_allclose(np.linalg.norm(faces - (0, 10, -5), axis=-1), radius, atol=tolerance)


def test_the_3d_view_shows_a_curved_tissue_and_an_inclusion_of_one_voxel():
    result = result_of(BOX, ball(BOX, (4.5, 21, 17.75), 0.1), tissue=ball(BOX, (5, 20, 17), 12))
    figure = drawn(result.plot_3d(result.inclusion))
    assert [len(axes.collections) for axes in figure.axes] == [2, 2]


def test_convergence_shows_each_step_and_the_noise_level_only_if_it_is_known():
    result = result_of(DISC, ball(DISC, (0, 30), 6))
    axes = drawn(result.plot_convergence()).axes[0]
    assert list(axes.lines[0].get_ydata()) == [30, 8, 2, 1.1]
    assert "noise level" in axes.get_legend_handles_labels()[1]
    plain = result_of(DISC, result.inclusion, data=fd.Measurements(result.data.probe, result.data.values))
    assert "noise level" not in plain.plot_convergence().axes[0].get_legend_handles_labels()[1]


def test_the_fit_shows_what_is_left_of_150000_values_and_crosses_out_the_ignored():
    result = result_of(DISC, ball(DISC, (0, 30), 6), frequencies=(0, 50, 100), optodes=225)
    result.ignored[2, 3, 4] = True
    amplitude, _, gain, lag = drawn(result.plot_fit()).axes
    for axes, expected in ((gain, 2), (lag, 1)):
        left = axes.lines[-1].get_ydata()
        assert np.isnan(left).sum() == 2
        np.testing.assert_allclose(left[~np.isnan(left)], expected)
    assert list(amplitude.lines[-1].get_ydata()) == [pytest.approx(abs(result.data.values[2, 3, 4]))]


def test_a_lag_of_more_than_a_turn_is_unwrapped():
    distances = np.linspace(10, 90, 60).reshape(6, 10)
    values = np.exp(-distances * (0.1 + 0.12j))[None]
    lags = plot.measurements_figure(distances, np.array([400.0]), values).axes[1].lines[0].get_ydata()
    np.testing.assert_allclose(lags, np.degrees(0.12 * distances.ravel()))


def test_steady_light_has_no_phase_panel_and_dead_channels_are_left_out():
    probe = fd.Probe([(0, 0)], [(10, 0), (20, 0), (30, 0)], 0)
    (axes,) = drawn(fd.Measurements(probe, [[[0.5], [0], [np.nan]]]).plot()).axes
    np.testing.assert_array_equal(axes.lines[0].get_ydata(), [0.5, np.nan, np.nan])


def test_a_picture_that_cannot_be_rendered_leaves_the_old_file(tmp_path):
    path = tmp_path / "image.png"
    path.write_text("old")
    figure = result_of(DISC, ball(DISC, (0, 30), 6)).plot()
    figure.suptitle(r"$\nonsense$")
    with pytest.raises(ValueError, match="nonsense"):
        storage.write_figure(figure, path)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("image.png", "old")]


@pytest.mark.parametrize("reflection", [False, True])
def test_in_reflection_depth_runs_downward_and_what_light_hardly_reaches_is_shaded(reflection):
    grid, across = fd.Grid((50, 25), 2.0), np.linspace(35, 65, 5)
    probe = fd.Probe([(x, 0) for x in across], [(x + 3, 0 if reflection else 50) for x in across], 100)
    values = np.ones(probe.shape)
    changes = {"data": fd.Measurements(probe, values), "fitted": values, "ignored": values == 0}
    axes = result_of(grid, ball(grid, (50, 10), 5), medium=fd.Medium(grid, 0.01, 1.0), **changes).plot().axes[0]
    veils = [each.get_array() for each in axes.collections if each.get_label() == "not seen by the probe"]
    assert axes.yaxis_inverted() == reflection and len(veils) == reflection
    for veil in veils:
        shaded = ~veil.mask.reshape(25, 50)
        assert shaded[15:].all() and shaded[:, :8].all() and not shaded[:6, 18:32].any()
