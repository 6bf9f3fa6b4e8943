"""The server's loops do not block one another, and its service manager restarts it if one dies."""

import contextlib
import os
import signal

from support import eventually, rspecs


def test_a_reload_that_hangs_blocks_neither_the_reconciler_nor_a_signal(new_site):
    site = new_site().start()
    user, settings = site.user(), site.data / "tessera.toml"
    settings.unlink()
    os.mkfifo(settings)

    def open_pipe():
        # Without a reader, which is the reload, the pipe refuses to open.
        with contextlib.suppress(OSError):
            return os.open(settings, os.O_WRONLY | os.O_NONBLOCK)

    with contextlib.ExitStack() as cleanup:
        cleanup.callback(site.configure, {})
        cleanup.callback(settings.unlink)
        site.server.send_signal(signal.SIGHUP)
        cleanup.callback(os.close, eventually(open_pipe, "the reload to read the settings"))
        user.slice().create(rspecs.SINGLE)
        server = site.server
        site.stop()
    assert server.returncode == 0


def test_the_unit_restarts_a_server_that_exits_with_an_error(site):
    assert "\nRestart=on-failure\n" in site.run("generate", "unit").stdout
