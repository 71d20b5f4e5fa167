"""What a notebook shows: figures as stable bytes, and folded answers."""

import base64
import contextlib
import html
import io
from collections.abc import Iterator
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from IPython import get_ipython
from IPython.display import display
from IPython.utils.capture import capture_output
from matplotlib.animation import AbstractMovieWriter, Animation
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from PIL import Image

from ._files import ABOUT


def show(plain: str, rich: dict[str, Any], about: dict[str, str] | None = None) -> None:
    """Display `rich`, a bundle by MIME type, in Jupyter; print `plain` anywhere else."""
    if get_ipython() is None:
        print(plain)
    else:
        display({"text/plain": plain, **rich}, raw=True, metadata={ABOUT: about} if about else None)


def show_result(result: Any) -> None:
    """What a function returned, unless it is a figure, which is shown with all that are open."""
    if result is not None and not isinstance(result, Figure):
        display(result)


def picture(png: bytes) -> dict[str, Any]:
    return {"image/png": base64.b64encode(png).decode("ascii")}


def png_bytes(figure: Figure) -> bytes:
    """The figure with a palette of 256 colours, which is a third of the size, and no metadata."""
    canvas = FigureCanvasAgg(figure)
    canvas.draw()
    return _encoded(_snapshot(canvas), "PNG")


def animation_bytes(animation: Animation) -> tuple[Figure, bytes, bytes]:
    """The animation's figure, its last frame as a PNG, and all its frames as a GIF that loops."""
    recorder = _Recorder()
    animation.save("", writer=recorder)
    if not recorder.frames:
        raise ValueError("figure: the animation has no frames")
    first, *rest = recorder.frames
    timing = {"duration": animation.event_source.interval, "loop": 0}  # type: ignore[union-attr]
    gif = _encoded(first, "GIF", save_all=True, append_images=rest, **timing)
    return recorder.fig, _encoded(recorder.frames[-1], "PNG"), gif


class _Recorder(AbstractMovieWriter):
    """Keeps an animation's frames in memory."""

    def setup(self, fig: Figure, outfile: Any, dpi: float | None = None) -> None:
        self.fig, self.canvas = fig, FigureCanvasAgg(fig)
        self.frames: list[Image.Image] = []

    def grab_frame(self, **savefig_kwargs: Any) -> None:
        if self.fig.stale:  # as a rule, the animation has just drawn it
            self.canvas.draw()
        self.frames.append(_snapshot(self.canvas))

    def finish(self) -> None:
        pass


def _snapshot(canvas: FigureCanvasAgg) -> Image.Image:
    canvas.figure.set_layout_engine("none")  # later frames and the PDF keep this layout
    image = Image.fromarray(np.asarray(canvas.buffer_rgba())).convert("RGB")
    return image.quantize(256, dither=Image.Dither.NONE)


def _encoded(image: Image.Image, kind: str, **options: Any) -> bytes:
    stream = io.BytesIO()
    image.save(stream, kind, **options)
    return stream.getvalue()


def pdf_bytes(figure: Figure) -> bytes:
    """The figure as a PDF without date or version."""
    stream = io.BytesIO()
    unstamped = {"CreationDate": None, "Creator": None, "Producer": None}
    figure.savefig(stream, format="pdf", metadata=unstamped)
    return stream.getvalue()


@contextlib.contextmanager
def gathered(*, stderr: bool = False) -> Iterator[list[dict[str, Any]]]:
    """Hold back what the block prints, displays and draws. The list is filled when it ends."""
    already_open, bundles = set(plt.get_fignums()), list[dict[str, Any]]()
    try:
        with capture_output(stderr=stderr) as captured:
            yield bundles
        bundles += [{"text/plain": text} for text in (captured.stderr, captured.stdout) if text]
        bundles += [output.data for output in captured.outputs]
        drawn = sorted(set(plt.get_fignums()) - already_open)
        bundles += [picture(png_bytes(plt.figure(number))) for number in drawn]
    finally:
        for number in set(plt.get_fignums()) - already_open:
            plt.close(number)


def joined(bundles: list[dict[str, Any]]) -> dict[str, Any]:
    """Several outputs as one."""
    plain = "\n".join(bundle.get("text/plain", "<figure>") for bundle in bundles)
    return {"text/plain": plain, "text/html": "".join(map(_as_html, bundles))}


@contextlib.contextmanager
def folded(summary: str) -> Iterator[None]:
    """Gather what the block prints, displays and draws under one line that unfolds at a click."""
    if get_ipython() is None:
        yield
        return
    with gathered() as bundles:
        yield
    whole = joined(bundles)
    page = f"<details><summary>{summary}</summary>{whole['text/html']}</details>"
    show(whole["text/plain"], {"text/html": page})


def _as_html(bundle: dict[str, Any]) -> str:
    if "image/png" in bundle:
        address = f"data:image/png;base64,{bundle['image/png']}"
        return f'<img alt="The figure that this cell draws" src="{address}">'
    return bundle.get("text/html") or f"<pre>{html.escape(bundle.get('text/plain', ''))}</pre>"
