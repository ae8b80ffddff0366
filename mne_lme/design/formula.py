"""Split an lme4 formula into its response, fixed part and ``( | )`` terms."""

import math
import re
from dataclasses import dataclass
from functools import lru_cache

import formulaic
from formulaic.errors import FormulaicError

from mne_lme.design import safety
from mne_lme.design.safety import mask_quotes

_NAME = re.compile(r"`([^`]+)`|([\w.]+)")


@dataclass(frozen=True)
class Bar:
    """One random term: correlated ``effects`` that vary over the cells of ``group``."""

    effects: str
    group: tuple[str, ...]

    def __str__(self) -> str:
        return f"({self.effects}|{':'.join(map(quote, self.group))})"


@dataclass(frozen=True)
class Formula:
    """A checked formula, with ``||`` and ``/`` in random terms written out as lme4 does."""

    text: str
    response: str | None
    fixed: str
    bars: tuple[Bar, ...]

    def written(self, bars: tuple[Bar, ...] | None = None) -> str:
        """Write the formula out, optionally with other random terms."""
        right = " + ".join([self.fixed, *map(str, self.bars if bars is None else bars)])
        return f"{self.response or ''} ~ {right}".strip()


def quote(name: str) -> str:
    """Write a column name as a formula needs it."""
    return name if name.isidentifier() else f"`{name}`"


def parse_formula(text: str) -> Formula:
    """Check and split a formula such as ``y ~ a * b + (a|subject) + (1|item)``."""
    if not isinstance(text, str):
        raise TypeError(f"formula must be a string such as '~ a + (1|subject)'; got {text!r}.")
    safety.check_text(text)
    sides = _split(_from_r(text), "~")
    if len(sides) > 2:
        raise ValueError(f"The formula {text!r} has more than one '~'.")
    response = sides[0].strip() if len(sides) == 2 else ""
    fixed: list[str] = []
    bars: list[Bar] = []
    for sign, piece in _summands(sides[-1]):
        if "|" not in mask_quotes(piece):
            fixed.append(f"{sign} {piece}")
        elif sign == "-":
            raise ValueError(f"The random term {piece!r} cannot be subtracted.")
        else:
            bars.extend(_read_bar(piece))
    if not bars:
        raise ValueError(
            f"The formula {text!r} has no random term. Add one, such as '+ (1|subject)'."
        )
    if len(bars) > safety.MAX_RANDOM_TERMS:
        raise ValueError(
            f"The formula has {len(bars)} random terms; the limit is {safety.MAX_RANDOM_TERMS}."
        )
    right = " ".join(fixed).removeprefix("+ ") or "1"
    for part in filter(None, (response, right)):
        read_terms(part)
    return Formula(text, response or None, right, tuple(bars))


def add_fixed_term(text: str, column: str) -> str:
    """Return a formula with a column as one more fixed term, unless its effects read it."""
    parsed = parse_formula(text)
    parts = [parsed.fixed, *(bar.effects for bar in parsed.bars)]
    if any(column in columns_of(part) for part in parts):
        return text
    return f"{text.rstrip()} + {quote(column)}"


def enters_bare(formula: Formula, column: str) -> bool:
    """Tell whether the effects read a column by its bare name only, and so are linear in it."""
    parts = [formula.fixed, *(bar.effects for bar in formula.bars)]
    factors = (f for part in parts for term in read_terms(part) for f in term.factors)
    inside = (f for f in factors if f.eval_method.name == "PYTHON")
    grouped = any(column in bar.group for bar in formula.bars)
    return not grouped and not any(column in factor_columns(f) for f in inside)


@lru_cache(maxsize=256)
def read_terms(part: str) -> formulaic.SimpleFormula:
    """Hand one side of a formula, without bars, to formulaic's parser."""
    if _count_terms(part) > safety.MAX_TERMS:
        raise ValueError(f"{part!r} expands to more than the limit of {safety.MAX_TERMS} terms.")
    if re.search(r"(?<![\w.])\.(?![\w.])", mask_quotes(part)):
        raise ValueError("A '.' for all other columns is not supported. Name each predictor.")
    try:
        terms = formulaic.Formula(part)
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(f"Cannot read {part!r} in the formula: {reason}") from None
    if not isinstance(terms, formulaic.SimpleFormula):
        raise ValueError(f"Cannot read {part!r} in the formula as a sum of terms.")
    for term in terms:
        for factor in term.factors:
            factor_columns(factor)
            if factor.eval_method.name == "LITERAL" and str(term) != "1":
                raise ValueError(f"The number in the term '{term}' has no meaning; use I().")
    return terms


def factor_columns(factor: formulaic.parser.types.Factor) -> list[str]:
    """Name the table columns that one factor of a term reads."""
    if factor.eval_method.name == "PYTHON":
        return safety.check_call(factor.expr)
    return [factor.expr] if factor.eval_method.name == "LOOKUP" else []


def columns_of(part: str) -> list[str]:
    """Name the table columns that one side of a formula reads."""
    names = (c for term in read_terms(part) for f in term.factors for c in factor_columns(f))
    return list(dict.fromkeys(names))


