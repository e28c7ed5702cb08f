"""Properties that the artist sees. Each takes its label and its tooltip, then any further keywords of bpy.props."""

from functools import partial
from typing import Any

import bpy
from bpy.props import BoolProperty, EnumProperty, IntProperty, StringProperty

# From 4.5, a path property must say that it takes //, or Blender warns and paints it red.
_PATH_OPTIONS: set[Any] = {"PATH_SUPPORTS_BLEND_RELATIVE"} if bpy.app.version >= (4, 5) else set()


def switch(name: str, description: str, **details: Any) -> Any:
    return BoolProperty(name=name, description=description, **details)


def choice(name: str, description: str, *items: tuple[Any, ...], **details: Any) -> Any:
    """Each item is an identifier, a label and a tooltip. A .blend stores it by its place, so new ones go last."""
    return EnumProperty(name=name, description=description, items=items, **details)


def count(name: str, description: str, default: int, **details: Any) -> Any:
    return IntProperty(name=name, description=description, default=default, **details)


def path(name: str, description: str, subtype: Any, **details: Any) -> Any:
    """A FILE_PATH or a DIR_PATH, which may be relative to the .blend."""
    return StringProperty(name=name, description=description, subtype=subtype, options=_PATH_OPTIONS, **details)


def fixed(kind: Any, name: str, description: str, **details: Any) -> Any:
    """One of any kind that cannot be animated."""
    return kind(name=name, description=description, options=set(), **details)


fixed_switch = partial(switch, options=set())
fixed_choice = partial(choice, options=set())
