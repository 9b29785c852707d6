"""The commands' arguments. Each parser sets `run`, which takes the console and the rest by name."""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import NoReturn

from fastdot import __version__
from fastdot.case.scans import FORMAT_KEYS
from fastdot.case.schema import SCAN, WHOLE
from fastdot.cli import commands, coverage, imaging, inspection
from fastdot.errors import InputError


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        """One line, where argparse would print the usage too."""
        raise InputError(f"{message}. See `{self.prog} --help`.")


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="fastdot",
        description="Fast diffuse optical tomography.",
        epilog="Exit status: 0 done, 1 the fit did not succeed, 2 bad input or output that cannot be written.",
    )
    top.add_argument("--version", action="version", version=f"fastdot {__version__}")
    subparsers = top.add_subparsers(title="commands", required=True)

    def command(run: Callable[..., bool]) -> argparse.ArgumentParser:
        """A command is named and described by its function."""
        summary = (run.__doc__ or "").partition("\n")[0]
        sub = subparsers.add_parser(run.__name__, help=summary, description=summary)
        sub.set_defaults(run=run)
        return sub

    demo, inspect = command(commands.demo), command(inspection.inspect)
    background, simulate = command(commands.background), command(commands.simulate)
    sensitivity, invert, paper = command(coverage.sensitivity), command(commands.invert), command(commands.paper)
    image = command(imaging.image)
    for sub in (background, simulate, sensitivity, invert, image):
        sub.add_argument("case_file", type=Path, metavar="CASE.toml", help="the case file")
    for sub in (demo, simulate, sensitivity, invert, paper, image):
        default = {demo: "fastdot-demo", paper: "fastdot-paper", image: "fastdot-image"}.get(sub)
        purpose = "the folder to write to" + (f" (default: {default})" if default else "")
        sub.add_argument("--out", type=Path, metavar="DIR", default=default, required=not default, help=purpose)
    for sub in (simulate, sensitivity, invert, image):
        sub.add_argument("--scheduler", metavar="ADDRESS", help="a Dask scheduler, as tcp://HOST:PORT")
    simulate.add_argument(
        "--accuracy", type=float, metavar="SHARE", help="the equation's own values to this share, such as 0.02"
    )
    invert.add_argument(
        "--checkpoint", type=Path, metavar="FILE", help="written after every round; a run goes on from it"
    )
    paper.add_argument("--quick", action="store_true", help="small cases only")
    _add_pair_arguments(sensitivity)
    _add_scan_arguments(inspect)
    return top


def _add_pair_arguments(sensitivity: argparse.ArgumentParser) -> None:
    add = sensitivity.add_argument
    for kind in ("source", "detector"):
        add(
            f"--{kind}",
            type=int,
            metavar="N",
            help=f"counted from 0, so N is {kind} N + 1 of data.csv, SNIRF or NIRFAST (default: of a median pair)",
        )
    add("--of", choices=coverage.SYMBOLS, default="mua", help="the pair's sensitivity is to this (default: mua)")
    add("--frequency-mhz", type=float, metavar="MHZ", help="the pair's (default: the probe's first)")


def _add_scan_arguments(inspect: argparse.ArgumentParser) -> None:
    add = inspect.add_argument
    add(
        "file",
        type=Path,
        metavar="FILE",
        help="SNIRF, .nirs, NIRFAST .paa, TOAST++ .fem, a table, a mesh, or a saved .npz",
    )
    add("--reference", type=Path, metavar="FILE", help="a scan of the background alone")
    add("--anatomy", type=Path, metavar="FILE", help="for a recording: a head's labels, as NIfTI; for a scan: a mesh")
    add("--landmarks", type=Path, metavar="FILE", help="for a recording: the head's landmarks, as a table")
    add("--format", choices=FORMAT_KEYS, help="if the file's ending does not tell")
    add("--wavelength", type=float, metavar="NM", help="default: the file's first")
    add("--frequency-mhz", type=float, metavar="MHZ", help="for NIRFAST and TOAST++, which do not store it")
    add("--mesh", type=Path, metavar="FILE", help="NIRFAST's .link or TOAST++'s .qm file")
    add("--phase", type=Path, metavar="FILE", help="TOAST++'s file of phases")
    for end in ("source", "detector"):
        add(f"--{end}-width", type=float, metavar="MM", help=f"each {end}'s standard deviation (default: the file's)")
    for key in ("run", "block", "length_unit", "frequency_unit", "phase_unit", "phase_sign", "link_order", "kind"):
        kind = int if WHOLE in SCAN.keys[key] else str
        add(f"--{key.replace('_', '-')}", type=kind, help=f"as {key} in a case file")
