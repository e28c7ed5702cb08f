from nerfkiln.images.files import write_png  # noqa: F401
