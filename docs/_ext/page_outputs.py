"""Run each page's Python blocks, and show under each block what it printed and drew."""

from pathlib import Path

from docutils import nodes
from page_examples import LANGUAGES, LEFT_TO_TESTS, Output, run_blocks
from sphinx.application import Sphinx
from sphinx.errors import ExtensionError

_FIGURES = "generated/figures"


def _run_page(app: Sphinx, doctree: nodes.document) -> None:
    page = app.env.docname
    if app.env.doc2path(page).suffix != ".md":
        return
    blocks = list(doctree.findall(nodes.literal_block))
    if unknown := [one.astext() for one in blocks if one.get("language") not in LANGUAGES]:
        raise ExtensionError(f"In {page}.md, mark this block as one of {LANGUAGES}:\n{unknown[0]}")
    examples = [one for one in blocks if one["language"] == "python"]
    if page in LEFT_TO_TESTS:
        return
    outputs = run_blocks([one.astext() for one in examples], f"{page}.md")
    for number, (block, output) in enumerate(zip(examples, outputs, strict=True), 1):
        _show(block, output, Path(app.srcdir), f"{page}-{number}")


def _show(block: nodes.literal_block, output: Output, root: Path, name: str) -> None:
    shown: list[nodes.Element] = []
    (root / _FIGURES).mkdir(parents=True, exist_ok=True)
    for number, figure in enumerate(output.figures, 1):
        path = f"{_FIGURES}/{name}-{number}.png"
        figure.savefig(root / path, dpi=110)
        text = figure.get_suptitle() or "The plot that the code above draws"
        shown.append(nodes.image(uri=f"/{path}", alt=text, classes=["page-figure"]))
    if text := output.text.rstrip():
        shown.append(nodes.literal_block(text, text, language="none", classes=["page-output"]))
    place = block.parent.index(block) + 1
    # The README holds a stored copy of its figure, for readers who have no site.
    for after in block.parent[place : place + 1]:
        if output.figures and isinstance(after, nodes.paragraph) and after.next_node(nodes.image):
            block.parent.remove(after)
    block.parent[place:place] = shown


def setup(app: Sphinx) -> dict[str, bool]:
    """Come before Sphinx collects a page's images."""
    app.connect("doctree-read", _run_page, priority=100)
    return {"parallel_read_safe": True}
