"""Which scenes are taken for a place. test_choice.py has those that must not be."""

import bpy
import pytest

from tests.blender.capture import places, sets
from tests.blender.capture.test_choice import meshes, settled

DOME = "props.ball('Sky', radius=300, paint=props.material(glow=2))"
CAMERA = "bpy.context.scene.camera = props.camera((1, 0, 1.6), (9, 0, 1.6))"

# The scene, and what is left out of it.
PLACES = {
    "street": ("street()", set()),
    "street with a camera": (f"street(); {CAMERA}", set()),
    "street under a dome": (f"street(400); {DOME}", {"Sky"}),
    "town of one mesh": ("joined_town()", set()),
    "town of one mesh on the ground": ("joined_town(); floor(300)", set()),
    "bare land": ("land()", set()),
    "wooded land": ("land(); trees()", set()),
    "park with a camera": (f"floor(60); trees(); {CAMERA}", set()),
    "two rooms": ("house(1)", set()),
    "two storeys": ("house(2, is_divided=False)", set()),
    "house on the ground": ("house(is_lit=False); floor(200, 'Ground', -0.2)", set()),
}
OTHERS = {
    "one house": ("floor(); box('House', (-4, -3, 0), (4, 3, 6))", "SPHERE"),
    "a vase on the land": ("land(); vase()", "SPHERE"),
    "balls in centimetres": ("floor(60); trees()", "SPHERE"),
    "tray in millimetres": ("box('Tray', (-150, -100, 0), (150, 100, 30))", "SPHERE"),
    "bench in centimetres": ("joined_town(); box('Seat', (-32, -32, 8), (25, 25, 45))", "SPHERE"),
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
