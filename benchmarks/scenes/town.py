"""A generated town: `python -m benchmarks.scenes.town TOWN.blend [--size 4] [--seed 0]`. Lengths are in metres.

It has `size` by `size` city blocks of seven or eight buildings each, so size 2 has about a quarter of the default's
area. Streets run round every block. The test cameras come from the street plan alone, and know nothing of any rig.
"""

import argparse
import itertools
import math
import os
import random
import tempfile
from pathlib import Path

import bpy
import numpy as np
from mathutils import Matrix, Vector
from PIL import Image, ImageDraw, ImageFont

from nerfkiln.core.cameras import Camera, look_at

SIZE = 4
BLOCK = np.array([30.0, 22.0])  # between the building lines
ROAD, PAVEMENT, KERB = 6.0, 2.0, 0.12
PITCH = BLOCK + ROAD + 2 * PAVEMENT
STOREY, SHOP = 2.9, 3.7  # heights
EYE = 1.6
VIEW, FIELD_OF_VIEW = (640, 360), math.radians(65)  # of the test cameras

_NAMES = "ALDER BRIDGE CASTLE CROWN HARBOUR KILN LANTERN MARKET MILL NORTH OAK QUAY RIVER STAR UNION WILLOW".split()  # noqa: SIM905
_TRADES = "BAKERY BANK BOOKS CAFE CYCLES DELI FLOWERS GARAGE HOTEL MUSIC OPTICS SHOES TAILOR TEA TOOLS TOYS".split()  # noqa: SIM905
_BRICKS = [(0.42, 0.16, 0.1), (0.5, 0.26, 0.15), (0.55, 0.42, 0.26), (0.28, 0.14, 0.11)]
_PLASTERS = [(0.75, 0.68, 0.52), (0.45, 0.58, 0.62), (0.72, 0.48, 0.4), (0.52, 0.6, 0.42), (0.78, 0.76, 0.72)]
_PAINTS = [(0.03, 0.1, 0.25), (0.3, 0.03, 0.03), (0.02, 0.16, 0.08), (0.04, 0.04, 0.05), (0.25, 0.12, 0.04)]
_ROOFS = [(0.4, 0.15, 0.08), (0.16, 0.17, 0.2), (0.3, 0.2, 0.14)]
_WHITE, _IRON = (0.8, 0.79, 0.75), (0.03, 0.04, 0.04)
_TEXELS = 256


def build(scene, size=SIZE, seed=0):
    """Returns the number of buildings."""
    chance = random.Random(seed)
    materials = _materials(np.random.default_rng(seed))
    _streets(scene, size, materials)
    trees = [_tree(materials, chance) for _ in range(3)]
    lamp = _lamp_post(materials)
    titles = [f"{name} {trade}" for name in _NAMES for trade in _TRADES]
    chance.shuffle(titles)
    buildings = 0
    for centre in _block_centres(size):
        for matrix, width, depth in _plots(centre, chance):
            title = titles[buildings % len(titles)]
            _place(scene, title.title(), _building(materials, title, width, depth, chance), matrix)
            buildings += 1
        for index, spot in enumerate(_furniture_spots(centre)):
            turn = Matrix.Rotation(chance.uniform(0, math.tau), 4, "Z") @ Matrix.Scale(chance.uniform(0.85, 1.1), 4)
            here = Matrix.Translation((*spot, KERB))
            _place(scene, *(("Lamp post", lamp, here) if index % 2 else ("Tree", chance.choice(trees), here @ turn)))
    _daylight(scene)
    return buildings


def street_cameras(count, size=SIZE, seed=0, view=VIEW):
    """At eye height anywhere in the streets, at least 1.5 m from a house, and facing any way but out of town."""
    chance = np.random.default_rng([seed, 1])
    centres = _block_centres(size)
    furniture = np.concatenate([_furniture_spots(centre) for centre in centres])
    reach = size * PITCH / 2
    cameras = []
    while len(cameras) < count:
        spot = chance.uniform(-reach, reach)
        heading, pitch = chance.uniform(0, math.tau), math.radians(chance.uniform(-5, 15))
        ahead = np.array([math.cos(heading), math.sin(heading), math.tan(pitch)])
        is_clear = (np.abs(spot - centres) - BLOCK / 2).max(1).min() > 1.5
        is_clear &= np.linalg.norm(spot - furniture, axis=1).min() > 1
        if is_clear and (np.abs(spot + 10 * ahead[:2]) < reach).all():
            eye = np.array([*spot, EYE])
            cameras.append(_camera(eye, eye + ahead, view))
    return cameras


