import random
from pathlib import Path

import numpy as np
import pytest

from gnn_lse import InputError, load_case
from gnn_lse.io import size_limits
from gnn_lse.io.cases.matlab.evaluator import evaluate
from gnn_lse.io.cases.matlab.values import FUNCTIONS

CASES = Path(__file__).parents[1] / "data" / "cases"
M = "m = [1 2 3; 4 5 6];\n"


@pytest.mark.parametrize(
    ("code", "expected"),
    [
        ("x = [1 -2]", [[1, -2]]),
        ("x = [1 - 2\n3-1\n]", [[-1], [2]]),
        ("x = [1, -2 + 5, 4 /2]", [[1, 3, 2]]),
        ("a = 2; x = [a (3) a' -a]", [[2, 3, 2, -2]]),
        ("x = [1 2 ... one row\n 3\n4 5 6 % two\n\n];", [[1, 2, 3], [4, 5, 6]]),
        ("x = [\n1 2; 3 4\n5,6,;\n]", [[1, 2], [3, 4], [5, 6]]),
        ("x = [1d2 .5 2. 1E-1 -Inf]", [[100, 0.5, 2, 0.1, -np.inf]]),
        ("x = [-2^2, 2^-1, 2^3^2, 2^-1^2, 1+2*3, 8/2/2, 2*-3^2]", [[-4, 0.5, 64, 0.25, 7, 2, -18]]),
        ("x = 1./[2 4] .* [2 2].^2", [[2, 1]]),
        ("x = [1:3, 10:-4:1, 5:4]", [[1, 2, 3, 10, 6, 2]]),
        ("x = 0:0.1:0.3 > 0.25", [[0, 0, 0, 1]]),
        ("x = [round([0.5 1.5 -2.5]) mod(-1, 3) fix(-1.7)]", [[1, 2, -3, 2, -1]]),
        ("x = true + true", [[2]]),
        (M + "x = m(end, 2:end)", [[5, 6]]),
        (M + "x = m(:)'", [[1, 4, 2, 5, 3, 6]]),
        (M + "x = m(m > 2)", [[4], [5], [3], [6]]),
        (M + "x = [sum(m), sum(m(1, :)), max(m(:)), size(m, 2)]", [[5, 7, 9, 6, 6, 3]]),
        (M + "[r, c] = size(m); x = ones(r, 1) * [c 1]", [[3, 1], [3, 1]]),
        (M + "x = m; x(x(:, 1) == 4, [1 3]) = 0", [[1, 2, 3], [0, 5, 0]]),
        (M + "x = m; x(find(x > 4)) = [7 8]", [[1, 2, 3], [4, 7, 8]]),
        (M + "x = m; m(1) = 9", [[1, 2, 3], [4, 5, 6]]),
        (M + "x = m; x(end + 1, :) = [7; 8; 9]; x(1, :) = []", [[4, 5, 6], [7, 8, 9]]),
        (M + "x = [m, [7; 8]]; x(:, 2:3) = []", [[1, 7], [4, 8]]),
        ("x = []; x(end + 1, :) = [1 2]; x(4) = 3", [[1, 2, 0, 3]]),
        ("a.b = 1; c = a; c.b(1) = 2; x = a.b", [[1]]),
        ("if 0, x = 1; elseif 2 > 1 && ~0\n x = 2;\nelse x = 3; end", [[2]]),
        ("x = 1; if [1 0]\n x = unknown(2);\nend\nif [], x = 3; end", [[1]]),
        ("x = 1 || unknown", [[1]]),
        ("x = 1;\n%{\nx = 2;\n%{\n%}\nx = 3;\n%}\n# x = 4", [[1]]),
        ("x = 1; if x, return; end\nx = 2;", [[1]]),
        ("n = {'a;%''', \"b\" ; 'c]' 2}; x = 1 % it's", [[1]]),
        ("define_constants; x = [PD BR_STATUS ANGMIN PF APF MU_PMAX]", [[3, 11, 12, 14, 21, 22]]),
        ("[~, ~, a, b, ...\n c] = idx_bus; x = [a b c]", [[3, 4, 1]]),
        ("function x = f()\nx = 1;\nend\n", [[1]]),
    ],
)
def test_code_means_what_it_does_in_matlab(code, expected):
    np.testing.assert_array_equal(evaluate(code, "f.m")[1]["x"], expected, strict=False)
    assert evaluate(code, "f.m")[1]["x"].shape == np.shape(expected)


