"""A backbone together with its preprocessing: from decoded pixels to features."""

import hashlib
import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import interpolate

from apexctl.data.images.decode import VERSION as DECODING
from apexctl.data.images.decode import Decoder, Framing, Pixels
from apexctl.devices import full_precision, is_narrow, memory_layout
from apexctl.embeddings import Arrays, Embeddings
from apexctl.errors import InputError
from apexctl.models.backbone import Backbone, RawPixels
from apexctl.models.hub import HubBackbone, weights_file
from apexctl.models.patch_backbone import PatchBackbone
from apexctl.models.resnet import DEPTHS, ResNet
from apexctl.progress import SILENT, Reporter
from apexctl.recipe import Recipe
from apexctl.runtime.graphs import decoder_of
from apexctl.tensor_files import Tensors


class TorchEncoder(nn.Module):
    """Maps images [B, 3, decode_size, decode_size] in [0, 1] to features h [B, D].

    Every image is first brought to `decode_size`, which is no larger than the training images were, and only
    then enlarged to `input_size`. Otherwise sharpness alone would tell the training images from others.
    In its `own` frame an image has the area of those squares, and its own shape.
    """

    mean: Tensor
    std: Tensor

    def __init__(
        self,
        backbone: Backbone,
        decode_size: int,
        input_size: int,
        mean: Sequence[float],
        std: Sequence[float],
        frame: Framing = "centre",
        decoding: int = DECODING,
        turns: int = 1,
    ) -> None:
        super().__init__()
        self.backbone, self.decode_size, self.input_size = backbone, decode_size, input_size
        self.frame, self.decoding, self.turns, self._narrow = frame, decoding, turns, is_narrow(backbone)
        self._settings: dict[str, Any] = {
            "backbone": backbone.description,
            "decode_size": decode_size,
            "input_size": input_size,
            "mean": list(mean),
            "std": list(std),
            "frame": frame,
            "decoding": decoding,
        } | ({"turns": turns} if turns > 1 else {})
        self.register_buffer("mean", torch.tensor(mean).view(3, 1, 1), persistent=False)
        self.register_buffer("std", torch.tensor(std).view(3, 1, 1), persistent=False)

    @property
    def description(self) -> dict[str, Any]:
        """What a run records of it."""
        return self._settings | {"cell": self.cell, "maps": self.backbone.maps}

    @property
    def decoder(self) -> Decoder:
        return decoder_of(self.description)

    @property
    def device(self) -> torch.device:
        return self.mean.device

    @property
    def cell(self) -> int:
        """The side of one of the backbone's patches, in decoded pixels."""
        return max(1, self.backbone.patch * self.decode_size // self.input_size)

    def ready_to_train(self, device: torch.device) -> Self:
        return self.to(device, memory_format=memory_layout(device, self._narrow))  # type: ignore[call-overload]

    @property
    def batch_size(self) -> int:
        """Images to encode at once: on a CPU, few enough for the activations to stay in its cache."""
        pixels = 2**18 if self.device.type == "cpu" else 2**22
        return max(1, min(512, pixels // self.input_size**2))

    def forward(self, images: Tensor) -> Tensor:
        return self.backbone(self.preprocess(images)).h

    def embeddings(self, pixels: Tensor) -> Embeddings[Tensor]:
        """All that the backbone gives for uint8 pixels [B, H, W, 3]. With `turns`, h of each turn."""
        if self.turns == 1:
            return self.backbone(self.inputs(pixels))
        turns = [self.backbone(self.inputs(pixels.rot90(turn, (1, 2)))).h for turn in range(self.turns)]
        return Embeddings(turns[0], turns=torch.stack(turns, dim=1))

    def inputs(self, pixels: Tensor) -> Tensor:
        """What the backbone takes, for uint8 pixels [B, H, W, 3]."""
        return self.preprocess(pixels.permute(0, 3, 1, 2) / 255)

    def preprocess(self, images: Tensor) -> Tensor:
        if self.input_size != self.decode_size:
            own = [side // self.cell * self.backbone.patch for side in images.shape[2:]]
            images = interpolate(images, own if self.frame == "own" else self.input_size, mode="bicubic").clamp(0, 1)
        return ((images - self.mean) / self.std).contiguous(memory_format=memory_layout(images.device, self._narrow))

    @torch.no_grad()
    def encode(self, pixels: Pixels) -> Arrays:
        with full_precision(self.device):
            return self.embeddings(torch.from_numpy(pixels).to(self.device)).map(lambda each: each.cpu().numpy())

    @property
    def cache_key(self) -> str:
        """Identifies the weights, the preprocessing and the kind of device."""
        digest = hashlib.sha256(repr((self.description, self.device.type)).encode())
        for tensor in self.state_dict().values():
            digest.update(tensor.cpu().contiguous().numpy().tobytes())
        return digest.hexdigest()[:32]


def _backbone(name: str, size: int, pretrained: bool, weights: str | None, width: int) -> Backbone:
    if name == "pixels":
        return RawPixels(size)
    if name not in DEPTHS:
        return HubBackbone(name, size)
    if pretrained and name == "resnet10" and not weights:
        raise InputError("resnet10 has no published weights. Set pretrained=false, or use resnet18.")
    resnet = ResNet(name, width, small_stem=not pretrained and size <= 64)
    if pretrained:
        resnet.load_weights(weights_file(weights or f"timm/{name}.a1_in1k"))
    return resnet


def _warn_of_assumed_normalisation(name: str, backbone: Backbone, way_out: str, reporter: Reporter) -> None:
    if not backbone.normalisation_known:
        reporter.warn(
            f'Could not read how "{name}" normalises images, so it gets mean {list(backbone.mean)} and std '
            f"{list(backbone.std)}. If it was trained with others, its features will be worse. {way_out}"
        )


def build_encoder(recipe: Recipe, native_size: int, *, reporter: Reporter = SILENT) -> TorchEncoder:
    """The recipe's backbone before training, with the parameters that will not train frozen."""
    backbone = _backbone(recipe.backbone, recipe.image_size, recipe.pretrained, recipe.weights, recipe.width)
    decode_size = min(native_size, recipe.image_size)
    if recipe.patch_layers:
        if not isinstance(backbone, HubBackbone):
            raise InputError(f'Patches are read from DINOv2 only, not {recipe.backbone}. Try "facebook/dinov2-small".')
        backbone = PatchBackbone(backbone, recipe.patch_layers, recipe.patch_pitch)
        across = recipe.image_size // backbone.patch
        decode_size = across * math.ceil(decode_size / across)
    if recipe.trial and isinstance(backbone, HubBackbone):
        backbone.read_middle_layers()
    if recipe.frozen:
        backbone.requires_grad_(False)
    elif isinstance(recipe.train_blocks, int) and backbone.blocks():
        backbone.train_only_last(recipe.train_blocks)
    if isinstance(backbone, HubBackbone) and not recipe.frozen:
        backbone.freeze_unused()
    backbone.mean, backbone.std = recipe.mean or backbone.mean, recipe.std or backbone.std
    if not (recipe.mean and recipe.std):
        way_out = "Set mean and std, or put its preprocessor_config.json beside its weights."
        _warn_of_assumed_normalisation(recipe.backbone, backbone, way_out, reporter)
    turns = recipe.objective_class.turns
    return TorchEncoder(
        backbone, decode_size, recipe.image_size, backbone.mean, backbone.std, recipe.frame, turns=turns
    )


def made_up_pictures(width: int, height: int) -> Pixels:
    """Pixels [3, H, W, 3] on which to compare two ways of computing."""
    coarse = torch.rand(3, 3, 5, 5, generator=torch.Generator().manual_seed(0))
    return (
        (255 * interpolate(coarse, size=(height, width), mode="bilinear"))
        .byte()
        .permute(0, 2, 3, 1)
        .contiguous()
        .numpy()
    )


def pretrained_encoder(
    name: str, size: int, native_size: int, frame: Framing = "centre", *, reporter: Reporter = SILENT
) -> TorchEncoder:
    """A fixed model, with its own normalisation, for choosing K."""
    size = min(size, native_size, 16) if name == "pixels" else size
    backbone = _backbone(name, size, pretrained=True, weights=None, width=64)
    way_out = "Put its preprocessor_config.json beside its weights; the mean and std settings are the backbone's alone."
    _warn_of_assumed_normalisation(name, backbone, way_out, reporter)
    return TorchEncoder(backbone, min(native_size, size), size, backbone.mean, backbone.std, frame)


def load_encoder(folder: Path, description: dict[str, Any]) -> TorchEncoder:
    """The encoder whose backbone was saved into `folder`. It needs no network."""
    settings = dict(description["backbone"])
    backbone: Backbone
    match settings.pop("kind"):
        case "hub":
            backbone = HubBackbone.load(folder, description["backbone"])
        case "patches":
            backbone = PatchBackbone.load(folder, description["backbone"])
        case "resnet":
            backbone = ResNet(**settings)
            Tensors(folder / "model.safetensors").load_into(backbone)
        case _:
            backbone = RawPixels(**settings)
    given = {key: value for key, value in description.items() if key not in ("cell", "maps")}
    return TorchEncoder(**{"decoding": 1, **given, "backbone": backbone}).eval().requires_grad_(False)
