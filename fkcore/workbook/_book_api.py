"""The API reference: an index by family, and a page for each call and each class."""

import importlib
import inspect
import re
import textwrap
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from ._book_links import Usage

_PUBLIC_MODULES = ("fkcore", "fkcore.exact", "fkcore.plots", "fkcore.workbook")
# Only the order and the titles: a package that is missing here comes last, under its own name.
_FAMILIES = {
    "_engine": "Models and the engine",
    "exact": "Exact answers",
    "rare_events": "Rare events",
    "reliability": "Reliability",
    "samplers": "Samplers",
    "smoothing": "Smoothing and sensitivities",
    "filtering": "Filtering",
    "inference": "Parameter inference",
    "large_deviations": "Large deviations",
    "stopping": "Optimal stopping",
    "plots": "Plots",
    "workbook": "The workbook",
}
_HEADING = re.compile(r"^(\w[\w ]*)\n-{3,}\n", re.MULTILINE)


@dataclass(frozen=True, eq=False)
class Entry:
    """What has a page."""

    module: str
    name: str
    value: Any

    @property
    def address(self) -> str:
        return f"{self.module}.{self.name}"

    @property
    def page(self) -> str:
        """Classes are kept apart, since some disks take Estimate and estimate for one name."""
        return f"api/{'classes' if inspect.isclass(self.value) else 'calls'}/{self.address}"

    @property
    def link(self) -> str:
        return f":py:obj:`~{self.address}`"

    @property
    def doc(self) -> str:
        if callable(self.value):
            return inspect.getdoc(self.value) or ""
        from sphinx.pycode import ModuleAnalyzer  # a constant has a #: comment instead

        return "\n".join(ModuleAnalyzer.for_module(self.module).find_attr_docs()["", self.name])


def entries() -> list[Entry]:
    """The public names, and any class of ours that only a method returns."""
    found = [
        Entry(module.__name__, name, value)
        for module in map(importlib.import_module, _PUBLIC_MODULES)
        for name in module.__all__
        if not inspect.ismodule(value := getattr(module, name))
    ]
    for owner in [entry for entry in found if inspect.isclass(entry.value)]:
        for kind in map(_result_of, members(owner.value).values()):
            if kind and all(kind is not entry.value for entry in found):
                found.append(Entry(owner.module, kind.__name__, kind))
    return found


def members(kind: type) -> dict[str, Any]:
    """The documented methods and properties, but for those on the page of a base class."""
    return {
        name: inspect.getattr_static(kind, name)
        for owner in _own_classes(kind)
        for name, member in vars(owner).items()
        if not name.startswith("_") and hasattr(member, "__get__") and member.__doc__
    }


def sections(doc: str) -> dict[str, str]:
    """The parts of a docstring by heading. The opening has the heading ""."""
    opening, *rest = _HEADING.split(doc)
    return {"": opening, **dict(zip(rest[::2], rest[1::2], strict=True))}


def pages(usage: Usage) -> dict[str, str]:
    """The reStructuredText of every page, by its name."""
    everything = entries()
    families: dict[str, list[Entry]] = {family: [] for family in _FAMILIES}
    for entry in sorted(everything, key=lambda e: (not _is_called(e.value), e.name.lower())):
        families.setdefault(_family(entry, everything), []).append(entry)
    made = {entry.page: _page(entry, everything, usage) for entry in everything}
    index = [_title("API reference"), ".. role:: html(raw)\n   :format: html"]
    for family, group in families.items():
        title = _FAMILIES.get(family) or family.replace("_", " ").capitalize()
        listed = [_listed(entry, everything) for entry in group]
        contents = _contents([entry.page for entry in group])
        made[f"api/{family.strip('_')}"] = "\n\n".join([_title(title), *listed, contents])
        index.append(_title(title, "-"))
        for entry, text in zip(group, listed, strict=True):  # api.html#fkcore.run lands here
            index.append(f':html:`<span id="{entry.address}"></span>`\\ {text}')
    index.append(_contents([f"api/{family.strip('_')}" for family in families]))
    return made | {"api": "\n\n".join(index)}


def _family(entry: Entry, everything: list[Entry]) -> str:
    """The package where it lives. A result that families share goes with its first call."""
    home = entry.value.__module__ if callable(entry.value) else entry.module
    family = home.replace("._methods", "").split(".")[1]
    calls = [other for other in everything if _result_of(other.value) is entry.value]
    return _family(calls[0], everything) if family == "shared" and calls else family


def _is_called(value: Any) -> bool:
    """Whether users call it. A class that they never construct documents no parameters."""
    return inspect.isfunction(value) or (
        inspect.isclass(value) and "Parameters" in sections(inspect.getdoc(value) or "")
    )


def _result_of(call: Any) -> type | None:
    """The class of ours that a function returns."""
    kind = inspect.signature(call).return_annotation if inspect.isfunction(call) else None
    return kind if inspect.isclass(kind) and kind.__module__.startswith("fkcore.") else None


