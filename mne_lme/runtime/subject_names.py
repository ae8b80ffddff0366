"""The names under which studies keep their subjects, in columns and in paths."""

import re
from collections.abc import Iterable
from itertools import product

_WORDS = "subject|participant|subj|sub"
# These can also name stimuli or groups.
_DOUBTFUL = "child|infant|baby|patient"
_ENDINGS = "id|no|nr|number"
_COLUMNS = f"{_WORDS}|pp"


def column_pattern(words: str) -> str:
    """Match some words as columns spell them: ``item``, ``items``, ``item_id``."""
    return f"(?i:({words})s?[ _.-]?({_ENDINGS})?)"


SUBJECT = re.compile(column_pattern(_COLUMNS))
LIKELY_SUBJECT = re.compile(f"(?i:id)|{column_pattern(_DOUBTFUL)}")
# The same columns without case or punctuation, in the order in which a join prefers them.
_SPELLINGS = product(["", *_ENDINGS.split("|")], ["", "s"], _COLUMNS.split("|"))
KEYS = ("subject", "participantid", "subjectid", *(word + s + end for end, s, word in _SPELLINGS))
# What stands before a subject's number in a path, the surest first.
PREFIXES = (_WORDS, f"vp|pp|id|{_DOUBTFUL}", "s", "p")


def matching(pattern: re.Pattern[str], columns: Iterable[object]) -> list[str]:
    """List the columns that have such a name."""
    return [name for name in columns if isinstance(name, str) and pattern.fullmatch(name)]
