"""Reading a method's own options, as the user typed them."""

from collections.abc import Sequence

from nerfkiln.core.errors import KilnError

_SWITCH = {"on": True, "true": True, "yes": True, "1": True, "off": False, "false": False, "no": False, "0": False}


def choice(options: dict[str, str], name: str, default: str, choices: Sequence[str]) -> str:
    value = str(options.get(name, default)).lower()
    if value not in choices:
        raise KilnError(f"The option {name} cannot be {value!r:.60}. Choose from {', '.join(choices)}.")
    return value


def switch(options: dict[str, str], name: str, default: bool) -> bool:
    value = str(options.get(name, default)).lower()
    if value not in _SWITCH:
        raise KilnError(f"The option {name} cannot be {value!r:.60}. Choose on or off.")
    return _SWITCH[value]


def whole_number(options: dict[str, str], name: str, default: int, least: int, most: int) -> int:
    value = str(options.get(name, default))
    if not (value.isdecimal() and len(value) < 10 and least <= int(value) <= most):
        raise KilnError(f"The option {name} cannot be {value!r:.60}. Give a whole number from {least} to {most}.")
    return int(value)
