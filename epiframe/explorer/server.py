"""Serves pages to this computer alone."""

import asyncio
import threading
import webbrowser
from collections.abc import Callable
from typing import Any

from bokeh.application import Application
from bokeh.application.handlers import FunctionHandler
from bokeh.document import Document
from bokeh.models import UIElement
from bokeh.resources import Resources
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from tornado import httputil, netutil, web
from tornado.httpserver import HTTPServer
from tornado.ioloop import IOLoop

from epiframe.errors import ModelError

_LOOPBACK = "127.0.0.1"
# The policy has the browser itself refuse any request to another host.
_TEMPLATE = """
{% block preamble %}
<meta http-equiv="Content-Security-Policy"
  content="default-src 'self' 'unsafe-inline' 'unsafe-eval' data: blob: ws://HOST">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
{% endblock %}
{% block postamble %}
<style>html { background: #f3f5f8; } body { height: auto; }</style>
{% endblock %}
"""


class _Application(BokehTornado):  # type: ignore[misc]
    """Bokeh's server, but none of its environment variables can open it up or reach outside."""

    hosts: list[str]

    def find_handler(self, request: httputil.HTTPServerRequest, **options: Any) -> Any:
        """Refuse other sites' pages, and other names that resolve to this computer."""
        origin = request.headers.get("Origin", f"http://{request.host}")
        if request.host in self.hosts and origin == f"http://{request.host}":
            return super().find_handler(request, **options)
        return self.get_handler_delegate(request, web.ErrorHandler, {"status_code": 403})

    def resources(self, absolute_url: str | bool | None = None) -> Resources:
        """Serve the scripts from the installed package."""
        components: Any = ["bokeh", "bokeh-widgets"]
        return Resources(mode="server", root_url="/", components=components, log_level="warn")


def start(make_page: Callable[[], UIElement], title: str, port: int) -> tuple[BaseServer, str]:
    """Listen on the running loop, with a page for each tab. Return the server and its address."""
    try:
        sockets = netutil.bind_sockets(port, _LOOPBACK)
    except OSError as error:
        raise ModelError(
            f"Cannot listen on port {port}: {error.strerror}. Choose another, or 0 for any."
        ) from error
    port = sockets[0].getsockname()[1]
    hosts = [f"{name}:{port}".removesuffix(":80") for name in (_LOOPBACK, "localhost")]

    def fill(document: Document) -> None:
        document.title = title
        document.template = _TEMPLATE.replace("HOST", " ws://".join(hosts))
        document.add_root(make_page())

    application = _Application(
        {"/": Application(FunctionHandler(fill))}, extra_websocket_origins=hosts, use_index=False
    )
    application.hosts = hosts
    listener = HTTPServer(application)
    listener.add_sockets(sockets)
    server = BaseServer(IOLoop.current(), application, listener)
    server.start()
    return server, f"http://{hosts[0]}/"


async def serve_pages(
    make_page: Callable[[], UIElement], title: str, port: int, *, open_browser: bool
) -> None:
    """Serve until interrupted."""
    server, address = start(make_page, title, port)
    try:
        print(f"The explorer is at {address} (Ctrl-C stops it)", flush=True)
        if open_browser:  # some browsers do not return until they are closed
            threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()
        await asyncio.Event().wait()
    finally:
        server.stop()
