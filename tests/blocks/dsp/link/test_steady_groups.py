import numpy as np

from scattermap.blocks.dsp.link.steady_groups import regroup


def test_an_overlap_that_hovers_at_the_threshold_changes_no_group():
    found = np.ones(2, bool)
    for first, expected in ((0.35, [0, 0]), (0.25, [0, 1])):
        groups = np.full(2, -1)
        for overlap in (first, 0.2, 0.4, 0.2, 0.4):
            groups = regroup(np.array([[1, 0], [overlap**2, 1 - overlap**2]]), found, groups, 0.3, 8)
            assert groups.tolist() == expected
        assert regroup(np.eye(2), found, groups, 0.3, 8).tolist() == [0, 1]
        assert regroup(np.ones((2, 2)), found, groups, 0.3, 8).tolist() == [0, 0]


def test_groups_keep_their_numbers_and_never_outnumber_the_limit():
    left = regroup(np.eye(3), np.array([False, True, True]), np.arange(3), 0.3, 8)
    assert left.tolist() == [-1, 1, 2]
    assert regroup(np.eye(3), np.ones(3, bool), left, 0.3, 8).tolist() == [0, 1, 2]
    assert len(set(regroup(np.eye(5), np.ones(5, bool), np.full(5, -1), 0.3, 2))) == 2
