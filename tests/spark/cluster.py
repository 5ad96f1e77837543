"""A Spark standalone cluster on an emulation's hosts. Its processes end with the namespaces."""

import json
import os
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from textwrap import dedent

from mininet_scripts.controller_process import API_ADDRESS
from mininet_scripts.namespaces import network_of, run_tool
from tests.testbed import eventually

# Many JVMs share few cores, so each should start quickly and compile little.
JAVA_OPTIONS = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC -XX:-UsePerfData"
SETTINGS = {
    "spark.ui.enabled": "false",
    "spark.ui.showConsoleProgress": "false",
    "spark.executor.memory": "512m",
    "spark.executor.extraJavaOptions": JAVA_OPTIONS,
    "spark.driver.extraJavaOptions": JAVA_OPTIONS,
}


class Application:
    """A process of driver.py."""

    def __init__(self, process, log):
        self.process, self.log = process, log

    def run(self, code):
        """Run code among the names of driver.py, `spark` and `sc`, and return what it calls `result`."""
        print(json.dumps(dedent(code)), file=self.process.stdin, flush=True)
        answer = self.process.stdout.readline()
        assert answer, self.log()[-5000:]
        return json.loads(answer)


class Cluster:
    """The master and the drivers run on `head`. Each of the `applications` gets one slot on each of `workers`."""

    def __init__(self, emulation, folder, head, workers, applications=1):
        self._emulation, self._folder, self._head, self._workers = emulation, folder, head, workers
        self._home = Path(find_spec("pyspark").origin).parent
        self._master = f"spark://{head}:7077"
        self._name_hosts()
        emulation.reach_rest(head, API_ADDRESS[1])
        settings = {**SETTINGS, "spark.master": self._master, "spark.sql.warehouse.dir": folder / "warehouse"}
        settings["spark.cores.max"] = len(workers)
        (folder / "spark-defaults.conf").write_text("".join(f"{key} {value}\n" for key, value in settings.items()))
        self._start_daemon(head, "master.Master", "--host", head)
        for host in workers:
            room = "-c", str(applications), "-m", f"{applications}g"
            self._start_daemon(host, "worker.Worker", *room, "-d", folder / host, self._master)
        if applications > 1:  # or the first would take every slot of the workers that are up
            eventually(lambda: self.log(f"{head}-master.Master").count("Registering worker") >= len(workers), 120)

    def start_application(self, name="test", settings=None):
        script, settings = Path(__file__).with_name("driver.py"), {"spark.app.name": name, **(settings or {})}
        process = self._start(self._head, name, sys.executable, script, str(len(self._workers)), json.dumps(settings))
        return Application(process, lambda: self.log(name))

    def submit(self, *arguments):
        """Run spark-submit, and return the lines of the script's output and its errors."""
        process = self._start(self._head, "submit", self._home / "bin/spark-submit", *arguments)
        output = process.communicate()[0]
        assert process.returncode == 0, self.log("submit")[-5000:]
        return output.splitlines()

    def log(self, name):
        return (self._folder / f"{name}.log").read_text()

    def _name_hosts(self):
        """Executors go by name, as on most clusters. Only our mount namespace sees this file."""
        layout, hosts = self._emulation.layout, self._folder / "hosts"
        lines = [f"127.0.0.1 localhost {os.uname().nodename}", *(f"{layout.address(h)} {h}" for h in layout.hosts)]
        hosts.write_text("\n".join(lines) + "\n")
        run_tool("mount", "--bind", hosts, "/etc/hosts")

    def _start_daemon(self, host, role, *arguments):
        command = self._home / "bin/spark-class", f"org.apache.spark.deploy.{role}", "--webui-port", "0", *arguments
        self._start(host, f"{host}-{role}", *command)

    def _start(self, host, log_name, *command):
        environment = os.environ | {
            "SPARK_HOME": str(self._home),
            "SPARK_CONF_DIR": str(self._folder),
            "SPARK_LOCAL_DIRS": str(self._folder),
            "SPARK_LOCAL_IP": self._emulation.layout.address(host),
            "SPARK_LOCAL_HOSTNAME": host,
            "SPARK_DAEMON_JAVA_OPTS": JAVA_OPTIONS,
            "PYSPARK_PYTHON": sys.executable,
            "PYTHONWARNINGS": "ignore:PySpark does not yet fully support pandas",  # which Dask's tests install
            "CORBA_URL": self._emulation.client.url,
        }
        with network_of(self._emulation.net[host].pid), open(self._folder / f"{log_name}.log", "w") as log:
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": log}
            return subprocess.Popen(command, cwd=self._folder, env=environment, text=True, **pipes)
