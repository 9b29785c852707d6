"""The public names, which outside programs call as written. Keywords may be added, and nothing may change."""

import dataclasses
import inspect
import pkgutil
import subprocess
import sys
from importlib import metadata

import pytest

import fastdot as fd
from fastdot.cli.arguments import parser

SIGNATURES = {
    "Grid": "shape, spacing, origin=0.0",
    "Medium": "grid, mua, musp, n=1.37, *, region=None, reflection=None, zero_faces=()",
    "Probe": "sources, detectors, frequencies_mhz, *, source_width=0, detector_width=0",
    "Curves": "sources, detectors, times_ns, counts, response=None, *, simulated=False, source_width=0, "
    "detector_width=0, sigma=None",
    "Measurements": "probe, values, sigma=None",
    "Measurements.save": "self, path",
    "Measurements.plot": "self",
    "simulate": "medium, probe, *, accuracy=None, mua=None, solver='auto', executor=None",
    "simulate_curves": "medium, sources, detectors, times_ns, *, pairs=None, accuracy=None, source_width=0, "
    "detector_width=0",
    "assemble": "medium, frequency_mhz, *, mua=None",
    "factorized": "A, shape, *, solver='auto', rtol=1e-10",
    "invert": "medium, data, *, reference=None, mua_inside=None, method='adaptive', start='auto', samples=4, "
    "directions=50, refine=True, seed=0, checkpoint=None, executor=None",
    "LeastSquares": "medium, data, *, reference=None, mua_inside=None, start='auto'",
    "LeastSquares.fun": "self, x",
    "LeastSquares.jac": "self, x",
    "LeastSquares.image": "self, x",
    "Result.save": "self, path",
    "Result.plot": "self",
    "load": "path",
    "fluence": "medium, probe, *, mua=None, solver='auto', executor=None",
    "sensitivity": "medium, probe, *, of='mua', pairs=None, solver='auto', executor=None",
    "grid_error": "medium, probe, pairs=None",
    "separable_inverse": "A, shape",
    "absorption": "wavelength_nm, *, hbo=0, hbr=0, water=0, lipid=0, spectra=None",
    "unmix": "mua_by_wavelength, solve_for=('hbo', 'hbr'), *, spectra=None",
    "fit_background": "medium, data",
    "invert_spectral": "media, data, *, reference=None",
    "Medium.from_labels": "grid, labels, tissues, n=1.37, *, reflection=None",
    "Medium.cleaned": "self",
    "Curves.measurements": "self, frequencies_mhz=None, *, drift=0.015",
    "io.read": "path",
    "io.read_curves": "path, *, wavelength=None, run=None, block=None, length_unit=None",
    "io.read_landmarks": "source",
    "io.read_image": "path",
    "io.wavelengths": "path",
    "io.write_snirf": "path, measurements, *, wavelength=None",
    "io.write_table": "path, measurements, *, wavelength=None, note=''",
    "io.write_nifti": "path, image, grid",
    "io.write_vtk": "path, image, grid",
    "io.read_nirfast": "path, mesh_stem, *, frequency_mhz, wavelength=None",
    "io.read_toast": "qm, log_amplitude, phase=None, *, frequency_mhz",
    "io.read_snirf": "path, *, wavelength=None",
    "io.read_table": "path",
    "interop.pymor.lti_model": "medium, probe",
    "interop.redbird.runforward": "cfg",
    "Mesh": "nodes, elements, mua=None, musp=None, n=None, labels=None",
    "Mesh.medium": "self, spacing=None",
    "Mesh.interpolation": "self, grid",
    "Mesh.sample": "self, image, grid",
    "io.read_mesh": "path, *, wavelength=None, length_unit='mm'",
    "io.read_nim": "path, image=None",
    "io.read_probe": "path, frequencies_mhz=0",
    "io.write_mesh": "path, mesh, images=None",
    "Recording": "sources, detectors, wavelengths_nm, times_s, pairs, density, *, events=None, landmarks=None",
    "Recording.average": "self, event, start_s=-5, end_s=25",
    "Series.image": "self, name, start_s, end_s",
    "Series.course": "self, name, where",
    "io.read_recording": "path",
    "register": "recording, medium, landmarks=None",
    "reconstruct": "media, recording",
    "interop.cedalion.compute_fluence": "model, path",
    "interop.cedalion.compute_sensitivity": "model, path",
    "interop.mne.recording": "raw",
}


