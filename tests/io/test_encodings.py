"""Text is read back as it was written, in the encodings that editors and spreadsheets save."""

import codecs

import numpy as np
import pytest

import safehorizon as sh
from safehorizon.io.files import read_text

WIDE = ["utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"]
LAG = "dynamics.lag = { A = 0.9, B = 0.1 }\nmodes.run.state = { lower = -1, upper = 1 }\n"
WESTERN = [
    LAG + "# °C",
    LAG + "# é",
    LAG + 'system.units.x1 = "µm/s²"',
    "t,signal\n0,été\n",
    "t,€/kWh\n0,1\n",
    "µm",
    "t;Füllstand_upper\n0;1,5\n",
    "# coding: cp1251, Größe\n1,2\n",
    # The one accent is far from every part that is sampled.
    "0,1.5\n" * 3000 + "# é\n" + "0,1.5\n" * 20_000,
]
OTHER = [
    LAG + "# ẋ = A·x + B·u, ‖x‖₂ ≤ 1",
    "# " + "═" * 60 + "\n" + LAG,
    "t,温度_upper\n0,1\n5,2\n",
    "t,signal\n0,режим\n",
    "t;signal;é\n" + "1\t\N{MINUS SIGN}2.509e+00\t\N{MINUS SIGN}3\n" * 40,
]


@pytest.fixture
def saved(tmp_path):
    def saved(content):
        (tmp_path / "file").write_bytes(content)
        return tmp_path / "file"

    return saved


@pytest.mark.parametrize(
    ("encoding", "mark"), [("utf-8", ""), *((own, "\ufeff") for own in ["utf-8", *WIDE])]
)
def test_unicode_is_read_as_written(saved, encoding, mark):
    for text in WESTERN + OTHER:
        assert read_text(saved((mark + text).encode(encoding))) == (text, False)


@pytest.mark.parametrize("mark", [b"", codecs.BOM_UTF8])
def test_windows_1252_is_read_as_written_and_reported_as_a_guess(saved, mark):
    for text in WESTERN:
        assert read_text(saved(mark + text.encode("cp1252"))) == (text, True)


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16"])
def test_short_tables_of_numbers_are_read_as_written(saved, encoding):
    rng = np.random.default_rng(0)
    for length in [*range(40)] * 5:
        text = "".join(rng.choice([*'0011259.,;-e+ \t\n"'], length))
        assert read_text(saved(text.encode(encoding)))[0] == text


@pytest.mark.parametrize(
    ("comment", "encoding"),
    [("“Größe” in €…", "cp1252"), ("Ѓорѓи, режим", "cp1251"), ("速度、位置", "cp932"), ("Größe", "cp850")],
)
def test_a_comment_may_be_in_any_code_page(saved, comment, encoding):
    problem = sh.load_problem(saved(f"# {comment}\n{LAG}".encode(encoding)))
    assert problem.system.dynamics["lag"].A == 0.9


@pytest.mark.parametrize(
    ("line", "hint"),
    [("system.states = [“x”]", "straight quotes"), ("system.dt = \N{EN DASH}1", "minus sign")],
)
def test_the_signs_of_a_word_processor_are_named_in_windows_1252(saved, line, hint):
    with pytest.raises(sh.InputError, match=hint):
        sh.load_problem(saved((LAG + line).encode("cp1252")))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"PK\3\4\x14\0\0\0\x08\0" + bytes(range(256)), "is not a text file"),
        (LAG.encode("utf-16")[:-1], "is cut short"),
        *((LAG.encode(encoding), "has no byte-order mark") for encoding in WIDE),
    ],
)
def test_what_cannot_be_read_as_text_is_refused(saved, content, cause):
    with pytest.raises(sh.InputError, match=f"{cause}.*; save it as UTF-8"):
        read_text(saved(content))
