from corba.cli.output import plain_console
from mininet_scripts.competing import JobTime
from mininet_scripts.demo import make_demo_jobs, tabulate_jobs


def test_the_jobs_are_averaged_by_kind_with_and_without_corba(capsys):
    jobs = make_demo_jobs([f"h{number}" for number in range(1, 33)])
    registered = [JobTime(1 if job.kind == "small" else 13) for job in jobs]
    unregistered = [JobTime(4 if job.kind == "small" else 10) for job in jobs]
    plain_console().print(tabulate_jobs(jobs, registered, unregistered))
    assert [" ".join(line.split()) for line in capsys.readouterr().out.splitlines()] == [
        "competing jobs without CoRBA with CoRBA ratio",
        "small (10) 4.00 s 1.00 s 0.25",
        "large (2) 10.00 s 13.00 s 1.30",
        "all (12) 5.00 s 3.00 s 0.60",
    ]
