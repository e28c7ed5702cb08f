from nerfkiln.core.files import MAX_ARRAY_BYTES, check_file, unreadable  # noqa: F401
from nerfkiln.datasets.limits import check_frame_count, check_image_size  # noqa: F401
