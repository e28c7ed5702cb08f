"""Small places. Sizes are in metres, and the ground is at z = 0."""

import bpy
import numpy as np

from tests.blender.capture import props
from tests.blender.capture.sets import box, floor, lamp, mesh

HOUSES = [((x, y, 0), (x + 7, y + 5, 5)) for x in (-12, -4, 5) for y in (-8, 3)]
STOREY = 3.0


def street(ground=26.0):
    """Six closed boxes, on both sides of a road along x."""
    floor(ground, "Ground")
    props.sun()
    return [box("House", *corners, props.material((0.6, 0.5, 0.4))) for corners in HOUSES]


def joined_town():
    join([box("Town", (x, y, 0), (x + 9, y + 9, 8)) for x in range(-32, 32, 16) for y in range(-32, 32, 16)])


def join(blocks):
    with bpy.context.temp_override(active_object=blocks[0], selected_editable_objects=blocks):
        bpy.ops.object.join()


def house(storeys=2, is_divided=True, is_lit=True):
    """8 by 4, of slabs. Each storey has a room at x < 0 with a lamp, and a door from it to a room without."""
    top = storeys * STOREY
    for level in np.arange(storeys + 1) * STOREY:
        box("Floor", (-4, -2, level - 0.2), (4, 2, level))
    for side in (-1, 1):
        box("Wall", (4 * side - 0.1, -2, 0), (4 * side + 0.1, 2, top))
        box("Wall", (-4, 2 * side - 0.1, 0), (4, 2 * side + 0.1, top))
    if is_divided:
        box("Partition", (-0.05, -0.9, 0), (0.05, 2, top))
    for level in np.arange(storeys * is_lit) * STOREY:
        lamp((-2, 1, level + 2.4))


def height_of_land(x, y, side):
    return side / 25 * np.sin(8 * x / side) * np.cos(6 * y / side)


def land(side=40.0):
    steps = np.linspace(-side / 2, side / 2, 21)
    quads = [(21 * i + k, 21 * i + k + 21, 21 * i + k + 22, 21 * i + k + 1) for i, k in np.ndindex(20, 20)]
    return mesh("Land", [(x, y, height_of_land(x, y, side)) for x in steps for y in steps], quads)


def trees():
    for x, y in [(-12, -9), (-5, 11), (3, -4), (9, 8), (13, -12), (-9, 2)]:
        props.ball("Tree", (x, y, 2), 2)
