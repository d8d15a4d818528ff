import numpy as np
import pytest
from sklearn.datasets import make_moons
from sklearn.model_selection import StratifiedKFold, cross_val_predict
from sklearn.svm import SVC
from sklearn.utils.estimator_checks import check_estimator

from tiledclass import SVM, InputError
from tiledclass.learn.kernels import Term


@pytest.fixture
def moons():
    return make_moons(600, noise=0.2, random_state=0)


@pytest.mark.filterwarnings("ignore")
def test_passes_scikit_learns_checks():
    results = check_estimator(SVM(), on_fail=None)
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []
    assert sum(r["status"] == "passed" for r in results) > 40


def test_scores_equal_scikit_learns_and_hopeless_cells_drop_out(moons):
    svm = SVM(scaling="none").fit(*moons)
    folds = StratifiedKFold(3, shuffle=True, random_state=0)
    finished = [cell for cell in svm.search_["cells"] if cell["folds"] == 3 and cell["C"] < 100]
    for cell in finished:
        predicted = cross_val_predict(SVC(C=cell["C"], gamma=cell["gamma"]), *moons, cv=folds)
        assert cell["accuracy"] == pytest.approx(np.mean(predicted == moons[1]), abs=0.002)
    assert 0 < len(finished) < len(svm.search_["cells"]) / 2
    assert svm.score(*make_moons(2000, noise=0.2, random_state=1)) > 0.95


def test_distances_are_computed_once(moons, monkeypatch):
    calls, compare = [], Term.compare
    monkeypatch.setattr(Term, "compare", lambda self, a, b: calls.append(1) or compare(self, a, b))
    SVM(n_jobs=2).fit(*moons)
    assert len(calls) == 1


def test_the_best_cell_on_an_edge_is_warned_of(moons):
    with pytest.warns(UserWarning, match="best gamma, 1, is on the edge"):
        svm = SVM(C=10, gamma=[0.001, 0.01, 1]).fit(*moons)
    assert [cell["gamma"] for cell in svm.search_["cells"]] == [0.001, 0.01, 1]


@pytest.mark.filterwarnings("ignore:The best")
def test_mu_leans_to_the_part_that_tells(moons):
    X = np.hstack([moons[0], np.random.default_rng(0).normal(size=(600, 6))])
    keys = {"kernel": "composite", "C": 1, "gamma": 1, "mu": [0, 0.9]}
    assert SVM(spectral_columns=[0, 1], **keys).fit(X, moons[1]).best_params_["mu"] == 0.9
    assert SVM(spectral_columns=range(2, 8), **keys).fit(X, moons[1]).best_params_["mu"] == 0
    assert SVM("composite", spectral_columns=[0, 1]).fit(X, moons[1]).score(X, moons[1]) > 0.93


@pytest.mark.filterwarnings("ignore:The best")
@pytest.mark.parametrize(
    "keys", [{"kernel": k} for k in ("linear", "poly", "sigmoid", "sam")] + [{"multiclass": "one_against_rest"}]
)
def test_every_kernel_tunes_itself(moons, keys):
    X = np.column_stack([moons[0], np.ones(600)])
    assert SVM(**keys).fit(X, moons[1], groups=np.arange(600) // 20).score(X, moons[1]) > 0.84


def test_bad_parameters_are_named(moons):
    with pytest.raises(InputError, match="kernel='rbff'"):
        SVM("rbff").fit(*moons)
    with pytest.raises(InputError, match="spectral_columns"):
        SVM("composite").fit(*moons)
