"""Optional packages, imported when first needed."""

import importlib
from typing import Any

from miate.errors import MiateError


def require(package: str, extra: str, purpose: str) -> Any:
    """Import `package`, or say which extra brings it."""
    try:
        return importlib.import_module(package)
    except ImportError as error:
        package = package.partition(".")[0].replace("sklearn", "scikit-learn")
        raise MiateError(
            f"{purpose} needs the package {package}. Install it with: pip install 'miate[{extra}]'"
        ) from error
