"""The layouts that keep their cameras in transforms.json: the original NeRF's, instant-ngp's and nerfstudio's."""

import math
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import numpy as np

from nerfkiln.core.atomic import replacing
from nerfkiln.core.cameras import NO_DISTORTION, Camera
from nerfkiln.core.colour import Colour
from nerfkiln.core.files import write_json
from nerfkiln.datasets.dataset import ExportTransform
from nerfkiln.datasets.ply import write_points
from nerfkiln.datasets.writers.views import ExportViews, uniform_pinholes

# NeRF's loader fixes the depths that it samples. Other tools that read its layout assume a box of this half-side.
_NERF_NEAR = 2.0
_NERF_FAR = 6.0
_NERF_HALF_BOX = 1.5

_NGP_FILL = 0.9  # of the side of instant-ngp's unit cube, which leaves the subject a margin
_NGP_OPEN_AABB_SCALE = 32  # how many cubes across it models, when there is more than the subject to see
_NGP_DEPTH_LEVELS = 65535  # it reads depth from 16-bit images

_NERFSTUDIO_DEPTH_UNITS = 1000  # in one of the scene's: it takes depth for millimetres

_MODELS = {
    "perspective": "OPENCV",
    "fisheye": "OPENCV_FISHEYE",
    "orthographic": "ORTHOGRAPHIC",
    "equirectangular": "EQUIRECTANGULAR",
}


def describe_views(cameras: Sequence[Camera], files: Sequence[dict[str, str]]) -> dict[str, Any]:
    """Intrinsics go at the top if all share them, else in every frame: tools disagree on which of the two wins."""
    lenses = [_describe_lens(camera) for camera in cameras]
    shared = all(lens == lenses[0] for lens in lenses)
    frames = [
        {
            **paths,
            **({} if shared else lens),
            **({} if camera.time is None else {"time": camera.time}),
            "transform_matrix": camera.pose.tolist(),
        }
        for camera, lens, paths in zip(cameras, lenses, files, strict=True)
    ]
    return {**(lenses[0] if shared and lenses else {}), "frames": frames}


def write_nerf(views: ExportViews, folder: Path) -> list[str]:
    """The layout of NeRF's synthetic scenes. The scene is moved and scaled into the depths that its loader knows."""
    dataset = views.dataset
    cameras = dict(zip(dataset.frames, uniform_pinholes([frame.camera for frame in dataset.frames]), strict=True))
    centre, points = views.subject()
    depths = [cameras[frame].project(points)[1] for frame in dataset.train]
    nearest = min(depth.min() for depth in depths)
    farthest = max(depth.max() for depth in depths)
    midway = (_NERF_NEAR + _NERF_FAR) / (max(nearest, 0) + farthest)
    scale = min(midway, _NERF_FAR / farthest, _NERF_HALF_BOX / np.abs(points - centre).max())
    transform = ExportTransform(centre, scale)
    listed: dict[str, list[tuple[str, Camera]]] = {}
    for split, frames in dataset.splits.items():
        listed[split] = []
        for index, frame in enumerate(frames):
            name = f"./{split}/r_{index:04d}"
            views.codec.write_png(folder / f"{name}.png", views.picture(frame, cameras[frame], always_alpha=True))
            listed[split].append((name, _transformed(cameras[frame], transform)))
    if views.has_depth:
        cloud = views.cloud
        write_points(folder / "points3d.ply", transform.apply(cloud.positions), cloud.normals, cloud.colours)
    # The loader needs all three. The training file comes last, so that a folder which has it is whole.
    for split in reversed(listed):
        shown = listed[split] or listed["test"] or listed["val"] or listed["train"][:1]
        content = describe_views([camera for _, camera in shown], [{"file_path": name} for name, _ in shown])
        write_json(folder / f"transforms_{split}.json", transform.to_json() | content)
    warnings = []
    if any(camera is not frame.camera for frame, camera in cameras.items()):
        warnings.append("NeRF knows only one centred lens, so its images were resampled to that.")
    if nearest * scale < _NERF_NEAR * (1 - 1e-6):
        warnings.append("NeRF sees only depths from 2 to 6, and part of the subject is nearer. Move the cameras back.")
    if not (dataset.test or dataset.val):
        warnings.append("NeRF needs a test view and there is none, so the first training view stands in.")
    if views.has_masks:
        warnings.append("NeRF knows no masks, so they were left out.")
    return warnings


def nerf_command(folder: Path, background: Colour | None) -> list[str | Path]:
    options = "--dataset_type blender --white_bkgd --use_viewdirs --no_batching --N_importance 128 --testskip 1"
    return ["python", "run_nerf.py", "--expname", "kiln", "--datadir", folder, *options.split()]


