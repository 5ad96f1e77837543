"""Debian's kernel under QEMU, with no network, running this machine's programs from a read-only share."""

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

from tests.emulation import ENTER, REPORTS, SEARCH_PATH

KERNEL = Path(sys.prefix, "kernel")  # where scripts/setup unpacks it
MODULES = "virtio_pci 9pnet_virtio 9p overlay crc32c_generic openvswitch veth tun cls_u32"
MODULES += " sch_htb sch_tbf sch_hfsc sch_netem sch_red sch_ingress"
MODULES += " nf_tables tcp_diag sch_fq_codel 8021q bonding"
STATUS = "guest exit status: "

INIT = """#!/busybox sh
/busybox --install -s /bin
for module in /modules/*; do insmod $module; done
mkdir -p /host /changes /root
mount -t 9p -o ro,trans=virtio,cache=loose,msize=512000 host /host
mount -t tmpfs tmpfs /changes
mkdir /changes/files /changes/work
mount -t overlay -o lowerdir=/host,upperdir=/changes/files,workdir=/changes/work overlay /root
mount -t proc proc /root/proc
mount -t sysfs sysfs /root/sys
mount -t devtmpfs devtmpfs /root/dev
mkdir /root/dev/pts /root/dev/shm
mount -t devpts devpts /root/dev/pts
cp /busybox /root/busybox
# An ovs-vswitchd that starts in the first 10 s starts no handler thread, and loses every packet.
while [ $(cut -d. -f1 /root/proc/uptime) -le 10 ]; do sleep 1; done
exec switch_root /root /busybox sh -c {script}
"""


def run_in_guest(command, environment, scratch, timeout_s):
    """Run a command as root in the current folder. Return its exit status, and all that the console showed."""
    images = sorted(KERNEL.glob("boot/vmlinuz-*"))
    assert images, f"no kernel in {KERNEL}; run scripts/test qemu"
    variables = [f"{name}={value}" for name, value in {"PATH": os.environ["PATH"], **environment}.items()]
    script = f"cd {shlex.quote(os.getcwd())}; {shlex.join(['/usr/bin/env', *variables, *command])}"
    script += f"; echo {STATUS}$?; /busybox poweroff -f"
    initramfs = build_initramfs(scratch, images[-1].name.removeprefix("vmlinuz-"), script)
    console = subprocess.run(
        [
            *("qemu-system-x86_64", "-accel", "tcg", "-cpu", "max", "-smp", "2", "-m", "2G", "-nic", "none"),
            *("-display", "none", "-monitor", "none", "-serial", "stdio", "-no-reboot"),
            *("-kernel", images[-1], "-initrd", initramfs, "-append", "console=ttyS0 quiet panic=-1 mitigations=off"),
            *("-virtfs", "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap"),
        ],
        stdin=subprocess.DEVNULL,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        errors="replace",
        timeout=timeout_s,
    ).stdout
    assert STATUS in console, console
    return int(console.rpartition(STATUS)[2].split()[0]), console


def pass_in_guest(tests, count, scratch, timeout_s, **environment):
    """Run tests of one folder, in namespaces, and assert that `count` of them pass."""
    environment |= {
        REPORTS: "/dev/null",
        "PYTHONPATH": SEARCH_PATH,  # so that a controller is this tree's too
        "PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1",  # an emulated processor is slow to import
        "NUMBA_DISABLE_JIT": "1",  # and slower to compile
    }
    program = f"{ENTER}; import pytest; raise SystemExit(pytest.main())"
    arguments = [
        *("-p", "pytest_timeout", "-p", "tests.emulation", "--timeout=0", f"--confcutdir={tests[0].parent}"),
        *("-m", "", "-qs", "--color=no", "--tb=short", "--disable-warnings", *map(str, tests)),
    ]
    status, console = run_in_guest([sys.executable, "-c", program, *arguments], environment, scratch, timeout_s)
    print(console)
    assert status == 0
    assert f"{count} passed" in console


def build_initramfs(scratch, release, script):
    root = scratch / "initramfs"
    for folder in ("bin", "modules"):
        (root / folder).mkdir(parents=True)
    shutil.copy(shutil.which("busybox"), root)
    needed = subprocess.check_output(
        ["modprobe", "--dirname", KERNEL, "--set-version", release, "--show-depends", "--all", *MODULES.split()],
        text=True,
    )
    files = dict.fromkeys(line.split()[1] for line in needed.splitlines() if line.startswith("insmod "))
    for order, file in enumerate(files):
        shutil.copy(file, root / "modules" / f"{order:02}-{Path(file).name}")
    (root / "init").write_text(INIT.format(script=shlex.quote(script)))
    (root / "init").chmod(0o755)
    names = "\n".join(str(path.relative_to(root)) for path in root.rglob("*"))
    archive = scratch / "initramfs.cpio"
    subprocess.run(["cpio", "--quiet", "-o", "-H", "newc", "-O", archive], input=names, text=True, cwd=root, check=True)
    return archive
