"""The extremes of a small plant's signals that fall between its samples."""

import numpy as np

# Larger plants are drawn as fields, and have too many extremes to keep.
MOST_SIGNALS = 64
# Candidates are thinned out once there are this many.
MOST_PENDING = 256


class Peaks:
    """Rows of (t, y, u) are offered in order. Those that beat the samples around them are kept."""

    def __init__(self, kept: np.ndarray) -> None:
        self._kept, self._pending = [kept], [kept[:0]]

    def offer(self, rows: np.ndarray) -> None:
        self._pending.append(rows)
        if len(self._pending) > MOST_PENDING:
            rows = np.vstack(self._pending)
            self._pending = [rows[np.union1d(rows.argmin(axis=0), rows.argmax(axis=0))]]

    def close(self, first: np.ndarray, last: np.ndarray) -> None:
        """End the interval between two samples, given as rows."""
        if len(self._pending) > 1 or len(self._pending[0]):
            rows = np.vstack([first, last, *self._pending])
            extremes = np.union1d(rows[:, 1:].argmin(axis=0), rows[:, 1:].argmax(axis=0))
            rows = rows[extremes[extremes > 1]]
            self._kept.append(rows[(first[0] < rows[:, 0]) & (rows[:, 0] < last[0])])
            self._pending = [rows[:0]]

    def rows(self) -> np.ndarray:
        return np.vstack(self._kept)
