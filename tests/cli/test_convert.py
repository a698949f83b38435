"""`rotjax convert` against SciPy."""

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

pytest.importorskip("click", reason="needs the cli extra")
from click.testing import CliRunner

from rotjax.cli.convert import convert

TRUTH = Rotation.from_euler("ZYX", [100, -20, -35], degrees=True)
ANGLE = TRUTH.magnitude()
AXIS = TRUTH.as_rotvec() / ANGLE
FORMS = {
    "wxyz": np.roll(TRUTH.as_quat(), 1),
    "xyzw": TRUTH.as_quat(),
    "matrix": TRUTH.as_matrix().ravel(),
    "dcm": TRUTH.inv().as_matrix().ravel(),
    "rotvec": TRUTH.as_rotvec(degrees=True),
    "axis-angle": [*AXIS, np.degrees(ANGLE)],
    "euler": [100, -20, -35],
    "gibbs": AXIS * np.tan(ANGLE / 2),
    "mrp": TRUTH.as_mrp(),
    "6d": TRUTH.as_matrix()[:, :2].T.ravel(),
}


def run(*arguments):
    return CliRunner().invoke(convert, list(map(str, arguments)), catch_exceptions=False)


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_every_other(form):
    lines = run(form, *FORMS[form], "--degrees").stdout.splitlines()
    printed = {name: numbers for name, *numbers in (line.split("#")[0].split() for line in lines)}
    assert printed.keys() == FORMS.keys()
    for name, numbers in printed.items():
        np.testing.assert_allclose(np.array(numbers, float), FORMS[name], atol=1e-9, err_msg=name)


def test_pasted_numbers_go_between_euler_sequences_in_radians():
    result = run("euler", "[0.3,", "-2e-1, 1]", "--seq", "xyz", "--to", "euler", "--to-seq", "ZXZ")
    expected = Rotation.from_euler("xyz", [0.3, -0.2, 1]).as_euler("ZXZ")
    np.testing.assert_allclose(np.array(result.stdout.split(), float), expected, atol=1e-10)


def test_a_half_turn_has_no_gibbs_vector():
    assert "gibbs      undefined" in run("euler", 180, 0, 0, "--degrees").stdout


@pytest.mark.parametrize(
    "arguments",
    [
        "wxyz 0 0 0 0",
        "wxyz 1 0 0",
        "wxyz 1 0 0 nan",
        "rotvec 1 2 three",
        "matrix 1 0 0 0 1 0 0 0 -1",
        "euler 1 2 3 --seq XXY",
        "quaternion 1 0 0 0",
    ],
)
def test_a_mistake_gets_a_message_and_no_answer(arguments):
    result = run(*arguments.split())
    assert result.exit_code != 0
    assert "Error" in result.stderr
    assert not result.stdout