def flight(count, size=SIZE, view=VIEW):
    """Along the middle street from west to east at eye height, and then up and back over the roofs."""
    (east, north), street = size * PITCH / 2, size % 2 * PITCH[1] / 2
    shares = np.linspace(0, 1, count)
    times = [0, 0.5, 0.6, 0.7, 1]
    eyes = [(-east, street, EYE), (east / 2, street, EYE), (0.8 * east, street, 20), (east, north / 2, 28)]
    targets = [(10 - east, street + 1, 2), (east / 2 + 10, street - 1, 2), (east, north / 2, 8), (east / 2, 0, 5)]
    eyes.append((-east / 2, -north / 2, 28))
    targets.append((-east, -north, 0))
    paths = (np.stack([np.interp(shares, times, axis) for axis in np.transpose(each)], 1) for each in (eyes, targets))
    return [_camera(eye, target, view) for eye, target in zip(*paths, strict=True)]


def _camera(eye, target, view):
    focal = view[0] / 2 / math.tan(FIELD_OF_VIEW / 2)
    return Camera(look_at(eye, target), *view, focal, focal, view[0] / 2, view[1] / 2)


def _block_centres(size):
    return (np.array(list(np.ndindex(size, size))) - (size - 1) / 2) * PITCH


def _furniture_spots(centre):
    """(6, 2) on the pavement, for trees and lamp posts by turns."""
    x, y = BLOCK / 2 + PAVEMENT - 0.4
    return centre + np.array([(-7, -y), (8, -y), (x, 3), (-6, y), (9, y), (-x, -2)])


def _plots(centre, chance):
    """Two terraces, back to back. Each matrix puts a house's front on y = 0, facing -y, from x = 0 to its width."""
    for turn, count in ((0, 4), (math.pi, chance.choice((3, 4)))):
        widths = np.array([chance.uniform(1, 1.5) for _ in range(count)])
        edges = BLOCK[0] * np.cumsum([0, *widths]) / widths.sum()
        terrace = Matrix.Translation((*centre, KERB)) @ Matrix.Rotation(turn, 4, "Z")
        for left, right in itertools.pairwise(edges):
            yield terrace @ Matrix.Translation((left - BLOCK[0] / 2, -BLOCK[1] / 2, 0)), right - left, BLOCK[1] / 2


class _Model:
    """Gathers faces, each with a material and a tint. Textures are laid on them at true scale."""

    def __init__(self, materials):
        self.frame = Matrix()
        self._materials = materials
        self._faces = []

    def face(self, corners, material, tint=(1, 1, 1), uvs=None):
        corners = list(map(Vector, corners))
        if uvs is None:
            normal = (corners[1] - corners[0]).cross(corners[-1] - corners[0]).normalized()
            across = Vector((-normal.y, normal.x, 0) if abs(normal.z) < 0.999 else (1, 0, 0)).normalized()
            up = normal.cross(across)
            uvs = [(corner @ across, corner @ up) for corner in corners]
        self._faces.append(([(self.frame @ corner)[:] for corner in corners], uvs, material, tint))

    def panel(self, left, right, low, high, y, *look):
        """Upright, and facing -y."""
        self.face([(left, y, low), (right, y, low), (right, y, high), (left, y, high)], *look)

    def sheet(self, left, right, front, back, z, *look):
        self.face([(left, front, z), (right, front, z), (right, back, z), (left, back, z)], *look)

    def box(self, low, high, *look):
        corners = list(itertools.product(*zip(low, high, strict=True)))
        for side in ((0, 1, 3, 2), (4, 6, 7, 5), (0, 4, 5, 1), (2, 3, 7, 6), (0, 2, 6, 4), (1, 5, 7, 3)):
            self.face([corners[index] for index in side], *look)

    def post(self, low, high, radii, *look):
        turns = np.linspace(0, math.tau, 9)
        ring = np.stack([np.cos(turns), np.sin(turns), 0 * turns], 1)
        for a, b in itertools.pairwise(ring):
            self.face([low + radii[0] * a, low + radii[0] * b, high + radii[1] * b, high + radii[1] * a], *look)

    def mesh(self, name):
        corners, uvs, materials, tints = zip(*self._faces, strict=True)
        counts = list(map(len, corners))
        mesh = bpy.data.meshes.new(name)
        faces = [range(*ends) for ends in itertools.pairwise(np.cumsum([0, *counts]))]
        mesh.from_pydata(list(itertools.chain(*corners)), [], faces)
        mesh.uv_layers.new().uv.foreach_set("vector", np.ravel(list(itertools.chain(*uvs))))
        colours = np.repeat([(*tint, 1) for tint in tints], counts, axis=0)
        mesh.color_attributes.new("Tint", "FLOAT_COLOR", "CORNER").data.foreach_set("color", colours.ravel())
        used = list(dict.fromkeys(materials))
        for material in used:
            mesh.materials.append(self._materials[material])
        mesh.polygons.foreach_set("material_index", list(map(used.index, materials)))
        return mesh


