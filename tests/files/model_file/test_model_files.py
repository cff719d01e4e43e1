import codecs

import numpy as np
import pytest

from qrbench.files.model_file import ModelSource
from refusals import refused

F = [[0.9, 0.2], [-0.3, 0.8]]
PRIOR = {"mean": [0.5, -1.0], "cov": 2.0}
TEXT = """# Débit du fleuve
[model]
F = [[0.9, 0.2],
     [-0.3, 0.8]]
[observations]
H = [[1, 0]]
columns = "débit"
missing = -999
[R]
structure = "fixed"
initial = 2
"""


def from_dict(*arguments):
    return ModelSource.from_dict(*arguments).spec()


def load_model(path):
    return ModelSource.from_file(path).spec()


def two_variables(**tables):
    return from_dict({"model": {"F": F}} | tables, "my.toml")


def rows(count, columns, seed=0):
    return np.random.default_rng(seed).normal(size=(count, columns)).cumsum(axis=0)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_every_way_of_saving_reads_alike(tmp_path, encoding, newline):
    path = tmp_path / "model.toml"
    path.write_bytes(TEXT.replace("\n", newline).encode(encoding))
    spec = load_model(path)
    assert spec.model.matrix.tolist() == F
    assert (spec.observations.columns, spec.observations.missing) == (["débit"], [-999])
    assert spec.R.initial.dense().tolist() == [[2.0]]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"[model]\nF = [[1.0]\n[Q]\n", ["damaged", "line 3"]),
        ("[model]\nkind = “linear”\n".encode(), ["damaged"]),
        ("[model]\nF =\xa01\n".encode(), ["damaged"]),
        (b"", ["missing", "model"]),
        (codecs.BOM_UTF16_LE + b"a", ["unsupported"]),
        (None, ["unreadable"]),
    ],
)
def test_a_bad_file_is_named(tmp_path, content, cause):
    path = tmp_path / "model.toml"
    if content is not None:
        path.write_bytes(content)
    with refused(*cause, "model.toml"):
        load_model(path)