def _own_classes(kind: type) -> Iterator[type]:
    """The class and its private bases, which have no page of their own."""
    yield kind
    public = importlib.import_module("fkcore").__all__
    for base in kind.__mro__[1:]:
        if base.__name__ in public or not base.__module__.startswith("fkcore."):
            return
        yield base


def _listed(entry: Entry, everything: list[Entry]) -> str:
    """Its name, what it returns, and its summary."""
    results = [f" → {other.link}" for other in everything if other.value is _result_of(entry.value)]
    summary = " ".join(entry.doc.partition("\n\n")[0].split())
    return f"{entry.link}{''.join(results)}\n   {summary}"


def _page(entry: Entry, everything: list[Entry], usage: Usage) -> str:
    value, names = entry.value, [other.name for other in everything]
    if inspect.isclass(value):
        heading = f"class:: {entry.name}{_signature(value) if _is_called(value) else ''}"
        body = [_as_rst(_class_doc(entry, everything), names)]
        for name, member in members(value).items():
            method = inspect.isfunction(member)
            line = f"method:: {name}{_signature(member)}" if method else f"property:: {name}"
            body.append(_directive(line, [_as_rst(inspect.getdoc(member) or "", names)]))
    elif callable(value):
        heading, body = f"function:: {entry.name}{_signature(value)}", [_as_rst(entry.doc, names)]
    else:
        heading, body = f"data:: {entry.name}", [entry.doc, f"``{value!r}``"]
    where = f".. py:currentmodule:: {entry.module}"
    if hasattr(importlib.import_module(entry.module), entry.name):
        where += f"\n\n``from {entry.module} import {entry.name}``"
    return "\n\n".join(
        [_title(entry.name), where, usage.links(entry.name), _directive(heading, body)]
    )


def _class_doc(entry: Entry, everything: list[Entry]) -> str:
    """Its docstring, with the calls that return it and with what it inherits."""
    parts = sections(entry.doc)
    own = list(_own_classes(entry.value))
    calls = [other.link for other in everything if _result_of(other.value) is entry.value]
    calls = calls or [
        f":py:obj:`{other.name}.{name} <{other.address}.{name}>`"
        for other in everything
        if inspect.isclass(other.value)
        for name, member in members(other.value).items()
        if _result_of(member) is entry.value
    ]
    bases = [other.link for other in everything if other.value in entry.value.__mro__[1:]]
    remarks = [f"Returned by {', '.join(calls)}."] * bool(calls)
    remarks += [f"It also has the attributes and methods of {' and '.join(bases)}."] * bool(bases)
    attributes = parts.pop("Attributes", "").strip()
    for base in own[1:]:
        inherited = sections(inspect.getdoc(base) or "").get("Attributes", "").strip()
        described = re.findall(r"\w+", " ".join(re.findall(r"(?m)^\w[\w, ]*", attributes)))
        for item in re.split(r"\n(?=\w)", inherited):
            attributes += "" if item.partition(" ")[0] in described else f"\n{item}"
    examples = parts.pop("Examples", "")
    opening = f"{parts.pop('').strip()}\n\n{' '.join(remarks)}"
    parts |= {"Attributes": attributes.strip(), "Examples": examples}
    titled = (f"{_title(title, '-')}\n{text.strip()}" for title, text in parts.items() if text)
    return "\n\n".join([opening, *titled])


def _signature(call: Any) -> str:
    """Without annotations, but for a result of ours, which becomes a link."""
    parameters = inspect.signature(call).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    result = _result_of(call)
    return f"{inspect.Signature(bare)}{f' -> {result.__name__}' if result else ''}"


def _as_rst(doc: str, names: list[str]) -> str:
    """A NumPy-style docstring as reStructuredText, with our classes linked where they are types."""
    from sphinx.ext.napoleon import Config, NumpyDocstring

    ours = re.compile(rf"(?<!`)\b({'|'.join(name for name in names if name[0].isupper())})\b")
    types = r"(?m)^[\w, ]+ : .*$|^\w+(?<!Warning)$"  # under "Warns", Sphinx takes a name as text
    doc = re.sub(types, lambda line: ours.sub(r"`\1`", line[0]), doc)
    config: Any = Config(
        napoleon_use_param=False,
        napoleon_use_rtype=False,
        napoleon_custom_sections=[("Attributes", "params_style")],
    )
    return str(NumpyDocstring(doc, config))


def _directive(heading: str, body: list[str]) -> str:
    return f".. py:{heading}\n\n" + textwrap.indent("\n\n".join(body), "   ") + "\n"


def _title(text: str, rule: str = "=") -> str:
    return f"{text}\n{rule * len(text)}"


def _contents(names: list[str]) -> str:
    return ".. toctree::\n   :hidden:\n\n" + "".join(f"   /{name}\n" for name in names)
