"""Cluster files in spellings that a hostile member might choose."""

import random
import re
from collections.abc import Callable

ODD: list[str] = [
    *" \t\n\r\v\f\x1c\x1f\x7f\x85\xa0\u2003\ufeff\u212a\u0130\u0662",
    *"+-0_'\"#,.=x\\",
]
ODD += ["0x", "\\e", "\\x41", "\\u0041", "\\\n", '"""', "\r\n", "00000000000"]
LINES = [
    'renews = "a 00ff 1F"',
    'renews = "A 0x00FF +001f"',
    'renews = " a\t0x 0 "',
    'renews = "a 0 1"',
    f'renews = "a {"00" * 33} 1"',
    'renews = "a 00 10000000000000000"',
    "renews = 7",
    f'first = "0x{"A" * 64}"',
    f'first = " {"a" * 64}\\n"',
    'groups = {g = ["c",\n"d"],}',
    'groups.first = ["c", "d"]',
    'trust.default.may_fail = """1 of no\\\n  des"""',
    'trust = {default = {quorum = "03 of (c, d, e, f)"}}',
    'trust.default.quorum = "3 OF NODES"',
    'trust.default = {quorum = "3 of nodes", may_fail = "1 of nodes"}',
    "extra = 1",
]


def _anywhere(text: str, dice: random.Random) -> str:
    at = dice.randrange(text.index("[dealer]"))
    return f"{text[:at]}{dice.choice(ODD)}{text[at + dice.randrange(2) :]}"


def _in_a_value(text: str, dice: random.Random) -> str:
    edges = [each.end() for each in re.finditer("= [\"'[]*", text[: text.index("[dealer]")])]
    edges += [each.start() for each in re.finditer("[\"']\n", text[: text.index("[dealer]")])]
    at = dice.choice(edges)
    return f"{text[:at]}{dice.choice(ODD)}{text[at:]}"


def _in_capitals(text: str, dice: random.Random) -> str:
    word = dice.choice([*re.finditer(r"(?m)^\[[a-z.]+|^[a-z]+ =|'[a-z0-9]+'", text)])
    return text[: word.start()] + word[0].upper() + text[word.end() :]


def _with_a_line(text: str, dice: random.Random) -> str:
    return f"{dice.choice(LINES)}\n{text}"


def _with_a_number(text: str, dice: random.Random) -> str:
    number = dice.choice(["+2", "0x2", "0b10", '"2"', "'+02'", "2.0", '" 2"', "true", "[2]", "-0"])
    key = dice.choice(["era", "protocol", "version"])
    return re.sub(f"(?m)^{key} = .*", f"{key} = {number}", text)


EDITS: list[Callable[[str, random.Random], str]] = [
    _anywhere,
    _in_a_value,
    _in_capitals,
    _with_a_line,
    _with_a_number,
]


def respelled(text: str, seed: int) -> str:
    """The file with one to three edits."""
    dice = random.Random(seed)
    for _ in range(dice.choice([1, 1, 2, 3])):
        text = dice.choice(EDITS)(text, dice) if "[dealer]" in text else text
    return text
