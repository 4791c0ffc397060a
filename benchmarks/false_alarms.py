"""The share of fresh known images that the frozen recipe flags, over random splits of real images."""

from dataclasses import dataclass

import torch
from apexctl.engine.training.head_only import cross_fit, fit_judge, train_head
from torch import Tensor

from apexctl.data.sources.lookup import find_source
from apexctl.data.splits import make_splits
from apexctl.engine.features import SharedExtractor
from apexctl.method.bic import sweep
from apexctl.method.statistics.calibration import p_values
from apexctl.models.encoder import build_encoder
from apexctl.progress import SILENT
from apexctl.recipe import load_recipe

SPLITS, RATES = 20, torch.tensor([0.01, 0.05, 0.1], dtype=torch.float64)


@dataclass(frozen=True)
class Setting:
    """`train` and `held_out` count the images of one class. With none held out, calibration cross-fits."""

    classes: int
    train: int
    held_out: int = 0


def pool(dataset: str) -> list[Tensor]:
    """Each class's readouts."""
    recipe = load_recipe("frozen")
    splits = make_splits(find_source(dataset), recipe, SILENT)
    samples = splits.train + splits.calibration + splits.test
    readouts = SharedExtractor.of(build_encoder(recipe, splits.native_size)).exactly(samples, "", SILENT)
    return [readouts[splits.labels(samples) == label] for label in range(len(splits.classes))]


def flagged(classes: list[Tensor], setting: Setting, seed: int) -> Tensor:
    torch.manual_seed(seed)
    recipe, cuts = load_recipe("frozen", {"seed": seed}), [setting.train, setting.train + setting.held_out]
    chosen = [classes[index] for index in torch.randperm(len(classes))[: setting.classes]]
    train, held, fresh = zip(*(each[torch.randperm(len(each))].tensor_split(cuts) for each in chosen), strict=True)
    k = [sweep(each[:, 0].numpy(), recipe.k_max, recipe.mixture_covariance, recipe.pca, seed).k for each in train]
    readouts, labels = torch.cat(train), torch.arange(setting.classes).repeat_interleave(setting.train)

    judge, _ = fit_judge(readouts, labels, *train_head(readouts[:, 0], labels, k, recipe, SILENT), recipe)
    if setting.held_out:
        calibration = judge(torch.cat(held)).scores
    else:
        calibration = cross_fit(readouts, labels, list(map(str, range(len(labels)))), k, recipe, SILENT)
    shares = (p_values(judge(torch.cat(fresh)).scores, calibration)[:, None] <= RATES).double().mean(0)
    return shares.masked_fill(1 / (len(calibration) + 1) > RATES, torch.nan)


if __name__ == "__main__":
    nette = pool("nette")
    print(f"Percent flagged at {RATES.tolist()}: the mean of {SPLITS} splits, and its standard error")
    for setting in (Setting(2, 20), Setting(5, 25), Setting(5, 60, held_out=40)):
        shares = 100 * torch.stack([flagged(nette, setting, seed) for seed in range(SPLITS)])
        print(setting, *(f"| {rate.mean():.2f} ± {rate.std() / SPLITS**0.5:.2f}" for rate in shares.T), flush=True)
