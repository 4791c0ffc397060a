"""Where things live when the user does not say."""

import os
from pathlib import Path

from platformdirs import user_cache_path


def _folder(variable: str, default: Path) -> Path:
    return Path(os.environ.get(variable) or default).expanduser()


def run_folder(given: str | Path | None, default: str = "apex-run") -> Path:
    return Path(given).expanduser() if given else _folder("APEXCTL_RUN", Path(default))


def cache_root() -> Path:
    """Holds only what can be made again: features, decoded pixels and unpacked archives."""
    return _folder("APEXCTL_CACHE", user_cache_path("apexctl") / "cache").absolute()


def data_root() -> Path:
    """Holds the data sets that are asked for by name."""
    return _folder("APEXCTL_DATA", user_cache_path("apexctl") / "data").absolute()


def shipped_recipes() -> dict[str, Path]:
    """A wheel holds the recipes inside the package; a checkout holds them beside it."""
    package = Path(__file__).parent
    folder = package / "recipes" if (package / "recipes").is_dir() else package.parent / "recipes"
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}
