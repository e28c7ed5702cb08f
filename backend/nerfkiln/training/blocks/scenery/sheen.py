"""Taking the *sheen* out of the albedo pass: Cycles counts in what a surface reflects, which grows at a slant.

An object's many views average that away. A place has one or two pixels for each spot, so a dark sign would be speckled
wherever a pixel from along the street falls between those from across it.
"""

import numpy as np
import torch
from torch import Tensor

_SAMPLES = 100_000
_RIDGE = 0.01  # holds a material that is seen from one angle alone to no sheen
_ROUNDS, _TEXTURE = 4, 0.02  # by which the albedo may depart from the fit, and still count for half
_MOST_SHEEN = 0.8
_AT_ONCE = 1 << 18


def remove_sheen(points: Tensor, paints: np.ndarray, materials: np.ndarray) -> None:
    """In place, for packed points with their (n,) paints, and the material of each paint.

    A material's sheen is fitted to how each of its paints brightens with the angle.
    """
    some = slice(None, None, -(-len(points) // _SAMPLES))
    albedo = points[some, 1:4, 3].float().square().mean(1).numpy()
    factors = _fitted(albedo, _slants(points[some]).numpy(), paints[some], materials)[materials]
    for first in range(0, len(points), _AT_ONCE):
        rows = points[first : first + _AT_ONCE]
        theirs = torch.from_numpy(factors.astype(np.float32)[paints[first : first + _AT_ONCE]])
        sheen = (_slants(rows) * theirs).sum(1, keepdim=True).clamp_(0, _MOST_SHEEN)
        rows[:, 1:4, 3] = ((rows[:, 1:4, 3].float().square() - sheen) / (1 - sheen)).clamp_(0, 1).sqrt()


def _fitted(albedo: np.ndarray, slants: np.ndarray, paints: np.ndarray, materials: np.ndarray) -> np.ndarray:
    """(materials, 2) factors of the slants. Each round trusts less what the last could not explain, such as letters."""
    weights, worn, sheen = np.ones(len(albedo)), materials[paints], np.zeros(len(albedo))

    def usual(values: np.ndarray) -> np.ndarray:
        return (np.bincount(paints, weights * values) / np.bincount(paints, weights).clip(1e-12))[paints]

    def by_material(values: np.ndarray) -> np.ndarray:
        return np.bincount(worn, weights * values, materials.max() + 1)

    for _ in range(_ROUNDS):
        change = albedo - (level := usual(albedo))
        # Sheen takes the place of that share of the albedo, so it shows only in what is not white.
        room = (1 - level) / (1 - usual(sheen))
        causes = np.array([(slant - usual(slant)) * room for slant in slants.T])
        normal = np.array([[by_material(one * other) for one in causes] for other in causes]).T
        effects = np.array([by_material(cause * change) for cause in causes]).T
        factors = _least_squares(normal + _RIDGE * np.eye(len(causes)), effects)
        weights = 1 / (1 + np.square((change - (factors[worn].T * causes).sum(0)) / _TEXTURE))
        sheen = (factors[worn] * slants).sum(1).clip(0, _MOST_SHEEN)
    return factors


def _least_squares(normal: np.ndarray, effects: np.ndarray) -> np.ndarray:
    """(k, 2) from their normal equations. None is negative, as only a texture could seem to darken at a slant."""
    both = np.linalg.solve(normal, effects[..., None])[..., 0]
    alone = (effects / np.diagonal(normal, axis1=1, axis2=2)).clip(0)
    better = alone * np.eye(2)[(alone * effects).argmax(1)]
    return np.where((both >= 0).all(1, keepdims=True), both, better)


def _slants(points: Tensor) -> Tensor:
    """(n, 2) powers of one less the cosine. Together they follow Fresnel's law, and a rough surface's gentler rise."""
    slant = 1 - (points[:, 1, :3].float() * points[:, 2, :3].float()).sum(1).abs().clamp_(max=1)
    cubed = slant * slant * slant
    return torch.stack([cubed, cubed * slant * slant], 1)
