import codecs

import numpy as np
import pytest
from scipy.io import savemat
from scipy.sparse import csc_matrix

import safehorizon as sh
from safehorizon import limits
from safehorizon.io.problem_file import parse_override
from safehorizon.model.problem import scenario_of
from safehorizon.model.tables import system_to_tables

CLEAN = """# Größe in m/s²
[system]
units = { x2 = "m/s²" }

[dynamics.step]
A = [[1.0, 0.5], [0.0, -1.25]]
B = [[0.0], [1.0]]

[modes.only]
state = { lower = [-2.0, -2.0], upper = [2.0, inf] }
input = { lower = [-1.0], upper = [1.0] }
"""
A = np.array([[1.0, 0.5], [0.0, -1.25]])


@pytest.fixture
def load(tmp_path):
    def load(content=CLEAN, **overrides):
        (tmp_path / "plant.toml").write_bytes(content.encode() if isinstance(content, str) else content)
        return sh.load_problem(tmp_path / "plant.toml", overrides)

    return load


@pytest.mark.parametrize(
    "content",
    [
        codecs.BOM_UTF8 + CLEAN.encode(),
        *(CLEAN.encode(name) for name in ("utf-16", "utf-32", "cp1252")),
        codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(".0", ""),
        CLEAN.replace("[-2.0, -2.0]", "-2").replace("[-1.0]", "-1").replace("upper = [1.0]", "upper = 1"),
        CLEAN.replace("[[0.0], [1.0]]", "[0, 1]"),
        CLEAN.replace("inf", "1e20"),
    ],
)
def test_other_spellings_give_the_same_system(load, content):
    assert system_to_tables(load(content).system) == system_to_tables(load().system)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[system]", "[sytem]", "sytem: unknown key 'sytem'; did you mean 'system'?"),
        ("upper = [1.0]", "uper = [1.0]", "modes.only.input.uper: unknown key 'uper'; did you mean 'upper'?"),
        ("B =", "b =", "dynamics.step.b: unknown key 'b'; did you mean 'B'?"),
        ("[0.0, -1.25]", "[0.0]", "dynamics.step.A: is ragged: row 1 has 2 entries, row 2 has 1"),
        ("[[0.0], [1.0]]", "[[0.0, 1.0]]", "dynamics.step.B: is 1x2, but A is 2x2"),
        ("0.5", "nan", "dynamics.step.A: entry 1, 2 is nan"),
        ("0.5", '"0.5"', "dynamics.step.A: expected a real number, got '0.5'"),
        ("0.5", "true", "dynamics.step.A: expected a real number, got True"),
        ("0.5", ".5", "with a digit on both sides"),
        ("[[1.0, 0.5], [0.0, -1.25]]", "[1 0.5; 0 -1.25]", "write a matrix as"),
        ("[-1.0]", "[3.0]", "modes.only.input.lower: entry 1 is 3, which is not below upper (1)"),
        (
            "[-2.0, -2.0], upper = [2.0, inf]",
            "[0, 0, 0]",
            "state: has 3 coordinates, but dynamics.step.A is 2x2",
        ),
        ("[modes.only]", "[modes]", "modes: needs a name"),
        ("B =", "continuous = true\nB =", "dynamics.step.continuous: needs the sampling period"),
        (
            "[system]",
            'transitions = [{from = "only", to = "onyl"}]\n[system]',
            "transitions[1].to: unknown mode",
        ),
        (
            "[system]",
            'transitions = [{from = "only", to = "end"}]\nmodes.end.state = {}\n[system]',
            "no way out",
        ),
        ("[system]", "version = 2\n[system]", "version: is 2, newer"),
        (
            "[system]",
            "controller.horizon = 1000000\n[system]",
            "controller.horizon: is 1000000, past the limit",
        ),
        ("[system]", "controller.cost.state_weight = -1\n[system]", "state_weight: must be positive semi"),
        (
            "[system]",
            "scenario = {start = 0, duration = 1e12}\n[system]",
            "scenario.duration: is 1000000000000",
        ),
        (
            "[system]",
            "scenario = {start = [0], duration = 1}\n[system]",
            "scenario.start: has 1 entries; expected 2",
        ),
        ("[system]", "[truck]\n[system]", "dynamics: cannot stand beside [truck]"),
    ],
)
def test_a_fault_is_named_with_its_file_and_key(load, old, new, message):
    with pytest.raises(sh.InputError) as caught:
        load(CLEAN.replace(old, new))
    assert message in str(caught.value)
    assert caught.value.file.endswith("plant.toml")


