"""Ticks whose labels do not overprint. Importing this loads matplotlib."""

from typing import Any

from matplotlib.ticker import AutoLocator

# Matplotlib allows three font sizes for any label. A digit takes this share of one.
ALLOWED, DIGIT = 3, 0.64


class RoomyLocator(AutoLocator):
    """The usual ticks of a horizontal axis, or fewer if their labels are long, as -122.425 is."""

    def tick_values(self, vmin: float, vmax: float) -> Any:
        axis: Any = self.axis
        self.set_params(nbins="auto")
        ticks = super().tick_values(vmin, vmax)
        longest = max(map(len, axis.get_major_formatter().format_ticks(ticks)), default=0)
        if (width := DIGIT * (longest + 1)) <= ALLOWED:
            return ticks
        self.set_params(nbins=min(max(int(axis.get_tick_space() * ALLOWED / width), 1), 9))
        return super().tick_values(vmin, vmax)
