import numpy as np
import pytest
import torch
from sklearn.kernel_ridge import KernelRidge
from torch.nn.functional import normalize

from apexctl.embeddings import Embeddings
from apexctl.method.scorers import lessons
from apexctl.method.scorers.lessons import Examples, fit_lessons, with_lessons


def kind(index, count):
    """Images of kinds 0 to 3 are known."""
    return Embeddings(torch.eye(48)[index] + 0.15 * torch.randn(count, 48))


def ordinary(count):
    return Embeddings(torch.cat([kind(index % 4, 1).h for index in range(count)]))


def term(embeddings, unfamiliar, score, others=None):
    examples = Examples(embeddings, torch.full((len(embeddings),), unfamiliar), torch.full((len(embeddings),), score))
    return fit_lessons(examples, others or ordinary(300), torch.randn(300))


def test_the_votes_are_a_kernel_ridge_regression():
    others, shown, new = ordinary(60), kind(5, 4), kind(5, 10)
    state = term(shown, True, 0.0, others)
    centre = normalize(others.h, dim=1).mean(dim=0)
    x, y = (normalize(normalize(h, dim=1) - centre, dim=1).numpy() for h in (torch.cat([others.h, shown.h]), new.h))
    ridge = KernelRidge(alpha=lessons.RIDGE, kernel="rbf", gamma=lessons.SHARPNESS / 2).fit(x, np.arange(64) >= 60)
    expected = float(state["picture.gain"]) * (ridge.predict(y) - float(state["picture.floor"])).clip(min=0)
    assert with_lessons(torch.zeros(10), state, new).numpy() == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("seed", range(3))
def test_a_kind_that_the_score_cannot_see_is_caught_and_no_other_is_excused(seed):
    torch.manual_seed(seed)
    state = term(kind(5, 5), True, 0.0)
    threshold = with_lessons(torch.randn(2000), state, ordinary(2000)).quantile(0.95)
    assert threshold < 2.2  # from 1.64
    assert (with_lessons(torch.randn(200), state, kind(5, 200)) > threshold).float().mean() > 0.9
    assert (with_lessons(torch.full((200,), 3.0), state, kind(9, 200)) >= 3).all()


def test_a_known_kind_is_excused_only_as_much_as_its_examples_needed():
    state, new = term(kind(5, 5), False, 6.0), kind(5, 50)
    assert with_lessons(torch.full((50,), 6.0), state, new).median() < 1
    assert with_lessons(torch.full((50,), 12.0), state, new).min() > 5.5
    assert with_lessons(torch.full((50,), 6.0), state, kind(9, 50)).median() == 6


def test_an_example_gets_its_own_verdict_even_among_ordinary_images():
    shown = kind(0, 2)
    examples = Examples(shown, torch.tensor([True, False]), torch.tensor([-3.0, 9.0]))
    raised, lowered = with_lessons(examples.scores, fit_lessons(examples, ordinary(300), torch.randn(300)), shown)
    assert (raised > 3, lowered < 0.5) == (True, True)