def _building(materials, title, width, depth, chance):
    model = _Model(materials)
    kind = chance.choice(("brick", "brick", "plaster", "plaster", "stone", "boards"))
    shade = chance.uniform(0.85, 1.15)
    wall = kind, tuple(shade * part for part in chance.choice(_BRICKS if kind == "brick" else _PLASTERS))
    paint = chance.choice(_PAINTS)
    storeys = chance.choice((1, 1, 2, 2, 3))  # above the shop
    height = SHOP + storeys * STOREY
    pane = chance.uniform(0.9, 1.3), chance.uniform(1.3, 1.7)
    materials[title] = _sign(title, paint, chance)
    corners = [(0, 0, 0), (width, 0, 0), (width, depth, 0), (0, depth, 0)]
    for side, length in enumerate((width, depth, width, depth)):
        model.frame = Matrix.Translation(corners[side]) @ Matrix.Rotation(side * math.pi / 2, 4, "Z")
        bays = int(length / (3.4 if side % 2 else 2.3))
        middles = (np.arange(bays) + 0.5) * length / bays
        for low, high in itertools.pairwise([0, *(SHOP + STOREY * np.arange(storeys + 1))]):
            if side == 0 and low == 0:
                _shop_front(model, title, width, wall, paint, chance)
                continue
            holes = [(x - pane[0] / 2, x + pane[0] / 2, low + 0.9, low + 0.9 + pane[1]) for x in middles]
            _wall(model, length, low, high, holes, wall)
            for hole in holes:
                _window(model, hole, _WHITE, chance)
        if side == 0:
            model.box((0, -0.2, height - 0.25), (width, 0, height), "plaster", _WHITE)
            model.post(np.array([0.15, -0.08, 0]), np.array([0.15, -0.08, height]), (0.05, 0.05), "paint", _IRON)
    model.frame = Matrix()
    _roof(model, width, depth, height, wall, chance)
    return model.mesh(title)


def _wall(model, length, low, high, holes, look):
    """`holes` are left, right, bottom and top, from left to right. Each gets its reveals."""
    edge = 0
    for left, right, bottom, top in holes:
        model.panel(edge, left, low, high, 0, *look)
        model.panel(left, right, low, bottom, 0, *look)
        model.panel(left, right, top, high, 0, *look)
        rim = [(left, bottom), (right, bottom), (right, top), (left, top), (left, bottom)]
        for (x0, z0), (x1, z1) in itertools.pairwise(rim):
            model.face([(x0, 0, z0), (x1, 0, z1), (x1, 0.15, z1), (x0, 0.15, z0)], *look)
        edge = right
    model.panel(edge, length, low, high, 0, *look)


def _window(model, hole, paint, chance):
    """As in most exterior sets the glass is opaque and glossy, and has a blind drawn part of the way."""
    left, right, bottom, top = hole
    blind = top - chance.uniform(0.1, 0.6) * (top - bottom)
    model.panel(left, right, bottom, blind, 0.15, "glazing", (0.015, 0.02, 0.025))
    model.panel(left, right, blind, top, 0.15, "glazing", tuple(0.5 * part for part in chance.choice(_PLASTERS)))
    for x in np.linspace(left + 0.035, right - 0.035, 3):
        model.box((x - 0.035, 0.1, bottom), (x + 0.035, 0.15, top), "paint", paint)
    for z in (bottom + 0.035, top - 0.45, top - 0.035):
        model.box((left, 0.11, z - 0.035), (right, 0.15, z + 0.035), "paint", paint)
    model.box((left - 0.08, -0.07, bottom - 0.1), (right + 0.08, 0.1, bottom + 0.01), "plaster", _WHITE)


