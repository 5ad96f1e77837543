from types import SimpleNamespace

import pytest

from corba.cli.output import plain_console
from mininet_scripts import demo
from mininet_scripts.competing import JobTime
from mininet_scripts.demo import conclude, make_demo_jobs, tabulate_jobs, time_jobs


def test_the_same_jobs_are_timed_at_each_length_in_each_way(monkeypatch, capsys):
    jobs, started = make_demo_jobs([f"h{number}" for number in range(1, 33)]), []
    emulation = SimpleNamespace(reconfigure=started.append)

    def run_jobs(_emulation, sent, conduct):
        """Unregistered jobs take 4 s at full length, and any queues of priorities would slow them."""
        length = sum(job.size_bytes for job in sent) / sum(job.size_bytes for job in jobs)
        times_s = {"auto": (4 * length, 2 * length + 0.4), "priorities": (9, 3 * length)}[started[-1]["enforcement"]]
        return [JobTime(times_s[conduct.registered])] * len(sent)

    monkeypatch.setattr(demo, "run_jobs", run_jobs)
    plain_console().print(tabulate_jobs(time_jobs(emulation, jobs, lambda _text: None)))
    assert [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()] == [
        "mean job time unregistered auto priorities",
        "long jobs 4.00 s 2.40 s (0.60) 3.00 s (0.75)",
        "short jobs 0.40 s 0.60 s (1.50) 0.30 s (0.75)",
    ]


@pytest.mark.parametrize(
    ("auto_s", "priorities_s", "finding"),
    [
        (1.2, 0.7, "did best under priorities (30% less time)"),
        (0.8, 0.801, "did best under auto and priorities (20% less time)"),
        (1.0, 1.3, "gained nothing from registering"),
    ],
)
def test_the_closing_line_follows_from_the_times(auto_s, priorities_s, finding):
    long = {"unregistered": 10, "auto": 5, "priorities": 6}
    short = {"unregistered": 1, "auto": auto_s, "priorities": priorities_s}
    line = f"In this run, long jobs did best under auto (50% less time), and short jobs {finding}."
    assert conclude({"long": long, "short": short}) == line
