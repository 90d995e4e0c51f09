"""What the tests' own HTTP servers have in common, and where a process listens."""

import threading
from http.server import ThreadingHTTPServer

import psutil


def listening():
    """The address of each socket on which this process listens, by its port."""
    sockets = (link.laddr for link in psutil.Process().net_connections() if link.status == psutil.CONN_LISTEN)
    return {port: address.removeprefix("::ffff:") for address, port in sockets}


class LoopbackServer(ThreadingHTTPServer):
    """It serves at `url`, on a thread, within a `with` block."""

    request_queue_size = 256

    def __init__(self, handler):
        super().__init__(("127.0.0.1", 0), handler)
        self.url = f"http://127.0.0.1:{self.server_port}"

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=[0.01], daemon=True).start()
        return self

    def __exit__(self, *exception):
        self.shutdown()
        self.server_close()

    def handle_error(self, request, address):
        """Clients hang up once they have seen enough."""