def _shop_front(model, title, width, wall, paint, chance):
    door, display = (0.7, 1.8, 0.05, 2.3), (2.5, width - 0.7, 0.6, 2.4)
    _wall(model, width, 0, SHOP, [door, display], wall)
    _window(model, display, paint, chance)
    model.panel(*door, 0.15, "boards", tuple(1.5 * part for part in paint))
    model.box((1.6, 0.08, 1.0), (1.7, 0.15, 1.2), "paint", (0.7, 0.5, 0.15))
    left, right = width / 2 - 2.4, width / 2 + 2.4
    model.box((left - 0.05, -0.1, 2.75), (right + 0.05, 0, 3.6), "paint", paint)
    model.panel(left, right, 2.8, 3.55, -0.105, title, (1, 1, 1), [(0, 0), (1, 0), (1, 1), (0, 1)])
    if chance.random() < 0.3:
        for index, (a, b) in enumerate(itertools.pairwise(np.linspace(*display[:2], 14))):
            stripe = [(a, -0.9, 2.3), (b, -0.9, 2.3), (b, 0, 2.7), (a, 0, 2.7)]
            model.face(stripe, "plaster", _WHITE if index % 2 else paint)


def _roof(model, width, depth, height, wall, chance):
    style = chance.choice(("gabled", "gabled", "hipped", "flat"))
    top = height + (0.5 if style == "flat" else chance.uniform(2, 3))
    if style == "flat":
        model.sheet(0, width, 0, depth, height + 0.01, "asphalt", (0.25, 0.25, 0.25))
        for y in (0, depth - 0.3):
            model.box((0, y, height), (width, y + 0.3, top), *wall)
        for x in (0, width - 0.3):
            model.box((x, 0.3, height), (x + 0.3, depth - 0.3, top), *wall)
    else:
        tiles = "tiles", chance.choice(_ROOFS)
        inset = 0.35 * width if style == "hipped" else 0
        west, east = (inset, depth / 2, top), (width - inset, depth / 2, top)
        a, b, c, d = (0, -0.2, height), (width, -0.2, height), (width, depth, height), (0, depth, height)
        model.face([a, b, east, west], *tiles)
        model.face([c, d, west, east], *tiles)
        model.face([b, c, east], *(tiles if inset else wall))
        model.face([d, a, west], *(tiles if inset else wall))
    x, y = chance.uniform(1, width - 2), chance.uniform(3, depth - 4)
    model.box((x, y, height), (x + 0.9, y + 0.6, top + 0.8), "brick", _BRICKS[0])


def _tree(materials, chance):
    """A crown of cards, whose leaves are cut out by alpha."""
    model = _Model(materials)
    bark, fork = ("boards", (0.14, 0.1, 0.07)), np.array([0, 0, 2.8])
    model.post(np.zeros(3), fork, (0.17, 0.12), *bark)
    for index in range(70):
        out, across = np.array([[chance.gauss(0, 1) for _ in "xyz"] for _ in range(2)])
        out /= np.linalg.norm(out)
        middle = (0, 0, 4.5) + chance.uniform(0.5, 1) * out * (1.1, 1.1, 1.3)
        across = np.cross(out, across)
        across *= 0.5 / np.linalg.norm(across)
        up = np.cross(out, across)
        card = [middle - across - up, middle + across - up, middle + across + up, middle - across + up]
        green = tuple(chance.uniform(0.8, 1.2) * part for part in (0.12, 0.26, 0.05))
        model.face(card, "leaves", green, [(0, 0), (1, 0), (1, 1), (0, 1)])
        if index < 5:
            model.post(fork, middle, (0.08, 0.03), *bark)
    return model.mesh("Tree")


def _lamp_post(materials):
    model = _Model(materials)
    model.post(np.zeros(3), np.array([0, 0, 0.9]), (0.11, 0.08), "paint", _IRON)
    model.post(np.array([0, 0, 0.9]), np.array([0, 0, 3.8]), (0.06, 0.045), "paint", _IRON)
    model.post(np.array([0, 0, 3.8]), np.array([0, 0, 4.25]), (0.12, 0.22), "glazing", _WHITE)
    model.post(np.array([0, 0, 4.25]), np.array([0, 0, 4.5]), (0.28, 0.01), "paint", _IRON)
    return model.mesh("Lamp post")


