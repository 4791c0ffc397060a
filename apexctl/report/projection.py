"""Embeddings in two dimensions."""

import warnings
from typing import Any

import numpy as np
from sklearn.manifold import TSNE
from torch import Tensor


def project(vectors: Tensor) -> tuple[np.ndarray[Any, Any], str]:
    """Points [N, 2], and the method's name: UMAP if its extra is installed, else t-SNE."""
    neighbours = min(15, len(vectors) - 1)
    try:
        from umap import UMAP
    except ImportError:
        tsne = TSNE(perplexity=min(30, (len(vectors) - 1) / 3), max_iter=500, init="random", random_state=0)
        return tsne.fit_transform(vectors.numpy()), "t-SNE"
    with warnings.catch_warnings(action="ignore"):
        umap = UMAP(n_neighbors=max(2, neighbours), min_dist=0.5, init="random", random_state=0)
        return umap.fit_transform(vectors.numpy()), "UMAP"
