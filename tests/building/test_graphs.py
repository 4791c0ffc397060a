import numpy as np
import pytest
import torch
from onnx.numpy_helper import from_array
from support.images import picture
from support.running import cli, refusal

from apexctl import Detector
from apexctl.building import graphs, merging
from apexctl.building.fitted_scorer import FittedScorer, training_data
from apexctl.embeddings import Embeddings
from apexctl.engine.learners.head import HeadLearner
from apexctl.engine.learners.learnt import ImageTable
from apexctl.engine.stages import export
from apexctl.method.scorers.base import Scorer
from apexctl.method.scorers.registry import SCORERS
from apexctl.progress import SILENT
from apexctl.recipe import load_recipe
from apexctl.runtime.graphs import GraphScorer

OBJECTIVE_THAT_OFFERS = {"logits": "cross-entropy", "turns": "csi"}


def made_up(labels):
    turns = torch.eye(16)[labels, None] + 0.3 * torch.randn(len(labels), 4, 16)
    return Embeddings(turns[:, 0], turns[:, 1], turns=turns, hottest=1 + torch.rand(len(labels), 10))


def fitted(name, **settings):
    objective = OBJECTIVE_THAT_OFFERS.get(SCORERS[name].needs, "apex")
    recipe, labels = load_recipe("frozen", {"objective": objective, "min_steps": 3} | settings), torch.arange(90) % 3
    embeddings = made_up(labels)
    if objective != "csi":
        embeddings = Embeddings(**embeddings.named() | {"turns": None})
    learnt = HeadLearner(recipe, SILENT).fit(ImageTable(embeddings, labels, torch.arange(90)), [2, 1, 3])
    data = training_data(embeddings, labels, learnt.head, learnt.prototypes, recipe, {"h": 0.3, "patch_mean": 0.2})
    return FittedScorer.fit(data, learnt.head.requires_grad_(False), recipe, name)


def assert_the_graph_is_the_scorer(scorer):
    example, others = (made_up(torch.arange(count) % 5).map(torch.Tensor.numpy) for count in (3, 50))
    found, expected = GraphScorer(graphs.scorer_graph(scorer, example))(others), scorer(others)
    np.testing.assert_allclose(found.scores, expected.scores, rtol=1e-4, atol=1e-5)
    np.testing.assert_array_equal([found.classes, found.prototypes], [expected.classes, expected.prototypes])


@pytest.mark.parametrize("settings", [{}, {"head": "mlp", "score_on": "z", "label_weight": 0.5}], ids=["h", "z"])
@pytest.mark.parametrize("name", sorted(set(SCORERS) - {"odin"}))
def test_every_scorer_is_recorded_without_the_slow_exporter(monkeypatch, name, settings):
    monkeypatch.delattr(graphs, "_trace")
    assert_the_graph_is_the_scorer(fitted(name, **settings))


def test_a_scorer_with_another_operation_goes_through_torchs_exporter(monkeypatch):
    monkeypatch.setitem(SCORERS, "new", Scorer(lambda _: {}, lambda _, x: x.measured.cumsum(1).cos().sum(1)))
    assert_the_graph_is_the_scorer(fitted("new"))


def test_a_model_too_large_for_a_graph_still_judges_and_says_why_it_cannot_be_exported(photos, scratch, monkeypatch):
    monkeypatch.setattr(graphs, "MOST_BYTES", 20_000)
    assert "needs torch to judge" in cli("train", "--dataset", photos, "--recipe", scratch).stderr
    assert Detector.load()(picture(0, 50))[0].class_ == "ant"
    assert "an ONNX file holds 2" in refusal("export", status=1)


@pytest.mark.parametrize("wrong", ["scores", "p-values"])
def test_an_export_that_judges_otherwise_is_refused(run, monkeypatch, wrong):
    spread = Detector.load().calibration.std()

    def shifted(encoder, scorer, calibration, maps):
        if wrong == "p-values":
            return merging.merged_graph(encoder, scorer, calibration + 1000 * spread, maps)
        model = merging.merged_graph(encoder, scorer, calibration, maps)
        (node,) = (node for node in model.graph.node if node.output == ["score"])
        model.graph.initializer.append(from_array(np.float32(0.1 * spread), "offset"))
        node.op_type = "Add"
        node.input.append("offset")
        return model

    monkeypatch.setattr(export, "merged_graph", shifted)
    assert f"gives other {wrong}" in refusal("export", status=1)
    assert not (run / "detector.onnx").exists()
