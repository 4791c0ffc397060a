import numpy as np
import pytest
import torch
from sklearn.kernel_ridge import KernelRidge
from torch.nn.functional import normalize, one_hot

from apexctl.embeddings import Embeddings
from apexctl.method.audit import votes
from apexctl.method.audit.findings import examine
from apexctl.method.audit.foreign import MOST_CLUSTERS
from apexctl.method.audit.look_alikes import look_alikes


def blobs(labels, noise=0.12, dim=32):
    centres = normalize(torch.randn(16, dim, generator=torch.Generator().manual_seed(1)), dim=1)
    return normalize(centres[labels] + noise * torch.randn(len(labels), dim), dim=1)


def findings(x, labels, pictures=None):
    return examine(Embeddings(x), labels, torch.arange(len(x)) if pictures is None else pictures)


@pytest.mark.parametrize(("most", "tolerance"), [(40, 1e-4), (39, 0.06)])
def test_votes_are_those_of_a_ridge_fitted_without_the_image(most, tolerance):
    labels, weights = torch.arange(40) % 3, 0.2 + torch.rand(40)
    x = blobs(labels)
    kernel, targets = (votes.SHARPNESS * (x @ x.T - 1)).exp().numpy(), one_hot(labels).numpy()
    expected = []
    for row in range(40):
        rest = np.arange(40) != row
        ridge = KernelRidge(alpha=votes.RIDGE, kernel="precomputed")
        ridge.fit(kernel[rest][:, rest], targets[rest], sample_weight=weights[rest].numpy())
        expected.append(ridge.predict(kernel[[row]][:, rest])[0])
    assert votes.LeftOutVotes(x, labels, 3, most)(weights).numpy() == pytest.approx(np.array(expected), abs=tolerance)


@pytest.mark.parametrize("seed", range(3))
def test_wrong_labels_are_flagged_with_the_right_ones_and_strangers_rank_first(seed):
    torch.manual_seed(seed)
    truth = torch.cat([torch.arange(200) % 4, torch.tensor([8, 9, 10])])
    labels = truth % 4
    labels[:6] = (labels[:6] + 1) % 4
    found = findings(blobs(truth), labels)
    assert torch.where(found.labels.flagged[:200])[0].tolist() == list(range(6))
    assert found.labels.suggested[:200].tolist() == truth[:200].tolist()
    assert set(found.outlier_scores.topk(3).indices.tolist()) == {200, 201, 202}


def test_copies_do_not_vouch_for_each_other_and_each_keeps_its_own_label():
    truth = torch.arange(60) % 2
    pictures = torch.cat([torch.arange(60), torch.zeros(20, dtype=torch.long)])
    labels = truth[pictures]
    labels[0], labels[60:79] = 1, 1
    flagged = findings(blobs(truth)[pictures], labels, pictures).labels.flagged
    assert torch.where(flagged)[0].tolist() == [0, *range(60, 79)]


def test_images_without_labels_or_classmates_get_no_doubt():
    labels = torch.cat([torch.arange(40) % 2, torch.tensor([2, -1])])
    found = findings(blobs(labels % 2), labels)
    assert found.labels.scores.isnan().tolist() == [False] * 41 + [True]
    assert not found.labels.flagged.any()
    assert found.outlier_scores.isfinite().all()


def test_a_small_cluster_stands_apart_unless_it_is_a_class():
    truth = torch.cat([torch.arange(300) % 3, torch.full((8,), 9)])
    x = blobs(truth, 0.08)
    assert sorted(findings(x, torch.full((308,), -1)).apart[0]) == list(range(300, 308))
    assert not any(300 in rows for rows in findings(x, truth.clamp(max=3)).apart)


@pytest.mark.parametrize("seed", range(3))
def test_a_loose_cluster_of_strangers_comes_before_the_many_tight_ones_of_known_kinds(seed):
    torch.manual_seed(seed)
    known = blobs(torch.arange(900) % 6)
    triples = normalize(known[:40].repeat(2, 1) + 0.01 * torch.randn(80, 32), dim=1)
    x = torch.cat([known, triples, blobs(torch.full((20,), 9))])
    apart = findings(x, torch.full((1000,), -1)).apart
    assert len(set(apart[0]) & set(range(980, 1000))) >= 0.9 * max(20, len(apart[0]))
    assert len(apart) <= MOST_CLUSTERS


def test_look_alikes_join_only_while_they_are_closer_than_ordinary_images():
    x = blobs(torch.tensor([0, 1, 0, 2, 1]), 0.03).numpy()
    assert look_alikes(x, np.full(5, 0.7)) == [[0, 2], [1, 4], [3]]
    assert look_alikes(x, np.array([0.7, 1, 0.7, 1, 1])) == [[0, 2], [1], [3], [4]]
