"""A controller for a radio that combines in hardware: it turns published weights into timed commands.

Run alone, it prints the commands. For a real radio, write the two methods of `PrintingRadio`.
"""

import json
import sys

import numpy as np
import zmq

ADDRESS = "tcp://127.0.0.1:5560"


class PrintingRadio:
    def now(self):
        """The index of the sample that the radio is taking, counted as in the stream that it sends."""
        return 0

    def command(self, sample_index, until, factors):
        """From `sample_index` on, chain d must give the sum over antennas n of factors[d, n] y[n]."""
        degrees = np.round(np.angle(factors[0, :4], deg=True))
        print(f"from sample {sample_index} to {until}: chain 0 starts with phases {degrees}", flush=True)


class Controller:
    def __init__(self, radio, address=ADDRESS):
        self.radio = radio
        self.socket = zmq.Context.instance().socket(zmq.SUB)
        self.socket.subscribe(b"")
        self.socket.connect(address)

    def serve(self, timeout_ms):
        """Pass on the next set of weights, if one comes in time."""
        if not self.socket.poll(timeout_ms):
            return
        message = json.loads(self.socket.recv())
        if message["version"] != 1:
            sys.exit(f"the weights have format version {message['version']}, and this controller reads 1")
        late = self.radio.now() - message["sample_index"]
        if late > 0:
            print(f"set {message['set']} came {late} samples late: raise combiner.lead", file=sys.stderr)
        factors = np.array(message["real"]) + 1j * np.array(message["imag"])
        self.radio.command(message["sample_index"], message["until"], factors)


if __name__ == "__main__":
    controller = Controller(PrintingRadio(), *sys.argv[1:])
    while True:
        controller.serve(timeout_ms=1000)