def _streets(scene, size, materials):
    model = _Model(materials)
    x, y = size * PITCH / 2 + ROAD / 2
    model.sheet(-x, x, -y, y, 0, "asphalt", (0.13, 0.13, 0.135))
    for west, east, south, north in ((-x - 2, x + 2, y, y + 2), (x, x + 2, -y, y)):
        model.box((west, south, -0.1), (east, north, KERB), "asphalt", (0.1, 0.2, 0.05))
        model.box((-east, -north, -0.1), (-west, -south, KERB), "asphalt", (0.1, 0.2, 0.05))
    for column, row in np.ndindex(size + 1, size + 1):
        x, y = (np.array([column, row]) - size / 2) * PITCH
        line = 0.004, "asphalt", _WHITE
        for along in np.arange(9, PITCH[0] - 8, 4) if column < size else ():
            model.sheet(x + along, x + along + 2, y - 0.07, y + 0.07, *line)
        for along in np.arange(7, PITCH[1] - 7, 4) if row < size else ():
            model.sheet(x - 0.07, x + 0.07, y + along, y + along + 2, *line)
        for across in np.arange(-2.6, 2.6, 0.95) if column < size else ():
            model.sheet(x + 4, x + 6.5, y + across, y + across + 0.5, *line)
    _place(scene, "Streets", model.mesh("Streets"), Matrix())
    model = _Model(materials)
    model.box((*-(BLOCK / 2 + PAVEMENT), -0.1), (*(BLOCK / 2 + PAVEMENT), KERB), "stone", (0.42, 0.4, 0.37))
    pavement = model.mesh("Pavement")
    for centre in _block_centres(size):
        _place(scene, "Pavement", pavement, Matrix.Translation((*centre, 0)))


def _place(scene, name, mesh, matrix):
    item = bpy.data.objects.new(name, mesh)
    item.matrix_world = matrix
    scene.collection.objects.link(item)


def _daylight(scene):
    sun = bpy.data.objects.new("Sun", bpy.data.lights.new("Sun", "SUN"))
    sun.data.energy, sun.data.angle, sun.data.color = 3.5, 0.02, (1, 0.95, 0.86)
    sun.rotation_euler = (math.radians(42), 0, math.radians(35))
    scene.collection.objects.link(sun)
    scene.world = bpy.data.worlds.new("Sky")
    if bpy.app.version < (5, 0):
        scene.world.use_nodes = True
    tree = scene.world.node_tree
    height, ramp = tree.nodes.new("ShaderNodeSeparateXYZ"), tree.nodes.new("ShaderNodeValToRGB")
    ramp.color_ramp.elements[0].color, ramp.color_ramp.elements[1].color = (0.9, 0.92, 0.95, 1), (0.35, 0.55, 1, 1)
    tree.links.new(tree.nodes.new("ShaderNodeTexCoord").outputs["Generated"], height.inputs[0])
    tree.links.new(height.outputs["Z"], ramp.inputs[0])
    tree.links.new(ramp.outputs[0], tree.nodes["Background"].inputs["Color"])
    scene.render.engine, scene.view_settings.view_transform = "CYCLES", "AgX"
    scene.cycles.caustics_reflective = scene.cycles.caustics_refractive = False
    scene.cycles.max_bounces, scene.cycles.use_light_tree = 3, False


