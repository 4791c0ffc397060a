"""Finding the images, classes and splits in a folder."""

import os
from collections import deque
from dataclasses import dataclass, field
from pathlib import Path

from apexctl.data.images.decode import SUFFIXES, looks_like_image
from apexctl.data.sources.listing import Entry, Listing, Split, class_name, split_named

# Left by operating systems, storage devices and tools. Names that start with a dot are passed over too.
_CLUTTER = frozenset(
    {
        *("__macosx", "__pycache__", "$recycle.bin", "recycler", "system volume information", "found.000"),
        *("lost+found", "@eadir", "@recycle", "@__thumb", "@recently-snapshot", "#recycle", "#snapshot"),
        *("thumbs.db", "ehthumbs.db", "desktop.ini", "icon\r"),
    }
)
# Raw files, cameras' video thumbnails and editors' backups start like images, but are not the user's pictures.
_RAW = frozenset({".arw", ".cr2", ".cr3", ".dng", ".nef", ".orf", ".pef", ".raf", ".rw2", ".srw"})
_SIDECARS = frozenset(
    {".aae", ".bak", ".crdownload", ".csv", ".json", ".md", ".part", ".thm", ".tmp", ".txt", ".xml", ".xmp"}
)


@dataclass
class _Folder:
    path: Path
    images: list[Path] = field(default_factory=list)
    children: list["_Folder"] = field(default_factory=list)

    def all_images(self) -> list[Path]:
        return self.images + [image for child in self.children for image in child.all_images()]

    def filled_children(self) -> list["_Folder"]:
        return [child for child in self.children if child.all_images()]


def _not_an_image(item: os.DirEntry[str]) -> str | None:
    """The reason to pass over a file, if there is one."""
    suffix = Path(item.name).suffix.lower()
    if suffix in _RAW:
        return "camera raw; export it as JPEG or TIFF"
    regular = os.path.isfile(item)  # noqa: PTH113
    if suffix in SUFFIXES and (regular or item.is_symlink()):
        return None
    backup = suffix in _SIDECARS or suffix.endswith(("~", "_original"))
    return None if regular and not backup and looks_like_image(Path(item)) else "not an image"


def is_run(folder: Path) -> bool:
    """A run folder may lie among the classes, or be named after its data set."""
    return os.path.lexists(folder / ".apexctl.lock") or os.path.lexists(folder / "k.safetensors")


def _walk(root: Path, skipped: list[tuple[Path, str]]) -> _Folder:
    """Visit each real folder once. Links come last, so one that leads back into the tree adds nothing."""
    tree = _Folder(root)
    seen, queue = set(root.resolve().parents), deque([(tree, _Folder(root))])
    while queue:
        folder, parent = queue.popleft()
        real = folder.path.resolve()
        if real in seen or (folder is not tree and is_run(real)):
            continue
        seen.update((real, *real.parents))
        parent.children.append(folder)
        try:
            items = sorted(os.scandir(folder.path), key=lambda item: item.name)
        except OSError as error:
            skipped.append((folder.path, f"cannot be read: {error.strerror}"))
            continue
        for item in items:
            if item.name.startswith(".") or item.name.lower() in _CLUTTER:
                continue
            if os.path.isdir(item):  # noqa: PTH112
                (queue.append if item.is_symlink() else queue.appendleft)((_Folder(Path(item)), folder))
            elif reason := _not_an_image(item):
                skipped.append((Path(item), reason))
            else:
                folder.images.append(Path(item))
    return tree


def _unwrap(folder: _Folder) -> _Folder:
    """Step into a lone folder that holds the classes or splits, but not into a lone class."""
    while len(children := folder.filled_children()) == 1 and not split_named(children[0].path.name):
        inner = children[0]
        if len(inner.all_images()) <= 2 * (len(inner.images) + len(folder.images)):
            break
        folder = inner
    return folder


def _splits(folder: _Folder) -> list[tuple[_Folder, Split | None]]:
    """A folder named "train" is a split beside another split, and a class beside "bus" and "car"."""
    children = folder.filled_children()
    named = [(child, split) for child in children if (split := split_named(child.path.name))]
    if len(named) < min(2, len(children)) or not named:
        return [(folder, None)]
    return [(_same_named_child(child), split) for child, split in named]


def _same_named_child(folder: _Folder) -> _Folder:
    """Unpacking train.zip often gives train/train/."""
    children = folder.filled_children()
    return children[0] if [child.path.name for child in children] == [folder.path.name] else folder


def read_folder(root: Path, shown_as: str) -> Listing:
    """Every image below `root`, sorted by path. Names start with `shown_as` in place of `root`."""
    skipped: list[tuple[Path, str]] = []
    tree = _walk(root, skipped)
    places: dict[Path, tuple[str | None, Split | None]] = dict.fromkeys(tree.all_images(), (None, None))
    for folder, split in _splits(_unwrap(tree)):
        places.update(dict.fromkeys(folder.images, (None, split)))
        for child in folder.children:
            images = child.all_images()
            places.update(dict.fromkeys(images, (class_name(child.path.name), split)))
            if not images:
                skipped.append((child.path, "a class folder with no images"))

    def name(path: Path) -> str:
        return str(Path(shown_as, *path.parts[len(root.parts) :]))

    entries = [Entry(path, name(path), *places[path]) for path in sorted(places, key=str)]
    return Listing(entries, [(name(path), reason) for path, reason in skipped])
