"""Loading and checking a graph, the ZeroMQ transport and the runners."""
