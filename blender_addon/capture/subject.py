"""Goes once its users import from scene/."""

from .scene.objects import RESULT_TAG as RESULT_MARK  # noqa: F401
from .scene.objects import picked_names  # noqa: F401
from .scene.subject import read_subject  # noqa: F401
