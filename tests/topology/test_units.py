from decimal import Decimal

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from topology.errors import InputError
from topology.units import format_rate, format_size, parse_rate, parse_size

SIZES = {
    10**10: [
        "10 GB",
        "10GB",
        "10 gB",
        "80 Gb",
        "80 Gbit",
        "80 GBITS",
        "10 gigabytes",
        "10 Go",
        "1e10",
        "1,00E+10",
        1e10,
    ],
    2**30: ["1 GiB", "1Gi", "8 Gib", "1 gibibyte", "1024 MiB", np.int64(2**30), Decimal(2**30)],
    1500: ["1.5 kB", "1,5 KB", "1,500", "1,500 bytes", "1 500 B", "1'500", "1_500", "+1500", "1.500 kB", 1500.2],
    1234567: ["1,234,567", "1.234.567", "12,34,567", "1\u202f234\u202f567", "1.234,567 kB", "1,234.567\u00a0kB"],
    500: [".5 kB", "0,500 kB", "500.", "\uff10\uff0e\uff15 \uff4b\uff22"],
    1: ["1 bit"],
    0: [0, "0 GB", -0.0],
}
RATES = {
    1e10: [
        "10G",
        "10g",
        "10 gbps",
        "10 GBPS",
        "10Gbit/s",
        "10 Gb/s",
        "10gbit",
        "10Gb",
        "10GbE",
        "10GE",
        "10 GigE",
        1e10,
    ],
    4e9: ["500 MB/s", "500 MBps", "4000 Mbps", "4 gigabits per second", "4 Gbit/sec", "4 Gb / s", "4,000,000 kbps"],
    8.0 * 2**20: ["1 MiB/s", "8 Mibit/s"],
    0.0: [0, 1e-300],
}


@pytest.mark.parametrize(("written", "size"), [(text, size) for size, texts in SIZES.items() for text in texts])
def test_sizes_are_read_in_their_usual_spellings(written, size):
    assert parse_size(written) == size


@pytest.mark.parametrize(("written", "rate"), [(text, rate) for rate, texts in RATES.items() for text in texts])
def test_rates_are_read_in_their_usual_spellings(written, rate):
    assert parse_rate(written) == rate


@pytest.mark.parametrize(
    ("parse", "written", "cause"),
    [
        (parse_size, "4 gb", 'bits or bytes; write "4 GB" for bytes or "4 Gbit" for bits'),
        (parse_size, "4 kb", "bits or bytes"),
        (parse_size, "4G", "bits or bytes"),
        (parse_size, "4 Gbps", "is a rate, not a size"),
        (parse_size, "1,250 MB", 'write "1250 MB" or "1.2500 MB"'),
        (parse_size, "1.5", "not a whole number of bytes"),
        (parse_size, "4 GX", "unknown unit"),
        (parse_size, "1,23,4", "not a number"),
        (parse_size, "1 5 GB", "not a number"),
        (parse_size, "10\u00b2", "unknown unit"),
        (parse_size, True, "not a number"),
        (parse_size, float("nan"), "not a finite number"),
        (parse_size, "-inf", "not a finite number"),
        (parse_size, -1, "negative"),
        (parse_size, "1e9999 GB", "largest size"),
        pytest.param(parse_size, 10**5000, "largest size", id="huge"),
        (parse_rate, "10 GB", "is a size, not a rate"),
        (parse_rate, "10 gb/s", 'write "10 GB/s" for bytes or "10 Gbit/s" for bits'),
        (parse_rate, "10 ms", "unknown unit"),
        (parse_rate, "100-155 Mbps", "not a number"),
        (parse_rate, 1e300, "largest rate"),
    ],
)
def test_a_wrong_or_ambiguous_quantity_is_refused_with_its_cause(parse, written, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        parse(written, "here")
    assert refusal.value.place == "here"


@given(st.integers(0, 10**15))
def test_what_is_shown_reads_back_to_four_digits(amount):
    assert parse_size(format_size(amount)) == pytest.approx(amount, rel=1e-3)
    assert parse_rate(format_rate(amount)) == pytest.approx(amount, rel=1e-3)
