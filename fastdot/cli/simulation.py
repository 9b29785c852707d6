"""The scan that `fastdot simulate` computes from a case: to which accuracy, and with what noise."""

from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

import numpy as np

import fastdot as fd
from fastdot.case import Case, Run
from fastdot.case.case import Noise
from fastdot.cli import summaries
from fastdot.cli.console import Console
from fastdot.forward.accuracy import checked_accuracy
from fastdot.studies.phantoms import with_noise

_ASK = "On the command line, give --accuracy 0.02, or put accuracy = 0.02 under [simulate] in the case file."
_LEAVE_OUT = "In a case file, max_distance leaves out far pairs."


def accuracy_of(case: Case, option: float | None) -> float | None:
    """The command line's, or else the case file's."""
    if option is not None:
        return checked_accuracy(option)
    with case.within("[simulate]"):
        return None if case.accuracy is None else checked_accuracy(case.accuracy)


def simulated(
    console: Console,
    run: Run,
    noise: Noise,
    accuracy: float | None,
    executor: Executor | None,
    rng: np.random.Generator,
) -> tuple[fd.Measurements | fd.Curves, str]:
    """The scan with its noise, and its summary."""
    with console.showing_grid_warnings(_LEAVE_OUT if accuracy else _ASK):
        scan = _clean(console, run, accuracy, executor)
    errors = [summaries.of_accuracy(scan, accuracy)] if accuracy else []
    if isinstance(scan, fd.Curves):
        return scan, "\n".join([summaries.of_curves(scan), *summaries.of_widths(scan.probe()), *errors])
    scan = _noisy(scan, noise, rng)
    return scan, "\n".join([summaries.of_measurements(scan), *errors])


def _clean(
    console: Console, run: Run, accuracy: float | None, executor: Executor | None
) -> fd.Measurements | fd.Curves:
    medium, mua, probe = run.medium, run.true_mua, run.probe
    if mua is not None and run.true_musp is not None:  # D then follows both coefficients
        medium, mua = replace(medium, mua=mua, musp=run.true_musp), None
    pairs = run.pairs
    if run.times_ns is not None:
        return fd.simulate_curves(
            medium if mua is None else replace(medium, mua=mua),
            probe.sources,
            probe.detectors,
            run.times_ns,
            pairs=pairs,
            accuracy=accuracy,
            source_width=probe.source_width,
            detector_width=probe.detector_width,
        )
    progress = partial(console.solves, unit="pair" if accuracy else "solve")
    return fd.simulate(medium, probe, accuracy=accuracy, mua=mua, pairs=pairs, executor=executor, progress=progress)


def _noisy(clean: fd.Measurements, noise: Noise, rng: np.random.Generator) -> fd.Measurements:
    """The values' own error is in them already, and is independent of the noise: the sigmas add in quadrature."""
    if not noise.level:
        return clean
    data = with_noise(clean, noise.level, noise.kind, rng)
    if clean.sigma is None or data.sigma is None:
        return data
    return replace(data, sigma=np.hypot(data.sigma, clean.sigma))
