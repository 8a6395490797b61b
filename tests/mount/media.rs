//! Real filesystems for members to live on. Each goes away with the test's mount namespace.

use std::process::Child;

use crate::sandbox::*;

/// Makes `folder` a filesystem on a loop device. `make` and `mount` get the device as an argument.
pub fn mount_image(folder: &str, size_mib: u64, losetup_flags: &str, make: &str, mount: &str) {
    // Detaching a device that is in use has the kernel do so at its last close.
    sh(&format!(
        "mkdir -p {folder}; truncate -s {size_mib}M {folder}.img
         device=$(losetup --find --show {losetup_flags} {folder}.img)
         trap 'losetup --detach $device' EXIT
         {make} $device > /dev/null
         {mount} $device {folder}"
    ));
}

/// With nothing left for the kernel to initialise later, and no blocks kept for root.
pub fn mount_ext4(folder: &str, size_mib: u64) {
    let make = "mkfs.ext4 -q -m 0 -E lazy_itable_init=0,lazy_journal_init=0";
    mount_image(folder, size_mib, "", make, "mount -o errors=remount-ro");
}

/// Has another program take all the space that is left.
pub fn crowd_out(folder: &str) {
    sh(&format!(
        "for size in 1M 4k; do
             ! dd if=/dev/zero of={folder}/neighbour-$size bs=$size status=none; sync -f {folder}
         done"
    ));
}

/// A FUSE filesystem, which stands for a disk that can fall silent.
pub struct Bindfs(Child);

impl Bindfs {
    /// Its files are kept in `{folder}.under`.
    pub fn mount(folder: &str) -> Self {
        sh(&format!("mkdir -p {folder} {folder}.under"));
        let daemon = shell(&format!("exec bindfs -f {folder}.under {folder}")).spawn();
        let bindfs = Self(daemon.unwrap());
        eventually("bindfs has mounted", || {
            attempt(&format!("mountpoint -q {folder}")).code == 0
        });
        bindfs
    }

    pub fn pause(&self) {
        let pid = self.0.id();
        sh(&format!("kill -STOP {pid}"));
        eventually("all its threads have stopped", || {
            let states = sh(&format!("cut -d' ' -f3 /proc/{pid}/task/*/stat"));
            states.lines().all(|state| state == "T")
        });
    }

    pub fn resume(&self) {
        sh(&format!("kill -CONT {}", self.0.id()));
    }
}
