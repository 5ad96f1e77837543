from topology.hosts import MAX_HOSTS_PER_PORT, Host, HostTable
from topology.links import Port


def test_an_interface_takes_all_its_addresses_along():
    table = HostTable()
    for ip in "10.0.0.1", "10.0.0.2":
        table.hear(Host(ip, "aa", Port(1, 1)), 0)
    table.hear(Host("10.0.0.1", "aa", Port(2, 1)), 1)
    table.drop(Port(1, 1))
    assert [host.port for host in table.by_ip.values()] == [Port(2, 1)] * 2


def test_one_port_cannot_fill_the_table_and_the_longest_silent_go_first():
    table = HostTable()
    for number in range(1000):
        table.hear(Host("10.0.0.1", "aa", Port(1, 1)), number)
        table.hear(Host(f"made-up-{number}", f"mac-{number}", Port(1, 1)), number)
    assert (len(table.by_ip), "10.0.0.1" in table.by_ip) == (MAX_HOSTS_PER_PORT, True)
