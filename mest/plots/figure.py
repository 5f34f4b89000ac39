"""A matplotlib figure that shows itself. Imported only when something is drawn."""

from __future__ import annotations

import io

import matplotlib.figure


class Figure(matplotlib.figure.Figure):
    """A figure that pyplot does not hold on to, so a loop over results leaks nothing."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png", dpi=110)
        return buffer.getvalue()

    def show(self, warn: bool = True) -> None:
        """Open the figure in a window."""
        from matplotlib import pyplot

        pyplot.figure(FigureClass=lambda *args, **kwargs: self)  # type: ignore[arg-type]
        pyplot.show()
