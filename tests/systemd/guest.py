"""A Debian host in qemu, with no network. One ssh connection reaches it through a serial port."""

import base64
import shlex
import subprocess
import time

PATIENCE = 900


class Guest:
    def __init__(self, image, folder):
        qemu = [
            *("setpriv", "--pdeathsig", "KILL"),  # An ssh that has yet to log in leaves it running.
            *("qemu-system-x86_64", "-nodefaults", "-display", "none", "-nic", "none"),
            *("-m", "2G", "-smp", "1", "-no-reboot"),
            *("-cpu", "Nehalem"),  # The oldest that numpy runs on.
            # Its clock counts instructions, so a busy machine does not set off its watchdogs.
            *("-icount", "shift=0,sleep=on", "-rtc", "clock=vm"),
            *("-kernel", image / "vmlinuz", "-initrd", image / "initrd.img"),
            *("-append", "root=/dev/vda rw console=ttyS0 quiet panic=-1 mitigations=off"),
            *("-drive", f"file={image / 'disk.img'},format=raw,if=virtio,snapshot=on"),
            *("-serial", f"file:{folder / 'console.log'}", "-device", "virtio-rng"),
            *("-chardev", "stdio,id=ssh,signal=off", "-device", "virtio-serial"),
            *("-device", "virtserialport,chardev=ssh,name=ssh"),
        ]
        self.config, self._socket = folder / "ssh_config", folder / "ssh"
        self.config.write_text(
            f'User root\nIdentityFile "{image / "key"}"\nControlPath "{self._socket}"\n'
            "BatchMode yes\nStrictHostKeyChecking no\nUserKnownHostsFile /dev/null\n"
            "LogLevel error\nProxyCommand false\n"
            # Without traffic, the serial port has been seen to stall for minutes.
            "ServerAliveInterval 2\nServerAliveCountMax 1000\n"
        )
        proxy = f"ProxyCommand {shlex.join(map(str, qemu))}"
        self._command = ["ssh", "-F", self.config, "-M", "-N", "-o", proxy, "guest"]

    def __enter__(self):
        self._master = subprocess.Popen(self._command, stdin=subprocess.DEVNULL)
        try:
            wait_for(lambda: self._socket.exists() or self._master.poll() is not None)
            assert self._socket.exists(), f"it did not boot; see {self.config.parent}/console.log"
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_):
        self._master.terminate()  # ssh then hangs up on qemu, which ends it.
        self._master.wait()

    def attempt(self, script, data=b""):
        """The status of a shell script, and all that it printed."""
        done = subprocess.run(
            ["ssh", "-F", self.config, "guest", f"set -e\n{script}"],
            input=data,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            timeout=PATIENCE,
        )
        return done.returncode, done.stdout.decode().strip()

    def run(self, script, data=b""):
        status, output = self.attempt(script, data)
        assert status == 0, f"{script}: {output}"
        return output

    def fails(self, script):
        status, output = self.attempt(script)
        assert status not in (0, 255), f"{script}: {output}"
        return output

    def put(self, folder, target):
        archive = subprocess.check_output(["tar", "-C", folder, "-c", "."])
        self.run(f"rm -rf {target}; mkdir {target}; tar -C {target} -xom", archive)

    def get(self, source, folder):
        archive = base64.b64decode(self.run(f"tar -C {source} -c . | base64"))
        folder.mkdir()
        subprocess.run(["tar", "-C", folder, "-xom"], input=archive, check=True)

    def show(self, unit, name):
        return self.run(f"systemctl show --value -p {name} {unit}")

    def journal(self, unit, options=""):
        return self.run(f"journalctl --sync; journalctl -q -o cat -u {unit} {options}")


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline, "it did not happen in time"
        time.sleep(1)
