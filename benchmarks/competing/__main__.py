from benchmarks.competing import app
from corba.cli.running import run_app

run_app(app)
