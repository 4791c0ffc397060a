"""What the nearest neighbours say about training images. All features are unit vectors."""

import torch
from torch import Tensor
from torch.nn.functional import normalize

from apexctl.method.gaussians import class_means

NEIGHBOURS = 10
_CHUNK, _REFERENCE = 1024, 4096
_LOWEST_REACH = 0.1  # a quantile; without a floor, a lone stranger would vouch for everything near it
_BROAD, _FINE = 0.3, 0.6


def nearest_others(x: Tensor, references: int, count: int) -> Tensor:
    """For each row, its highest cosines [N, count] to the first `references` rows, itself aside."""
    found = []
    for start in range(0, len(x), _CHUNK):
        cosine = x[start : start + _CHUNK] @ x[:references].T
        cosine.diagonal(start).fill_(-torch.inf)
        found.append(cosine.topk(min(count, min(references, len(x)) - 1)).values)
    return torch.cat(found)


def discounts(x: Tensor) -> Tensor:
    """For each image [N], half of the mean cosine that its own neighbours reach.

    A cosine less this discount is judged against the place where it is measured: lying near an image counts for less
    in a dense region than in a sparse one.
    """
    reach = nearest_others(x, len(x), NEIGHBOURS).mean(dim=1).nan_to_num()
    return reach.clamp(min=reach.quantile(_LOWEST_REACH)) / 2


def label_weight(x: Tensor, labels: Tensor) -> float:
    """From 0 if a class is many kinds under one name, to 1 if it is one kind.

    It compares how alike any two classmates are with how alike an image and its nearest classmates are.
    """
    counts = labels.bincount()
    if len(counts) == 1:
        return 0.0
    x = normalize(x - class_means(x, labels).mean(dim=0), dim=1)  # not the images' mean, which a large class would own
    sums, shared = class_means(x, labels) * counts[:, None], counts > 1
    typical = ((sums.square().sum(dim=1) - counts) / (counts - 1))[shared].sum()
    classes = (x[labels == label] for label in torch.where(shared)[0])
    nearest = sum(float(nearest_others(each, _REFERENCE, NEIGHBOURS).mean(dim=1).sum()) for each in classes)
    return min(1.0, max(0.0, (float(typical) / nearest - _BROAD) / (_FINE - _BROAD))) if nearest > 0 else 1.0
