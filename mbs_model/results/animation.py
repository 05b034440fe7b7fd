"""A page of HTML that shows one of several pictures, chosen by a slider."""

import base64
import html
import os
from collections.abc import Sequence
from typing import NamedTuple

from mbs_model.results.files.archive import replacing
from mbs_model.results.files.format import path_name

# The handler is inline, and finds its frames from the slider. A notebook runs no script element
# that it inserts, and a page may hold several of these.
ON_INPUT = (
    "this.parentNode.querySelectorAll('figure').forEach((frame, at) => "
    "frame.style.display = at == this.value ? 'block' : 'none')"
)


class Frame(NamedTuple):
    png: bytes
    caption: str


class Animation:
    """The result of `Path.animate`. It shows itself in a notebook, and needs no network."""

    def __init__(self, frames: Sequence[Frame]) -> None:
        self._frames = tuple(frames)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write it to exactly ``path``, as one HTML file. An existing file is replaced whole."""
        page = (
            '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8"><title>A path over '
            '&lambda;</title></head>\n<body style="font-family:sans-serif">'
            f"{self._repr_html_()}</body></html>\n"
        )
        with replacing(path_name(path)) as file:
            file.write(page.encode())

    def _repr_html_(self) -> str:
        count, figures = len(self._frames), []
        for at, (png, caption) in enumerate(self._frames):
            text = html.escape(caption).encode("ascii", "xmlcharrefreplace").decode()
            figures.append(
                f'<figure style="margin:0;display:{"block" if at == count // 2 else "none"}">'
                f'<img style="width:100%" alt="The fit at {text}" '
                f'src="data:image/png;base64,{base64.b64encode(png).decode()}">'
                f"<figcaption>{text}</figcaption></figure>"
            )
        return (
            f'<div style="max-width:700px;text-align:center">{"".join(figures)}'
            f'<input type="range" min="0" max="{count - 1}" value="{count // 2}" step="1" '
            f'autocomplete="off" aria-label="lambda" style="width:90%" oninput="{ON_INPUT}">'
            "<div>&larr; rougher &emsp; &lambda; &emsp; smoother &rarr;</div></div>"
        )

    def __repr__(self) -> str:
        return f"<Animation of {len(self._frames)} fits; show it in a notebook, or call save(path)>"
