"""Show a constructor only for the classes that users make themselves."""

from typing import Any

from sphinx.application import Sphinx


def _signature(
    app: Sphinx, what: str, name: str, obj: Any, options: Any, arguments: str | None, *_: Any
) -> tuple[str, None] | None:
    """Hide the arguments of a result, whose docstring has attributes and no parameters."""
    is_result = what == "class" and "Parameters\n" not in obj.__doc__
    return ("", None) if is_result and arguments is not None else None


def setup(app: Sphinx) -> dict[str, bool]:
    """Come before numpydoc, which answers the same event."""
    app.connect("autodoc-process-signature", _signature, priority=100)
    return {"parallel_read_safe": True}
