from collections.abc import Sequence
from enum import Enum

import numpy as np

MOST_IN_GROUP: int

def instruction_set() -> str: ...
def add_elements(
    kernel: int,
    points: np.ndarray,
    corners: np.ndarray,
    coefficients: np.ndarray,
    facets: np.ndarray,
    permutations: np.ndarray,
    turns: np.ndarray,
    turn_of_cell: np.ndarray,
    arguments: int,
    size: int,
    fields: list[tuple[int, np.ndarray, np.ndarray, bool]],
    constants: np.ndarray,
    targets: np.ndarray,
    out: np.ndarray,
) -> None: ...
def independent_columns(triangle: np.ndarray, share: float) -> bool: ...
def lanes() -> int: ...
def gram(parts: list[np.ndarray], origin: int, a: np.ndarray, out: np.ndarray, /) -> None: ...
def combine(a: np.ndarray, b: np.ndarray, out: list[np.ndarray], /) -> None: ...
def add_inner(
    a: list[np.ndarray], b: np.ndarray, c: np.ndarray, lower: bool, out: np.ndarray, /
) -> None: ...
def limit_lanes(most: int, /) -> None: ...
def small_svd(
    a: np.ndarray, guide: np.ndarray, tall: np.ndarray, sigma: np.ndarray, square: np.ndarray, /
) -> bool: ...
def qr(a: np.ndarray, q: np.ndarray, r: np.ndarray, /) -> None: ...
def invert_positive(a: np.ndarray, out: np.ndarray, /) -> bool: ...
def centre(a: np.ndarray, means: np.ndarray, /) -> None: ...
def scale_rows(a: np.ndarray, factors: np.ndarray, /) -> None: ...
def join(parts: list[np.ndarray], out: np.ndarray, /) -> None: ...
def add_product(
    a: np.ndarray, b: np.ndarray, by_row: np.ndarray, by_column: np.ndarray, out: np.ndarray, /
) -> None: ...

class LazyMatrix:
    rows: int
    columns: int
    def write(self, out: np.ndarray, /) -> None: ...

def products(a: np.ndarray, b: np.ndarray, weights: np.ndarray, first: int, /) -> LazyMatrix: ...
def pairs(a: np.ndarray, weights: np.ndarray, first: int, off_diagonal: float, /) -> LazyMatrix: ...
def times(
    parts: Sequence[LazyMatrix], first: int, right: np.ndarray, out: np.ndarray, /
) -> None: ...
def inner(
    parts: Sequence[LazyMatrix], first: int, left: np.ndarray, out: np.ndarray, /
) -> None: ...

class Operators:
    def __init__(self, rows: int, inputs: int, /) -> None: ...
    def add(self, own: tuple, other: tuple, /) -> None: ...
    def images(self, V: np.ndarray, ghosts: np.ndarray, /) -> LazyMatrix: ...
    def combine(
        self, X: np.ndarray, ghosts: np.ndarray, g: np.ndarray, out: np.ndarray, /
    ) -> None: ...

def add_tested(
    operators: Operators,
    tests: list[np.ndarray],
    X: np.ndarray,
    ghosts: np.ndarray,
    out: np.ndarray,
    /,
) -> None: ...
def add_summed(
    operators: Operators, B: np.ndarray, C: np.ndarray, ghosts: np.ndarray, out: np.ndarray, /
) -> None: ...

class Cholesky:
    def __init__(
        self, starts: np.ndarray, columns: np.ndarray, turn: np.ndarray, eliminated: int, /
    ) -> None: ...
    def factorise(self, values: np.ndarray, schur: np.ndarray, /) -> bool: ...
    def forward(self, right: np.ndarray, left: np.ndarray, /) -> None: ...
    def backward(self, known: np.ndarray, out: np.ndarray, /) -> None: ...

class NodeKind(Enum):
    area_inlet = 0
    flow_inlet = 1
    total_junction = 2
    static_junction = 3
    reflection = 4
    drift = 5
    windkessel = 6

class Arteries:
    lanes: int
    def __init__(
        self,
        owned_begin: int,
        owned: int,
        root: np.ndarray,
        stiffness: np.ndarray,
        face_root: np.ndarray,
        face_stiffness: np.ndarray,
        /,
    ) -> None: ...
    def add_stretch(
        self,
        vessel: int,
        cells: int,
        size: float,
        friction: float,
        smooth_pressure: float,
        smooth_velocity: float,
        stiffness: tuple[float, int],
    ) -> None: ...
    def add_node(
        self,
        kind: NodeKind,
        reflection: tuple[float, int] = ...,
        proximal: tuple[float, int] = ...,
        distal: tuple[float, int] = ...,
        compliance: tuple[float, int] = ...,
        venous: float = ...,
        unit: float = ...,
    ) -> None: ...
    def add_end(
        self, cell: int, distal: bool, root: float, stiffness: float, external: float
    ) -> None: ...
    def set_step(self, step: float, lead: float) -> None: ...
    def update(
        self,
        inlet: float,
        X: np.ndarray,
        ghosts: np.ndarray,
        theta: np.ndarray,
        keep: float,
        factor: float,
        out: np.ndarray,
    ) -> tuple[int, int, int] | None: ...
    def rows(
        self,
        inlet: float,
        V: np.ndarray,
        ghosts: np.ndarray,
        Z: np.ndarray,
        area_columns: np.ndarray,
        velocity_columns: np.ndarray,
        theta: np.ndarray,
        rows: np.ndarray | None,
        out: np.ndarray,
    ) -> tuple[int, int, int] | None: ...
    def points(self, X: np.ndarray, ghosts: np.ndarray, out: np.ndarray) -> None: ...
    def fluxes(
        self,
        inlet: float,
        X: np.ndarray,
        ghosts: np.ndarray,
        theta: np.ndarray,
        differences: np.ndarray,
        out: np.ndarray,
    ) -> tuple[int, int, int] | None: ...

class Systems:
    def factor(
        self,
        terms: np.ndarray,
        weights: np.ndarray,
        own: np.ndarray,
        known: int,
        growth: np.ndarray,
    ) -> None: ...
    def solve(self, right: np.ndarray, out: np.ndarray) -> None: ...

class DefiniteSystems:
    def factor(
        self,
        terms: np.ndarray,
        weights: np.ndarray,
        own: np.ndarray,
        known: int,
        growth: np.ndarray,
        held: list[int],
    ) -> None: ...
    def solve(self, right: np.ndarray, out: np.ndarray) -> None: ...
