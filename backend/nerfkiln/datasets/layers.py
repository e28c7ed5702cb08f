"""The two parts of an animated capture, each as a dataset of its own. Held-out views stay whole in both."""

from dataclasses import replace

from nerfkiln.datasets.dataset import Dataset


def carried_layer(dataset: Dataset) -> Dataset | None:
    """Its training views show the carried surfaces alone. What is loose still casts its shadows on them."""
    animation = dataset.animation
    if animation is None or not animation.has_carried:
        return None
    if not animation.has_loose:
        return dataset
    train = [replace(frame, linear_image=frame.carried_image, depth=frame.carried_depth) for frame in dataset.train]
    return replace(dataset, train=train, depth_is_exact=True)


def loose_layer(dataset: Dataset) -> Dataset | None:
    """Its training views show what is loose, as far as the carried surfaces, which are holdouts at `carried_depth`."""
    animation = dataset.animation
    if animation is None or not animation.has_carried:
        return dataset
    if not animation.has_loose:
        return None
    train = [replace(frame, linear_image=frame.loose_image, depth=frame.loose_depth) for frame in dataset.train]
    return replace(dataset, train=train, bounds=animation.loose_bounds)
