"""Floors, backdrops and rooms, and things to stand in them. Sizes are in metres, and the ground is at z = 0."""

import math

import bpy
import numpy as np
from mathutils import Matrix

from tests.blender.capture import props


def mesh(name, points, faces, paint=None):
    item = bpy.data.objects.new(name, bpy.data.meshes.new(name))
    item.data.from_pydata(np.asarray(points, float).tolist(), [], faces)
    if paint:
        item.data.materials.append(paint)
    bpy.context.scene.collection.objects.link(item)
    return item


def box(name, low, high, paint=None):
    faces = [(0, 1, 3, 2), (4, 6, 7, 5), (0, 4, 5, 1), (2, 3, 7, 6), (0, 2, 6, 4), (1, 5, 7, 3)]
    return mesh(name, np.where(list(np.ndindex(2, 2, 2)), high, low), faces, paint)


def sheet(name, low, high, paint=None):
    """A rectangle, whose corners agree along one axis."""
    points = np.unique(np.where(list(np.ndindex(2, 2, 2)), high, low), axis=0)
    return mesh(name, points, [(0, 2, 3, 1)], paint)


def floor(side=40.0, name="Floor", z=0.0):
    return sheet(name, (-side / 2, -side / 2, z), (side / 2, side / 2, z))


def vase(z=0.0, x=0.0, name="Vase", paint=None):
    """26 cm tall, with a flat base."""
    profile = [(0, 0), (0.05, 0), (0.06, 0.1), (0.02, 0.2), (0.03, 0.26), (0, 0.26)]
    turns = np.linspace(0, math.tau, 24, endpoint=False)
    points = [(x + r * math.cos(turn), r * math.sin(turn), z + h) for r, h in profile for turn in turns]
    faces = [
        (24 * i + k, 24 * i + (k + 1) % 24, 24 * i + 24 + (k + 1) % 24, 24 * i + 24 + k) for i, k in np.ndindex(5, 24)
    ]
    return mesh(name, points, faces, paint)


def sofa(y=0.0):
    box("Seat", (-1.1, y - 0.45, 0.1), (1.1, y + 0.45, 0.45))
    box("Back", (-1.1, y + 0.33, 0.45), (1.1, y + 0.45, 0.85))
    box("Feet", (-1, y - 0.05, 0), (1, y + 0.05, 0.1))
    return {"Seat", "Back", "Feet"}


def cyclorama(width=4.0):
    """A floor that curves up into a wall."""
    bend = [(0.25 + 0.25 * math.sin(a), 0.25 - 0.25 * math.cos(a)) for a in np.linspace(0, math.pi / 2, 9)]
    profile = [(-0.4, 0), *bend, (0.5, 0.65)]
    points = [(x * width, y * width, z * width) for y, z in profile for x in (-0.5, 0.5)]
    return mesh("Cyclorama", points, [(2 * i, 2 * i + 1, 2 * i + 3, 2 * i + 2) for i in range(len(profile) - 1)])


def table(height=0.75):
    box("Top", (-0.7, -0.45, height - 0.04), (0.7, 0.45, height))
    for x, y in [(-0.6, -0.35), (0.6, -0.35), (-0.6, 0.35), (0.6, 0.35)]:
        box("Leg", (x - 0.03, y - 0.03, 0), (x + 0.03, y + 0.03, height - 0.04))


def walls(thickness=0.15, half=(2.5, 2.0), height=2.7):
    """A room of six slabs."""
    low, high = np.array([-half[0], -half[1], 0]), np.array([*half, height])
    for axis, name in enumerate(["Wall", "Wall", "Floor"]):
        step = np.eye(3)[axis]
        box(name, low - thickness * step, np.where(step, low, high))
        box(name.replace("Floor", "Ceiling"), np.where(step, high, low), high + thickness * step)


def room():
    return box("Room", (-2.5, -2, 0), (2.5, 2, 2.7))


def furniture():
    sofa(1.5)
    box("Chest", (-2.4, -1.9, 0), (-1.6, -1.3, 0.9))
    box("Stool", (1.8, -1.5, 0), (2.2, -1.1, 0.5))


def lamp(location=(0, 0, 2.4), watts=100):
    item = bpy.data.objects.new("Lamp", bpy.data.lights.new("Lamp", "POINT"))
    item.location, item.data.energy = location, watts
    bpy.context.scene.collection.objects.link(item)
    return item


def light_card():
    return sheet("Softbox", (0.6, -0.2, 0.1), (0.6, 0.2, 0.5), props.material(glow=20))


def fog():
    paint = props.material()
    tree = paint.node_tree
    tree.links.clear()
    haze = tree.nodes.new("ShaderNodeVolumeScatter")
    haze.inputs["Density"].default_value = 0.2
    tree.links.new(haze.outputs[0], tree.nodes["Material Output"].inputs["Volume"])
    return box("Haze", (-3, -3, -1), (3, 3, 3), paint)


def collect(name, *items):
    """Move objects into a new collection of the scene."""
    collection = bpy.data.collections.new(name)
    bpy.context.scene.collection.children.link(collection)
    for item in items:
        bpy.context.scene.collection.objects.unlink(item)
        collection.objects.link(item)
    return collection


def instance(name, *items):
    """Replace objects by one instance of a collection that holds them."""
    holder = bpy.data.objects.new(name, None)
    holder.instance_type, holder.instance_collection = "COLLECTION", collect(name, *items)
    bpy.context.scene.collection.children.unlink(holder.instance_collection)
    bpy.context.scene.collection.objects.link(holder)
    return holder


def turn_all(degrees=33, offset=(70, -20, 5)):
    for item in bpy.context.scene.objects:
        if item.parent is None:
            item.matrix_world = (
                Matrix.Translation(offset) @ Matrix.Rotation(math.radians(degrees), 4, "Z") @ item.matrix_basis
            )
