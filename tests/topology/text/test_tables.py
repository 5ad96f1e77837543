import pytest

from corba.reading import parse_coflow
from topology.errors import InputError


def flows_in(text):
    return [(flow.src, flow.dst, flow.size_bytes) for flow in parse_coflow(text.encode()).flows]


@pytest.mark.parametrize(
    "text",
    [
        "src,dst,size\na,b,1.5 GB\nb,c,2000 MB\n",
        "src\tdst\tsize\na\tb\t1500000000\nb\tc\t2E+09",
        "Nightly copies; from the archive, to the lab\n\n Source ; Destination ; Size (GB)\na;b;1,5\n;;\n b ; c ;2\n",
        "sep=;\nSIZE [MB];TO;FROM;\n1.500,0;b;a;\n2.000;c;b;\n",
        '#TYPE System.Management.Automation.PSCustomObject\n"Src","Dst","SizeMB"\n"a","b","1,500"\n"b","c","2,000"',
        ",src,dst,size_bytes\n0,a,b,1500000000.0\n1,b,c,2000000000.0",
        "# src,dst,size in GB\na,b,1.5\n#a,c,9\n# not tonight\nb,c,2",
        'src,dst,MB,Notes\na,b,1 500,"two\nlines, and a comma"\nb,c,2 GB',
        "src,dst,size,unit\na,b,1.5,GB\nb,c,2000,MB",
        "src,dst,size\n,,(GB)\na,b,1.5\nb,c,2\nTotal,,3.5",
        "src,dst,size\na,b,1.5GB\n\ufeffsrc,dst,size\nb,c,2GB",
        "| src | dst | size |\n|---|:-:|--:|\n| a | b | 1.5 GB |\n| b | c | 2 GB |",
        "src  dst  size\n---  ---  ----\na    b    1.5GB\nb    c    2GB",
        "Sizes in MB\nsrc,dst,size (MB)\na,b,1500\nb,c,2000",
        "a,b,1500000000\nb,c,2 GB",
        "src,dst,size\uff08GB\uff09\na,b,1.5\nb,c,2",
    ],
)
def test_a_table_as_saved_gives_what_a_clean_one_does(text):
    assert flows_in(text) == [("a", "b", 1_500_000_000), ("b", "c", 2_000_000_000)]


@pytest.mark.parametrize(
    ("delimiter", "sizes", "first_kb"),
    [
        (",", ["1.250"], 1.25),
        (",", ['"1,250"'], 1250),
        (",", ['"1,250"', '"0,5"'], 1.25),
        (";", ["1,250"], 1.25),
        (";", ["1.250", "0,5"], 1250),
        (";", ["1.250", "0.5"], 1.25),
        ("\t", ["1,250", "2,000,000"], 1250),
    ],
)
def test_a_doubtful_mark_is_settled_by_the_other_numbers_or_the_delimiter(delimiter, sizes, first_kb):
    rows = [["src", "dst", "size (kB)"], *(["a", "b", size] for size in sizes)]
    assert flows_in("\n".join(map(delimiter.join, rows)))[0][2] == first_kb * 1000


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("src;dst;size (MB)\na;b;1.250", r'line 2, size \(MB\): "1.250" could be read two ways'),
        ("src\tdst\tMB\na\tb\t1,250", "could be read two ways"),
        ("src;dst;MB\na;b;1,250\na;b;0,5\na;b;0.5", "line 2, MB: .* two ways"),
        ("src,dst,size (GB)\na,b,1,5", "line 2: 4 cells under 3 headings"),
        ('src,dst,size,notes\na,b,1,"oops\nb,c,2,', "line 2: .*unclosed quotation mark"),
        ("src,dst,size_mb\na,b,1", "line 2, size: .*bits or bytes"),
        ("src,dst,size (blocks)\na,b,1", "unknown unit"),
        ("src,dst,size,size\na,b,1,2", "line 1: .* both give the size"),
        ("src,dst,size,bytes\na,b,1,2", "both give the size"),
        ("src,dst,size,count\na,b,1,2", 'line 1, count: unknown key "count"'),
        ("scr,dst,size\na,b,1", 'perhaps you meant "src"'),
        ("src,size\na,1", 'line 1: the header has no "dst" column'),
        ("title\n\nsrc,dst,size\n\na,,1", "line 5, dst: missing"),
        ("src,dst,size\n#N/A,b,1", 'line 2: "#N/A" is not a node'),
        ("a,b,1\nsrc,dst,size\nx,y,2", "line 1: this looks like data"),
        ("# src dst size (GB)\na b 1", "needs a header"),
        ("src,dst,size\n", "no flows"),
        ("Sizes in MB\nsrc,dst,size\na,b,5", r'line 3, size: no unit, .* "size \(MB\)"'),
    ],
)
def test_a_table_that_could_be_misread_is_refused(text, message):
    with pytest.raises(InputError, match=message):
        flows_in(text)


def test_a_title_does_not_turn_a_csv_file_into_yaml():
    assert parse_coflow(b"Flows:\nsrc,dst,size\na,b,7", "tonight.csv").flows[0].size_bytes == 7
