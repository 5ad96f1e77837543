from corba.simulation.reports import write_csv


def test_an_id_is_not_a_formula(tmp_path):
    write_csv(tmp_path / "out.csv", [{"id": "=1+1", "cct_s": 2.5}])
    assert (tmp_path / "out.csv").read_text().split() == ["id,cct_s", "'=1+1,2.5"]
