"""Walking a folder: which files are pictures, and which are clutter."""

import json
import mimetypes
import os
import re
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

from apexctl.data.frames.video import is_video_file
from apexctl.data.images.decode import SUFFIXES, looks_like_image

NOT_AN_IMAGE = "not an image"
VIDEO = "a video among pictures; to use its frames, add --every SECONDS"
_RECORD, _RECORD_KEYS, _LOCK = "run.json", {"format", "recipe", "dataset"}, ".apexctl.lock"
# Left by operating systems, storage devices and tools. Names that start with a dot are passed over too.
_CLUTTER = frozenset(
    {
        *("__macosx", "__pycache__", "$recycle.bin", "recycler", "system volume information", "found.000"),
        *("lost+found", "@eadir", "@recycle", "@__thumb", "@recently-snapshot", "#recycle", "#snapshot"),
        *("thumbs.db", "ehthumbs.db", "desktop.ini", "icon\r"),
    }
)
# Left by `predict --output DIR/`.
_VERDICTS = re.compile(r"part-\d+-[0-9a-f]{8}-\d+-\d+\.parquet|_batch\.json|_summary\.json")
# Raw files, cameras' video thumbnails and editors' backups start like images, but are not the user's pictures.
_RAW = frozenset({".arw", ".cr2", ".cr3", ".dng", ".nef", ".orf", ".pef", ".raf", ".rw2", ".srw"})
_SIDECARS = frozenset(
    {".aae", ".bak", ".crdownload", ".csv", ".json", ".md", ".part", ".thm", ".tmp", ".txt", ".xml", ".xmp"}
)
# Not every system's table of media types has these.
_OTHER_PICTURES = _RAW | frozenset(
    {".3fr", ".crw", ".erf", ".iiq", ".kdc", ".mrw", ".nrw", ".raw", ".rwl", ".sr2", ".x3f"}
    | {".dcm", ".dicom", ".ima", ".nii", ".nrrd", ".mha", ".svs", ".ndpi", ".czi", ".nd2", ".lif", ".fits", ".fit"}
    | {".psd", ".psb", ".xcf", ".kra", ".ai", ".eps", ".svg", ".svgz", ".emf", ".wmf", ".ico", ".icns"}
    | {".jxl", ".jxr", ".jpf", ".jpx", ".exr", ".hdr", ".tga", ".dds", ".pcx", ".qoi", ".sgi"}
)


@dataclass
class Folder:
    path: Path
    images: list[Path] = field(default_factory=list)
    children: list["Folder"] = field(default_factory=list)

    def all_images(self) -> list[Path]:
        return self.images + [image for child in self.children for image in child.all_images()]

    def all_folders(self) -> Iterator["Folder"]:
        """Itself and every folder below it, parents first."""
        yield self
        for child in self.children:
            yield from child.all_folders()

    def filled_children(self) -> list["Folder"]:
        return [child for child in self.children if child.images or child.filled_children()]


def is_clutter(name: str) -> bool:
    return name.startswith(".") or name.lower() in _CLUTTER or bool(_VERDICTS.fullmatch(name))


def _not_an_image(item: os.DirEntry[str]) -> str | None:
    """The reason to pass over a file, if there is one."""
    suffix = Path(item.name).suffix.lower()
    if suffix in _RAW:
        return "camera raw; export it as JPEG or TIFF"
    regular = os.path.isfile(item)  # noqa: PTH113
    if suffix in SUFFIXES and (regular or item.is_symlink()):
        return None
    if item.is_symlink() and not os.path.exists(item):  # noqa: PTH110
        return "a link to something that is missing"
    if regular and is_video_file(item):
        return VIDEO
    backup = suffix in _SIDECARS or suffix.endswith(("~", "_original"))
    return None if regular and not backup and looks_like_image(Path(item)) else NOT_AN_IMAGE


def has_picture_suffix(name: str) -> bool:
    """Whether it is named as a picture, in a format that can be read or not."""
    suffix = os.path.splitext(name.lower().removesuffix(".gz"))[1]  # noqa: PTH122
    return suffix in SUFFIXES or suffix in _OTHER_PICTURES or mimetypes.types_map.get(suffix, "").startswith("image/")


def reason_not_to_judge(item: os.DirEntry[str]) -> str | None:
    """Why a file gets neither a verdict nor an error; None for whatever may hide a picture."""
    if item.is_symlink() and not Path(item).suffix and not Path(item).exists():
        return None  # it may have led to a folder
    named = (item.is_symlink() or item.is_file()) and (has_picture_suffix(item.name) or is_video_file(item))
    return None if named else _not_an_image(item)


def subfolders(folder: Path) -> list[Path]:
    """The folders directly inside that hold anything, found without a walk."""
    try:
        with os.scandir(folder) as items:
            inside = sorted(Path(item) for item in items if item.is_dir() and not is_clutter(item.name))
        return [path for path in inside if not is_run(path) and _holds_anything(path)]
    except OSError:
        return []


def _holds_anything(folder: Path) -> bool:
    with os.scandir(folder) as items:
        return any(not is_clutter(item.name) for item in items)


def is_run(folder: Path) -> bool:
    """Whether it holds a run's record, or nothing but the lock of a run that is starting.

    A run folder may lie among the classes, or be named after its data set.
    """
    try:
        if os.path.isfile(folder / _RECORD):  # noqa: PTH113
            record = json.loads((folder / _RECORD).read_bytes())
            return isinstance(record, dict) and record.keys() >= _RECORD_KEYS
        return os.path.lexists(folder / _LOCK) and not _holds_anything(folder)
    except (OSError, ValueError):
        return False


def walk(root: Path, skipped: list[tuple[Path, str]], *, to_judge: bool = False, videos: bool = False) -> Folder:
    """Visit each real folder once. Links come last, so one that leads back into the tree adds nothing.

    With `to_judge`, whatever may hide a picture counts as one: other formats, dead links and closed folders.
    Pictures in a run folder then count too, and so do videos, as they do with `videos`.
    """
    tree = Folder(root)
    above, seen, queue = set(root.resolve().parents), set[Path](), deque([(tree, Folder(root))])
    runs: list[tuple[Folder, Folder]] = []
    while queue:
        folder, parent = queue.popleft()
        real = folder.path.resolve()
        if real in above:
            skipped.append((folder.path, "a link to a folder above the one that was given"))
        if real in above or real in seen:
            continue
        seen.add(real)
        parent.children.append(folder)
        if folder is not tree and is_run(real):
            runs.append((folder, parent))
        try:
            items = sorted(os.scandir(folder.path), key=lambda item: item.name)
        except OSError as error:
            if to_judge:
                folder.images.append(folder.path)
            else:
                skipped.append((folder.path, f"cannot be read: {error.strerror}"))
            continue
        for item in items:
            if is_clutter(item.name):
                continue
            if os.path.isdir(item):  # noqa: PTH112
                (queue.append if item.is_symlink() else queue.appendleft)((Folder(Path(item)), folder))
            elif (reason := (reason_not_to_judge if to_judge else _not_an_image)(item)) and (
                reason != VIDEO or not videos
            ):
                skipped.append((Path(item), reason))
            else:
                folder.images.append(Path(item))
    for run, parent in runs:
        skipped[:] = [(path, why) for path, why in skipped if why != NOT_AN_IMAGE or not path.is_relative_to(run.path)]
        if not (to_judge and run.all_images()):
            parent.children.remove(run)
            skipped += [(run.path, "a run folder, whose pictures are not taken for data")] if run.all_images() else []
    return tree
