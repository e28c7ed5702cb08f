"""Spoils good input at random. A parser may accept or refuse it, but never crash, hang or return nonsense."""

import json
import re
import struct
import warnings

from nerfkiln.core.errors import KilnError

NUMBERS = [0, 1, -1, 2, 3, 0.5, 1e-320, 1e-8, 179.9999, 180, 65536, 2**31, 2**63, 1e11, -1e11, 1e308, 10**400]
ODD_VALUES = [*NUMBERS, float("nan"), float("inf"), None, True, "", "x", "1", [], {}, [[]], [0] * 16, [[1] * 4] * 4]
ODD_VALUES += ["..", "/", ".", "//", "\0", "\ud800/\ud800", "a" * 5000, "a/" * 3000, "/" + "a" * 300 + "/b", "a\nb"]


def is_accepted(check, *arguments):
    """Anything but success or a one-line refusal raises, warnings included."""
    try:
        with warnings.catch_warnings(action="error"):
            check(*arguments)
    except KilnError as error:
        assert str(error).isprintable()
        assert len(str(error)) < 1000
        return False
    return True


def spoil_document(document, chance, keys=(), words=()):
    """A copy, spoilt in up to four places."""
    document = json.loads(json.dumps(document))
    for _ in range(chance.choice([1, 1, 2, 4])):
        if document:
            _spoil_value(document, chance, keys, words)
    return document


def spoil_data(data, chance):
    for _ in range(chance.choice([1, 1, 2, 4])):
        data = _spoil_bytes(data, chance)
    return data


def _spoil_value(document, chance, keys, words):
    """In place: remove, replace or add one value. `keys` and `words` are those that the parser knows."""
    nodes, index = [document], 0
    while index < len(nodes):
        children = nodes[index].values() if isinstance(nodes[index], dict) else nodes[index]
        nodes += [child for child in children if isinstance(child, dict | list) and child]
        index += 1
    node = chance.choice(nodes if chance.random() < 0.3 else [node for node in nodes if isinstance(node, dict)])
    key = (
        chance.choice([*node, *chance.sample(keys, min(len(keys), 6))])
        if isinstance(node, dict)
        else chance.randrange(len(node))
    )
    if chance.random() < 0.2 and (isinstance(node, list) or key in node):
        del node[key]
    else:
        node[key] = json.loads(
            json.dumps(chance.choice(chance.choice([NUMBERS, ODD_VALUES, [*ODD_VALUES, *words], nodes])))
        )


def _spoil_bytes(data, chance):
    at = chance.randrange(min(len(data), chance.choice([128, 600, len(data)])) or 1)
    words = list(re.finditer(rb"[\w.+-]+", data[:2000]))
    number = chance.choice([*NUMBERS[:-1], float("nan"), float("inf")])
    packed = [struct.pack("<d", number), chance.randbytes(1), b"\xff" * 4, b"\0" * 4, b"\xff\xff\xff\x7f", b"\x10"]
    patch = chance.choice(packed)
    match chance.randrange(8):
        case 0:
            return data[:at]
        case 1:
            return data[:at] + data[chance.randrange(len(data) or 1) :]
        case 2 | 3 | 4 if words:
            word = chance.choice(words)
            other = chance.choice([str(number).encode(), chance.choice(words)[0], b"", b"\n", b"'a'", b"[1]"])
            return data[: word.start()] + other + data[word.end() :]
    return data[:at] + patch + data[at + len(patch) :]
