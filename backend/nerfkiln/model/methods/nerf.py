"""The original NeRF, with the switches of its paper's ablation."""

from dataclasses import asdict, replace
from typing import Any

from nerfkiln.fields.nerf import ENCODINGS, MOST_FREQUENCIES, NerfField, NerfShape
from nerfkiln.kernels.lattice import Rays
from nerfkiln.model.methods.method import Method
from nerfkiln.model.methods.options import choice, switch, whole_number
from nerfkiln.model.recipe import Plan, Recipe, default_recipe
from nerfkiln.rendering.hierarchy import Hierarchy, sample_hierarchy
from nerfkiln.rendering.tracing import Marching, Traced
from nerfkiln.rendering.volume import Volume

SIZES = {
    "paper": NerfShape(),
    "small": NerfShape(depth=4, width=64, coarse_samples=32, fine_samples=12, skip_empty=True),
}


def _size(options: dict[str, str], on_gpu: bool) -> str:
    return choice(options, "size", "paper" if on_gpu else "small", list(SIZES))


def nerf_shape(options: dict[str, str], on_gpu: bool = False) -> NerfShape:
    size = SIZES[_size(options, on_gpu)]
    frequencies = whole_number(options, "frequencies", size.position_frequencies, 1, MOST_FREQUENCIES)
    shape = replace(
        size,
        encoding=choice(options, "encoding", size.encoding, ENCODINGS),
        position_frequencies=frequencies,
        direction_frequencies=max(round(0.4 * frequencies), 1),  # in proportion, as in the paper
        view_dependence=switch(options, "view_dependence", True),
        skip_empty=switch(options, "skip_empty", size.skip_empty),
    )
    if switch(options, "hierarchy", True):
        return shape
    # As in the paper, the one network gets as many samples as the two had together.
    return replace(shape, coarse_samples=2 * shape.coarse_samples + shape.fine_samples, fine_samples=0)


def _shape(plan: Plan) -> dict[str, Any]:
    return asdict(replace(nerf_shape(plan.options, plan.on_gpu), pixel_radius=min(3**-0.5 / plan.detail, 1.0)))


def _recipe(plan: Plan) -> Recipe:
    samples = nerf_shape(plan.options, plan.on_gpu)
    recipe = replace(
        default_recipe(plan),
        first_step=1 / 128,  # only normals use these: the sampler has no fixed step
        last_step=1 / 128,
        occupancy_threshold=1.0,
        refresh_share=0.03,
        depth_weight=0.0,
        distortion_weight=0.0,
        damping_distance=0.0,
        nearness_weight=0.0,
    )
    if _size(plan.options, plan.on_gpu) == "small":
        batch = recipe.first_batch // 2
        return replace(recipe, first_batch=batch, last_batch=batch, network_rate=7e-3, orthogonal=True)
    batch = (4096 if plan.on_gpu else 128) * (samples.coarse_samples + samples.fine_samples)
    plain: dict[str, Any] = {"error_clip": 1e3, "attention": 0.0}
    return replace(
        recipe, first_batch=batch, last_batch=batch, network_rate=5e-4, hold_until=0.0, last_rate=0.1, **plain
    )


def _sample(volume: Volume, rays: Rays, marching: Marching) -> Traced:
    assert isinstance(volume.field, NerfField)
    shape = volume.field.shape
    centred = shape.encoding == "integrated"
    hierarchy = Hierarchy(volume.field.coarse, shape.coarse_samples, shape.fine_samples, shape.skip_empty, centred)
    return sample_hierarchy(volume, rays, marching, hierarchy)


METHOD = Method(
    summary="The original NeRF: a large network, and slow",
    shape=_shape,
    build=lambda shape, setting: NerfField(NerfShape(**shape), setting),
    recipe=_recipe,
    sampler=_sample,
    options=("size", "encoding", "frequencies", "view_dependence", "hierarchy", "skip_empty", "views"),
    check=nerf_shape,
)
