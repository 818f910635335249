"""A figure that a notebook can show. This module imports matplotlib, so it is itself imported late."""

import io

from matplotlib.figure import Figure


class ShownFigure(Figure):
    """Jupyter knows how to show a plain `Figure` only after pyplot has chosen its backend."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()
