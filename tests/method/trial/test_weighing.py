"""The trial, on made-up embeddings of which only some tell the kinds apart."""

import pytest
import torch
from scipy.stats import norm
from sklearn.metrics import roc_auc_score

from apexctl.embeddings import Embeddings
from apexctl.method.scorers.fusion import fit_distance, log_distance
from apexctl.method.settings import ScorerConstants
from apexctl.method.trial import weighing
from apexctl.method.trial.result import BASE
from apexctl.method.trial.weighing import RULES, run_trial, shares_of

NAMES, DIM = ("h", "patch_mean", "texture", "centre", "layout"), 16


def made_up(kinds, telling, gap=6.0):
    """Each kind lies along an axis of its own in the `telling` embeddings. All are noisy."""
    noise = {name: 2 + torch.randn(len(kinds), DIM) for name in NAMES}
    return Embeddings(**noise | {name: noise[name] + gap * torch.eye(DIM)[kinds] for name in telling})


def trial_of(embeddings, labels, groups=None):
    groups = torch.arange(len(labels)) if groups is None else groups
    return run_trial(embeddings, labels, groups, ScorerConstants(label_weight="auto"))


def favourite(trial):
    return max(trial.candidates, key=lambda each: each.share).name


@pytest.mark.parametrize("classes", [2, 4, 12])
@pytest.mark.parametrize("name", ["texture", "centre", "layout"])
def test_the_embedding_that_tells_the_classes_apart_gets_the_most_say(name, classes):
    labels = torch.arange(180) % classes
    trial = trial_of(made_up(labels, [name]), labels)
    assert list(trial.weights) == [name]
    assert (favourite(trial), sum(each.share for each in trial.candidates)) == (name, pytest.approx(1))
    assert trial.auroc > 85


def test_the_base_is_left_alone_where_nothing_is_better():
    labels = torch.arange(180) % 4
    trial = trial_of(made_up(labels, ["h", "patch_mean"]), labels)
    assert set(trial.weights) <= {"h"}
    assert favourite(trial) == BASE


@pytest.mark.parametrize("also", [[], ["centre"], ["texture", "layout"]])
def test_without_labels_an_embedding_counts_if_it_tells_the_modes_of_h_apart(also):
    kinds = torch.arange(320) % 16
    trial = trial_of(made_up(kinds, ["h", "patch_mean", *also], gap=8), 0 * kinds)
    assert (trial.left_out, list(trial.weights), favourite(trial)) == ("modes", also, BASE)


def test_the_estimate_is_near_what_a_new_class_gets():
    labels, fresh = torch.arange(600) % 5, torch.arange(1200) % 6
    known, judged = (made_up(each, ["centre"], gap=3.5) for each in (labels, fresh))
    scores = log_distance(fit_distance(known, labels, "centre"), judged, "centre")
    assert trial_of(known, labels).auroc == pytest.approx(100 * roc_auc_score(fresh == 5, scores), abs=5)


def test_frames_of_one_scene_do_not_vouch_for_each_other():
    """The classes mean nothing, so only a fold that parts a scene can tell known images from strangers."""
    scenes = torch.randperm(240) % 40
    embeddings = made_up(torch.arange(40), [])[scenes].map(lambda each: each + 0.05 * torch.randn_like(each))
    assert trial_of(embeddings, scenes % 4).auroc > 80
    assert trial_of(embeddings, scenes % 4, groups=scenes).auroc < 65


def test_there_is_no_trial_on_too_few_images_or_on_equal_ones():
    labels = torch.arange(60) % 2
    embeddings = made_up(labels, ["centre"])
    assert trial_of(embeddings[:12], labels[:12]) is None
    assert trial_of(embeddings[0 * labels], labels) is None
    assert trial_of(embeddings, labels, groups=labels) is None


def test_its_cost_is_bounded(monkeypatch):
    seen = []
    monkeypatch.setattr(weighing, "play_rounds", lambda _, labels, *rest: seen.append(labels) or [])
    labels = torch.arange(9000) % 300
    trial_of(made_up(labels % DIM, []), labels)
    assert seen[0].bincount().tolist() == [weighing.MOST_IMAGES // weighing.MOST_CLASSES] * weighing.MOST_CLASSES


def test_shares_follow_the_gap_in_standard_deviations():
    rule, aurocs = RULES["classes"], torch.tensor([0.8, 0.84, 0.5])
    odds = torch.e ** ((norm.ppf(0.84) - norm.ppf(0.8) - rule.lead) / weighing.TEMPERATURE)
    assert shares_of(aurocs, rule).tolist() == pytest.approx([1 / (1 + odds), odds / (1 + odds), 0], abs=0.01)
    assert shares_of(torch.tensor([0.5, 1.0]), rule)[0] == pytest.approx(rule.floor)
