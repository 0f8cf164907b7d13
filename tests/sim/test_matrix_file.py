import pytest

from idnc_net.errors import UsageError
from idnc_net.sim.matrix_file import read_matrix

CELLS = [[1, 0, -1], [0, 1, 1]]


@pytest.fixture
def read(tmp_path):
    def run(text):
        path = tmp_path / "matrix.csv"
        path.write_bytes(text if isinstance(text, bytes) else text.encode())
        return read_matrix(path)

    return run


@pytest.mark.parametrize(
    "text",
    [
        "1,0,-1\n0,1,1",
        "\ufeff1,0,-1\r\n0,1,1\r\n",
        "1\t0\t-1\r\n0\t1\t1\r\n".encode("utf-16"),
        "sep=;\n1,0;0,0;-1,0\n0,0;1,0;1,0\n",
        " 1  0 -1\n 0  1  1\n",
        '"1", "0", "\u22121"\n+0,1.00,1\n',
        "# typed\n\n1,0,'-1\n\n0,1,1\n,,\n",
        "Frame 7; after slot 30,,,,\n,,,,\n,1,0,-1,\n,0,1,1,\n",
        "1.000e+00 0.000e+00 -1.000e+00\n0E+00 1E+00 1E+00\n",
        "```csv\n1,0,-1\n0,1,1\n```\n",
        "p1,p2,p3\n1,0,-1\n0,1,1\n",
        "1,2,3\n1,0,-1\n0,1,1\n",
        "r1,1,0,-1\nr2,0,1,1\n",
        "p1 p2 p3\nr1 1 0 -1\nr2 0 1 1\n",
        ",0,1,2\n0,1,0,-1\n1,0,1,1\n",
        "receiver,a,b,c\n1,1,0,-1\n2,0,1,1\n",
    ],
)
def test_the_ways_people_write_a_matrix(read, text):
    assert read(text).cells == CELLS


def test_names_are_kept_and_made_safe(read):
    table = read("Title\nhost,a,b,c\nZoë,1,0,-1\nx\x1b[2J,0,1,1\n")
    assert table == (CELLS, ["Zoë", "x\\x1b[2J"], ["a", "b", "c"])


def test_one_row_or_one_column(read):
    assert read("1,0,1\n").cells == [[1, 0, 1]]
    assert read("0\n1\n").cells == [[0], [1]]
    assert read("r1,1\nr2,0\n").cells == [[1], [0]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no matrix"),
        ("p1,p2\n", "no matrix"),
        ("1,0\n0,2\n", "line 2, column 2: '2' is not"),
        ("0,1,2\n0,1,1\n", "line 1, column 3: '2' is not"),
        ("1,O,1\n0,1,1\n", "line 1, column 2: 'O' is not"),
        ("l,0,1\n0,1,1\n", "line 1, column 1: 'l' is not"),
        (",0,1\n0,1,1\n", "line 1, column 1: an empty cell"),
        ("1,,1\n0,1,1\n", "line 1, column 2: an empty cell"),
        ("#REF!,0\n0,1\n", "line 1, column 1: '#REF!' is not"),
        ("1,0.5\n0,1\n", "'0.5' is not"),
        ("1,0,1\n0,1\n", "line 2 has 2 cells, but line 1 has 3"),
        (b"1,0\n\xff,1\n", "line 2: not UTF-8"),
        (b"PK\x03\x04\0\0", "not text"),
    ],
)
def test_a_mistake_is_named_and_never_guessed(read, text, message):
    with pytest.raises(UsageError, match=message):
        read(text)
