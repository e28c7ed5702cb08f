"""One picture from many blocks, with no seam between them and no jump as they go from fine to coarse.

What a block draws is kept as a *layer*: (n, 5) premultiplied colour, alpha, and depth times alpha, then if they are
wanted three more for the normal times alpha. All of those mix and composite alike.
"""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from nerfkiln.blocks.bundle import Bundle
from nerfkiln.blocks.cache import PartCache
from nerfkiln.blocks.layout import COARSE_CELLS, Block, Layout
from nerfkiln.interface import Rendered

_FADE = (0.7, 1.4)  # coarse cells in a pixel, over which a block goes from its fine part to its coarse one
_OPAQUE = 0.98  # alpha. Behind that, no block is asked
_LEAST_WEIGHT = 1e-4  # of a block at a surface, so that one which alone shows it always counts
_FLOATER = 0.7  # of the guide's depth. What a block shows nearer than that, and outside its box, it has made up
_ALPHA, _DEPTH = 3, 4


class _Hit(NamedTuple):
    """What one block shows, on the rays where it shows anything."""

    block: Block
    rows: Tensor
    layer: Tensor
    surface: Tensor  # 0 where it is too faint to have one


def through_blocks(layout: Layout, parts: PartCache, bundle: Bundle, normals: bool) -> Rendered:
    """Each block knows only its own box, and draws the rays that get there.

    Neighbours both show a surface in their overlap. Compositing those two would show whichever is a hair nearer, so
    they are mixed instead, by how far inside each block the ray's first surface is.
    """
    hits, stop, front = [], bundle.far.clone(), torch.full_like(bundle.far, math.inf)
    blocks = [block for block in layout.blocks if block.coarse or block.fine]
    for index in bundle.may_meet(np.array([block.reach for block in blocks]).reshape(-1, 2, 3)):
        block = blocks[index]
        rows, entries = bundle.crossing(block.reach, stop)
        if not len(rows):
            continue
        layer, surface = _at_its_distance(block, parts, bundle, rows, entries, normals)
        (shown,) = layer[:, _ALPHA].nonzero(as_tuple=True)
        hits.append(hit := _Hit(block, rows[shown], layer[shown], surface[shown]))
        depths = torch.where(hit.surface > 0, hit.surface, math.inf)
        front[hit.rows] = front[hit.rows].minimum(depths)
        ends = torch.where(hit.layer[:, _ALPHA] > _OPAQUE, depths + block.overlap / bundle.speeds[hit.rows], math.inf)
        stop[hit.rows] = stop[hit.rows].minimum(ends)

    before, mixed, behind = (_no_layer(bundle, len(bundle), normals) for _ in range(3))
    solidity = torch.zeros_like(front)
    for block, rows, layer, surface in hits:
        alpha, first = layer[:, _ALPHA], front[rows]
        depths = torch.where(surface > 0, surface, layer[:, _DEPTH] / alpha)
        is_at_front = (depths - first).abs() * bundle.speeds[rows] < block.overlap
        weights = bundle.insideness(block.box, block.overlap, rows, torch.where(is_at_front, first, depths))
        mixed.index_add_(0, rows, layer * ((weights + _LEAST_WEIGHT) * is_at_front)[:, None])
        solidity[rows] = solidity[rows].maximum(alpha * is_at_front)
        for stack, is_in_it in ((before, depths < first), (behind, depths > first)):
            (some,) = (is_in_it & ~is_at_front).nonzero(as_tuple=True)
            share = torch.where(surface[some] > 0, 1.0, weights[some])  # or a faint edge would count twice
            stack[rows[some]] = _over(stack[rows[some]], layer[some] * share[:, None])
    mixed *= (solidity / mixed[:, _ALPHA].clamp(min=1e-20))[:, None]
    return _rendered(_over(before, _over(mixed, behind)), front.nan_to_num(posinf=0))