def term_key(name: str) -> frozenset[str]:
    """Reduce a term's name to what ``a:b``, ``b:a`` and ``C(a, contr.sum):b`` share."""
    names = set()
    for piece in _split(name, ":"):
        coded = re.match(r"\s*(?:C|factor)\(\s*(`[^`]+`|\w+)\s*[,)]", piece)
        names.add((coded.group(1) if coded else piece).replace("`", "").replace(" ", ""))
    return frozenset(names)


def _from_r(text: str) -> str:
    """Respell R's ``^``, ``as.factor``, TRUE and FALSE, leaving quoted text alone."""
    pattern = rf"{safety.QUOTED.pattern}|\^|\bas\.factor\b|\bTRUE\b|\bFALSE\b|\s+"
    spelling = {"^": "**", "as.factor": "factor", "TRUE": "True", "FALSE": "False"}
    return re.sub(pattern, lambda m: spelling.get(m[0], " " if m[0].isspace() else m[0]), text)


def _top_level(text: str, marks: str) -> list[int]:
    """Find the marks that stand outside all brackets and quotes."""
    places, depth = [], 0
    for place, character in enumerate(mask_quotes(text)):
        depth += (character in "([") - (character in ")]")
        if depth == 0 and character in marks:
            places.append(place)
    return places


def _split(text: str, mark: str) -> list[str]:
    cuts = [-1, *_top_level(text, mark), len(text)]
    return [text[start + 1 : stop] for start, stop in zip(cuts, cuts[1:], strict=False)]


def _summands(text: str) -> list[tuple[str, str]]:
    text = text.strip()
    text = text if text.startswith(("+", "-")) else f"+{text}"
    cuts = [*_top_level(text, "+-"), len(text)]
    pieces = [(text[a], text[a + 1 : b].strip()) for a, b in zip(cuts, cuts[1:], strict=False)]
    if not all(piece for _, piece in pieces):
        raise ValueError(f"A term is missing beside a '+' or '-' in {text.removeprefix('+')!r}.")
    return pieces


def _is_bracketed(text: str) -> bool:
    return text.startswith("(") and _top_level(text, ")")[:1] == [len(text) - 1]


def _count_terms(text: str) -> float:
    """Bound the number of terms from above without expanding them."""
    text = text.strip()
    cuts = _top_level(text, "+-")
    if cuts:
        ends = zip([-1, *cuts], [*cuts, len(text)], strict=True)
        return sum(_count_terms(text[a + 1 : b]) for a, b in ends)
    text = safety.QUOTED.sub("q", text).replace("**", "^")
    for mark in "*/:^":
        pieces = _split(text, mark)
        if len(pieces) == 1:
            continue
        if mark == "^":
            if len(pieces) > 2 or not re.fullmatch(r"\s*\d\s*", pieces[1]):
                raise ValueError(f"The power in {text!r} must be one whole number below 10.")
            # formulaic goes through every ordered choice before it merges equal terms.
            base, power = _count_terms(pieces[0]), int(pieces[1])
            return min(base**power, max(2.0 ** min(base, 64), base**power / 100))
        counts = [_count_terms(piece) for piece in pieces]
        if mark == "*":
            return math.prod(count + 1.0 for count in counts) - 1
        return sum(counts) if mark == "/" else math.prod(counts)
    return min(_count_terms(text[1:-1]), 1e9) if _is_bracketed(text) else float(bool(text))


def _read_bar(piece: str) -> list[Bar]:
    sides = _split(piece[1:-1], "|") if _is_bracketed(piece) else []
    if len(sides) == 1:
        return [bar for _, inner in _summands(sides[0]) for bar in _read_bar(inner)]
    uncorrelated = len(sides) == 3 and not sides[1]
    if (len(sides) != 2 and not uncorrelated) or not sides[0].strip():
        raise ValueError(
            f"Cannot read the random term {piece!r}. Write it in brackets of its own, as in "
            "'(1|subject)' or '(1 + x|subject)', and join it to the rest with '+'."
        )
    terms = read_terms(sides[0])
    if not len(terms):
        raise ValueError(f"The random term {piece!r} has no effect in it.")
    effects = [sides[0].strip()]
    if uncorrelated:
        effects = ["1" if str(term) == "1" else f"0 + {_write_term(term)}" for term in terms]
    return [Bar(effect, group) for group in _read_groups(sides[-1], piece) for effect in effects]


def _write_term(term: formulaic.parser.types.Term) -> str:
    return ":".join(
        quote(factor.expr) if factor.eval_method.name == "LOOKUP" else factor.expr
        for factor in term.factors
    )


def _read_groups(text: str, piece: str) -> list[tuple[str, ...]]:
    """Expand ``a/b:c`` to the groupings ``a`` and ``a:b:c``."""
    groups: list[tuple[str, ...]] = [()]
    for level in _split(text, "/"):
        level = level.strip()
        level = level[1:-1] if _is_bracketed(level) else level
        names = []
        for name in _split(level, ":"):
            match = _NAME.fullmatch(name.strip())
            if match is None:
                raise ValueError(
                    f"Cannot read the grouping factor of {piece!r}. After the bar, give column "
                    "names joined by ':' or '/'; crossed factors each need their own term."
                )
            names.append(match.group(1) or match.group(2))
        groups.append(tuple(dict.fromkeys([*groups[-1], *names])))
    return groups[1:]