def test_a_name_in_an_unknown_code_page_is_not_guessed(load):
    with pytest.raises(sh.InputError, match="save the file as UTF-8"):
        load(CLEAN.replace("only", '"режим"').replace("²", "").replace("öß", "").encode("cp1251"))


def test_an_oversized_file_is_refused(load, monkeypatch):
    monkeypatch.setattr(limits, "FILE_BYTES", 100)
    with pytest.raises(sh.InputError, match="past the limit"):
        load()


@pytest.mark.parametrize(
    "text",
    [
        "1,0.5\n0,-1.25\n",
        "1, 0.5\r\n0, -1.25\r\n\r\n",
        "1;0,5\n0;-1,25",
        "sep=;\n1;0,5;\n0;-1,25;\n;;\n",
        "x1,x2\n1,0.5\n0,-1.25",
        "The matrix; A\n\nx 1,x 2\n1,0.5\n0,-1.25",
        ",x1,x2\nx1,1,0.5\nx2,0,-1.25",
        ",0,1\n0,1.0,0.5\n1,0.0,-1.25",
        '"1","0,5"\n"0","-1,25"',
        "1\t0,5\n0\t\N{MINUS SIGN}1,25",
        "   1.0000000e+00   5.0000000e-01\n   0.0000000e+00  -1.2500000e+00\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_matrix_from_csv(load, tmp_path, text, encoding):
    (tmp_path / "A.csv").write_bytes(text.encode(encoding))
    assert np.array_equal(load(**{"dynamics.step.A": "A.csv"}).system.dynamics["step"].A, A)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,0.5\n0", "line 1 has 2 entries, line 2 has 1"),
        ("1,O.5\n0,1", "line 1, column 2: 'O.5'"),
        ("1,,0\n0,1,1", "line 1, column 2: ''"),
        ("1;1.234\n0;1", "may be a decimal or thousands"),
        ("1;0.5\n0,5;1", "use one decimal mark"),
        ("0,1\n1.0,0.5\n0.0,1.0", "pandas"),
        ("x2,x1\n0.5,1\n-1,0", "labelled x2, x1, but the system's order is x1, x2"),
        ("#DIV/0!,1\n1,0\n0,1", "line 1, column 1: '#DIV/0!'"),
        ("n/a\n1\n2", "line 1, column 1: 'n/a'"),
        ("0,05\n1,5", "decimal comma"),
        ("a,b\n", "holds no numbers"),
    ],
)
def test_a_doubtful_csv_is_refused(load, tmp_path, text, message):
    (tmp_path / "A.csv").write_text(text)
    with pytest.raises(sh.InputError, match=f"dynamics.step.A: .*A.csv: .*{message}"):
        load(**{"dynamics.step.A": "A.csv"})


@pytest.mark.parametrize("reference", ["A.npy", "one.mat", "two.mat", "two.mat:sparse"])
def test_matrix_from_binary_files(load, tmp_path, reference):
    np.save(tmp_path / "A.npy", A)
    savemat(tmp_path / "one.mat", {"anything": A})
    savemat(tmp_path / "two.mat", {"B": A.T, "A": A, "sparse": csc_matrix(A)})
    assert np.array_equal(load(**{"dynamics.step.A": reference}).system.dynamics["step"].A, A)


def test_damaged_or_pickled_matrix_files_are_refused(load, tmp_path):
    np.save(tmp_path / "objects.npy", np.array([{}]), allow_pickle=True)
    savemat(tmp_path / "text.mat", {"A": "words"})
    (tmp_path / "cut.mat").write_bytes((tmp_path / "text.mat").read_bytes()[:140])
    for name in ("objects.npy", "text.mat", "cut.mat", "absent.csv"):
        with pytest.raises(sh.InputError, match=f"dynamics.step.A: .*{name}"):
            load(**{"dynamics.step.A": name})


def test_overrides():
    texts = ["a.b=3", "a.b=every", "a.b=[1, 2.5]", 'a."x=1".b=1e-9']
    assert list(map(parse_override, texts)) == [
        ("a.b", 3),
        ("a.b", "every"),
        ("a.b", [1, 2.5]),
        ('a."x=1".b', 1e-9),
    ]
    assert len(sh.example_problem("truck", {"truck.trailers": 3}).system.states) == 7
    with pytest.raises(sh.InputError, match="did you mean 'trailers'"):
        sh.example_problem("truck", {"truck.trailer": 3})


@pytest.mark.parametrize("notice", [1, 2, 25, 75, 100])
def test_the_limit_binds_at_step_75_whatever_the_notice(notice):
    problem = sh.example_problem("truck", {"truck.notice_steps": notice})
    assert [edge.source for edge in scenario_of(problem).path(problem.system, 150)].index("a0") == 75
