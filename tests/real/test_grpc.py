"""Long calls between a real gRPC client and server."""

import concurrent.futures
import threading
import time

import grpc

from programs import PATIENCE, Test


class Grpc(Test):
    def connect(self, handler, stall, server_options=()):
        """Gives a channel, through limpet, to a server whose one method is /test/Call. Messages are plain bytes."""
        threads = self.enterContext(concurrent.futures.ThreadPoolExecutor(2))
        service = grpc.method_handlers_generic_handler("test", {"Call": handler})
        server = grpc.server(threads, [service], options=server_options)
        port = server.add_insecure_port("127.0.0.1:0")
        server.start()
        self.addCleanup(lambda: server.stop(0).wait(PATIENCE))
        pool = {"backends": [f"127.0.0.1:{port}"], "upstream": {"protocol": "http2"}}
        limpet = self.stage.limpet(pool, timeouts={"stall": stall})
        return self.enterContext(grpc.insecure_channel(f"127.0.0.1:{limpet.port}", [("grpc.enable_http_proxy", 0)]))

    def test_a_quiet_call_is_not_ended_for_too_many_pings(self):
        # A server takes a ping within five minutes of the last as a strike. Allowing one strike, the
        # least that can be set, it ends the call at the third ping: within this pause if they are 15 s apart.
        pause = 50

        def answer(_request, context):
            ended = threading.Event()
            context.add_callback(ended.set)
            yield b"before"
            ended.wait(pause)
            yield b"after"

        options = [("grpc.http2.max_ping_strikes", 1)]
        channel = self.connect(grpc.unary_stream_rpc_method_handler(answer), stall="5m", server_options=options)
        call = channel.unary_stream("/test/Call")(b"", timeout=pause + PATIENCE)
        self.assertEqual(list(call), [b"before", b"after"])

    def test_a_two_way_stream_in_which_the_client_only_listens_outlives_stall(self):
        # These take at least 7 s, with pauses that are far shorter than `stall`.
        news = [str(n).encode() for n in range(70)]
        heard_all = threading.Event()

        def answer(requests, _context):
            next(requests)
            for message in news:
                time.sleep(0.1)
                yield message
            # The client ends its half first, so that only the silence is tested and not an early end.
            list(requests)

        def subscribe():
            yield b"subscribe"
            heard_all.wait(PATIENCE)

        channel = self.connect(grpc.stream_stream_rpc_method_handler(answer), stall="3s")
        self.addCleanup(heard_all.set)
        call = channel.stream_stream("/test/Call")(subscribe(), timeout=PATIENCE)
        self.assertEqual([next(call) for _ in news], news)
        heard_all.set()
        self.assertEqual(list(call), [])
