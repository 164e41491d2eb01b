"""Another order of the unknowns, across ranks."""

import numpy as np
import scipy.sparse as sp

from lsmor.arrays import Array, Tall
from lsmor.parallel.matrix import RowMatrix
from lsmor.parallel.ports import Ports
from lsmor.parallel.space import Space


class Renumbering:
    """This rank's row i of `source` becomes row numbers[i] of `target`. Collective throughout."""

    def __init__(self, numbers: Array, source: Space, target: Space) -> None:
        self.source, self.target, self._numbers = source, target, numbers.astype(np.int64)
        self._leaving = np.argsort(self._numbers)
        counts_to = np.bincount(target.owners(self._numbers), minlength=source.ranks)
        self._counts = counts_to, source.counts_from(counts_to)
        self._places = source.exchange(self._numbers[self._leaving], *self._counts) - target.start

    def forward(self, X: Ports) -> Ports:
        if sp.issparse(X):
            entries, across = sp.coo_array(X), Space(X.shape[1])
            rows = self._numbers[entries.row]
            return RowMatrix.from_entries(rows, entries.col, entries.data, self.target, across).local
        return _placed(self.source.exchange(X[self._leaving], *self._counts), self._places)

    def back(self, X: Tall) -> Tall:
        return _placed(self.source.exchange(X[self._places], *self._counts[::-1]), self._leaving)

    def matrix(self, matrix: RowMatrix) -> RowMatrix:
        rows, columns = self._numbers[matrix.entry_rows()], matrix.at_columns(self._numbers)
        return RowMatrix.from_entries(rows, columns, matrix.local.data, self.target)


def _placed(rows: Tall, places: Array) -> Tall:
    placed = np.empty_like(rows)
    placed[places] = rows
    return placed
