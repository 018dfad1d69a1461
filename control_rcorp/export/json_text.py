"""Parses JSON, and finds the line of what is wrong in it."""

import json
import re
from itertools import count

Steps = tuple[str | int, ...]  # the keys and indices that lead to a value

GAP = re.compile(r"[\s,:]*")
KEY_OR_BRACE = re.compile(r'("(?:[^"\\]|\\.)*")(\s*:)?|[{}]')
HABITS = {
    r"//|/\*|#": "JSON has no comments",
    r"['‘’“”]": 'JSON takes only straight double quotes, "',
    r",?\s*[]}]": "Look for a comma after the last entry, or a wrong bracket",
    r"True|False|None": "JSON writes true, false and null",
}


class _RepeatError(ValueError):
    """An object has a key twice."""


def parsed(data: bytes) -> tuple[object, str]:
    """Return the value and its text, or raise a ValueError that names the line."""
    encoding = json.detect_encoding(data)
    try:
        text = data.decode(encoding, "surrogatepass")
    except UnicodeDecodeError as error:
        before = error.object[: error.start].decode(encoding, "replace")
        raise ValueError(
            f"line {_line(before, len(before))} has the byte {error.object[error.start]:#x}, "
            "which is not UTF-8. Choose that encoding in your editor"
        ) from None
    try:
        return json.loads(text, object_pairs_hook=_entries), text
    except json.JSONDecodeError as error:
        raise ValueError(f"{found_at(text, error.pos)} ({error.msg})") from None
    except _RepeatError:
        raise ValueError(_repeat(text)) from None


def found_at(text: str, at: int) -> str:
    """Say what stands where JSON cannot go on."""
    found = text[at : at + 200].strip()
    line = _line(text, at)
    if not found:
        return f"it ends early, on line {line}"
    habit = next((f". {hint}" for start, hint in HABITS.items() if re.match(start, found)), "")
    column = at - max(text.rfind(end, 0, at) for end in "\r\n")
    return f"line {line} column {column} has {found.splitlines()[0][:30]!r}{habit}"


def line_of(text: str, steps: Steps) -> int:
    """Return the line on which a value of this valid JSON starts, or its object ends without it."""
    read = json.JSONDecoder().raw_decode
    at = _past_gap(text, 0)
    for step in steps:
        at += 1
        for index in count():
            key = index
            at = _past_gap(text, at)
            if text[at] == "}":
                return _line(text, at)
            if isinstance(step, str):
                key, at = read(text, at)
                at = _past_gap(text, at)
            if key == step:
                break
            at = read(text, at)[1]
    return _line(text, at)


def _past_gap(text: str, at: int) -> int:
    return gap.end() if (gap := GAP.match(text, at)) else at


def _line(text: str, at: int) -> int:
    return 1 + max(text.count(end, 0, at) for end in "\r\n")


def _entries(pairs: list[tuple[str, object]]) -> dict[str, object]:
    if len(entries := dict(pairs)) < len(pairs):
        raise _RepeatError
    return entries


def _repeat(text: str) -> str:
    keys: list[set[str]] = []  # of each open object
    for token in KEY_OR_BRACE.finditer(text):
        if token[0] == "{":
            keys.append(set())
        elif token[0] == "}":
            keys.pop()
        elif token[2]:
            if (key := json.loads(token[1])) in keys[-1]:
                return f"the key {key!r:.40} comes twice, on line {_line(text, token.start())} too"
            keys[-1].add(key)
    return "a key comes twice"
