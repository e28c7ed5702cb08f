from nerfkiln.datasets.codec import IMAGE_SUFFIXES, PHOTO_SUFFIXES  # noqa: F401
