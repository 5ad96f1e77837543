import pytest


@pytest.fixture(autouse=True)
def clean_environment(monkeypatch):
    for name in ("CORBA_URL", "CORBA_TOKEN", "CORBA_TOKEN_FILE", "CORBA_CA_FILE"):
        monkeypatch.delenv(name, raising=False)