@pytest.mark.parametrize(
    ("tables", "cause"),
    [
        ({"q": {}}, ["unknown-name", "'q'", "Q"]),
        ({"Q": {"intial": 1}}, ["unknown-name", "'intial'", "initial"]),
        ({"Q": {"structure": "diagnal"}}, ["unknown-name", "diagonal"]),
        ({"Q": 0.1}, ["bad-value", "Q"]),
        ({"model": {"kind": "lorenz69"}}, ["unknown-name", "lorenz"]),
        ({"model": {"F": F, "dt": 0.1}}, ["conflict", "model.dt"]),
        ({"model": {"F": [[1, 0, 0], [0, 1, 0]]}}, ["bad-shape", "model.F", "2 x 3"]),
        ({"model": {"F": [[1, 0], [0]]}}, ["bad-shape", "model.F"]),
        ({"model": {"F": [["a"]]}}, ["unknown-name", "model.F", "'a'"]),
        ({"model": {"F": [[float("nan")]]}}, ["not-finite", "model.F"]),
        ({"model": {"kind": "lorenz63"}}, ["missing", "prior"]),
        ({"model": {"kind": "lorenz96", "size": 10**5}, "prior": {"mean": 8, "cov": 1}}, ["too-large"]),
        ({"observations": {"H": [[1], [0]]}}, ["bad-shape", "observations.H", "2 x 1"]),
        ({"observations": {"variables": [1, 2]}}, ["bad-value", "observations.variables"]),
        ({"observations": {"variables": {"stop": 3}}}, ["bad-value", "observations.variables"]),
        ({"observations": {"H": [[1, 0]], "variables": [0]}}, ["conflict", "observations"]),
        ({"observations": {"columns": ["a"]}}, ["bad-shape", "observations.columns"]),
        ({"prior": {"mean": [0, 0]}}, ["missing", "prior"]),
        ({"prior": {"mean": [0, 0, 0], "cov": 1}}, ["bad-shape", "prior.mean"]),
        ({"Q": {"initial": [[1, 2], [2, 1]]}}, ["indefinite", "Q.initial"]),
        ({"Q": {"initial": [[1, 0.5], [0, 1]]}}, ["not-symmetric", "Q.initial"]),
        ({"Q": {"initial": -1}}, ["indefinite", "Q.initial"]),
        ({"Q": {"initial": True}}, ["bad-value", "Q.initial"]),
        ({"Q": {"initial": 0}}, ["bad-value", "Q.initial"]),
        ({"Q": {"initial": [[1.0]]}}, ["bad-shape", "Q.initial", "2 x 2", "1 x 1"]),
        ({"R": {"structure": "fixed"}}, ["missing", "R.initial"]),
        ({"Q": {"structure": "banded"}}, ["missing", "Q.bandwidth"]),
        ({"Q": {"structure": "banded", "bandwidth": 2}}, ["bad-value", "Q"]),
        ({"Q": {"bandwidth": 1}}, ["conflict", "Q.bandwidth"]),
        ({"Q": {"structure": "blocks", "blocks": [{"size": 1}]}}, ["bad-shape", "Q.blocks"]),
        ({"filter": {"kind": "enfk"}}, ["unknown-name", "enkf"]),
        ({"filter": {"members": 1}}, ["bad-value", "filter.members"]),
        (
            {"observations": {"H": [[1, 1]]}, "filter": {"localisation": 1}},
            ["missing", "observations.positions"],
        ),
        ({"truth": {}}, ["unsupported"]),
    ],
)
def test_bad_input_names_file_place_and_cause(tables, cause):
    with refused(*cause, "my.toml"):
        two_variables(**tables)


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        (0.1, 0.1 * np.eye(4)),
        ([1, 2, 3, 0], np.diag([1, 2, 3, 0])),
        ({"bands": [2, 0.5]}, [[2, 0.5, 0, 0], [0.5, 2, 0.5, 0], [0, 0.5, 2, 0.5], [0, 0, 0.5, 2]]),
        ({"bands": [4, 1, 2], "periodic": True}, [[4, 1, 2, 1], [1, 4, 1, 2], [2, 1, 4, 1], [1, 2, 1, 4]]),
        (
            {"variance": 4, "length": 1 / np.log(2), "periodic": True},
            [[4, 2, 1, 2], [2, 4, 2, 1], [1, 2, 4, 2], [2, 1, 2, 4]],
        ),
    ],
)
def test_ways_to_write_a_covariance(value, expected):
    spec = from_dict({"model": {"F": np.eye(4)}, "Q": {"initial": value}})
    np.testing.assert_allclose(spec.problem(rows(9, 4)).Q0.dense(), expected)


@pytest.mark.parametrize(
    ("table", "count"),
    [
        ({"structure": "fixed", "initial": 1}, 0),
        ({"structure": "scalar"}, 1),
        ({"structure": "scaled", "matrix": {"bands": [2, 0.5]}}, 1),
        ({"structure": "diagonal"}, 6),
        ({"structure": "full"}, 21),
        ({"structure": "banded", "bandwidth": 1}, 11),
        ({"structure": "banded", "bandwidth": 1, "periodic": True}, 12),
        ({"structure": "homogeneous", "bandwidth": 2}, 3),
        ({"structure": "parametric"}, 2),
        ({"structure": "blocks", "blocks": [{"size": 2}, {"size": 4, "structure": "scalar"}]}, 4),
    ],
)
def test_every_structure_gets_a_definite_first_guess(table, count):
    problem = from_dict({"model": {"F": 0.9, "size": 6}, "Q": table}).problem(rows(30, 6))
    assert problem.Q_structure.count == count
    assert np.linalg.eigvalsh(problem.Q0.dense()).min() > 0


