import pytest

from corba.cli.main import main


@pytest.fixture
def corba(monkeypatch, capsys, tmp_path):
    def corba(words, *paths):
        monkeypatch.setattr("sys.argv", ["corba", *words.split(), *map(str, paths)])
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code, *capsys.readouterr()

    monkeypatch.chdir(tmp_path)
    return corba
