"""Run the Python blocks of a page of the manual, as a reader would who pastes them in turn."""

import contextlib
import io
import re
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import matplotlib.pyplot as plt
import mne
from matplotlib.figure import Figure
from stand_ins import write_stand_ins

# Any other language is refused, so that no example can go unrun as "py" or "pycon".
LANGUAGES = ("python", "bash", "r", "text")
# These pages need R and Dask, which the site does not. tests/docs/test_pages.py runs them.
LEFT_TO_TESTS = ("pymer4", "speed")

_FENCE = re.compile(r"^( *)(`{3,}|~{3,})([^\n]*)\n(.*?)^\1\2$", re.M | re.S)


@dataclass(frozen=True)
class Output:
    """What one block printed and drew."""

    text: str
    figures: list[Figure]


def fenced_blocks(markdown: str) -> list[tuple[str, str]]:
    """List the language and the text of each fenced block."""
    return [(found[3].strip(), found[4]) for found in _FENCE.finditer(markdown)]


def strict_warnings() -> None:
    """Make an error of each warning that a reader would take to be about their analysis."""
    for category in (RuntimeWarning, UserWarning, FutureWarning):
        warnings.simplefilter("error", category)
    warnings.filterwarnings("ignore", "FigureCanvasAgg is non-interactive")
    # MNE 1.13 under pandas 3.1, when it reads metadata from a file.
    warnings.filterwarnings("ignore", "The inplace keyword in DataFrame.set_index")


def run_blocks(blocks: Sequence[str], page: str) -> Iterator[Output]:
    """Run blocks in one namespace, in a folder that holds only the files that they name.

    A warning is an error, but for a block with the comment ``# warns``, which must give one.
    """
    namespace = {"__name__": "__main__"}
    with tempfile.TemporaryDirectory() as folder, mne.use_log_level("WARNING"):
        with contextlib.chdir(folder):
            write_stand_ins("".join(blocks))
        for number, block in enumerate(blocks, 1):
            try:
                with contextlib.chdir(folder):
                    text = _run(block, f"<{page}, block {number}>", namespace)
                yield Output(text, [plt.figure(one) for one in plt.get_fignums()])
            finally:
                plt.close("all")


def _run(block: str, name: str, namespace: dict) -> str:
    printed = io.StringIO()
    with warnings.catch_warnings(record=True) as caught, contextlib.redirect_stdout(printed):
        strict_warnings()
        if warns := "# warns" in block:
            warnings.simplefilter("always", RuntimeWarning)
        exec(compile(block, name, "exec"), namespace)
    cautions = [f"Warning: {one.message}\n" for one in caught if one.category is RuntimeWarning]
    if warns and not cautions:
        raise AssertionError(f"{name} says that it warns, and does not.")
    return "".join(cautions) + printed.getvalue()
