"""The compiled sums over a box against NumPy's transforms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gwase.kernels.pair_products import pair_sums
from gwase.kernels.transform import in_box, to_box


@pytest.mark.parametrize("seed", range(12))
def test_pair_sums_on_any_box_with_any_columns(seed):
    """The boxes may be narrower than the waves, which then alias as in NumPy."""
    random = np.random.default_rng(seed)
    dtype, spinors = "FD"[seed % 2], 1 + seed // 2 % 2
    shape = tuple(random.integers(1, 12, 3).tolist())
    miller_Gi = np.unique(random.integers(-4, 5, (60, 3)), axis=0)
    value_Gsn = random.normal(size=(len(miller_Gi), spinors, 38)).view(complex).astype(dtype)
    box = np.zeros((*shape, spinors, 19), complex)
    np.add.at(box, tuple((miller_Gi % shape).T), value_Gsn)
    wave_xyzsn = np.fft.ifftn(box, axes=(0, 1, 2), norm="forward")
    noise = 100 * np.finfo(dtype).eps
    assert_allclose(to_box(value_Gsn, miller_Gi, shape), wave_xyzsn, atol=30 * noise)

    bras = slice(random.integers(9), 9 + random.integers(1, 10))
    first = random.integers(8)
    kets = slice(first, first + 9)
    miller_jGi = random.integers(-6, 7, (3, 20, 3))
    product = np.einsum("xyzsn,xyzsm->xyznm", wave_xyzsn[..., bras].conj(), wave_xyzsn[..., kets])
    sum_xyznm = np.fft.ifftn(product, axes=(0, 1, 2), norm="forward")
    expected = [sum_xyznm[tuple((miller_jGi[m // 3] % shape).T)][..., m] for m in range(9)]
    waves = in_box(value_Gsn, miller_Gi, shape)
    found = pair_sums(waves[bras], waves[kets], miller_jGi)
    assert_allclose(found, np.stack(expected, axis=2), atol=noise * abs(sum_xyznm).max())