def by_the_guide(layout: Layout, parts: PartCache, bundle: Bundle, normals: bool) -> Rendered:
    """The guide says where each ray ends, and the blocks there draw all of it.

    Without true depth, neighbours may disagree on where a plain wall stands. Each would then leave it to the other.
    """
    everything = torch.arange(len(bundle), device=bundle.near.device)
    if not layout.guide or not len(bundle):
        return _rendered(_no_layer(bundle, len(bundle), normals), torch.zeros_like(bundle.near))
    rough = bundle.draw(parts[layout.guide], everything)
    ends = torch.where(rough.surface > 0, rough.surface, rough.depth)
    mixed, totals = _no_layer(bundle, len(bundle), normals), torch.zeros_like(ends)
    surfaces, heaviest = rough.surface.clone(), torch.zeros_like(ends)
    blocks = [block for block in layout.blocks if block.fine]
    for index in bundle.may_meet(np.array([block.reach for block in blocks]).reshape(-1, 2, 3)):
        block = blocks[index]
        weights = bundle.insideness(block.box, block.overlap, everything, ends) * fineness(block, bundle, ends)
        (rows,) = (weights * ends).nonzero(as_tuple=True)
        if not len(rows):
            continue
        found = bundle.draw(parts[block.fine], rows)
        is_its_own = bundle.insideness(block.box, block.overlap, rows, found.depth) > 0
        weights = weights[rows] * (is_its_own | (found.depth > _FLOATER * ends[rows]) | (found.depth == 0))
        layer = _layer(found, normals)
        layer[:, :3] *= layer.new_tensor(block.gain or 1.0)
        mixed.index_add_(0, rows, layer * weights[:, None])
        totals[rows] += weights
        surfaces[rows] = torch.where(weights > heaviest[rows], found.surface, surfaces[rows])
        heaviest[rows] = heaviest[rows].maximum(weights)
    mixed = mixed / totals.clamp(min=1)[:, None] + _layer(rough, normals) * (1 - totals).clamp(min=0)[:, None]
    return _rendered(mixed, surfaces)


def fineness(block: Block, bundle: Bundle, depths: Tensor) -> Tensor:
    """The share of the picture that a block's fine part has, at these depths."""
    cells = (bundle.width + bundle.widening * depths) * (COARSE_CELLS / block.space().side)
    return ((_FADE[1] - cells) / (_FADE[1] - _FADE[0])).clamp(0, 1)


def _at_its_distance(
    block: Block, parts: PartCache, bundle: Bundle, rows: Tensor, entries: Tensor, normals: bool
) -> tuple[Tensor, Tensor]:
    """The layer and the surface, from the fine part or the coarse one, or a mix. A part with no share is not loaded."""
    fine = (
        fineness(block, bundle, entries) if block.coarse and block.fine else torch.full_like(entries, bool(block.fine))
    )
    layer, surface = _no_layer(bundle, len(rows), normals), torch.zeros_like(entries)
    for digest, shares in ((block.coarse, 1 - fine), (block.fine, fine)):
        (some,) = shares.nonzero(as_tuple=True)
        if len(some):
            found = bundle.draw(parts[digest], rows[some])
            layer.index_add_(0, some, _layer(found, normals) * shares[some, None])
            surface[some] = torch.where(shares[some] >= 0.5, found.surface, surface[some])
    return layer, surface


def _no_layer(bundle: Bundle, count: int, normals: bool) -> Tensor:
    return bundle.near.new_zeros(count, _DEPTH + 1 + 3 * normals)


def _layer(rendered: Rendered, normals: bool) -> Tensor:
    others = [rendered.depth[:, None], *([rendered.normals] if normals and rendered.normals is not None else [])]
    return torch.cat([rendered.rgba, *(each * rendered.rgba[:, 3:] for each in others)], 1)


def _over(upper: Tensor, lower: Tensor) -> Tensor:
    return torch.addcmul(upper, 1 - upper[:, _ALPHA, None], lower)


def _rendered(layer: Tensor, surface: Tensor) -> Rendered:
    depth = layer[:, _DEPTH] / layer[:, _ALPHA].clamp(min=1e-20)
    normals = layer[:, _DEPTH + 1 :]
    unit = torch.nn.functional.normalize(normals, dim=-1, eps=1e-20) if normals.shape[1] else None
    return Rendered(layer[:, :_DEPTH].contiguous(), depth, surface, unit)
