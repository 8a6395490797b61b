//! Holds `status` and the refusals to what reads and commits really do.

use super::{Drives, Reckless};
use crate::jobs::{Status, VolumeState};
use crate::simulation::drive::Fault;
use crate::simulation::mount::Mount;
use crate::store::Segment;
use crate::volume::{Error, Options};

/// Whether fewer than k members work, or some segment lacks more than m shards.
pub(super) fn is_short(mount: &Mount) -> bool {
    let status = mount.jobs.status();
    let working = status.members.iter().filter(|member| !member.is_lost());
    let working: Vec<_> = working.map(|member| member.id).collect();
    let lacks_too_many = |segment: &Segment| {
        let shards = segment.members.iter().enumerate();
        let lacking = shards.filter(|(shard, id)| segment.owes(*shard) || !working.contains(&id.0));
        lacking.count() > segment.layout.m()
    };
    working.len() < status.k || mount.segments().iter().any(|it| lacks_too_many(it))
}

impl Reckless {
    fn has_io_errors(&self) -> bool {
        (self.machine.hardware().drives.iter()).any(|drive| drive.has(Fault::IoErrors))
    }

    /// What `status` says of the unmounted drives, and whether they are short.
    pub(super) fn inspect(&self, named: &Drives) -> Option<(Status, bool)> {
        let options = Options {
            salvage: true,
            cache_bytes: 1 << 20,
            ..Options::default()
        };
        let mount = self.machine.mount_only(named.clone(), options).ok()?;
        let found = (mount.jobs.status(), is_short(&mount));
        mount.volume.close();
        Some(found)
    }

    /// Members that hold everything are never too few.
    pub(super) fn check_refusal(&self, named: &Drives, refusal: &Error) {
        let is_for_too_few = refusal.is_too_few_members() && refusal.to_leave_out.is_empty();
        if is_for_too_few
            && !self.has_io_errors()
            && let Some((status, is_short)) = self.inspect(named)
        {
            assert!(is_short, "{refusal}: {status:#?}");
        }
    }

    /// Once the drives hold still, `status` must agree with what reads and commits really do.
    pub(super) fn check_verdict(&mut self) {
        self.machine.disarm();
        if self.has_io_errors() {
            return;
        }
        if !self.settle().damaged_files.is_empty() {
            self.wait_long();
        }
        self.session().mount.volume.store.age_prefetched(0);
        let before = self.session().unreadable_files();
        let status = self.settle();
        let unreadable = &before & &self.session().unreadable_files();
        match status.state {
            VolumeState::Damaged if status.damaged_files.is_empty() => {
                let is_short = is_short(&self.session().mount);
                assert!(is_short || !unreadable.is_empty(), "{status:#?}")
            }
            VolumeState::Damaged => {
                let is_readable = |name: &&String| *name != "." && !unreadable.contains(*name);
                let readable: Vec<_> = status.damaged_files.iter().filter(is_readable).collect();
                assert!(readable.is_empty(), "{readable:?} can be read: {status:#?}");
            }
            _ => assert!(
                unreadable.is_empty(),
                "{unreadable:?} cannot be read: {status:#?}"
            ),
        }
        let is_synced = self.write_and_sync();
        let mount = &self.session().mount;
        let (committed, after) = (mount.volume.committer.commit(), mount.jobs.status());
        assert_eq!(
            committed.is_err(),
            after.commit_error.is_some(),
            "{after:#?}"
        );
        if after.state == VolumeState::Healthy && status.writable {
            assert!(is_synced && committed.is_ok(), "{after:#?}");
        }
        assert!(status.writable || !is_synced, "{status:#?}");
    }
}