def test_a_number_scales_the_matrix_of_a_scaled_structure():
    spec = two_variables(Q={"structure": "scaled", "matrix": [[2, 1], [1, 2]], "initial": 0.5})
    assert spec.Q.initial.dense().tolist() == [[1, 0.5], [0.5, 1]]


def test_first_guesses_follow_units_offset_and_order():
    H = np.array([[1.0, 0, 0], [2, 0.5, 0], [0, 3, 0]])
    chain = np.eye(3) + 0.1 * np.eye(3, k=1)
    data = rows(50, 3) * [1, 5, 0.1]
    data[::3, 1] = np.nan

    def guesses(F, H, data):
        problem = from_dict({"model": {"F": F}, "observations": {"H": H}}).problem(data)
        return problem.Q0.diagonal(), problem.R0.diagonal()

    q, r = guesses(chain, H, data)
    order, sensors, states = [2, 0, 1], np.array([1e-6, 1, 1e5]), np.array([1e3, 1e-2, 7])
    changed = sensors[:, None] * H / states
    new_q, new_r = guesses(
        states[:, None] * chain / states, changed[order], ((data + 1e3) * sensors)[:, order]
    )
    np.testing.assert_allclose(new_q, q * states**2, rtol=1e-8)
    np.testing.assert_allclose(new_r, (r * sensors**2)[order], rtol=1e-8)


def test_a_random_walk_with_equal_errors_is_guessed_right():
    data = 3 * (rows(20000, 1) + np.random.default_rng(1).normal(size=(20000, 1)))
    problem = from_dict({"model": {"F": 1}}).problem(data[:, 0])
    np.testing.assert_allclose([problem.Q0.diagonal(), problem.R0.diagonal()], 9, rtol=0.05)


@pytest.mark.parametrize("value", [4.0, np.nan])
def test_a_stuck_or_empty_sensor_borrows_a_scale(value):
    data = 1e-4 * rows(40, 2)
    data[:, 1] = value
    variances = two_variables().problem(data).R0.diagonal()
    assert 0 < variances[0] == variances[1] < 1e-7


def test_a_mask_means_missing():
    data = np.ma.masked_greater(rows(20, 2), 0.5)
    assert data.mask.any()
    np.testing.assert_array_equal(np.isnan(two_variables().problem(data).observations), data.mask)


def test_observations_of_the_wrong_width_are_refused():
    with refused("bad-shape", "(10, 3)"):
        two_variables().problem(rows(10, 3))


def test_python_functions_are_found_beside_the_file(tmp_path):
    (tmp_path / "mine.py").write_text(
        "def step(x):\n    return [x[0] * x[1], x[1] + 1]\ndef radius(x):\n    return x @ x\n"
    )
    (tmp_path / "m.toml").write_text(
        '[model]\nkind = "python"\nstep = "mine.py:step"\n[observations]\nfunction = "mine.py:radius"\n'
        "[prior]\nmean = [1, 2]\ncov = 1\n"
    )
    problem = load_model(tmp_path / "m.toml").problem(rows(10, 1))
    assert problem.model([2.0, 3.0]).tolist() == [6, 4]
    np.testing.assert_allclose(problem.observe.jacobian([2.0, 3.0]), [[4, 6]])


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"step": "os:getcwd"}, [None, "model.step"]),
        ({"step": "absent.py:step"}, [None, "model.step"]),
        ({"step": lambda x: np.log(x)}, ["not-finite", "model.step"]),
        ({"step": lambda x: x[:1]}, ["bad-shape", "model.step"]),
        ({"step": lambda x: None}, ["bad-function", "model.step"]),
        ({"step": lambda x: x[5]}, ["bad-function", "IndexError"]),
        ({"step": lambda x: x, "jacobian": lambda x: x}, ["bad-shape", "(2, 2)"]),
    ],
)
def test_a_faulty_function_is_reported_on_loading(keys, cause):
    with refused(*cause):
        two_variables(model={"kind": "python"} | keys, prior=PRIOR)
