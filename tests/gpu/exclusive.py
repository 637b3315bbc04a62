"""A worker on a host whose GPUs are in exclusive mode. It prints which it computed on, and which it holds.

Usage: python -m tests.gpu.exclusive FOLDER NAMES

PoCL lists a device for each letter of NAMES, and equal letters make equal GPUs. A context holds a lock file in FOLDER
for as long as anything in OpenCL uses it, and no other process can make one for that device in the meantime.
"""

import json
import os
import sys
import tempfile
from pathlib import Path

import filelock

import stoclib
from stoclib import runtime
from stoclib.runtime import discovery, ranking, remote
from stoclib.runtime.driver import opencl

folder, names = Path(sys.argv[1]), sys.argv[2]
tempfile.tempdir = str(folder)
os.environ["POCL_DEVICES"] = " ".join(["pthread"] * len(names))
cl = opencl()
(pocl,) = (platform for platform in cl.get_platforms() if platform.name.startswith("Portable"))
handles = pocl.get_devices()
held, opened = [], []  # (index, context, lock) of the contexts that are in use; the index of each one ever made


def release_unused():
    """A context is unused if the only reference to it is the one that is kept here."""
    for entry in [entry for entry in held if entry[1].reference_count == 1]:
        held.remove(entry)
        entry[2].release()


class Context(cl.Context):
    def __init__(self, devices):
        release_unused()
        index = handles.index(devices[0])
        lock = filelock.FileLock(folder / f"gpu{index}", is_singleton=True)
        try:
            lock.acquire(blocking=False)
        except filelock.Timeout:
            raise cl.RuntimeError("the device is busy") from None
        super().__init__(devices)
        held.append((index, plain_context.from_int_ptr(self.int_ptr), lock))
        opened.append(index)


def open_first(candidates, original=discovery.open_first):
    try:
        return original(candidates)
    finally:
        release_unused()


plain_context, cl.Context = cl.Context, Context
cl.get_platforms = lambda: [pocl]
cl.Device.type = property(lambda _: cl.device_type.GPU)
cl.Device.name = property(lambda handle: names[handles.index(handle)])
discovery.open_first = open_first
ranking.location = lambda: folder / "speeds.json"
ranking.measure = lambda target, original=ranking.measure: original(target) and 1e9  # a busy machine's times vary


def task():
    assert stoclib.Stable(1.5, 0).rvs(3, rng=0).shape == (3,)
    return handles.index(runtime.target().device._handle)


try:
    used = [remote.Setting(("another process", 0)).call(task) for _ in range(2)]
except stoclib.DeviceError as error:
    used = str(error)
release_unused()
print(json.dumps({"used": used, "held": [entry[0] for entry in held], "opened": sorted(set(opened))}), flush=True)
sys.stdin.read()
