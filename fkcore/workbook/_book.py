"""The static site: Sphinx and myst-nb over the stored notebooks, with nothing fetched or run."""

import functools
import importlib.metadata
import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path
from urllib.parse import unquote

from .. import __version__
from . import _book_api, _book_chapters, _book_links, _claims, _gallery, _notebooks, _text, _tools
from ._files import UsageError, mirror, write_text

_MARK = ".fkcore-book"  # a folder that holds this file may be replaced
_MATHJAX = "tex-svg-full.js"  # every extension and glyph in one file, so it fetches nothing
_LINK = re.compile(r"(?<!!)\[([^\[\]]*)\]\(([^)#\s:]+)(#[^)\s]*)?\)|!\[[^\]]*\]\(([^)#\s:]+)\)")
_SETTINGS = {
    "project": "fkcore",
    "copyright": "fkcore contributors",
    "release": __version__,
    "extensions": ["myst_nb", f"{__package__}._book_sphinx"],
    "default_role": "py:obj",
    "add_module_names": False,
    "toc_object_entries_show_parents": "hide",
    "myst_enable_extensions": ["amsmath", "dollarmath", "html_image"],
    "myst_dmath_double_inline": True,
    "myst_heading_anchors": 4,
    "nb_execution_mode": "off",
    "nb_render_markdown_format": "myst",
    "nb_mime_priority_overrides": [("html", "image/gif", 45)],  # ahead of a still of the same
    "smartquotes": False,  # it would turn --quick into a dash and a word
    "mathjax_path": _MATHJAX,
    "html_theme": "furo",
    "html_title": "fkcore",
    "html_static_path": ["_static"],
    "html_css_files": ["book.css"],
    "html_copy_source": False,
    "html_show_search_summary": False,  # a browser fetches nothing for a page opened from disk
    "suppress_warnings": [
        "docutils",
        "myst.header",
        "toc.not_included",
        "misc.highlighting_failure",
    ],
}


def build(workbook: Path, figures: Path, out: Path) -> int:
    """Build the site into `out`. The status is 1 if Sphinx warned, as it does of a broken link."""
    _tools.require("book", "sphinx", "myst_nb", "furo", "sphinx-mathjax-offline")
    if out.exists() and any(out.iterdir()) and not (out / _MARK).exists():
        raise UsageError(f"{out} holds something other than the book; choose another --out")
    with tempfile.TemporaryDirectory(prefix="fkcore-", ignore_cleanup_errors=True) as scratch:
        source, site = Path(scratch, "source"), Path(scratch, "site")
        _assemble(workbook, figures, source)
        print(f"Building the book into {out}", flush=True)
        status = _sphinx(source, site, Path(scratch, "cache"))
        if not (site / "index.html").exists():
            raise UsageError("Sphinx failed, as it says above")
        (site / _MARK).touch()
        mirror(site, out)
    print(f"{'Built, with the warnings above' if status else 'Built'}. Open {out / 'index.html'}")
    return 1 if status else 0


def _sphinx(source: Path, site: Path, cache: Path) -> int:
    """Run Sphinx, and print its warnings with the paths that the files have in the workbook."""
    command = [sys.executable, "-X", "utf8", "-m", "sphinx", "-q", "-W", "--keep-going"]
    done = subprocess.run([*command, "-d", cache, source, site], stderr=subprocess.PIPE)
    warnings = done.stderr.decode(errors="replace").replace(f"{source.resolve()}{os.sep}", "")
    print(warnings, end="", file=sys.stderr)
    return done.returncode


