"""A second device made of host memory, which refuses what a graphics card would."""

import torch
from torch.overrides import TorchFunctionMode
from torch.utils._pytree import tree_leaves

from nerfkiln.compute.runtime import Runtime

CARD = torch.device("cpu", 1)
_CROSSINGS = ("copy_", "to", "_has_compatible_shallow_copy_type")


class HostAsGpu(Runtime):
    """It is sized, timed and bounded as a GPU is."""

    on_gpu = True


def is_on_card(tensor):
    return getattr(tensor.untyped_storage(), "on_card", False)


def placed(tensor, on_card):
    tensor.untyped_storage().on_card = on_card
    return tensor


class PretendCard(TorchFunctionMode):
    def __torch_function__(self, function, types, args=(), kwargs=None):
        name, given = function.__name__, tree_leaves((args, kwargs))
        tensors = [value for value in given if isinstance(value, torch.Tensor)]
        on_card = any(map(is_on_card, tensors))
        if name == "__get__" and on_card and function.__self__.__name__ in ("device", "is_cpu"):
            return CARD if function.__self__.__name__ == "device" else False
        if name in ("numpy", "__array__") and on_card:
            raise RuntimeError("numpy cannot see the card's memory")
        checked = tensors
        if name in ("__getitem__", "__setitem__") and is_on_card(tensors[0]):  # torch moves indices to the card
            checked = [tensor for tensor in tensors if tensor.is_floating_point()]
        if on_card and name not in _CROSSINGS and any(tensor.dim() and not is_on_card(tensor) for tensor in checked):
            raise RuntimeError(f"{name} was given tensors on the host and on the card")
        result = function(*args, **kwargs or {})
        named = [value for value in given if isinstance(value, torch.device)]
        if named or name == "cpu" or (kwargs or {}).get("device") == "cpu":
            on_card = named == [CARD]
        elif name == "to":
            on_card = is_on_card(tensors[-1])
        if name in ("to", "cpu", "as_tensor"):
            return result if is_on_card(result) == on_card else placed(result.clone(), on_card)
        if name != "copy_":
            for value in tree_leaves(result):
                if isinstance(value, torch.Tensor):
                    placed(value, on_card)
        return result
