import dask.array as da
import numpy as np
import pytest
from samples import walks
from scipy import stats

import rpd_dask as rpd
from rpd_dask._analysis.kruskal import adjust_pvalues
from rpd_dask.datasets._simulate import simulate

FEW = {"n_directions": 200, "n_pilot": 50}
QUICK = rpd.ProjectionDepth(**FEW)


def test_the_statistic_is_the_mean_of_scipys_with_ties():
    curves, groups = walks(20)[np.random.default_rng(0).integers(0, 20, 90)], np.arange(90) % 3
    each = []
    for group in range(3):
        depths = rpd.depth(curves, curves[groups == group], **FEW)
        each.append(stats.kruskal(*(depths[groups == other] for other in range(3))).statistic)
    statistic, pvalue = rpd.kruskal(curves, groups, QUICK, method="chi2")
    assert statistic == pytest.approx(np.mean(each))
    assert pvalue == pytest.approx(stats.chi2.sf(np.mean(each), 2))


def test_pairwise_tests_are_the_two_sample_tests_and_find_the_odd_group():
    curves, groups = walks(150), np.repeat(["<b>", "plain", "rough"], 50)
    curves[100:] += 2 * (-1) ** np.arange(12)
    result = rpd.kruskal(curves, groups, QUICK, pairwise="holm")
    assert result.pairwise.pvalue[0] == pytest.approx(
        rpd.kruskal(curves[:100], groups[:100], QUICK).pvalue
    )
    assert (result.pairwise.adjusted < 0.01).tolist() == [False, True, True]
    assert "rough" in repr(result)
    assert "<b>" not in result._repr_html_()


def test_small_groups_are_shuffled_and_say_so():
    """Chi-squared rejects about a quarter of these; 40 valid tests reject over 6 once in 300."""
    rng, groups, depth = (
        np.random.default_rng(0),
        np.arange(20) % 2,
        rpd.ProjectionDepth(n_directions=1000, n_pilot=10),
    )
    samples = rng.normal(size=(40, 20, 48))
    results = [rpd.kruskal(curves, groups, depth, n_permutations=19) for curves in samples]
    assert sum(result.pvalue <= 0.05 for result in results) <= 6
    assert {(each.method, each.pvalue == each.permutation_pvalue) for each in results} == {
        ("permutation", True)
    }
    assert "by permutation" in repr(rpd.kruskal(samples[0], groups, QUICK))


def test_large_groups_and_plain_differences_keep_chi_squared():
    curves, groups = walks(2000), np.arange(2000) % 2
    assert rpd.kruskal(curves, groups, QUICK).method == "chi2"
    curves[::2] *= 50 * (-1) ** np.arange(12)
    plain = rpd.kruskal(curves[:80] + 1e3 * groups[:80, None], groups[:80], QUICK)
    assert (plain.method, plain.pvalue < 1e-9) == ("chi2", True)


def test_shuffling_stops_early_only_for_a_large_p_value():
    curves, groups, band = walks(16), np.arange(16) % 2, rpd.ModifiedBandDepth()
    fixed = rpd.kruskal(curves, groups, band, n_permutations=999).pvalue
    assert rpd.kruskal(curves, groups, band).pvalue == pytest.approx(fixed, rel=0.5)
    assert rpd.kruskal(curves + 100 * groups[:, None], groups, band).pvalue <= 0.003


def test_adjustments():
    pvalues = np.array([0.04, 0.01, 0.03, 0.6])
    np.testing.assert_allclose(adjust_pvalues(pvalues, "bonferroni"), [0.16, 0.04, 0.12, 1])
    np.testing.assert_allclose(adjust_pvalues(pvalues, "holm"), [0.09, 0.04, 0.09, 0.6])


def test_the_permutation_pvalue_tells_a_difference_from_none():
    same, different = (simulate("T4", 80, c=c) for c in (0, 1))
    assert rpd.kruskal(different, "label", QUICK, n_permutations=49).permutation_pvalue == 1 / 50
    assert rpd.kruskal(same, "label", QUICK, n_permutations=49).permutation_pvalue > 0.05


def test_chunked_input_gives_the_same_result(scheduler, small_budget):
    curves, groups = walks(200), np.arange(200) % 2
    curves[5] = np.nan
    depth = rpd.ProjectionDepth(missing="omit", **FEW)
    eager, lazy = (
        rpd.kruskal(x, groups, depth, n_permutations=2) for x in (curves, da.from_array(curves, 70))
    )
    assert (*lazy, lazy.permutation_pvalue) == (*eager, eager.permutation_pvalue)
    assert lazy.groups["size"].tolist() == [100, 99]


@pytest.mark.parametrize(
    ("groups", "message"),
    [
        ([0] * 20, "two groups"),
        ([0] * 19 + [1], "group '1'. Too few"),
        ("day", "no coordinate 'day'"),
    ],
)
def test_bad_groups(groups, message):
    with pytest.raises(rpd.InputError, match=message):
        rpd.kruskal(walks(20), groups, QUICK)
