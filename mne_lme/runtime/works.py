"""A published work, as a methods section cites it."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Work:
    """How the text cites a paper, its entry in the list of references, and its DOI."""

    cited: str
    entry: str
    doi: str

    def __str__(self) -> str:
        return self.cited
