import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="caps memory with RLIMIT_AS")


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("too-long.json", "33,554,432 bytes"),
        ("empty-objects.json", "3,000,000 keys and values"),
        ("aliases.yaml", "counting each alias in full"),
        ("deep.yaml", "32 levels of nesting"),
        ("many-cells.csv", "3,000,000 keys and values"),
        ("net-entities.graphml", "entities"),
        ("net-deep.gml", "32 levels of nesting"),
    ],
)
@pytest.mark.process
def test_the_worst_files_are_refused_within_a_gigabyte(tmp_path, name, cause):
    from benchmarks.refusals import refuse

    refusal = refuse(name, tmp_path)
    assert refusal.status == 2
    assert cause in refusal.message
