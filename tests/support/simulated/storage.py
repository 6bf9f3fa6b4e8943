"""A storage pool's custom volumes and snapshots, with the rules of its driver.

ZFS restores no snapshot that has a newer one (`restoreVolume` in LXD's `driver_zfs_volumes.go`).
Ceph RBD records no member for a volume (`db/storage_volumes.go`), and attaches it on one member at
a time (`device/disk.go`).
"""

from copy import deepcopy

from .protocol import Refusal


class Pool:
    """`busy` names the snapshots that cannot be deleted."""

    def __init__(self, driver, instances):
        self.driver, self._instances = driver, instances
        self.volumes, self.busy = {}, set()

    def list_volumes(self):
        def used_by(name):
            return [f"/1.0/instances/{it.name}?project=tessera" for it in self._users(name)]

        return [{**volume, "used_by": used_by(name)} for name, volume in self.volumes.items()]

    def create_volume(self, order, member):
        name, location = order["name"], "" if self.driver == "ceph" else member
        if name in self.volumes:
            raise Refusal(409, "Volume by that name already exists")
        self.volumes[name] = {"name": name, "config": order["config"], "location": location}

    def delete_volume(self, name):
        if self._users(name):
            raise Refusal(400, "The storage volume is still in use")
        if not self.volumes.pop(name, None):
            raise Refusal

    def check_devices(self, instance, devices):
        for name in self._volumes_in(devices):
            if any(it.location != instance.location for it in self._users(name)):
                raise Refusal(400, "Custom volume is already attached on a different member")

    def take_snapshot(self, instance, name):
        if name in instance.snapshots:
            raise Refusal(409, "The snapshot already exists")
        instance.snapshots[name] = deepcopy((instance.files, instance.config, instance.devices))

    def delete_snapshot(self, instance, name):
        if name in self.busy:
            raise Refusal(400, "The dataset is busy")
        if not instance.snapshots.pop(name, None):
            raise Refusal

    def restore(self, instance, name):
        if name not in instance.snapshots:
            raise Refusal
        if self.driver == "zfs" and name != list(instance.snapshots)[-1]:
            raise Refusal(400, f'"{name}" cannot be restored due to subsequent snapshot(s)')
        instance.files, instance.config, instance.devices = deepcopy(instance.snapshots[name])

    def _users(self, name):
        return [it for it in self._instances.values() if name in self._volumes_in(it.devices)]

    def _volumes_in(self, devices):
        return self.volumes.keys() & {device.get("source") for device in devices.values()}
