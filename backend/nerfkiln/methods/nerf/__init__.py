"""The original NeRF, with the switches of its paper's ablation."""

from dataclasses import replace
from typing import Any

from nerfkiln.interface import Method
from nerfkiln.interface.options import choice, switch, whole_number
from nerfkiln.methods.nerf.field import ENCODINGS, MOST_FREQUENCIES, NerfField, NerfShape
from nerfkiln.methods.nerf.hierarchy import Hierarchy, sample_hierarchy
from nerfkiln.radiance.footprint import Footprint
from nerfkiln.radiance.marching import Marched, MarchSettings, Volume
from nerfkiln.radiance.method import FieldDesign
from nerfkiln.radiance.recipe import Recipe, Workload, default_recipe
from nerfkiln.radiance.sampling import Rays
from nerfkiln.scene.camera_table import PIXEL_RADIUS

SIZES = {
    "paper": NerfShape(),
    "small": NerfShape(depth=4, width=64, coarse_samples=32, fine_samples=12, skip_empty=True),
}
_LAYERS_ALIVE = 5  # outputs at once without gradients, counting the encoded position and its copy at the skip
_SAMPLER_BYTES = 1000  # for each sample: the encodings, the hierarchy and compositing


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


def _shape(workload: Workload) -> NerfShape:
    pixel_radius = min(PIXEL_RADIUS / workload.detail, 1.0)
    return replace(nerf_shape(workload.options, workload.on_gpu), pixel_radius=pixel_radius)


def _recipe(workload: Workload) -> Recipe:
    samples = nerf_shape(workload.options, workload.on_gpu)
    recipe = replace(
        default_recipe(workload),
        first_step_length=1 / 128,  # only normals use these: the sampler has no fixed step
        last_step_length=1 / 128,
        occupancy_threshold=1.0,
        refresh_share=0.03,
        depth_weight=0.0,
        distortion_weight=0.0,
        damping_distance=0.0,
        nearness_weight=0.0,
    )
    if _size(workload.options, workload.on_gpu) == "small":
        batch = recipe.first_batch // 2
        return replace(recipe, first_batch=batch, last_batch=batch, network_lr=7e-3, muon=True)
    # The paper's 4,096 rays. The stepper takes fewer on a card that has no room for them.
    batch = (4096 if workload.on_gpu else 128) * (samples.coarse_samples + samples.fine_samples)
    # As in the paper: a plain squared error, pixels drawn evenly, and a rate that falls to a tenth.
    plain: dict[str, Any] = {"huber_delta": 1e3, "importance_share": 0.0}
    return replace(
        recipe, first_batch=batch, last_batch=batch, network_lr=5e-4, hold_lr_until=0.0, last_lr_share=0.1, **plain
    )


def _sample(volume: Volume, rays: Rays, settings: MarchSettings) -> Marched:
    assert isinstance(volume.field, NerfField)
    shape = volume.field.shape
    centred = shape.encoding == "integrated"
    hierarchy = Hierarchy(volume.field.coarse, shape.coarse_samples, shape.fine_samples, shape.skip_empty, centred)
    return sample_hierarchy(volume, rays, settings, hierarchy)


def _footprint(shape: NerfShape) -> Footprint:
    """For float32, which leaves room to spare on a card. Training keeps every layer's output, of both networks."""
    layer = 4 * shape.width
    return Footprint(_LAYERS_ALIVE * layer + _SAMPLER_BYTES, 2 * (shape.depth + 3) * layer + _SAMPLER_BYTES)


_DESIGN = FieldDesign(NerfShape, _shape, NerfField, _recipe, _sample, footprint=_footprint)
METHOD = Method(_DESIGN.implementations(), casts_rays=True, check_options=nerf_shape)
