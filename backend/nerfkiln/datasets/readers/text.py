from nerfkiln.core.files import read_json, read_text  # noqa: F401
from nerfkiln.core.validation import brief  # noqa: F401
from nerfkiln.datasets.readers.values import flag, number  # noqa: F401
