"""A tall matrix V whose columns each lie within one field, stored without the zeros."""

import numpy as np

from solvers.matrices.operator import Apply


class FieldVectors:
    """`states` lists the rows of each field, and `fields` names the field of each column."""

    def __init__(self, labels: np.ndarray) -> None:
        self.size, self.fields = len(labels), np.empty(0, int)
        rows = [np.flatnonzero(labels == field) for field in range(labels.max() + 1)]
        self.states = [_sliced(indices) for indices in rows]
        self._stores = [np.empty((0, len(indices))) for indices in rows]

    def times(self, coordinates: np.ndarray) -> np.ndarray:
        """V times a block."""
        image = np.empty((coordinates.shape[1], self.size))
        for states, columns, stored in self._parts():
            image[:, states] = coordinates[columns].T @ stored
        return image.T

    def inner(self, block: np.ndarray) -> np.ndarray:
        """Vᵀ times a block."""
        image = np.empty((len(self.fields), block.shape[1]))
        for states, columns, stored in self._parts():
            image[columns] = stored @ block[states]
        return image

    def projected(self, apply: Apply) -> np.ndarray:
        """VᵀMV, for the M that `apply` applies."""
        V = np.zeros((self.size, len(self.fields)))
        for states, columns, stored in self._parts():
            V[states if isinstance(states, slice) else states[:, None], columns] = stored.T
        return self.inner(apply(V))

    def gram(self, weights: np.ndarray) -> np.ndarray:
        """Vᵀ diag(weights) V for weights ≥ 0, at a third of the cost of `projected`."""
        gram = np.zeros((len(self.fields),) * 2)
        for states, columns, stored in self._parts():
            weighted = stored * np.sqrt(weights[states])
            gram[np.ix_(columns, columns)] = weighted @ weighted.T
        return gram

    def append(self, new: np.ndarray, field: int) -> None:
        store, old = self._stores[field], np.count_nonzero(self.fields == field)
        count = old + new.shape[1]
        if count > len(store):
            self._stores[field] = np.empty((min(3 * count // 2, store.shape[1]), store.shape[1]))
            self._stores[field][:old] = store[:old]
        self._stores[field][old:count] = new[self.states[field]].T
        self.fields = np.r_[self.fields, np.full(new.shape[1], field)]

    def transform(self, T: np.ndarray, fields: np.ndarray) -> None:
        """Replace V by VT, whose columns lie in these fields."""
        for field, (_, columns, stored) in enumerate(self._parts()):
            new = T[np.ix_(columns, fields == field)].T @ stored
            stored[: len(new)] = new
        self.fields = fields

    def _parts(self) -> list[tuple[slice | np.ndarray, np.ndarray, np.ndarray]]:
        """For each field: its states, its columns, and those columns as rows."""
        columns = [np.flatnonzero(self.fields == field) for field in range(len(self.states))]
        stored = [store[: len(own)] for store, own in zip(self._stores, columns, strict=True)]
        return list(zip(self.states, columns, stored, strict=True))


def _sliced(indices: np.ndarray) -> slice | np.ndarray:
    is_run = indices[-1] - indices[0] == len(indices) - 1
    return slice(indices[0], indices[-1] + 1) if is_run else indices
