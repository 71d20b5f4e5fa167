"""A Jupyter Server extension: a notebook is saved with a hint in place of `Report.play`'s sliders.

A widget lives only as long as its kernel, and its saved view would open as an error.
"""

from typing import Any

SLIDERS = "fkcore_sliders"  # in the metadata of the output that holds them
WIDGET_VIEW = "application/vnd.jupyter.widget-view+json"


def drop_sliders(model: dict[str, Any], **others: Any) -> None:
    """Jupyter's hook before a save. Other widgets are the user's, and stay."""
    if model.get("type") == "notebook":
        for cell in model["content"].get("cells", ()):
            for output in cell.get("outputs", ()):
                if output.get("metadata", {}).pop(SLIDERS, False):
                    output["data"].pop(WIDGET_VIEW, None)


def _jupyter_server_extension_points() -> list[dict[str, str]]:
    return [{"module": __name__}]


def _load_jupyter_server_extension(server: Any) -> None:
    server.contents_manager.register_pre_save_hook(drop_sliders)
