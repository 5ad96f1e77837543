import pytest

from corba import InputError, InputWarning, TooLargeError
from corba.reading import parse_coflow

pytestmark = pytest.mark.filterwarnings("error::topology.errors.InputWarning")


def flows_in(text, **options):
    return [(str(flow.src), str(flow.dst), flow.size_bytes) for flow in parse_coflow(text.encode(), **options).flows]


@pytest.mark.parametrize(
    "text",
    [
        ",a,b,c\na,0,1500,0\nb,0.0,0,2000\nc,0,0,0",
        ",b,c\na,1.5 kB,\nb,0 kB,2 kB",
        "kB\tb\tc\na\t1.5\t-\nb\t\t2",
        "Shuffle, by night\n\nFrom \\ To (kB);a;b;c;Total\nz;;;;\na;;1,5;;1,5\n# no c\nb;;;2;2\nTotal;;1,5;2;3,5",
        "mapper,b (kB),c (B)\na,1.5,\nb,,2000",
        "kB sent, b, c\na, 1.5, \uff10\nb, , 2",
        "dst/src,a,b\nb,1500,\nc,,2000",
        "      b     c\na  1500   NaN\nb   NaN  2000",
        '"b","c"\n"a",1500,0\n"b",0,2000',
        "a,b,c\n0,1500,0\n0,0,2000\n0,0,0",
        "| | b | c |\n|---|---|---|\n| a | 1500 | |\n| b | | 2000 |",
        '{"src": {"7": "a", "3": "b"}, "dst": {"3": "c", "7": "b"}, "kB": {"7": 1.5, "3": 2}}',
        '{"src": ["a", "b"], "dst": ["b", "c"], "size": [1500, 2000]}',
        '{"0": {"src": "a", "dst": "b", "size": 1500}, "1": {"src": "b", "dst": "c", "size": 2000}}',
        '{"columns": ["size", "src", "dst"], "index": [0, 1], "data": [[1500, "a", "b"], [2000, "b", "c"]]}',
        '{"schema": {"fields": []}, "data": [{"index": 0, "src": "a", "dst": "b", "size": 1500},'
        ' {"index": 1, "src": "b", "dst": "c", "size": 2000}]}',
        '[["a", "b", 1500], ["b", "c", "2 kB"]]',
        '{"src": "a", "dst": "b", "size": 1500}\n\n{"src": "b", "dst": "c", "size": 2000}\n',
    ],
)
def test_a_matrix_or_a_frame_gives_what_its_list_of_flows_does(text):
    assert flows_in(text) == [("a", "b", 1500), ("b", "c", 2000)]


@pytest.mark.parametrize(
    "text",
    [
        "2\n0 1 3 100 1500 2\n1 2 3 100 2000.0 2.0\n\nFirst line: the count",
        "2 \n0 1 3 1500 2.000000001\n1\t2\t3\t2000\t2.000000001",
        ",1,2\n0,1500,\n1,,2000",
        "src/dst,1,2\n0,1500,\n1,,2000",
        "src,0,1,2\n0,0,1500,0\n1,0,0,2000",
        ",0,1,2\n0,0,1500,0\n1,0,0,2000\n2,0,0,",
        "0.0e+00 1.5e+03 0 0\n0 0 2000 0\n0 0 0 0\n0 0 0 0",
        "0,1,2,3\n0,1500,0,0\n0,0,2000,0\n0,0,0,0\n0,0,0,0",
    ],
)
def test_numbered_nodes_are_not_taken_for_sizes(text):
    assert flows_in(text) == [("0", "1", 1500), ("1", "2", 2000)]


def test_three_flows_between_numbered_nodes_are_still_flows():
    assert flows_in("0,1,500\n1,2,600\n2,0,700") == [("0", "1", 500), ("1", "2", 600), ("2", "0", 700)]


@pytest.mark.parametrize(
    ("text", "flows", "message"),
    [
        ("1\n0 1 3 100 5 2\n1 0 3 100 5 2", 1, "line 3: not read from here on"),
        ("2\n0 1 3 5 2\n1 0 3 5 2.5", 2, "start from 2 to 2.5 s"),
        ("1,2,1\n1,0,2\n2,1,1", 3, "could be a matrix"),
    ],
)
def test_an_unlikely_reading_gets_a_warning(text, flows, message):
    with pytest.warns(InputWarning, match=message):
        assert len(flows_in(text)) == flows


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,2,1\n1,0,2\n2,1,0", "could be a matrix or three flows"),
        ("[[0, 2, 1], [1, 0, 2], [2, 1, 0]]", "could be a matrix or three flows"),
        ("0,1,2\n0,2,5000", "how pandas heads columns"),
        (",0,1,2\n0,1,2,5000", "a matrix, or flows in columns with no names"),
        ("0,1,2,3\n1,0,5,5\n2,5,0,5\n3,5,5,0", "names or sizes"),
        ("dst,a,b\nc,1,2", "could name the rows or the columns"),
        (",a,b\nc,1,2 Gbps", "line 2, column 3, size: .* is a rate"),
        (",a,b\nc,lots,plenty\nd,1,2", "line 2, column 2, size"),
        (",a,b\nc,1,2,3", "line 2: 3 sizes in a matrix of 2"),
        (",a,,b\nc,1,2,3", "line 2, column 3, dst: missing"),
        ("a,b,c\n,1,2\n3,,4\n5,6,", "not a known format"),
        ("a,b,c\nn/a,1,2\n3,0,4\n5,6,0", "not a known format"),
        (",a,a\nc,1,2", "a second column"),
        (",a,b\nc,1,2\nc,3,4", "line 3: a second row"),
        ("MB\ta\tb\nc\t1,250\t2", "two ways"),
        ("Sizes in MB\n,a,b\nc,1,2", 'no unit, .* write "MB" in the top left cell'),
        (",a,b\nc,0,0", "no flows"),
        ("3\n0 1 3 100 5 2", "counts 3 flows, but the file ends after 1"),
        ("2\n0 1 3 100 5 2\n0 1 3 5 2", "line 3: .* is not an ns-3 flow"),
        ("1\n0 1 3 1000 2.0 9.0", "line 2: .* is not an ns-3 flow"),
        ('{"src": ["a", "b"], "dst": ["b"], "size": [1, 2]}', "differ in length"),
        ('{"columns": ["src", "dst", "size"], "data": [["a", "b"]]}', r"data\[0\]: expected a list of 3"),
        ('{"src": "a", "dst": "b", "size": 1}\n{"src": "a",, }', "line 2, column 13"),
        ('{"src": "a", "dst": "b", "size": 1}\nmore', "line 2, column 1"),
        *(
            (text, "A coflow is .*traffic matrix")
            for text in ("Nodes 2\n0->1 start 0 size 5", "1,2,500,80\n2,1,500,80", '{"a": {"b": 5}}', "a b {}")
        ),
    ],
)
def test_what_is_wrong_or_could_be_misread_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        flows_in(text)


@pytest.mark.parametrize("text", [",a,b\nc,1,2", "2\n0 1 3 5 2", '{"src": [1, 2], "dst": [2, 1]}'])
def test_the_limit_on_flows_holds_in_every_format(text):
    with pytest.raises(TooLargeError, match="1 flows"):
        flows_in(text, most_flows=1)
