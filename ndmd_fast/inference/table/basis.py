"""The basis in time, complete over a table's rows, so that a full table is solved without iterating."""

import numpy as np

from ndmd_fast.inference.table.table import Table
from ndmd_fast.priors.time_basis import TimeBasis


class Basis(TimeBasis):
    def __init__(self, table: Table, lines: np.ndarray, *, continuum: bool = True) -> None:
        super().__init__(table.clock, lines, continuum=continuum)
        self.table = table

    def per_band(self, matrices: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Coefficients (T, ..., P), each multiplied from the right by its band's matrix."""
        product = np.empty((*coefficients.shape[:-1], matrices.shape[2]))
        for band, matrix in zip(self.bands, matrices, strict=True):
            np.matmul(coefficients[band].reshape(-1, len(matrix)), matrix, out=product[band].reshape(-1, len(matrix.T)))
        return product

    def filter(self, matrices: np.ndarray, series: np.ndarray) -> np.ndarray:
        return self.synthesise(self.per_band(matrices, self.analyse(series)))