@pytest.mark.parametrize(
    ("code", "cause"),
    [
        ("for k = 1:3, end", "'for' is not supported"),
        ("x = eval('1')", "'eval' is not a variable"),
        ("system('ls')", "not an assignment"),
        ("x = {run('a')}", "'run' is not a variable"),
        ("x = m * m'", "matrix algebra"),
        ("x = m + [1 2]", "2x3 and 1x2"),
        ("x = m(3, 1)", "index 3 is outside"),
        ("x = m(0.5)", "whole number"),
        ("m(1, :) = [1 2]", "do not fit"),
        ("x = m(:, PD)", "define_constants"),
        ("x = 2i", "unexpected"),
        ("x = [1,,2\n]", "unexpected"),
        ("x = [1.2.3\n]", "unexpected"),
        ("x = [1 2", "never closed"),
        ("if 1\n", "no 'end'"),
        ("%{\nx = 1", "never closed"),
        ("x = zeros(1e5)", "limit"),
        ("x = 1:1e12", "limit"),
        ("m(1e6, 1e6) = 1", "limit"),
        ("x = (1:1e5)' + (1:1e5)", "limit"),
        ("x = " + "(" * 500, "nested deeper"),
        ("x = " + "-" * 500 + "1", "nested deeper"),
        ("a.x = 1;" + "a.b = a;" * 50, "nested deeper"),
    ],
    ids=lambda value: value[:24],
)
def test_other_code_is_refused_with_its_line(code, cause):
    with pytest.raises(InputError, match=rf"f\.m, line 2: .*{cause}"):
        evaluate(M + code, "f.m")


@pytest.mark.parametrize(
    ("limit", "code"),
    [
        ("TOKENS", "x = 1" + "+1" * 600),
        ("ARRAY_VALUES", "x = [\n" + "1 2\n" * 600 + "]"),
        ("COMPUTED_VALUES", "x = ones(9);" * 20),
        ("COMPUTED_VALUES", "x = 'ab';" + "x = [x x];" * 20),
    ],
    ids=lambda value: value[:16],
)
def test_work_is_bounded(monkeypatch, limit, code):
    evaluate(code, "f.m")
    monkeypatch.setattr(size_limits, limit, 1000)
    with pytest.raises(InputError, match="limit of 1,000"):
        evaluate(code, "f.m")


def test_every_short_row_is_named():
    with pytest.raises(InputError, match=r"3 values.*line 3 has 2.*line 6 has 1"):
        evaluate("x = [\n1 2 3\n1 2\n1 2 3\n1 2 3\n1/2\n]", "f.m")


WORDS = (
    "m m x mpc mpc.bus s s.a ( ) ( ) [ ] [ ] { } , ; : : ' .' \" = = == ~ - + * / ^ .* & || . ... % "
    "end if else 0 1 1 2 3 -1 0.5 1e9 1e999 NaN Inf [] 'a' true size find zeros sum max any repmat "
    "mod struct idx_bus é \0"
)
VALUES = [
    "m",
    "m",
    "0",
    "1",
    "2",
    "-1",
    "1e99",
    "NaN",
    "Inf",
    "[]",
    "end",
    ":",
    "'a'",
    "{1}",
    "s",
    "(m>2)",
    "[1;2]",
]


def random_expression(rng, depth=3):
    if depth == 0 or rng.random() < 0.3:
        return rng.choice(VALUES)
    a, b = random_expression(rng, depth - 1), random_expression(rng, depth - 1)
    call = rng.choice([*FUNCTIONS, *["m"] * 30])
    operator = rng.choice(["+", "*", "./", "^", ":", "&", "&&", "=="])
    forms = [f"{call}({a})", f"{call}({a}, {b})", f"({a} {operator} {b})", f"[{a}, {b}]", f"[{a}; {b}]"]
    return rng.choice([*forms, f"~{a}", f"({a})'", f"({a})({b})"])


def test_any_code_gives_values_or_an_input_error():
    rng, accepted = random.Random(0), 0
    for _ in range(6000):
        a, b, c = (random_expression(rng, rng.randrange(4)) for _ in range(3))
        soup = "".join(
            rng.choice(WORDS.split()) + rng.choice(["", " ", " ", "\n"]) for _ in range(rng.randrange(9))
        )
        forms = [f"x = {a}", f"m({a}) = {b}", f"m({a}, {b}) = {c}", f"x({a}, {b}) = {c}", f"if {a}, end"]
        try:
            evaluate(M + "s.a = 1;" + rng.choice([*forms, f"[x, y] = {a}", soup, f"x = {soup}"]), "f.m")
            accepted += 1
        except InputError:
            pass
    assert 500 < accepted < 5500


@pytest.mark.filterwarnings("ignore::gnn_lse.GridWarning")
def test_any_edit_of_a_case_gives_a_grid_or_an_input_error(tmp_path):
    rng, accepted = random.Random(1), 0
    texts = [path.read_text() for path in sorted(CASES.glob("*.m"))]
    for _ in range(800):
        text = rng.choice(texts)
        at = rng.randrange(len(text))
        edit = rng.choice([rng.choice(WORDS.split()), f"\nmpc.{rng.choice(['bus', 'dcline'])} = {{}};", ""])
        (tmp_path / "f.m").write_text(text[:at] + edit + text[at + rng.choice([0, 1, 1, 40]) :], "utf-8")
        try:
            load_case(tmp_path / "f.m")
            accepted += 1
        except InputError:
            pass
    assert 50 < accepted < 750
