"""A figure that scripts and notebooks show once. It loads matplotlib: import it late."""

from matplotlib import pyplot
from matplotlib.figure import Figure


class ShownOnce(Figure):
    """A notebook draws a cell's value, and then every figure that pyplot still has open."""

    def _repr_mimebundle_(self, **_: object) -> None:
        """IPython calls this before it draws a value in its usual way."""
        if "inline" in pyplot.get_backend():  # Any other backend has a live window or widget.
            pyplot.close(self)


def new_figure(size: tuple[float, float] | None = None) -> Figure:
    """What every `plot` method returns. pyplot knows it, so `pyplot.show` shows it."""
    return pyplot.figure(figsize=size, layout="constrained", FigureClass=ShownOnce)
