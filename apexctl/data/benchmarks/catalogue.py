"""The benchmarks that can be asked for by name. A new one is a new row."""

from dataclasses import dataclass
from importlib.resources import files


@dataclass(frozen=True)
class Benchmark:
    """Where a data set comes from, and how it is read.

    `inside` is the part of the archive that holds the images. `loader` names the torchvision class that reads
    it, if it is not image files. `mirror` is a Hugging Face data set, with the folder of its Parquet files.
    `images` is the official size as an OOD or test set, and `sample` how many of those the papers use.
    """

    name: str
    archive: str | None = None
    url: str | None = None
    md5: str | None = None
    inside: str = ""
    loader: str | None = None
    mirror: tuple[str, str] | None = None
    by_hand: str | None = None
    images: int | None = None
    training_images: int | None = None
    sample: int | None = None
    all_splits: bool = False
    classes_file: str | None = None

    def classes(self) -> set[str] | None:
        """The classes to keep of a larger data set."""
        if self.classes_file is None:
            return None
        return set(files(__package__).joinpath(self.classes_file).read_text().split())


def _cifar(name: str, md5: str, inside: str) -> Benchmark:
    archive = f"cifar-{name.removeprefix('cifar')}-python.tar.gz"
    url, mirror = f"https://www.cs.toronto.edu/~kriz/{archive}", (f"uoft-cs/{name}", "")
    return Benchmark(name, archive, url, md5, inside, name.upper(), mirror, images=10_000, training_images=50_000)


def _odin(name: str, share: str, md5: str, inside: str, mirror: str | None, images: int | None = None) -> Benchmark:
    archive = f"{inside.split('/')[0]}.tar.gz"
    url = f"https://www.dropbox.com/s/raw/{share}/{archive}"
    return Benchmark(name, archive, url, md5, inside, mirror=(mirror, "") if mirror else None, images=images)


def _mos(name: str, md5: str, inside: str) -> Benchmark:
    archive = f"{inside.split('/')[0]}.tar.gz"
    url = f"http://pages.cs.wisc.edu/~huangrui/imagenet_ood_dataset/{archive}"
    return Benchmark(name, archive, url, md5, inside, images=10_000)


def _csi(name: str, drive_id: str) -> Benchmark:
    return Benchmark(name, by_hand=f"https://drive.google.com/file/d/{drive_id}/view", images=10_000)


_ROWS = (
    _cifar("cifar10", "c58f30108f718f92721af3b95e74349a", "cifar-10-batches-py"),
    _cifar("cifar100", "eb9058c3a382ffc7106e4002c42a8d85", "cifar-100-python"),
    Benchmark(
        "imagenet100",
        by_hand="https://image-net.org (ImageNet-1k, as train/WNID/ and val/WNID/)",
        images=5_000,
        classes_file="imagenet100-classes.txt",
    ),
    Benchmark(
        "svhn",
        "test_32x32.mat",
        "http://ufldl.stanford.edu/housenumbers/test_32x32.mat",
        "eb5a983be6a315427106f1b164d9cef3",
        inside="test_32x32.mat",
        loader="SVHN",
        mirror=("ufldl-stanford/svhn", "cropped_digits/test"),
        images=26_032,
    ),
    Benchmark(
        "textures",
        "dtd-r1.0.1.tar.gz",
        "https://www.robots.ox.ac.uk/~vgg/data/dtd/download/dtd-r1.0.1.tar.gz",
        "fff73e5086ae6bdbea199a49dfb8a4c1",
        inside="dtd/images",
        images=5_640,
        all_splits=True,
    ),
    Benchmark(
        "places365",
        "test_256.tar",
        "http://data.csail.mit.edu/places/places365/test_256.tar",
        "f532f6ad7b582262a2ec8009075e186b",
        inside="test_256",
        images=328_500,
        sample=10_000,
    ),
    _odin("lsun", "fhtsw1m3qxlwj6h", "458a0a0ab8e5f1cb4516d7400568e460", "LSUN/test", "detectors/lsun_c-ood"),
    _odin(
        "lsun-resize",
        "moqh2wh8696c3yl",
        "278b7b31c8cb7e804a1465a8ce03a2dc",
        "LSUN_resize/LSUN_resize",
        "detectors/lsun_r-ood",
    ),
    _odin(
        "isun", "ssz7qxfqae0cca5", "be77b0f2c26fda898afac5f99645ee70", "iSUN/iSUN_patches", "detectors/isun-ood", 8_925
    ),
    _odin(
        "imagenet-resize",
        "kp3my3412u5k9rl",
        "0f9ff11d45babf2eff5fe12281d1ac31",
        "Imagenet_resize/Imagenet_resize",
        None,
    ),
    _csi("imagenet-fix", "1sO_-noq10mmziB1ECDyNhD5T4u5otyKA"),
    _csi("lsun-fix", "1KVWj9xpHfVwGcErH5huVujk9snhEGOxE"),
    Benchmark(
        "tiny-imagenet",
        "tiny-imagenet-200.zip",
        "http://cs231n.stanford.edu/tiny-imagenet-200.zip",
        "90528d7ca1a48142e341f4ef8d21d0de",
        inside="tiny-imagenet-200/val/images",
        mirror=("zh-plus/tiny-imagenet", "default/valid"),
        images=10_000,
    ),
    _mos("inaturalist", "5be6ea8aa027d7b631916427b32cb335", "iNaturalist/images"),
    _mos("sun", "8469c3ada62211477954ec1be53b12d0", "SUN"),
    _mos("places", "b5cb5eba2754ae2a28beea8718db699a", "Places"),
)
BENCHMARKS = {row.name: row for row in _ROWS}
ALIASES = {"dtd": "textures"}

_CIFAR_FAR = ("svhn", "places365", "lsun", "isun", "textures")
_CIFAR_NEAR = ("imagenet-fix", "imagenet-resize", "lsun-fix")
GROUPS: dict[str, dict[str, tuple[str, ...]]] = {
    "cifar10": {"far": _CIFAR_FAR, "near": (*_CIFAR_NEAR, "cifar100")},
    "cifar100": {"far": _CIFAR_FAR, "near": (*_CIFAR_NEAR, "cifar10")},
    "imagenet100": {"far": ("sun", "places", "textures", "inaturalist")},
}
