import pytest

from topology.errors import InputError, TooLargeError
from topology.limits import MAX_DEPTH
from topology.text.documents import parse_json, parse_yaml


@pytest.mark.parametrize("parse", [parse_json, parse_yaml])
def test_nesting_is_read_up_to_the_limit_and_no_further(parse):
    assert str(parse("[" * MAX_DEPTH + "]" * MAX_DEPTH)).count("[") == MAX_DEPTH
    with pytest.raises(TooLargeError, match="nesting"):
        parse("[" * (MAX_DEPTH + 1) + "]" * (MAX_DEPTH + 1))


def test_brackets_inside_text_are_not_nesting():
    assert parse_json(r'["\\", "\"' + "[" * 100 + '", ""]') == ["\\", '"' + "[" * 100, ""]


def test_yaml_anchors_and_merges_work():
    document = parse_yaml("- &first {src: a, size: 1}\n- {<<: *first, size: 2}\n- *first")
    assert document == [{"src": "a", "size": 1}, {"src": "a", "size": 2}, {"src": "a", "size": 1}]


@pytest.mark.parametrize(
    ("parse", "text", "message"),
    [
        (parse_json, '{"size": 1, "size": 2}', '"size" twice, as 1 and as 2'),
        (parse_json, '{"a": [1,\n]}', "remove the comma"),
        (parse_json, "{'a': 1}", "line 1, column 2: .*double quotes"),
        (parse_json, '{\n// note\n"a": 1}', "line 2, column 1: .*no comments"),
        (parse_json, '{"a": [1', "ends too soon"),
        (parse_json, "9" * 5000, "thousands of digits"),
        (parse_yaml, "size: 1\nsize: 2", 'line 2: "size" is given twice'),
        (parse_yaml, "{capacity: 1,000 Mbps}", 'a comma cuts "000 Mbps" off its number'),
        (parse_yaml, "a: 1\n---\nb: 2", "line 2: a second YAML document"),
        (parse_yaml, "&loop [*loop]", "no complete anchor"),
        (parse_yaml, "a:\n\t- 1", "line 2: not valid YAML"),
    ],
    ids=lambda value: getattr(value, "__name__", str(value)[:30]),
)
def test_a_broken_document_is_refused_with_the_cause(parse, text, message):
    with pytest.raises(InputError, match=message):
        parse(text)


def test_aliases_cannot_multiply_long_text():
    with pytest.raises(TooLargeError, match="alias"):
        parse_yaml(f"[&long {'x' * 10**6}{', *long' * 1000}]")
