"""An SSH server of our own on loopback, with fresh keys, and an `ssh` that knows it as "gpu"."""

import contextlib
import os
import shlex
import shutil
import socket
import subprocess
import time
from dataclasses import dataclass
from pathlib import Path

import psutil

SSHD = shutil.which("sshd", path=os.pathsep.join([os.environ["PATH"], "/usr/sbin"]))


@dataclass
class Host:
    folder: Path  # its bin/ holds that `ssh`
    process: psutil.Popen

    @property
    def store(self):
        return self.folder / "remote"

    def cut(self):
        """End the connections, but neither the server nor what they started."""
        sessions = [child for child in self.process.children(recursive=True) if child.name().startswith("sshd")]
        assert sessions
        for session in sessions:
            with contextlib.suppress(psutil.NoSuchProcess):
                session.kill()


@contextlib.contextmanager
def running_host(folder):
    """The same server is also "stranger", with no known host key, and "locked", with a key that it refuses."""
    for name in ("host", "user", "other"):
        subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", folder / name], check=True)
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    (folder / "known_hosts").write_text(f"[127.0.0.1]:{port} {(folder / 'host.pub').read_text()}")
    (folder / "sshd_config").write_text(f"""
        ListenAddress 127.0.0.1:{port}
        HostKey "{folder}/host"
        AuthorizedKeysFile "{folder}/user.pub"
        AuthenticationMethods publickey
        StrictModes no
        PidFile none
        SetEnv "NERFKILN_HOME={folder}"
    """)
    (folder / "ssh_config").write_text(f"""
        Host gpu stranger
            IdentityFile "{folder}/user"
        Host locked
            IdentityFile "{folder}/other"
        Host gpu locked
            UserKnownHostsFile "{folder}/known_hosts"
        Host *
            HostName 127.0.0.1
            Port {port}
            IdentitiesOnly yes
            UserKnownHostsFile "{folder}/no_hosts"
    """)
    client = folder / "bin" / "ssh"
    client.parent.mkdir()
    client.write_text(f'#!/bin/sh\nexec {shlex.join([shutil.which("ssh"), "-F", f"{folder}/ssh_config"])} "$@"\n')
    client.chmod(0o755)
    if os.geteuid() == 0:
        Path("/run/sshd").mkdir(exist_ok=True)

    log = folder / "sshd.log"
    with psutil.Popen([SSHD, "-D", "-f", folder / "sshd_config", "-E", log]) as server:
        try:
            while not (log.exists() and "Server listening" in log.read_text()):
                assert server.poll() is None, "sshd did not start."
                time.sleep(0.02)
            yield Host(folder, server)
        finally:
            server.terminate()