def _materials(chance):
    def mottle(grain):
        """Noise that tiles, with a deviation of 1, and blots of about `grain` texels."""
        frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(_TEXELS)] * 2))
        noise = np.fft.ifft2(np.fft.fft2(chance.normal(size=frequency.shape)) / (1 + (grain * frequency) ** 2)).real
        return (noise - noise.mean()) / noise.std()

    def courses(across, up, joint, variety):
        """Blocks in a running bond, each of its own shade."""
        v, u = np.mgrid[:_TEXELS, :_TEXELS] / _TEXELS
        row = (v * up).astype(int)
        along = u * across + row % 2 / 2
        shades = 0.85 + variety * chance.normal(size=(up, across))[row, along.astype(int) % across]
        is_joint = (v * up % 1 < 2 * up / _TEXELS) | (along % 1 < 2 * across / _TEXELS)
        return np.where(is_joint, joint, shades) + 0.03 * mottle(6)

    # The picture, the metres after which it repeats, and the roughness.
    surfaces = {
        "brick": (courses(8, 24, 0.55, 0.09), 2.0, 0.85),
        "stone": (courses(4, 6, 0.5, 0.06), 2.4, 0.8),
        "boards": (courses(1, 12, 0.45, 0.05), 2.2, 0.6),
        "tiles": (courses(10, 10, 0.45, 0.1), 3.0, 0.7),
        "plaster": (0.9 + 0.025 * mottle(30), 3.0, 0.9),
        "asphalt": (0.85 + 0.05 * mottle(8), 3.0, 0.85),
    }
    grime = _image("Grime", 0.88 + 0.05 * mottle(60))
    materials = {
        name: _material(name, roughness, (_image(name, picture), repeat), (grime, 23.0))
        for name, (picture, repeat, roughness) in surfaces.items()
    }
    leaves = Image.new("RGBA", (_TEXELS, _TEXELS), (230, 230, 230, 0))
    for x, y, shade in chance.uniform((30, 30, 190), (226, 226, 255), (45, 3)).astype(int).tolist():
        ImageDraw.Draw(leaves).ellipse((x - 24, y - 14, x + 24, y + 14), (shade, shade, shade, 255))
    materials["leaves"] = _material("leaves", 0.6, (_image("leaves", leaves), 1.0), is_cut_out=True)
    return materials | {"paint": _material("paint", 0.4), "glazing": _material("glazing", 0.1)}


def _sign(title, paint, chance):
    """Its capitals are about 35 cm high."""
    colours = [tuple(round(255 * part**0.4545) for part in colour) for colour in (paint, (0.85, 0.8, 0.6))]
    chance.shuffle(colours)
    board = Image.new("RGB", (512, 80), colours[0])
    font = ImageFont.load_default(52)
    ImageDraw.Draw(board).text((256, 40), title, colours[1], font, "mm", stroke_width=1)
    return _material(title, 0.5, (_image(title, board), 1.0))


def _image(name, picture):
    """Packed, from a Pillow image or an array of linear greys."""
    if isinstance(picture, np.ndarray):
        picture = Image.fromarray(np.rint(255 * picture.clip(0, 1) ** 0.4545).astype(np.uint8)).convert("RGB")
    with tempfile.TemporaryDirectory() as folder:
        picture.save(path := Path(folder, f"{name}.png"))
        image = bpy.data.images.load(str(path))
        image.pack()
    image.filepath_raw = f"//{name}.png"
    return image


def _material(name, roughness, *textures, is_cut_out=False):
    """The faces' tint, times each image. A texture is an image and the UV length after which it repeats."""
    material = bpy.data.materials.new(name)
    if bpy.app.version < (5, 0):
        material.use_nodes = True
    nodes, link = material.node_tree.nodes, material.node_tree.links.new
    surface, tint = nodes["Principled BSDF"], nodes.new("ShaderNodeVertexColor")
    surface.inputs["Roughness"].default_value, tint.layer_name = roughness, "Tint"
    colour = tint.outputs["Color"]
    for image, repeat in textures:
        scale, texture, product = (nodes.new(f"ShaderNode{kind}") for kind in ("VectorMath", "TexImage", "VectorMath"))
        scale.operation = product.operation = "MULTIPLY"
        scale.inputs[1].default_value, texture.image = (1 / repeat,) * 3, image
        link(nodes.new("ShaderNodeTexCoord").outputs["UV"], scale.inputs[0])
        link(scale.outputs[0], texture.inputs["Vector"])
        link(colour, product.inputs[0])
        link(texture.outputs["Color"], product.inputs[1])
        colour = product.outputs[0]
        if is_cut_out:
            link(texture.outputs["Alpha"], surface.inputs["Alpha"])
    link(colour, surface.inputs["Base Color"])
    return material


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("blend", type=Path)
    parser.add_argument("--size", type=int, default=SIZE)
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    bpy.ops.wm.read_homefile(use_empty=True)
    print(build(bpy.context.scene, arguments.size, arguments.seed), "buildings", flush=True)
    bpy.ops.wm.save_as_mainfile(filepath=str(arguments.blend.absolute()))
    os._exit(0)  # bpy can hang as Python shuts down
