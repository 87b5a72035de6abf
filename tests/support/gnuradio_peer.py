"""A real GNU Radio flowgraph between a file and a stock ZeroMQ block. Runs under GNU Radio's Python.

Each line of standard input describes one as JSON, and is answered with its address. An empty line runs
it to its end, and is answered with the tags that it received. One process serves many tests.
"""

import json
import sys
import time

import numpy as np
import pmt
from gnuradio import blocks, gr, zeromq


def tag(position, key, value):
    if key == "rx_time":
        value = pmt.make_tuple(pmt.from_uint64(value[0]), pmt.from_double(value[1]))
    else:
        value = pmt.to_pmt(value)
    return gr.python_to_tag({"offset": position, "key": pmt.intern(key), "value": value, "srcid": pmt.PMT_F})


def build(top, block, channels, address, pass_tags, path, key="", tags=(), repeat=False, drop=False):
    extra = ([key, drop] if block == "pub_sink" else [key]) if block in ("pub_sink", "sub_source") else []
    link = getattr(zeromq, block)(8, channels, address, 100, pass_tags, -1, *extra)
    if block.endswith("source"):
        sink = blocks.vector_sink_c(channels)
        top.connect(link, sink)
        return link, sink
    if tags:
        values = np.fromfile(path, np.complex64).tolist()
        top.connect(blocks.vector_source_c(values, False, channels, [tag(*each) for each in tags]), link)
    else:
        top.connect(blocks.file_source(8 * channels, path, repeat), link)
    return link, None


def main():
    for line in sys.stdin:
        if line.startswith("{"):
            request, top = json.loads(line), gr.top_block()
            items = request.pop("items", 0)
            link, sink = build(top, **request)
            print(json.dumps(link.last_endpoint()), flush=True)
            continue
        top.start(700)
        if sink:
            while sink.nitems_read(0) < items:
                time.sleep(0.01)
            top.stop()
        top.wait()
        tags = []
        if sink:
            np.array(sink.data(), np.complex64).tofile(request["path"])
            tags = [[each.offset, str(each.key), pmt.to_python(each.value)] for each in sink.tags()]
        print(json.dumps(tags), flush=True)


if __name__ == "__main__":
    main()
