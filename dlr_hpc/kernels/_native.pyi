import numpy as np

def instruction_set() -> str: ...
def add_elements(
    kernel: int,
    points: np.ndarray,
    corners: np.ndarray,
    coefficients: np.ndarray,
    facets: np.ndarray,
    permutations: np.ndarray,
    dofs: np.ndarray,
    state_offset: int,
    diagonal: bool,
    constants: np.ndarray,
    state: np.ndarray,
    out: np.ndarray,
) -> None: ...
def pair_products(a: np.ndarray, out: np.ndarray, off_diagonal: float) -> None: ...
def column_products(a: np.ndarray, b: np.ndarray, out: np.ndarray) -> None: ...
