import numpy as np
import pytest
from scipy import sparse
from scipy.io import savemat

from fastdot.io.matlab import read_variables


@pytest.mark.parametrize("compressed", [False, True])
def test_what_scipy_wrote_is_read(tmp_path, compressed):
    matrix = np.array([[0, 1.5, 0], [2, 0, -3]])
    held = {"d": matrix, "SD": {"Lambda": np.uint16([690, 830]), "unit": "µm", "none": np.empty(0), "more": {"n": 3}}}
    written = held | {"s": sparse.csc_matrix(matrix), "names": np.array(["left", "é"], object), "other": 1j}
    savemat(tmp_path / "a.mat", written, do_compression=compressed)
    found = read_variables(tmp_path / "a.mat", ["d", "SD", "s", "names", "absent"])
    assert found["SD"].pop("none").size == held["SD"].pop("none").size
    np.testing.assert_equal(found, held | {"s": matrix, "names": ["left", "é"]})
