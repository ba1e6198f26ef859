import pytest
from sklearn.datasets import load_diabetes

from nonparsel import datasets


@pytest.mark.parametrize(
    ("name", "rows", "response"),
    [
        ("ozone", 330, "ozone"),
        ("boston", 506, "medv"),
        ("diabetes", 442, "progression"),
        ("tecator", 215, "fat"),
        ("sleep", 180, "reaction"),
        ("pbc", 418, "days"),
        ("pima", 768, "diabetes"),
    ],
)
def test_each_has_its_published_size_and_is_a_fresh_copy(name, rows, response):
    load = getattr(datasets, f"load_{name}")
    data = load()
    assert len(data) == rows
    del data[response]
    assert load()[response].notna().all()


def test_diabetes_is_that_of_efron_and_others():
    theirs = load_diabetes(as_frame=True, scaled=False)
    ours = datasets.load_diabetes()
    assert (ours["progression"] == theirs.target).all()
    assert (ours["bmi"] == theirs.data["bmi"]).all()
