"""`dynamic` on a capture with true motion, at a time that no training view has."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import ndimage

from nerfkiln import load_model
from nerfkiln.core.errors import KilnError
from nerfkiln.core.geometry import Region
from nerfkiln.core.view import RayBatch, RenderOptions
from nerfkiln.meshing.mesh import MeshOptions, make_mesh
from nerfkiln.model.files import read_model_file, write_model_file
from tests.carrying import rigs
from tests.carrying.rigs import ABOVE, HALF, ORIGIN
from tests.runs import finish, on_cpu, start, weights

CAMERA = replace(ABOVE, time=0.5)
TRUTH = rigs.layers(CAMERA)
# Away from every edge, of which a ray and a pixel may fall on different sides.
EVEN = ndimage.morphological_gradient(TRUTH["light"], (3, 3, 1)).max(-1) < 0.3
COVERED = EVEN & (TRUTH["light"][..., 3] > 0)


def trained(folder, steps, **options):
    return finish(start(folder, method="dynamic", steps=steps, **options))


def error_of(model, has_loose=False, where=COVERED):
    return np.abs(model.render(CAMERA, antialias=False).rgba - rigs.picture(CAMERA, has_loose))[where].mean()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return rigs.write_capture(tmp_path_factory.mktemp("tumbling"))


@pytest.fixture(scope="module")
def saved(folder):
    trained(folder, 120).save(folder / "model.nerf")
    return folder / "model.nerf"


@pytest.fixture(scope="module")
def model(saved):
    return load_model(saved, on_cpu()).at(0.5)


def test_it_shows_an_unseen_time_with_its_shadow_and_its_hole(model):
    picture = model.render(CAMERA, normals=True, antialias=False)
    assert (picture.rgba[..., 3] == TRUTH["light"][..., 3])[EVEN].all()
    origins, directions = CAMERA.rays(CAMERA.pixel_centres())
    on_plate = (origins - ORIGIN) - (origins - ORIGIN)[..., 2:] / directions[..., 2:] * directions
    assert (EVEN & (np.linalg.norm(on_plate[..., :2] - rigs.HOLE, axis=-1) < rigs.HOLE_RADIUS)).sum() > 20
    shadow = COVERED & (TRUTH["normals"][..., 2] == 1) & (TRUTH["light"][..., 0] < 0.1)
    assert shadow.sum() > 20 and error_of(model, where=shadow) < 0.01 and error_of(model) < 0.01
    assert picture.depth[COVERED] == pytest.approx(TRUTH["depth"][COVERED, 0], abs=1e-3)
    assert picture.normals[COVERED] == pytest.approx(TRUTH["normals"][COVERED], abs=3e-3)
    alpha = model.render(CAMERA).rgba[..., 3]
    assert ((alpha > 0) & (alpha < 1)).sum() > 100


def test_the_two_sides_of_a_sheet_keep_their_own_colours(model):
    rgba = model.render_rays(
        ORIGIN + np.array([[-0.7, 0.7, 1], [-0.7, 0.7, -1]]), np.array([[0, 0, -1.0], [0, 0, 1]])
    ).rgba
    assert rgba[0, :3] / rgba[0, 2] == pytest.approx([7 / 6, 7 / 6, 1], abs=0.08)
    assert rgba[1, :3] / rgba[1, 2] == pytest.approx([1 / 8, 3 / 8, 1], abs=0.08)


def test_every_way_to_look_gives_the_same_colours(saved, model):
    picture, (origins, directions) = model.render(CAMERA, antialias=False), CAMERA.rays(CAMERA.pixel_centres()[COVERED])
    wanted = picture.rgba[COVERED]
    assert model.render_rays(origins, directions).rgba == pytest.approx(wanted, abs=1e-3)
    assert not model.render_rays(origins, directions, far=1.0).rgba.any()
    points = CAMERA.unproject(CAMERA.pixel_centres(), picture.depth)[COVERED]
    density, colours = model.query(points, directions)
    assert density.min() > 100 and np.abs(colours - wanted[:, :3]).mean() < 1e-3
    assert not model.density(ORIGIN + np.array([[*rigs.HOLE, 0], [0, 0.8, 0.5]])).any()
    ray = model.trace(origins[0], directions[0])
    assert ray.weights @ ray.colour == pytest.approx(wanted[0, :3], abs=1e-3)
    plain_torch = load_model(saved, on_cpu("reference")).at(0.5).render_rays(origins, directions).rgba
    assert np.abs(plain_torch - wanted).mean() < 0.003

    surface = model.carried_surface()
    centre = rigs.cube_at(0.5)[:, 3]
    assert surface.is_whole and model.loose() is None and surface.frames == (1, 25)
    assert surface.vertices[:8].mean(0) == pytest.approx(ORIGIN + centre, abs=1e-4)
    middles = surface.vertices[surface.triangles].mean(1)
    head_on = RayBatch.of(middles + 0.01 * surface.normals[:, 0], -surface.normals[:, 0])
    seen = model.representation.cast(head_on, RenderOptions(time=0.5, voxel_size=0.01)).rgba.numpy()
    assert surface.colours(np.arange(14), np.full((14, 3), 1 / 3)) == pytest.approx(seen, abs=0.003)


def test_regions_cut_it_and_it_has_a_mesh_at_each_time(model):
    assert model.bounds[0] - ORIGIN == pytest.approx([-1, -1, 0], abs=0.05)
    assert model.bounds[1] - ORIGIN == pytest.approx([1, 1, 0.65 + HALF * 2**0.5], abs=0.05)
    round_the_plate = np.diag([2.0, 2, 0.1, 1])
    round_the_plate[:3, 3] = ORIGIN
    cube = model.edited([Region("box", False, round_the_plate)]).at(0.9)
    turn, centre = np.split(rigs.cube_at(0.9), [3], 1)
    mesh = make_mesh(cube, MeshOptions(48, texture_size=0))
    reach = np.abs((mesh.vertices - ORIGIN - centre.T) @ turn).max(1)
    assert np.abs(reach - HALF).mean() < 0.015 and np.abs(reach - HALF).max() < 0.07


def test_a_resumed_run_is_the_same_run(tmp_path):
    folder = rigs.write_capture(tmp_path, views=4)
    first = start(folder, method="dynamic", steps=6)
    first.advance(0)
    first.save(tmp_path / "half.nerf")
    resumed = finish(start(folder, resume=tmp_path / "half.nerf"))
    assert torch.equal(weights(resumed.model), weights(finish(first).model))


def test_a_finished_model_trains_further(folder, saved):
    more = finish(start(folder, resume=saved, steps=10))
    assert more.progress.steps == 130 and error_of(more.model) < 0.01


def test_no_field_is_stored_and_damage_is_named(saved, tmp_path):
    file = read_model_file(saved)
    assert "motion" in file.features and not any(name.startswith("field.") for name in file.state.tensors)
    damages = {
        "motion.solidity": lambda values: values[1:],
        "motion.lamps": lambda values: 2 * values,
        "motion.triangles": lambda values: values + 9,
        "shader.response_network.weights.0": lambda values: values[:48],
    }
    fields = {name: file.state.fields[name] for name in ("motion", "shading")}
    for name, damage in damages.items():
        tensors = file.state.tensors | {name: damage(file.state.tensors[name])}
        write_model_file(tmp_path / "damaged.nerf", file.header, replace(file.state, fields=fields, tensors=tensors))
        with pytest.raises(KilnError, match="is damaged"):
            load_model(tmp_path / "damaged.nerf", on_cpu())


def test_a_capture_without_materials_is_carried_and_its_light_may_change(tmp_path):
    def gain(time):
        return 0.7 + 0.3 * np.cos(2 * np.pi * time)

    model = trained(rigs.write_capture(tmp_path, has_materials=False, gain=gain), 300).model
    for time in (0.0, 0.5):
        found, truth = model.render(replace(ABOVE, time=time)).rgba, rigs.picture(replace(ABOVE, time=time))
        is_bright = (truth[..., 0] > 0.5) & (found[..., 3] == 1)
        assert np.median(found[is_bright, 0] / truth[is_bright, 0]) == pytest.approx(gain(time), rel=0.1)


def test_the_fields_rays_end_at_the_carried_surface(tmp_path):
    trainer = trained(rigs.write_capture(tmp_path, has_loose=True, views=4), 1)
    views, space = trainer.learner._inner.train.views, trainer.model.header.space
    camera, rows = views.cameras[1], views.of_view(views.supplied.rows, 1)
    truth, rays = rigs.layers(camera), views.supplied.rays.numpy()[rows[rows >= 0]]
    assert ((rows >= 0) == (truth["depth"][..., 0] > 0)).all() and rays[:, 7].all()
    assert views.image(1).numpy() == pytest.approx(truth["puff"], abs=1e-3)
    ends = space.to_world(rays[:, :3] + rays[:, 3:4] * rays[:, 4:7])
    assert ends == pytest.approx(camera.unproject(camera.pixel_centres(), truth["depth"][..., 0])[rows >= 0], abs=5e-3)

    trainer.save(tmp_path / "model.nerf")
    model = load_model(tmp_path / "model.nerf", on_cpu()).at(0.5)
    down = ORIGIN + np.array([[0, 0.25, 1]]), np.array([[0, 0, -1.0]])
    fog, whole = model.loose().render_rays(*down, far=1.0).rgba, model.render_rays(*down).rgba
    behind = model.render_rays(*down, near=1 - 1e-4).rgba
    assert whole[0, 3] == pytest.approx(1) and fog[0, 3] > 0.05
    assert whole == pytest.approx(fog + (1 - fog[0, 3]) * behind, abs=0.01)


def test_something_loose_that_never_shows_is_no_fault(tmp_path, monkeypatch):
    monkeypatch.setattr(rigs, "puff_at", lambda time: rigs.cube_at(time)[:, 3])
    monkeypatch.setattr(rigs, "PUFF_RADIUS", HALF / 2)
    model = trained(rigs.write_capture(tmp_path, has_loose=True, views=4), 2).model
    assert (model.render(CAMERA).rgba[COVERED, 3] > 0.99).mean() > 0.95


def test_the_field_learns_only_what_is_loose(tmp_path):
    trained(rigs.write_capture(tmp_path, has_loose=True), 700).save(tmp_path / "model.nerf")
    model, puff = load_model(tmp_path / "model.nerf", on_cpu()), TRUTH["puff"][..., 3]
    loose = model.loose().render(CAMERA, antialias=False).rgba[..., 3]
    assert loose[puff > 0.7].mean() > 0.6 and loose[COVERED & ~ndimage.maximum_filter(puff > 0, 5)].mean() < 0.03
    assert error_of(model, True, EVEN & (puff > 0)) < 0.06 and error_of(model, True) < 0.02
    assert not model.carried_surface().is_whole
