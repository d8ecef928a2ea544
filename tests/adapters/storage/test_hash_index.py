import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from streamcss_adapters.storage.hash_index import HashIndex


@given(st.integers(0, 99), st.integers(0, 3000), st.sampled_from([0, 1, 32, 33, 500]))
def test_it_agrees_with_a_dict_for_few_keys_and_for_many(seed, stored, asked):
    random = np.random.default_rng(seed)
    keys, values = random.permutation(4000)[:stored] * 2**30, random.normal(size=stored)
    index, plain = HashIndex(), dict(zip(keys.tolist(), values, strict=True))
    for part in np.array_split(np.arange(stored), 5):
        index.add(keys[part], values[part])
    wanted = random.integers(4000, size=asked) * 2**30
    found, got = index.find(wanted)
    assert found.tolist() == [key in plain for key in wanted.tolist()]
    np.testing.assert_array_equal(got, [plain.get(key, np.nan) for key in wanted.tolist()])
