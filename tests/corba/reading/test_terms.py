from math import inf, nan

import pytest

from corba.reading.terms import MAX_AFTER, parse_after, parse_deadline_s, parse_weight
from topology.errors import InputError


@pytest.mark.parametrize("parse", [parse_weight, parse_deadline_s])
@pytest.mark.parametrize(
    "value", [0, "0", -1, "-1", nan, inf, "nan", "1e9999", "1e-9999", 10**400, True, None, [1], "", "soon", "3 GB"]
)
def test_only_a_positive_number_within_limits_is_taken(parse, value):
    with pytest.raises(InputError, match=r"give|counts from"):
        parse(value)


@pytest.mark.parametrize(
    ("value", "expected_s"), [(2.5, 2.5), (" 2,5 ", 2.5), ("100ms", 0.1), ("1.5 Hours", 5400), ("1.250", 1.25)]
)
def test_a_deadline_may_have_a_unit(value, expected_s):
    assert parse_deadline_s(value) == expected_s


@pytest.mark.parametrize(("value", "cause"), [("1,250", "two ways"), (1.8e9, "not a date"), ("2 m", '"2 min"')])
def test_a_deadline_that_could_be_misread_is_refused(value, cause):
    with pytest.raises(InputError, match=cause):
        parse_deadline_s(value)


@pytest.mark.parametrize(("value", "ids"), [("", ()), ([], ()), (7, ("7",)), ([" a b ", 1, "1"], ("a b", "1"))])
def test_after_is_a_tuple_of_distinct_ids(value, ids):
    assert parse_after(value) == ids


@pytest.mark.parametrize("value", [[""], [["a"]], {"a": 1}, None, 1.5, ["a"] * (MAX_AFTER + 1), "a" * 300])
def test_after_refuses_what_is_not_a_few_ids(value):
    with pytest.raises(InputError):
        parse_after(value)