def write_instant_ngp(views: ExportViews, folder: Path) -> list[str]:
    """instant-ngp trains on every JSON in a folder, so each held-out split has a folder of its own."""
    dataset, codec = views.dataset, views.codec
    centre, points = views.subject()
    scale = _NGP_FILL / 2 / float(np.abs(points - centre).max())
    header: dict[str, Any] = {"scale": scale, "offset": (0.5 - centre * scale).tolist()}
    is_bounded = dataset.bounds is not None and views.background is None
    header["aabb_scale"] = 1 if is_bounded else _NGP_OPEN_AABB_SCALE
    deepest = max((float(codec.read_depth(frame).max()) for frame in dataset.frames if frame.depth), default=0.0)
    if deepest:
        header["integer_depth_scale"] = deepest / _NGP_DEPTH_LEVELS
    for split, frames in reversed(dataset.splits.items()):
        root = folder if split == "train" else folder / split
        files = []
        for index, frame in enumerate(frames):
            name = f"r_{index:04d}.png"
            paths = {"file_path": f"images/{name}"}
            codec.write_png(root / paths["file_path"], views.picture(frame, frame.camera))
            if frame.mask:  # it finds these by name, and ignores what is not black
                codec.write_png(root / f"images/dynamic_mask_{name}", ~codec.read_mask(frame) * np.uint8(255))
            if frame.depth and deepest:
                paths["depth_path"] = f"depth/{name}"
                levels = codec.read_depth(frame) * (_NGP_DEPTH_LEVELS / deepest)
                codec.write_png(root / paths["depth_path"], levels.round().astype(np.uint16))
            files.append(paths)
        if frames:
            write_json(root / "transforms.json", header | describe_views([frame.camera for frame in frames], files))
    if any(frame.camera.projection == "perspective" and frame.camera.distortion.k3 for frame in dataset.frames):
        return ["instant-ngp ignores the k3 of a perspective lens. Undistort first, by converting to colmap."]
    return []


def instant_ngp_command(folder: Path, background: Colour | None) -> list[str | Path]:
    return ["instant-ngp", folder]


def write_nerfstudio(views: ExportViews, folder: Path) -> list[str]:
    """One transforms.json, which names its splits."""
    dataset, codec = views.dataset, views.codec
    files = []
    names = {}
    for split, frames in dataset.splits.items():
        names[split] = [f"images/{split}_{index:04d}.png" for index in range(len(frames))]
        for frame, name in zip(frames, names[split], strict=True):
            paths = {"file_path": name}
            codec.write_png(folder / name, views.picture(frame, frame.camera))
            if views.has_masks:  # every frame has one, or none does
                paths["mask_path"] = f"masks/{Path(name).name}"
                codec.write_png(folder / paths["mask_path"], codec.read_mask(frame) * np.uint8(255))
            if views.has_depth:
                paths["depth_file_path"] = f"depth/{Path(name).stem}.npy"
                with replacing(folder / paths["depth_file_path"]) as scratch:
                    np.save(scratch, codec.read_depth(frame) * np.float32(_NERFSTUDIO_DEPTH_UNITS))
            files.append(paths)
    content = describe_views([_in_nerfstudio_units(frame.camera) for frame in dataset.frames], files)
    content.setdefault("camera_model", content["frames"][0].get("camera_model"))  # it reads this at the top alone
    held_out = names["test"] or names["val"]
    content |= {f"{split}_filenames": listed or held_out or names["train"][:1] for split, listed in names.items()}
    cloud = views.cloud
    if len(cloud.positions):
        content["ply_file_path"] = "points3d.ply"
        write_points(folder / "points3d.ply", cloud.positions, cloud.normals, cloud.colours)
    write_json(folder / "transforms.json", content)
    return [] if held_out else ["nerfstudio needs a test view and there is none, so the first training view stands in."]


def nerfstudio_command(folder: Path, background: Colour | None) -> list[str | Path]:
    """The poses are known, and it would otherwise refine them. A random background makes alpha count."""
    options = ["--pipeline.model.camera-optimizer.mode", "off"]
    shades: dict[object, str] = {None: "random", (1, 1, 1): "white", (0, 0, 0): "black"}
    shade = shades.get(background and tuple(background), "last_sample")
    return ["ns-train", "nerfacto", "--data", folder, *options, "--pipeline.model.background-color", shade]


def _describe_lens(camera: Camera) -> dict[str, Any]:
    lens: dict[str, Any] = {"camera_model": _MODELS[camera.projection], "w": int(camera.width), "h": int(camera.height)}
    lens |= {"fl_x": float(camera.fx), "fl_y": float(camera.fy), "cx": float(camera.cx), "cy": float(camera.cy)}
    if camera.projection == "perspective":
        lens["camera_angle_x"] = 2 * math.atan(camera.width / 2 / camera.fx)
    if camera.projection == "fisheye":  # instant-ngp would read p1 and p2 over k3 and k4
        lens |= {"is_fisheye": True, **{k: v for k, v in asdict(camera.distortion).items() if k.startswith("k")}}
    elif camera.distortion != NO_DISTORTION:
        lens |= asdict(camera.distortion)
    return lens


def _transformed(camera: Camera, transform: ExportTransform) -> Camera:
    pose = camera.pose.copy()
    pose[:3, 3] = transform.apply(camera.position)
    return replace(camera, pose=pose)


def _in_nerfstudio_units(camera: Camera) -> Camera:
    """Its panoramas count pixels for each half turn, and ours for each radian."""
    if camera.projection == "equirectangular":
        return replace(camera, fx=camera.fx * math.pi, fy=camera.fy * math.pi)
    return camera
