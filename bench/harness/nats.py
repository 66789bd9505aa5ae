"""Real nats-servers on loopback, alone or as a cluster."""

import contextlib
import shutil
import subprocess

from bench.harness.daemons import free_port, wait_until


class Nats(contextlib.AbstractContextManager):
    """One node, whose store outlasts a restart. `settings` are lines of its config."""

    def __init__(self, program, folder, *settings):
        self._program = program
        self.port = free_port()
        self.name, self.url = f"node-{self.port}", f"nats://127.0.0.1:{self.port}"
        self._store = folder / self.name
        self._config, self.log = self._store.with_suffix(".conf"), self._store.with_suffix(".log")
        lines = [f"listen: 127.0.0.1:{self.port}", f"server_name: {self.name}"]
        lines.append(f'jetstream {{ store_dir: "{self._store}" }}')
        self._config.write_text("\n".join([*lines, *settings, ""]))
        self.start()

    def start(self):
        with self.log.open("w") as log:
            command = [self._program("nats-server"), "-c", self._config]
            self.process = subprocess.Popen(command, stderr=log)

        def ready():
            assert self.process.poll() is None, self.log.read_text()
            return "Server is ready" in self.log.read_text()

        wait_until(ready, self.log.read_text)

    def stop(self):
        self.process.kill()
        self.process.wait()

    def wipe(self):
        shutil.rmtree(self._store)

    def __exit__(self, *_):
        self.stop()


@contextlib.contextmanager
def cluster(program, folder, size=3):
    """The nodes. They elect a leader some seconds later."""
    ports = [free_port() for _ in range(size)]
    routes = ", ".join(f"nats://127.0.0.1:{port}" for port in ports)
    with contextlib.ExitStack() as stack:
        lines = (f"cluster {{ name: c, listen: 127.0.0.1:{p}, routes: [{routes}] }}" for p in ports)
        yield [stack.enter_context(Nats(program, folder, line)) for line in lines]
