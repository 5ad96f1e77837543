"""A program written against release 0.1.0, and run with its packages. It takes calls as lines of JSON."""

import json
import socket
import sys
import time
from concurrent.futures import Future, ThreadPoolExecutor

import corba
from mininet_scripts.namespaces import network_of


class Job(corba.Client):
    def source(self):
        return corba.__file__

    def listed(self):
        return list(self.coflows())

    def start_paced(self, flow, sender_pid, receiver_pid):
        """Send a flow inside `with client.coflow(...)`, in the background. Returns its status at registration."""
        with network_of(receiver_pid):
            listener = socket.create_server((flow["dst"], flow["dst_port"]))
        with network_of(sender_pid):
            sender = socket.socket()
        sender.setsockopt(socket.IPPROTO_TCP, socket.TCP_CONGESTION, b"cubic")
        self._received_bytes, registered = 0, Future()
        self._sending = ThreadPoolExecutor().submit(self._send, flow, sender, listener, registered)
        return registered.result(30)

    def received_bytes(self):
        return self._received_bytes

    def finish_paced(self):
        """Returns the seconds that the bytes took, the longest silence, and the status with which the block ended."""
        return self._sending.result(60)

    def _send(self, flow, sender, listener, registered):
        with sender, listener, self.coflow([flow]) as coflow:
            registered.set_result(coflow.status)
            coflow.pace(sender, 0)
            started_s = heard_s = time.monotonic()
            sender.connect(listener.getsockname())
            ThreadPoolExecutor().submit(sender.sendall, bytes(flow["size"]))
            silence_s = 0.0
            with listener.accept()[0] as receiver:
                while self._received_bytes < flow["size"]:
                    self._received_bytes += len(receiver.recv(65536))
                    silence_s, heard_s = max(silence_s, time.monotonic() - heard_s), time.monotonic()
        return heard_s - started_s, silence_s, coflow.status


if __name__ == "__main__":
    job = Job(sys.argv[1])
    for line in sys.stdin:
        method, arguments, options = json.loads(line)
        try:
            answer = getattr(job, method)(*arguments, **options)
        except corba.RefusedError as error:
            answer = {"refused": error.status}
        print(json.dumps(answer), flush=True)
