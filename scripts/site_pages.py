"""The pages that `mkdocs build` makes of the README, the notebooks and the docstrings."""

import base64
import importlib
import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import griffe
import nbformat
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
_ROOMS = (
    "channels",
    "hardware",
    "interference",
    "coding",
    "receivers",
    "sensing",
    "evaluation",
    "training",
    "runs",
    "analysis",
)
PUBLIC = "", *(f".{room}" for room in _ROOMS)
EXAMPLE = re.compile(r"^>>> .*(?:\n.+)*", re.MULTILINE)  # up to an empty line, as for doctest


class FencedExamples(griffe.Extension):
    """Markdown would read a docstring's `>>>` as three nested quotations."""

    def on_instance(self, *, obj: griffe.Object, **_: Any) -> None:
        if obj.docstring:
            obj.docstring.value = EXAMPLE.sub(r"```pycon\n\g<0>\n```", obj.docstring.value)


def on_files(files: Files, config: MkDocsConfig) -> Files:
    readme = (ROOT / "README.md").read_text("utf-8").replace("](docs/", "](")
    pages: dict[str, Any] = {"index.md": readme, "reference.md": reference()}
    for path in sorted(ROOT.glob("docs/tutorials/*.ipynb")):
        pages |= {f"tutorials/{name}": content for name, content in tutorial(path)}
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown: str, page: Any, **_: object) -> str:
    """A link to a notebook leads to its page, which alone offers the file."""
    markdown = re.sub(r"(\]\([\w/.-]+)\.ipynb\)", r"\1.md)", markdown)
    if page.file.src_uri.startswith("tutorials/"):
        markdown += f"\n\n[Download this notebook]({page.file.name}.ipynb)\n"
    return markdown


def reference() -> str:
    lines = ["# API reference"]
    for module in (importlib.import_module(f"afdm_torch{name}") for name in PUBLIC):
        lines.append(f"## {module.__name__}")
        named = (getattr(module, name) for name in module.__all__)
        lines += [f"::: {part.__module__}.{part.__name__}" for part in filter(callable, named)]
    return "\n\n".join(lines)


def tutorial(path: Path) -> Iterator[tuple[str, str | bytes]]:
    """The pictures and the page of a notebook, with the outputs that it holds."""
    parts = []
    for cell in nbformat.read(path, as_version=4).cells:
        is_code = cell.cell_type == "code"
        parts.append(f"```python\n{cell.source}\n```" if is_code else cell.source)
        for output in cell.get("outputs", []):
            data = output.get("data", {})
            if "image/png" in data:
                name = f"{path.stem}-{len(parts)}.png"
                yield name, base64.b64decode(data["image/png"])
                parts.append(f"![The cell's figure]({name})")
            elif "text/markdown" in data:
                parts.append(data["text/markdown"])
            elif output.get("name") == "stdout":
                parts.append(f"```text\n{output.text.rstrip()}\n```")
    yield f"{path.stem}.md", "\n\n".join(parts)
