"""Sliders above one figure, which is an ordinary output and so is saved with the notebook."""

import inspect
import traceback
from collections.abc import Callable
from typing import Any

import ipywidgets
from IPython.display import display

from . import _display
from ._saving import SLIDERS

_HINT = "Run this cell in JupyterLab for sliders: {}."


def widgets_for(function: Callable[..., Any], controls: dict[str, Any]) -> dict[str, Any]:
    """A widget for each control, set to the function's own default."""
    signature = inspect.signature(function)
    try:
        signature.bind(**controls)
    except TypeError as error:
        raise TypeError(f"play: the controls do not fit the function: {error}") from None
    widgets = {}
    for name, control in controls.items():
        default = getattr(signature.parameters.get(name), "default", inspect.Parameter.empty)
        widget = ipywidgets.interactive.widget_from_abbrev(control, default)
        if widget is None:
            raise TypeError(f"play: {name} must be (low, high, step) or a list, got {control!r}")
        widget.description = widget.description or name
        widget.style.description_width = "initial"
        if widget.has_trait("continuous_update"):
            widget.continuous_update = False
        widgets[name] = widget
    return widgets


def values_of(widgets: dict[str, Any]) -> dict[str, Any]:
    return {name: widget.value for name, widget in widgets.items()}


def show_hint(widgets: dict[str, Any]) -> None:
    _display.show(_HINT.format(", ".join(widgets)), {})


def show_live(function: Callable[..., Any], widgets: dict[str, Any], first: dict[str, Any]) -> None:
    """Show the widgets above the output ``first``, and replace that whenever one moves."""
    status = ipywidgets.Label()
    row = ipywidgets.HBox([*widgets.values(), status], layout={"flex_flow": "row wrap"})
    shown = row._repr_mimebundle_() | {"text/plain": _HINT.format(", ".join(widgets))}
    display(shown, raw=True, metadata={SLIDERS: True})
    output = display(first, raw=True, display_id=True)

    def redraw(change: Any) -> None:
        status.value = "Computing..."
        try:
            output.update(output_of(function, values_of(widgets)), raw=True)
        except (Exception, KeyboardInterrupt) as error:  # or it would go to Jupyter's log, unseen
            output.update({"text/plain": "".join(traceback.format_exception_only(error))}, raw=True)
        finally:
            status.value = ""

    for widget in widgets.values():
        widget.observe(redraw, "value")


def output_of(function: Callable[..., Any], values: dict[str, Any]) -> dict[str, Any]:
    """All that one call prints, warns of, draws and returns, as one output."""
    with _display.gathered(stderr=True) as bundles:
        _display.show_result(function(**values))
    return _display.joined(bundles)
