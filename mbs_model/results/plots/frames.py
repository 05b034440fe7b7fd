"""The fits of a path as pictures on the same axes."""

import io
from collections.abc import Sequence
from typing import Any

import numpy as np

from mbs_model._extras import require
from mbs_model._progress import progress
from mbs_model.results.plots import canvas
from mbs_model.results.plots.curve import Curve
from mbs_model.results.plots.functions import plot_fit

INCHES, DOTS_PER_INCH = (7, 4.2), 100
COLOURS = 128  # a picture with a palette takes a third of the bytes


def pictures(
    fits: Sequence[Curve], x: Any, y: Any, along: Any, at: Any, link: bool, band: Any, style: Any
) -> list[bytes]:
    """A PNG of each fit, as `plot_fit` draws it. No figure is left with pyplot."""

    def drawn(fit: Curve, band: Any, **limits: float) -> Any:
        figure = canvas.matplotlib("figure").Figure(INCHES, DOTS_PER_INCH, layout="constrained")
        ax = figure.add_subplot()
        return plot_fit(fit, x, y, ax, "auto", along, at, link, band, limits | style)

    # The data and three of the fits set the limits, so that the roughest cannot flatten the rest.
    samples = [drawn(fits[place * (len(fits) - 1) // 4], None) for place in (1, 2, 4)]
    is_map = bool(samples[0].figure.axes[1:])  # it has a colour bar
    ranges = [ax.collections[0].get_clim() if is_map else ax.get_ylim() for ax in samples]
    low, high = float(np.min(ranges)), float(np.max(ranges))
    limits, places, found = {"vmin": low, "vmax": high} if is_map else {}, None, []
    for fit in progress(fits, len(fits), "drawing"):
        ax = drawn(fit, band, **{} if "norm" in style else limits)
        if not is_map:
            ax.set_ylim(low, high)
            if places is not None:  # the layout is the same, and costs half of the time
                ax.figure.set_layout_engine("none")
                ax.set_position(places)
        found.append(_png(ax.figure))
        places = ax.get_position()
    return found


def _png(figure: Any) -> bytes:
    drawn = canvas.matplotlib("backends.backend_agg").FigureCanvasAgg(figure)
    drawn.draw()
    image, file = require("PIL.Image", "plot"), io.BytesIO()
    picture = image.fromarray(np.asarray(drawn.buffer_rgba())).convert("RGB")
    picture.quantize(COLOURS, image.Quantize.MAXCOVERAGE).save(file, "PNG")
    return file.getvalue()
