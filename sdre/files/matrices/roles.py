"""What a matrix is for. That says something of its shape, and so of how to read a table."""

from collections.abc import Sequence
from dataclasses import dataclass

SQUARE = ("A", "E", "F", "Q", "R", "W", "V", "terminal_weight")
VECTORS = ("y0", "set_point", "disturbance")


@dataclass(frozen=True)
class Role:
    """The name of an argument, such as "B", and what is known of the plant's sizes and names."""

    name: str | None = None
    states: int | None = None
    inputs: int | None = None
    state_names: Sequence[str] = ()
    input_names: Sequence[str] = ()

    def fits(self, rows: int, columns: int) -> bool:
        """Whether a matrix of this shape could be meant."""
        n, m = self.states, self.inputs
        if self.name in SQUARE:
            return rows == columns and (self.name in ("R", "V") or n in (None, rows))
        if self.name in ("times", "low", "high"):
            return 1 in (rows, columns)
        if self.name in VECTORS:
            # A state on a grid may be given in the grid's shape.
            return 1 in (rows, columns) if n is None else rows * columns == n
        wanted = {"B": (n, m), "S": (n, m), "C": (None, n), "D": (None, m)}
        wanted |= {"values": (None, n), "table": (None, n and n + 1)}  # Of a moving set-point.
        height, width = wanted.get(self.name or "", (None, None))
        return height in (None, rows) and width in (None, columns)

    def allows(self, rows: int, columns: int) -> bool:
        """The same, where a vector may also lie the other way."""
        return self.fits(rows, columns) or (1 in (rows, columns) and self.fits(columns, rows))
