"""Compares what the controller says of a coflow with what its receivers really got."""

import re
import time
from dataclasses import dataclass, field

LAG_S = 0.75  # of a rule's counters, by which an end can look late
EARLY_S = 0.25  # by which an end can look early, as it is placed between two readings


@dataclass
class Witness:
    """One coflow as its hosts saw it. `declared_bytes` may be more than its `transfer` sends, and that may be None."""

    coflow: dict
    transfer: object
    declared_bytes: list
    silence_s: float = 0.0  # the longest, while it had something to send
    at_verdict: list | None = None  # what had arrived just after it was first seen to have ended
    status: dict = field(default_factory=dict)
    course: list = field(default_factory=list)  # the time of each change until its verdict, and words for it

    def hear(self, status):
        if self.at_verdict is not None:
            return
        arrived = list(self.transfer.received_bytes) if self.transfer else [0] * len(self.declared_bytes)
        counted = [flow["delivered_bytes"] for flow in status["flows"]]
        words = f"{status['state']}, with {counted} counted and {arrived} arrived"
        if not self.course or words != self.course[-1][1]:
            self.course.append((time.time(), words))
        if status["state"] not in ("active", "waiting"):
            self.status, self.at_verdict = status, arrived

    def story(self, faults):
        """Its course among the faults, which are times and words too, from some seconds before it was registered."""
        since_s, until_s = self.status["registered_unix_s"], self.course[-1][0]
        events = sorted(event for event in self.course + faults if since_s - 10 < event[0] <= until_s)
        return "\n".join(f"{at_s - since_s:8.2f} s  {words}" for at_s, words in events)

    @property
    def is_whole(self):
        return self.at_verdict == self.declared_bytes

    @property
    def late_s(self):
        """By how much its last byte came after its deadline."""
        ended_s = time.time() - time.monotonic() + self.transfer.started_s + self.transfer.wait()
        return ended_s - self.status["registered_unix_s"] - self.status["deadline_s"]

    @property
    def is_guessed(self):
        """Its reason says that a fault has left its end in doubt."""
        return bool(re.search("only presumed|how far it came is not known", self.status["reason"] or ""))

    @property
    def is_guessed_wrong(self):
        return self.is_guessed and (self.status["state"] == "completed") != self.is_whole

    def falsehood(self, idle_timeout_s):
        """What is wrong with the verdict, if anything, other than a guess that is called one."""
        state, reason, deadline = self.status["state"], self.status["reason"] or "", self.status["deadline_state"]
        if self.is_guessed_wrong:
            return None
        if state == "completed" and not self.is_whole:
            return "it is completed, and had not arrived"
        if state != "completed" and (why := self._false_failure(reason, idle_timeout_s)):
            return why
        if self.status["deadline_s"] is None:
            return None
        if deadline is None:
            return None if "not known" in reason else "it does not say why it has no verdict on its deadline"
        is_false = self.late_s > EARLY_S if deadline == "met" else self.late_s < -LAG_S
        return f"its deadline is {deadline}, and it was {self.late_s:.2f} s late" if is_false else None

    def _false_failure(self, reason, idle_timeout_s):
        if self.is_whole:
            return "it has failed, and had arrived"
        is_honest = self.transfer and self.transfer.flows[0].size_bytes == self.declared_bytes[0]
        if is_honest and self.silence_s < idle_timeout_s - 2 * LAG_S:
            return f"it has failed, and was silent for only {self.silence_s:.1f} s"
        if not (found := re.search(r"flows\[(\d+)\] (never started|stopped part-way)(?:, at (\d+)%)?", reason)):
            return None
        part = self.at_verdict[int(found[1])] / self.declared_bytes[int(found[1])]
        if (found[2] == "never started") != (part == 0) or (found[3] and abs(int(found[3]) / 100 - part) > 0.2):
            return f"its reason does not fit the {part:.0%} of that flow which had arrived"
        return None
