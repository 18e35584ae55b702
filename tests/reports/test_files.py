"""The quick reader of `.npy` files agrees with NumPy's."""

from io import BytesIO

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from aiida_dfpt_krylov.reports.files import parse_array


def saved(array, version=None):
    stream = BytesIO()
    np.lib.format.write_array(stream, array, version)
    return stream.getvalue()


@settings(derandomize=True, deadline=None, max_examples=60, database=None)
@given(
    arrays.arrays(st.sampled_from(["<f8", ">f4", "<i8", "<c16", "<U3"]), arrays.array_shapes(min_dims=0, min_side=0)),
    st.sampled_from([None, (2, 0)]),
)
def test_an_array_comes_back(array, version):
    for layout in (array, array.T):
        np.testing.assert_array_equal(parse_array(saved(layout, version)), layout, strict=True)


@pytest.mark.parametrize("version", [None, (2, 0)])
def test_nothing_is_unpickled(version):
    with pytest.raises(ValueError, match="(?i)object"):
        parse_array(saved(np.array([{}], dtype=object), version))
