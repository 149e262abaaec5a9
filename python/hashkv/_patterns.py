"""Glob patterns in the syntax of Redis: `*`, `?`, `[a-z]`, `[^a-z]`, and backslash escapes."""

import itertools
import re

# An escaped character, a set in brackets, or any one character.
_TOKEN = re.compile(r"\\.|\[(?:\\.|[^\\\]])*\]|.", re.DOTALL)
# One member of a set: a character, or a range of them.
_MEMBER = re.compile(r"(\\.|.)(?:-(\\.|.))?", re.DOTALL)


def escape(text: str) -> str:
    """Return a pattern that matches only `text`."""
    return re.sub(r"[*?[\]\\]", r"\\\g<0>", text)


def literal_prefix(pattern: str) -> str:
    """Return the text that every match of `pattern` starts with."""
    return "".join(token[-1] for token in itertools.takewhile(_is_literal, _TOKEN.findall(pattern)))


def to_regex(pattern: str) -> re.Pattern[str]:
    """Return a regular expression whose `fullmatch` accepts what `pattern` matches."""
    parts = [""]
    for token in _TOKEN.findall(pattern):
        if token == "*":
            parts.append("")
        else:
            parts[-1] += _one_character(token)
    first, *later = parts
    # The earliest match of a part between two stars is always good enough. Atomic groups stop the
    # search from trying the others, which would take exponential time.
    middle = "".join(f"(?>.*?{part})" for part in later[:-1])
    last = f".*{later[-1]}" if later else ""
    return re.compile(first + middle + last, re.DOTALL)


def _is_literal(token: str) -> bool:
    # A bracket that is never closed is a token of its own, and stands for itself.
    return token == "[" or token[0] not in "*?["


def _one_character(token: str) -> str:
    if _is_literal(token):
        return re.escape(token[-1])
    if token == "?":
        return "."
    is_negated = token[1] == "^"
    ranges = ""
    for first, last in _MEMBER.findall(token[1:-1].removeprefix("^")):
        low, high = sorted([first[-1], (last or first)[-1]])
        ranges += f"{re.escape(low)}-{re.escape(high)}"
    if not ranges:
        return "." if is_negated else "(?!)"
    return f"[^{ranges}]" if is_negated else f"[{ranges}]"