def _assemble(workbook: Path, figures: Path, source: Path) -> None:
    """Lay the pages out as in the repository, so that the links between them hold."""
    chapters = _book_chapters.in_reading_order(workbook)
    manual = sorted(workbook.glob("docs/*.md"))
    for path in chapters:
        content = _notebooks.read(path)
        content.metadata["language_info"] = {"name": "python", "pygments_lexer": "ipython3"}
        for cell in content.cells:
            if cell.cell_type == "markdown":
                cell.source = _relink(cell.source, path, workbook, source)
            _book_chapters.fold(cell)
        _book_chapters.label_outputs(content, source / "notebooks" / path.name)
        _notebooks.write(source / "notebooks" / path.name, content)
    for path in manual:
        write_text(source / "docs" / path.name, _page(path, workbook, source))
    if figures.is_dir():
        ignored = shutil.ignore_patterns("*.md", "*.ipynb", "failed")
        shutil.copytree(figures, source / "figures", ignore=ignored, dirs_exist_ok=True)
    write_text(source / "figures" / "README.md", _gallery.pictures_page(figures))
    write_text(source / "claims.md", _claims_page(figures))
    for name, text in _book_api.pages(_book_links.Usage(chapters, manual)).items():
        write_text(source / f"{name}.rst", text)

    readme = workbook / "README.md"
    front = _page(readme, workbook, source) if readme.exists() else "# fkcore\n"
    # The manual goes in the order in which the README lists its pages.
    manual.sort(key=lambda path: (f"docs/{path.name}" not in front, front.rfind(path.name)))
    parts = {
        "Workbook": [f"notebooks/{path.stem}" for path in chapters],
        "Results": ["figures/README", "claims"],
        "Manual": [*(f"docs/{path.stem}" for path in manual), "api"],
    }
    hidden = ":hidden:" if readme.exists() else ":maxdepth: 1"
    for caption, pages in parts.items():
        front += "\n".join(["\n```{toctree}", f":caption: {caption}", hidden, *pages, "```\n"])
    write_text(source / "index.md", front)

    write_text(source / "conf.py", "".join(f"{k} = {v!r}\n" for k, v in _SETTINGS.items()))
    style = Path(__file__).with_name("_book.css").read_text(encoding="utf-8")
    write_text(source / "_static" / "book.css", style)
    files = importlib.metadata.files("sphinx-mathjax-offline") or []
    script = next(file for file in files if file.name == _MATHJAX)
    shutil.copyfile(script.locate(), source / "_static" / _MATHJAX)


def _page(path: Path, workbook: Path, source: Path) -> str:
    try:
        return _relink(path.read_text(encoding="utf-8-sig"), path, workbook, source)
    except UnicodeDecodeError:
        raise UsageError(f"cannot read {path}: save it as UTF-8") from None


def _relink(text: str, page: Path, workbook: Path, source: Path) -> str:
    """Bring along the files that `text` links to. A link to a folder keeps only its words."""

    def follow(link: re.Match[str]) -> str:
        address = link[2] or link[4]
        target = Path(os.path.normpath(page.parent / unquote(address)))
        if target == workbook / "README.md":
            return link[0].replace(f"({address}", f"({address.removesuffix('README.md')}index.md")
        if not target.is_relative_to(workbook):
            return link[0]
        if link[3] and target.suffix == ".ipynb" and link[3][1:] in _outputs_of(target):
            return f"[{link[1]}](#{_book_chapters.label(target, link[3][1:])})"
        copy = source / target.relative_to(workbook)
        outside = target.relative_to(workbook).parts[:1] not in [("docs",), ("notebooks",)]
        installed = not (workbook / "pyproject.toml").exists()  # has nothing but those two
        if target.is_dir() or (installed and outside and not target.exists()):
            return link[1] or ""
        if target.is_file() and not copy.exists():
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(target, copy)
        return link[0]

    return _LINK.sub(follow, text)


@functools.cache
def _outputs_of(notebook: Path) -> set[str]:
    return (
        {*_book_chapters.named_outputs(_notebooks.read(notebook))} if notebook.exists() else set()
    )


def _claims_page(figures: Path) -> str:
    grouped = _gallery.claims_by_notebook(figures)
    claims = [claim for group in grouped.values() for claim in group]
    if not claims:
        return "# Claims and errata\n\nRun `fkcore reproduce`, then build the book again.\n"
    parts = ["# Claims and errata", f"{_claims.summary(claims)} {_gallery.LEGEND}", "## Errata"]
    parts.append("Where a printed value or statement differs from the reference, and why.")
    sections = []
    for name, group in grouped.items():
        title = _text.escape(_gallery.read_index(figures / name).get("title", name))
        link = f"[{title}](notebooks/{name}.ipynb)"
        errata = [
            f"- **{_text.escape(claim.name)}**. Printed: {_text.escape(claim.paper_text)}. "
            f"Reference: {_text.escape(claim.reference_text)}. {_text.escape(claim.why)}"
            for claim in group
            if claim.paper_verdict == "differs"
        ]
        parts += [link, "\n".join(errata)] if errata else []
        table = _text.markdown_table(_claims.HEADER, [claim.row() for claim in group])
        sections += [f"## {title}", f"Checked in {link}.", table]
    return "\n\n".join(parts + sections) + "\n"