@pytest.mark.parametrize("name", SIGNATURES)
def test_a_public_name_keeps_its_signature(name):
    promised = inspect.signature(eval(f"lambda {SIGNATURES[name]}: None")).parameters
    present = inspect.signature(pkgutil.resolve_name(f"fastdot.{name}")).parameters
    plain = [parameter.replace(annotation=parameter.empty) for parameter in present.values()]
    assert [parameter for parameter in plain if parameter.name in promised] == list(promised.values())
    positional = [parameter.name for parameter in promised.values() if parameter.kind != parameter.KEYWORD_ONLY]
    assert list(present)[: len(positional)] == positional
    added = [parameter for parameter in plain if parameter.name not in promised]
    assert all(extra.default is not extra.empty or extra.kind == extra.VAR_KEYWORD for extra in added)


def test_every_public_function_has_its_signature_held():
    names = [*fd.__all__, *(f"io.{name}" for name in fd.io.__all__)]
    functions = [name for name in names if inspect.isfunction(pkgutil.resolve_name(f"fastdot.{name}"))]
    assert len(functions) > 20 and [name for name in functions if name not in SIGNATURES] == []


def test_the_values_keep_their_arguments_under_the_same_names_and_cannot_be_changed():
    grid, probe = fd.Grid((4, 4), 1.0), fd.Probe([(2, 0)], [(2, 4)], [0])
    for value in (grid, fd.Medium(grid, 0.01, 1.0), probe, fd.Measurements(probe, [[[1.0]]])):
        for name in inspect.signature(type(value)).parameters:
            kept = getattr(value, name)
            with pytest.raises(AttributeError):
                setattr(value, name, kept)


def test_a_result_has_its_fields():
    fields = {field.name: field.type for field in dataclasses.fields(fd.Result)}
    assert fields.keys() >= {"mua", "inclusion", "misfit", "success", "message", "parameters", "history", "cost"}
    counts = {"large_solves", "basis_solves", "background_solves", "small_solves", "order", "seconds"}
    assert {field.name for field in dataclasses.fields(fields["cost"])} >= counts


def test_bad_input_is_a_value_error_and_a_failed_solve_is_not_bad_input():
    assert issubclass(fd.InputError, ValueError)
    assert issubclass(fd.ConvergenceError, Exception) and not issubclass(fd.ConvergenceError, fd.InputError)


def test_the_warning_of_a_coarse_grid_is_a_user_warning():
    assert issubclass(fd.GridWarning, UserWarning)


@pytest.mark.parametrize(
    "line",
    [
        "demo",
        "demo --out DIR",
        "simulate CASE.toml --out DIR",
        "simulate CASE.toml --out DIR --accuracy 0.02",
        "inspect FILE --source-width 1 --detector-width 2",
        "invert CASE.toml --out DIR",
        "image CASE.toml",
        "paper",
        "paper --out DIR",
    ],
)
def test_a_command_keeps_its_arguments(line):
    assert parser().parse_args(line.split()).run.__name__ == line.split()[0]


def test_the_distribution_has_its_name_its_command_and_its_extra():
    distribution = metadata.distribution("fastdot-tomo")
    assert distribution.entry_points.select(group="console_scripts").names == {"fastdot"}
    assert "all" in distribution.metadata.get_all("Provides-Extra")


def test_importing_gives_io_and_loads_no_heavy_package():
    code = "import sys, fastdot; fastdot.io.read_table; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"matplotlib", "pyamg", "h5py", "dask", "pymor", "nibabel"} & set(loaded)
