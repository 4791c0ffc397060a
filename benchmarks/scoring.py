"""Mahalanobis scores from features, at 100 classes and 512 dimensions."""

import torch
from pytorch_ood.detector import Mahalanobis
from torch.nn.functional import normalize

from apexctl.method.gaussians import fit_gaussians, mahalanobis
from benchmarks.timing import compare

if __name__ == "__main__":
    torch.manual_seed(0)
    train, test = normalize(torch.randn(12_048, 512), dim=1).split(10_000)
    labels = torch.arange(len(train)) % 100
    theirs, ours, divisor = (
        Mahalanobis(None).fit_features(train, labels),
        fit_gaussians(train, labels),
        1 + torch.rand(100),
    )
    rivals = {
        "pytorch-ood Mahalanobis": lambda: theirs.predict_features(test),
        "apexctl PAOS": lambda: mahalanobis(test, ours, divisor),
    }
    compare(rivals, len(test), "images", rounds=7)
