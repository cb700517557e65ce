import itertools


class Transport:
    """Stands in for a socket under an asyncio protocol, and keeps what is written to it."""

    def __init__(self, protocol):
        self.written = b""
        self.closed = False
        self._protocol = protocol
        protocol.connection_made(self)

    def feed(self, data, cuts=()):
        """Delivers the data in pieces that end at these offsets."""
        offsets = sorted({0, len(data), *(cut % (len(data) + 1) for cut in cuts)})
        for start, end in itertools.pairwise(offsets):
            if not self.closed:
                self._protocol.data_received(data[start:end])

    def write(self, data):
        self.written += data

    def close(self):
        if not self.closed:
            self.closed = True
            self._protocol.connection_lost(None)

    abort = close

    def is_closing(self):
        return self.closed

    def get_write_buffer_size(self):
        return len(self.written)

    def get_extra_info(self, name, default=None):
        return default
