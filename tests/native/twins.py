"""What torch needs to repeat the kernels' work exactly: their pixels, and their roundings to bfloat16."""

import torch

from nerfkiln.compute.native.library import load
from nerfkiln.methods.hashgrid.cpu.jobs import program
from nerfkiln.methods.hashgrid.design import LEVELS, HashGridField
from nerfkiln.radiance.networks import Network


def split_mix(state):
    while True:
        value = state = (state + 0x9E3779B97F4A7C15) % 2**64
        value = (value ^ value >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        value = (value ^ value >> 27) * 0x94D049BB133111EB % 2**64
        yield value ^ value >> 31


def below(bits, limit):
    return (next(bits) >> 32) * limit >> 32


def pixels_drawn_by(job, train):
    """The pixels of the job's first step that no mask hides, as `PixelSampler.gather` takes them."""
    views, across, table = train.views, train.error_map.across, train.error_map.draw_table
    rows = []
    for chunk in range(job.update.chunks):
        bits = split_mix(next(split_mix(job.update.seed ^ (job.update.first_step << 32 | chunk << 20))))
        pixels = []
        for block in [int(table[below(bits, len(table))]) for _ in range(job.chunk_rays)]:
            view = block // across**2
            camera = views.cameras[view]
            x = (block % across * camera.width + below(bits, camera.width)) // across
            y = (block // across % across * camera.height + below(bits, camera.height)) // across
            if views.usable is None or views.of_view(views.usable, view)[y, x]:
                pixels.append((block, x, y))
        rows += [(*pixel, next(bits) >> 40) for pixel in pixels]
    block, x, y, jitter = torch.tensor(rows).T
    return block, x, y, jitter / 2**24


def _rounded(values):
    return values.bfloat16().float()


class _RoundedProduct(torch.autograd.Function):
    """Both sides of every product are rounded, forward and backward, and no sum is."""

    @staticmethod
    def forward(context, values, weights):
        context.sides = _rounded(values), _rounded(weights)
        return context.sides[0] @ context.sides[1]

    @staticmethod
    def backward(context, gradient):
        values, weights = context.sides
        return _rounded(gradient) @ weights.T, values.T @ _rounded(gradient)


def _rounded_forward(network, values):
    for index, weights in enumerate(network.weights):
        values = _RoundedProduct.apply(values.relu() if index else values, weights)
    return values


def _wavefront_density(field, geometry, points, density=HashGridField._density):
    first, second = field.density_network.weights
    return density(field, _RoundedProduct.apply(field.encoding(points.positions), first).relu() @ second, points)


def library_of(build):
    return load(program(LEVELS), build)


def round_like(build, monkeypatch, picture=False):
    """Give torch's networks the build's roundings. A picture takes its density from the hidden layer unrounded."""
    if library_of(build).bfloat16:
        monkeypatch.setattr(Network, "forward", _rounded_forward)
        if picture:
            monkeypatch.setattr(HashGridField, "_density", _wavefront_density)


def relative_error(found, expected):
    found, expected = (torch.as_tensor(each).detach().double() for each in (found, expected))
    assert expected.any()
    return float((found - expected).norm() / expected.norm())
