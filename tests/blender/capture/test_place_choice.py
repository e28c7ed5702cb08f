"""Which scenes are taken for a place. test_choice.py has those that must not be."""

import bpy
import pytest

from tests.blender.capture import places, sets
from tests.blender.capture.test_choice import meshes, settled

DOME = "props.ball('Sky', radius=300, paint=props.material(glow=2))"
CAMERA = "bpy.context.scene.camera = props.camera((1, 0, 1.6), (9, 0, 1.6))"
TABLE = """box('Top', (-60, -40, 42), (60, 40, 45)); props.sun()
for x, y in np.ndindex(2, 2): box('Leg', (100 * x - 55, 60 * y - 35, 0), (100 * x - 45, 60 * y - 25, 42))
None"""
CANS = "[bpy.ops.mesh.primitive_cylinder_add(radius=3.3, depth=12, location=(x, 0, 6)) for x in (-12, 0, 12)]"
WHEEL = """spokes = [box('Spoke', (-40, -1, 0), (40, 1, 8)) for _ in range(7)]
for turn, spoke in enumerate(spokes): spoke.rotation_euler.z = turn * np.pi / 7
join(spokes)"""

# The scene, and what is left out of it.
PLACES = {
    "street": ("street()", set()),
    "street with a camera": (f"street(); {CAMERA}", set()),
    "street under a dome": (f"street(400); {DOME}", {"Sky"}),
    "town of one mesh": ("joined_town(); props.sun()", set()),
    "town of one mesh on the ground": ("joined_town(); floor(300); props.sun()", set()),
    "bare land": ("land(); props.sun()", set()),
    "wooded land": ("land(); trees(); props.sun()", set()),
    "park with a camera": (f"floor(60); trees(); {CAMERA}", set()),
    "two rooms": ("house(1)", set()),
    "two furnished rooms": ("house(1); sofa(1.4); table(); box('Bed', (1.5, -1.9, 0), (3.5, 0, 0.5))", set()),
    "two storeys": ("house(2, is_divided=False)", set()),
    "house on the ground": ("house(is_lit=False); floor(200, 'Ground', -0.2)", set()),
}
OTHERS = {
    "one house": ("floor(); box('House', (-4, -3, 0), (4, 3, 6))", "SPHERE"),
    "a vase on the land": ("land(); vase(); props.sun()", "SPHERE"),
    "balls in centimetres": ("floor(60); trees()", "SPHERE"),
    "tray in millimetres": ("box('Tray', (-150, -100, 0), (150, 100, 30))", "SPHERE"),
    "bench in centimetres": ("joined_town(); props.sun(); box('Seat', (-32, -32, 8), (25, 25, 45))", "SPHERE"),
    "table in centimetres": (TABLE, "SPHERE"),
    "table in centimetres on a floor": (f"{TABLE}; floor(900)", "SPHERE"),
    "cans in centimetres": (f"{CANS}; floor(200); props.sun()", "SPHERE"),
    "boxes in centimetres": ("street(); bpy.data.lights.remove(bpy.data.lights[0])", "SPHERE"),
    "plate in millimetres": ("land(200).modifiers.new('Thick', 'SOLIDIFY').thickness = 3; props.sun()", "SPHERE"),
    "scan of a relief": ("land(200)", "SPHERE"),
    "wheel in millimetres": (f"{WHEEL}; props.sun()", "SPHERE"),
    "one house on the land": (
        "land(); house(1, is_divided=False, is_lit=False); box('Wing', (4, -2, 0), (9, 2, 3)); props.sun()",
        "SPHERE",
    ),
    "stacked crates": ("box('A', (0, 0, 0), (3, 3, 3)); box('B', (0, 0, 3), (3, 3, 6))", "SPHERE"),
    "one long room": ("house(1, is_divided=False)", "ROOM"),
    "room with a screen": ("walls(); furniture(); lamp(); box('Screen', (0, -1, 0), (0.1, 0.5, 1.8))", "ROOM"),
}


def build(script, selected=()):
    exec(script, vars(sets) | vars(places))
    bpy.context.view_layer.update()
    for item in bpy.context.scene.objects:
        item.select_set(item.name in selected)


@pytest.mark.parametrize("case", PLACES)
def test_a_place_is_taken_with_its_ground(scene, case):
    script, left_out = PLACES[case]
    build(script)
    assert settled(scene) == (meshes(scene) - left_out, "PLACE")
    sets.turn_all()
    assert settled(scene) == (meshes(scene) - left_out, "PLACE")


@pytest.mark.parametrize("case", OTHERS)
def test_a_thing_or_a_room_is_no_place(scene, case):
    script, rig = OTHERS[case]
    build(script)
    assert settled(scene)[1] == rig
    sets.turn_all()
    assert settled(scene)[1] == rig


def test_a_selected_house_is_a_thing_unless_the_rig_is_set_by_hand(scene):
    build("street()", ["House"])
    assert settled(scene) == ({"House"}, "SPHERE")
    scene.nerfkiln.rig = "PLACE"
    assert settled(scene) == (meshes(scene), "PLACE")


def test_a_selected_part_of_a_street_is_a_place(scene):
    chosen = {"Ground", "House", "House.002", "House.005"}
    build("street()", chosen)
    assert settled(scene) == (chosen, "PLACE")
