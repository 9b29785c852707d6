"""The pieces as numbers, and the vector that users get as `parameters` and give as `start`.

Lengths are measured from the grid's origin in units of its longest side, so they serve on any grid of that box.
"""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from fastdot.errors import InputError
from fastdot.problem import Grid

LEVEL = 0.15  # of φ, on a piece's surface
BALL = 0.537  # a lone function with α = 1 reaches LEVEL at this share of its radius 1/β

_NOTE = (0.0, -1000.0)  # the α and β of a row that adds nothing to φ, and whose centre holds other numbers
_VERSION = 2


def width(ndim: int) -> int:
    """The numbers of one function: α, β, the centre, and the stretch that makes its ball an ellipsoid."""
    return 1 + ndim + ndim * (ndim + 1) // 2


@dataclass(frozen=True, eq=False)
class Shape:
    """Each piece is the level set of the `functions` that it owns, and has a μa and a μs′ of its own.

    With `musp` None, the pieces leave D as it is or, if D `follows` their μa, they leave μs′ as it is.
    A `classic` shape is the paper's: one piece of round functions, whose edge is a band of φ.
    """

    functions: np.ndarray
    owners: np.ndarray
    mua: np.ndarray
    musp: np.ndarray | None = None
    classic: bool = False
    follows: bool = False

    @classmethod
    def round(cls, rows: np.ndarray, mua: float) -> "Shape":
        """The paper's level set, from one row (α, β, χ) for each function."""
        padding = width(rows.shape[1] - 2) - rows.shape[1]
        return cls(np.pad(rows, ((0, 0), (0, padding))), np.zeros(len(rows), int), np.array([mua]), classic=True)

    @classmethod
    def none(cls, ndim: int) -> "Shape":
        return cls(np.zeros((0, width(ndim))), np.zeros(0, int), np.zeros(0))

    @classmethod
    def lattice(cls, grid: Grid, mua: float) -> "Shape":
        """The paper's start: a checkerboard of 3 × 3 × 3 functions, or 5 × 5, with negative corners."""
        count, first, radius = (3, 0.28, 0.26) if grid.ndim == 3 else (5, 0.2, 0.18)
        places = np.array(list(itertools.product(range(count), repeat=grid.ndim)))
        centres = np.linspace(first, 1 - first, count)[places] * grid.sides / grid.sides.max()
        signs = np.where(places.sum(axis=1) % 2, 1.0, -1.0)
        return cls.round(np.column_stack([signs, np.full(len(places), 1 / radius), centres]), mua)

    @property
    def ndim(self) -> int:
        return 2 if self.functions.shape[1] == width(2) else 3

    @property
    def changes_diffusion(self) -> bool:
        return self.follows or self.musp is not None

    @property
    def centres(self) -> np.ndarray:
        return self.functions[:, 2 : 2 + self.ndim]

    def plus(self, functions: np.ndarray, owners: np.ndarray | list[int]) -> "Shape":
        return replace(self, functions=np.vstack([self.functions, functions]), owners=np.r_[self.owners, owners])

    def with_piece(self, mua: float, musp: float) -> "Shape":
        """With one more piece, which owns nothing yet."""
        return replace(self, mua=np.r_[self.mua, mua], musp=None if self.musp is None else np.r_[self.musp, musp])

    def owned(self, owners: np.ndarray) -> "Shape":
        """With these owners. A function whose owner is −1 goes, and so does a piece that is left with none."""
        pieces, renumbered = np.unique(owners[owners >= 0], return_inverse=True)
        musp = None if self.musp is None else self.musp[pieces]
        return Shape(
            self.functions[owners >= 0],
            renumbered,
            self.mua[pieces],
            musp,
            self.classic and bool(pieces.size),
            self.follows,
        )

    def without(self, pieces: np.ndarray) -> "Shape":
        """`pieces` marks those that go."""
        return self.owned(np.where(pieces[self.owners], -1, self.owners))

    def emptied(self) -> "Shape":
        return self.owned(np.full(len(self.owners), -1))

    def moved(self, old: Grid, new: Grid) -> "Shape":
        """The same pieces in the same places, in the units of another box."""
        if old is new:
            return self
        functions, before, after = self.functions.copy(), old.sides.max(), new.sides.max()
        functions[:, 1] *= after / before
        functions[:, 2 : 2 + self.ndim] = (self.centres * before + old.origin - new.origin) / after
        return replace(self, functions=functions)

    def sharpened(self) -> "Shape":
        """A classic shape with an edge of fixed width, and with its highest function first."""
        if not self.classic:
            return self
        return replace(self, functions=self.functions[np.argsort(-self.functions[:, 0], kind="stable")], classic=False)

    def vector(self, mua_inside: float | None) -> np.ndarray:
        """The rows (α, β, χ), then ln(`mua_inside`) unless that is None.

        What the paper's level set lacks is noted in further rows that have α = 0.
        """
        ndim = self.ndim
        rows = self.functions[:, : 2 + ndim]
        if len(rows) and not self.classic:
            musp = np.full(len(self.mua), -1.0 * self.follows) if self.musp is None else self.musp
            notes = np.r_[_VERSION, len(self.mua), self.mua, musp, self.owners, self.functions[:, 2 + ndim :].ravel()]
            notes = np.pad(notes, (0, -len(notes) % ndim)).reshape(-1, ndim)
            rows = np.vstack([rows, np.column_stack([np.tile(_NOTE, (len(notes), 1)), notes])])
        return np.r_[rows.ravel(), [] if mua_inside is None else np.log(max(mua_inside, 1e-300))]

    @classmethod
    def from_vector(cls, vector: np.ndarray, ndim: int, guess: float) -> "Shape":
        """The inverse of `vector`. `guess` is the absorption if the vector holds none."""
        count, spare = divmod(len(vector), ndim + 2)
        if spare > 1:
            raise InputError(
                f"start has {len(vector)} parameters, but in {ndim}D each function has {ndim + 2}, "
                "and one more may follow for a fitted mua_inside"
            )
        rows = vector[: len(vector) - spare].reshape(count, ndim + 2)
        noted = (rows[:, :2] == _NOTE).all(axis=1)
        if not noted.any():
            return cls.round(rows, float(np.exp(min(vector[-1], 10.0))) if spare else guess)
        rows, notes, extra = rows[~noted], rows[noted, 2:].ravel(), width(ndim) - 2 - ndim
        pieces = int(np.clip(notes[1], 0, len(notes)))
        _, mua, musp, owners, stretch, _ = np.split(notes, np.cumsum([2, pieces, pieces, len(rows), extra * len(rows)]))
        whole = notes[0] == _VERSION and len(stretch) == extra * len(rows) and set(owners) == set(range(pieces))
        if not whole or (mua < 0).any():
            raise InputError(f"start is cut short or altered: it is not the whole `parameters` of a {ndim}D result")
        mua = np.exp(np.minimum(vector[-1:], 10.0)) if spare and pieces == 1 else mua  # as in the paper's layout
        functions = np.column_stack([rows, stretch.reshape(len(rows), extra)])
        return cls(
            functions, owners.astype(int), mua, musp if (musp > 0).all() else None, follows=bool((musp < 0).any())
        )
