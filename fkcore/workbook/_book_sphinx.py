"""The book's Sphinx extension: what is changed in a page once it has been parsed."""

import re
import unicodedata
from typing import Any

from docutils import nodes

from . import _claims

_MAP_HEADER = ("Item", "Call", "Notebook")  # of the map of the sources
_GREEK = "alpha|beta|gamma|Gamma|eta|theta|lambda|Lambda|mu|tau"
_SCRIPT = r"[_^](?:\{[^{}]+\}|[A-Za-z0-9])"
_NAME = rf"(?:[A-Za-z]{_SCRIPT}|(?:{_GREEK})(?:{_SCRIPT})?)(?:\((?:\w|{_GREEK})\))?"
# X_t, G_{n-1}, gamma_n(1), N^2, theta or E[h(X_n)]. In quotes, "gamma" is the value of an option.
_SYMBOL = re.compile(rf'(?<![\w"])({_NAME}|E\[\w\({_NAME}\)\])(?!\w)')
_WITH_EXPONENT = re.compile(r"(-?\b\d[\d.]*e[-+]\d+)")


def setup(app: Any) -> None:
    """Called by Sphinx."""
    app.connect("doctree-read", _mark_tables)
    app.connect("doctree-read", _keep_numbers_whole)
    app.connect("doctree-read", _link_pictures)
    app.connect("doctree-read", _index_without_accents)
    app.connect("doctree-read", _typeset_symbols)
    app.connect("missing-reference", _look_in_fkcore)


def _mark_tables(app: Any, document: Any) -> None:
    """Let the style sheet find the tables that a phone shows as cards, and their empty cells."""
    for table in document.findall(nodes.table):
        headings = tuple(cell.astext() for cell in table.next_node(nodes.row).children)
        if kind := {_claims.HEADER: "claims", _MAP_HEADER: "map"}.get(headings):
            table["classes"] += ["cards", kind]
            for cell in table.findall(nodes.entry):
                cell["classes"] += [] if cell.astext() else ["empty"]


def _keep_numbers_whole(app: Any, document: Any) -> None:
    """A browser takes the sign of an exponent for a hyphen, and breaks the line there."""
    for text in list(document.findall(nodes.Text)):
        parts: list[Any] = _WITH_EXPONENT.split(text.astext())
        if len(parts) > 1 and isinstance(text.parent, nodes.paragraph | nodes.strong):
            parts[::2] = map(nodes.Text, parts[::2])
            parts[1::2] = (nodes.inline(text=part, classes=["number"]) for part in parts[1::2])
            text.parent.replace(text, parts)


def _link_pictures(app: Any, document: Any) -> None:
    """Sphinx links a picture that has a scale to its own file, which a reader can enlarge."""
    for picture in document.findall(nodes.image):
        picture["scale"] = 100


def _index_without_accents(app: Any, document: Any) -> None:
    """So that a search for Cerou finds the name, which has an accent."""
    accented = {word for word in re.findall(r"\w+", document.astext()) if not word.isascii()}
    bare = {unicodedata.normalize("NFKD", w).encode("ascii", "ignore").decode() for w in accented}
    if words := sorted(word for word in bare if len(word) > 2):
        document += nodes.meta(name="keywords", content=", ".join(words))


def _typeset_symbols(app: Any, document: Any) -> None:
    """Docstrings leave a lone symbol as plain text, for help(). Set it like their formulas."""
    if app.env.docname.partition("/")[0] != "api":
        return
    for text in list(document.findall(nodes.Text)):
        if isinstance(text.parent, nodes.paragraph):
            parts: list[Any] = _SYMBOL.split(text.astext().replace(" -- ", " \N{EN DASH} "))
            parts[::2] = map(nodes.Text, parts[::2])
            parts[1::2] = (nodes.math(text=re.sub(_GREEK, r"\\\g<0>", s)) for s in parts[1::2])
            text.parent.replace(text, parts)


def _look_in_fkcore(app: Any, env: Any, link: Any, text: Any) -> Any:
    """A docstring in fkcore.plots or fkcore.exact may name what fkcore has, with no prefix."""
    if link.get("refdomain") != "py":
        return None
    target, page = f"fkcore.{link['reftarget']}", link["refdoc"]
    return env.get_domain("py").resolve_xref(env, page, app.builder, "obj", target, link, text)
