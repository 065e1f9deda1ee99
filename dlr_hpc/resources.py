"""Files that ship with the package."""

from pathlib import Path

_PACKAGE = Path(__file__).parent


def shipped(relative: str) -> Path:
    """The path of a file such as ``meshes/quarter_annulus.geo``, in a wheel or in a checkout."""
    installed = _PACKAGE / "data" / relative
    return installed if installed.exists() else _PACKAGE.parent / relative


def is_shipped(path: Path) -> bool:
    return any(path.is_relative_to(folder.resolve()) for folder in (_PACKAGE, shipped("meshes")))
