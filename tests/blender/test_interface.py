"""What scripts and saved files rely on. `stored/interface.txt` lists it, and no line may ever go from that."""

from pathlib import Path

import bpy

PROMISED = Path(__file__).with_name("stored") / "interface.txt"


def describe(owner, properties):
    """A line for each property. A .blend stores a choice by its number, so each has a line with that."""
    for each in properties:
        if each.is_runtime and each.identifier != "name":
            length = getattr(each, "array_length", 0)
            yield f"{owner}.{each.identifier} {each.type}{f'[{length}]' if length else ''}"
            for choice in getattr(each, "enum_items", ()):
                yield f"{owner}.{each.identifier} {choice.identifier}={choice.value}"


def interface():
    for name in dir(bpy.ops.nerfkiln):
        operator = getattr(bpy.ops.nerfkiln, name)
        if "INTERNAL" not in operator.bl_options:
            yield f"ops.{name}"
            yield from describe(f"ops.{name}", operator.get_rna_type().properties)
    for owner in (bpy.types.Scene, bpy.types.Object):
        yield from describe(owner.__name__.lower(), owner.bl_rna.properties["nerfkiln"].fixed_type.properties)
    yield from describe("preferences", bpy.context.preferences.addons["blender_addon"].preferences.bl_rna.properties)


def test_nothing_that_was_promised_has_gone_or_changed(scene):
    assert sorted(set(PROMISED.read_text().splitlines()) - set(interface())) == []


def test_every_public_operator_is_promised(scene):
    promised = PROMISED.read_text().splitlines()
    assert [line for line in interface() if line.startswith("ops.") and line not in promised] == []
