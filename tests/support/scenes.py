"""Folders whose images come in groups: several views of each scene, too unlike to be near-copies."""

from PIL import Image

from support.images import scene


def view(number, index, size=(48, 48)):
    return Image.blend(scene(number, size), scene([number, index + 1, 1], size), 0.45)


def write_views(folder, name="{scene:03}_{view}.png", scenes=range(20), views=5):
    """Gives each file's scene, by its path. `name` may also use `count`, which runs through the folder."""
    written = {}
    for number in scenes:
        for index in range(views):
            path = folder / name.format(scene=number, view=index, count=len(written))
            path.parent.mkdir(parents=True, exist_ok=True)
            view(number, index).save(path)
            written[path] = number
    return written
