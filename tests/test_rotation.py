import pytest

import rotation


@pytest.mark.parametrize("count, every", [(41, 10), (5, 4), (2, 4)])
def test_consecutive_seeds_take_each_case_once(count, every):
    turns = [rotation.chosen("group", range(count), every, seed) for seed in range(7, 7 + every)]
    assert sorted(case for turn in turns for case in turn) == list(range(count))
