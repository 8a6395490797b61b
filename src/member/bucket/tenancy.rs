//! Who holds a member, and what all the members of one process have in common.

use std::collections::BTreeSet;
use std::fmt;
use std::fs;
use std::sync::OnceLock;
use std::time::UNIX_EPOCH;

use parking_lot::Mutex;
use rustix::io::Errno;
use rustix::process::{Pid, test_kill_process};

use super::cache::Cache;
use super::format::{Folder, Tenant};
use crate::base::record;

pub struct Tenancy {
    pub(super) us: Tenant,
    pub(super) sizes: Sizes,
    /// Folders that were deleted while it wrote in them. What it has put there since is litter.
    pub(super) vanished: Mutex<BTreeSet<Folder>>,
    pub(super) cache: Cache,
    /// Who has taken a member from it. It then writes to no other: the next daemon has that one,
    /// and could not read what was committed without it.
    pub(super) ousting: OnceLock<String>,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Terms {
    /// Fence a daemon that still holds the member.
    pub takeover: bool,
    /// What the member may hold from now on.
    pub size_bytes: Option<u64>,
}

/// The simulator takes small ones, so that a short run meets them all.
#[derive(Clone, Copy)]
pub struct Sizes {
    /// An object is put when it has this much, or at the next sync.
    pub object_bytes: usize,
    /// Up to this size it goes in the record, which saves a round trip.
    pub inline_bytes: usize,
    /// A new base is written after this many records, or after more if it is large.
    pub tail_records: u64,
    /// Or after this many inline bytes, which are held in memory.
    pub tail_bytes: usize,
    /// Compaction frees at least this much.
    pub dead_bytes: u64,
}

impl Sizes {
    pub const USUAL: Self = Self {
        object_bytes: 8 << 20,
        inline_bytes: 256 << 10,
        tail_records: 256,
        tail_bytes: 4 << 20,
        dead_bytes: 1 << 20,
    };
}

/// What is known of a tenant that has not given its member up.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Life {
    /// Or it is this very process.
    Ended,
    /// This machine before it was restarted, or else a clone of it.
    Rebooted,
    Running,
    Elsewhere,
}

/// In clock ticks after boot. `None` for a process that has ended, or is hidden.
fn start_of(process: u32) -> Option<u64> {
    let stat = fs::read_to_string(format!("/proc/{process}/stat")).ok()?;
    let mut fields = stat.rsplit_once(") ")?.1.split(' ');
    fields.next().filter(|state| !matches!(*state, "Z" | "X"))?;
    fields.nth(18)?.parse().ok()
}

fn is_running(tenant: &Tenant) -> bool {
    let id = i32::try_from(tenant.process).ok().and_then(Pid::from_raw);
    let is_of_another_user = || id.is_some_and(|id| test_kill_process(id) == Err(Errno::PERM));
    start_of(tenant.process).map_or_else(is_of_another_user, |start| start == tenant.started)
}

impl Tenancy {
    fn new(us: Tenant, sizes: Sizes) -> Self {
        Self {
            us,
            sizes,
            vanished: Mutex::default(),
            cache: Cache::default(),
            ousting: OnceLock::new(),
        }
    }

    pub(super) fn of_this_process() -> Self {
        let read = |path| fs::read_to_string(path).unwrap_or_default();
        let digest = |parts: [&str; 2]| record::checksum(parts.join("/").as_bytes());
        let (host_name, machine) = (read("/proc/sys/kernel/hostname"), read("/etc/machine-id"));
        let namespace = fs::read_link("/proc/self/ns/pid").unwrap_or_default();
        let boot = read("/proc/sys/kernel/random/boot_id");
        // Containers share a machine's identity, and not its processes. The kernel's first
        // namespace has this number at every boot.
        let is_lasting = !machine.trim().is_empty() && namespace.as_os_str() == "pid:[4026531836]";
        let us = Tenant {
            machine: if is_lasting {
                digest([&machine, &host_name])
            } else {
                0
            },
            boot: digest([&boot, &namespace.to_string_lossy()]),
            process: std::process::id(),
            started: start_of(std::process::id()).unwrap_or(0),
            host_name: host_name.trim().into(),
            since_unix_milliseconds: UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64,
        };
        Self::new(us, Sizes::USUAL)
    }

    /// The only process of one boot of a machine.
    #[cfg(test)]
    pub fn simulated(machine: u64, boot: u64, sizes: Sizes) -> Self {
        let us = Tenant {
            machine,
            boot,
            process: 1,
            started: 0,
            host_name: format!("machine{machine}"),
            since_unix_milliseconds: boot,
        };
        Self::new(us, sizes)
    }

    pub(super) fn life_of(&self, tenant: &Tenant) -> Life {
        match tenant {
            _ if *tenant == self.us => Life::Ended,
            _ if tenant.boot == self.us.boot && is_running(tenant) => Life::Running,
            _ if tenant.boot == self.us.boot => Life::Ended,
            _ if tenant.machine == self.us.machine && tenant.machine != 0 => Life::Rebooted,
            _ => Life::Elsewhere,
        }
    }
}

impl fmt::Display for Tenant {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = String::from_iter(self.host_name.chars().filter(char::is_ascii_graphic));
        write!(f, "process {} on {name:.64}", self.process)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_process_of_this_machine_is_running_until_it_has_ended() {
        let tenancy = Tenancy::of_this_process();
        let mut child = std::process::Command::new("sleep")
            .arg("60")
            .spawn()
            .unwrap();
        let tenant = Tenant {
            process: child.id(),
            started: start_of(child.id()).unwrap(),
            ..tenancy.us.clone()
        };
        let namesake = Tenant {
            started: tenant.started + 1,
            ..tenant.clone()
        };
        let stranger = Tenant {
            boot: 1,
            machine: 1,
            ..tenant.clone()
        };
        let lives = [&tenant, &namesake, &stranger].map(|it| tenancy.life_of(it));
        child.kill().and_then(|()| child.wait()).unwrap();
        assert!(lives == [Life::Running, Life::Ended, Life::Elsewhere]);
        assert!(tenancy.life_of(&tenant) == Life::Ended);
    }
}
