import subprocess
import sys

PROGRAM = """
import asyncio, sys, urllib.request
import cogmeter.cli.main
from cogmeter.daemon.service import Daemon
from cogmeter.daemon.settings import Settings

UNUSED = {"aiohttp", "onnx", "onnxruntime", "scipy", "mne", "jinja2", "prometheus_client"}

async def main():
    async with Daemon(Settings(mqtt="embedded:0", http="127.0.0.1:0")) as daemon:
        print(sorted(UNUSED & set(sys.modules)))
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with await asyncio.to_thread(direct.open, str(daemon.http)) as page:
            print(page.status)

with asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
    runner.run(main())
"""


def test_a_daemon_loads_the_console_only_for_its_first_visitor():
    done = subprocess.run([sys.executable, "-c", PROGRAM], capture_output=True, text=True)
    assert done.stdout.split() == ["[]", "200"], done.stderr
