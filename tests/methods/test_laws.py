"""One meaning of "laws", and far tails that SciPy's own quantiles do not reach."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import fkcore as fk
from fkcore._methods.shared.laws import Laws

COVARIANCE = [[4.0, -1.5], [-1.5, 1.0]]
MIXED = {
    "load": stats.gumbel_r(10, 2),
    "length": 3,
    "pair": stats.multivariate_normal([1, 2], COVARIANCE),
    "shares": stats.dirichlet([0.5, 2, 4]),
    "new": stats.Normal(mu=5, sigma=2),
}


def normals(laws, rows=100_000):
    return np.random.default_rng(0).standard_normal((rows, laws.dimension))


def test_a_dict_gives_each_law_its_name_and_its_distribution():
    laws = Laws("inputs", MIXED)
    x = laws(normals(laws))
    assert laws.dimension == 6 and list(x) == list(MIXED) and (x["length"] == 3).all()
    assert np.allclose(x["shares"].sum(axis=1), 1)
    marginals = [
        (x["load"], MIXED["load"]),
        (x["new"], stats.norm(5, 2)),
        (x["pair"] @ [1, 1], stats.norm(3, np.sqrt(2))),
        (x["pair"][:, 0], stats.norm(1, 2)),
        (x["pair"][:, 1], stats.norm(2, 1)),
        *((x["shares"][:, k], stats.beta(a, 6.5 - a)) for k, a in enumerate([0.5, 2, 4])),
    ]
    for sample, law in marginals:
        assert stats.kstest(sample, law.cdf).pvalue > 1e-4


def test_a_list_gives_the_same_columns_side_by_side():
    named, listed = Laws("inputs", MIXED), Laws("inputs", list(MIXED.values()))
    z = normals(named, 50)
    assert np.array_equal(listed(z), np.column_stack(list(named(z).values())))


@pytest.mark.parametrize(
    ("law", "least"), [(stats.binom(100, 0.1), 60), (stats.poisson(3), 24), (stats.f(5, 9), 1e6)]
)
def test_a_tail_beyond_the_laws_own_quantiles(law, least):
    p = fk.subset_simulation(lambda x: x[:, 0], least, inputs=[law], particles=20_000, rng=1)
    assert abs(p.value - law.sf(least - 1e-9)) < 4.5 * p.std_error
    assert p.relative_error < 0.15


@settings(deadline=None, max_examples=25, derandomize=True)
@given(st.floats(-30, 30), st.sampled_from([stats.binom(400, 0.4), stats.poisson(3)]))
def test_a_discrete_quantile_brackets_its_tail(z, law):
    [[k]] = Laws("inputs", [law])(np.array([[z]]))
    tails = (law.sf(k), law.sf(k - 1)) if z > 0 else (law.cdf(k - 1), law.cdf(k))
    assert tails[0] * (1 - 1e-5) <= stats.norm.sf(abs(z)) <= tails[1] * (1 + 1e-5)


def test_a_tail_that_scipy_cannot_compute_is_refused_by_name():
    with pytest.raises(ValueError, match=r"upper tail of inputs\['signal'\] beyond"):
        fk.subset_simulation(lambda x: x["signal"], 14, inputs={"signal": stats.rice(1)}, rng=1)


@pytest.mark.parametrize(
    ("laws", "error", "message"),
    [
        ([], ValueError, "number of inputs"),
        ({"a": 1.0}, ValueError, "only constants"),
        ({"a": stats.norm(), "b": np.nan}, TypeError, r"inputs\['b'\] must be"),
        ([stats.norm([0, 1])], TypeError, "one variable"),
        ([stats.wishart(3, np.eye(2))], TypeError, r"inputs\[0\] must be"),
    ],
)
def test_bad_laws(laws, error, message):
    with pytest.raises(error, match=message):
        Laws("inputs", laws)
