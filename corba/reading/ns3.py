"""The flow files of HPCC's ns-3 simulator, and ConWeave's, which have no port."""

import re

from topology.errors import InputError
from topology.limits import check_limit
from topology.text.lines import counted_lines, read_lines
from topology.text.places import quoted, warn
from topology.text.tables import TableRecord

_FORMS = {
    "src dst priority port bytes start": r"[0-9]{1,5}\s++",
    "src dst priority bytes start": "",
}
# A size such as 2.0 is rather a start time, in a file whose columns are in another order.
_SIZE = r"(?![0-9]{1,3}\.[0-9]*+\s)[0-9]\S*+"
_START = r"(?:[0-9]++\.?[0-9]*+|\.[0-9]++)(?:[eE][+-]?[0-9]++)?"
_FLOWS = {
    form: re.compile(rf"([0-9]++)\s++([0-9]++)\s++[0-9]++\s++{port}({_SIZE})\s++({_START})(?:\s++#.*)?")
    for form, port in _FORMS.items()
}


def parse_ns3_flows(text: str, most_flows: int) -> list[TableRecord]:
    """As one coflow, without their start times."""
    records = parse_timed_ns3_flows(text, most_flows)
    if len(starts_s := {float(cells.pop("arrival_s")) for _, cells in records}) > 1:
        starts = f"the flows start from {min(starts_s):.10g} to {max(starts_s):.10g} s"
        warn("", f"{starts}, but those of a coflow start together; corba simulate trace keeps the times")
    return records


def parse_timed_ns3_flows(text: str, most_flows: int) -> list[TableRecord]:
    """The flows that the first line counts, all in the form of the first."""
    lines = read_lines(text)
    place, count = next(lines)
    check_limit(int(count), most_flows, "flows", place)
    forms, records = _FLOWS, []
    for place, line in counted_lines(lines, int(count), "flows", lambda line: line[0].isdigit()):
        for form, pattern in forms.items():
            if flow := pattern.fullmatch(line):
                forms = {form: pattern}
                break
        else:
            wanted = " or ".join(map(quoted, forms))
            raise InputError(place, f"{quoted(line)} is not an ns-3 flow, which is {wanted}")
        records.append((place, {"src": flow[1], "dst": flow[2], "size": flow[3], "arrival_s": repr(float(flow[4]))}))
    return records
