//! The members and the configuration of an open volume, as they are now.

use std::os::unix::ffi::OsStrExt;
use std::sync::Arc;

use super::older_copy::OlderCopy;
use crate::base::Host;
use crate::base::sync::RwLock;
use crate::member::verdict::{
    Confirmed, Lineage, MountId, Proof, Remains, Ruling, Standing, Support,
};
use crate::member::{Member, MemberId, Members, Naming, Notice, VolumeId};
use crate::meta::format::{Config, MemberRecord};
use crate::meta::{Mirror, Totals};
use crate::store::{Compression, Layout};
use crate::volume::Provenance;

pub struct Roster {
    pub id: VolumeId,
    pub epoch: u32,
    pub host: Arc<Host>,
    pub members: Arc<Members>,
    pub mirror: Arc<Mirror>,
    pub lineage: Lineage,
    pub older_copy: OlderCopy,
    pub provenance: Provenance,
    /// All its directories are copies, and this mount leaves them so.
    pub is_copy: bool,
    pub(in crate::volume) config: RwLock<Config>,
    pub(in crate::volume) notice: RwLock<Notice>,
}

pub fn record_of(member: &Member) -> MemberRecord {
    let path = member.path.lock().as_os_str().as_bytes().to_vec();
    MemberRecord {
        id: member.id,
        token: member.token,
        path,
        leaving: member.is_leaving(),
    }
}

impl Roster {
    pub fn config(&self) -> Config {
        self.config.read().clone()
    }

    pub fn naming(&self) -> Naming {
        self.notice.read().naming
    }

    pub fn notice(&self) -> Notice {
        *self.notice.read()
    }

    /// For new data.
    pub fn compression(&self) -> Compression {
        self.config.read().compression
    }

    /// For new segments.
    pub fn layout(&self) -> Layout {
        self.config.read().layout.clone()
    }

    pub fn k(&self) -> usize {
        self.config.read().layout.k()
    }

    pub fn m(&self) -> usize {
        self.config.read().layout.m()
    }

    /// `None` while the volume is read-only.
    pub fn mount_id(&self) -> Option<MountId> {
        self.lineage.writer()
    }

    /// For the whole of this mount.
    pub fn is_read_only(&self) -> bool {
        self.mount_id().is_none()
    }

    /// What gives leave to delete shard bytes.
    pub fn proof(&self, confirmed: Confirmed) -> Proof<'_> {
        let everyone = self.members.sound_links().len() == self.members.all().len();
        Proof::new(confirmed, &self.lineage, everyone)
    }

    /// How the voters stand now.
    pub fn support(&self) -> Support {
        self.support_beside(&self.older_copy)
    }

    pub(super) fn support_beside(&self, older: &OlderCopy) -> Support {
        let standing = |member: &Arc<Member>| {
            let link = member.readable_link()?;
            match link.set_aside_as() {
                _ if self.mirror.is_holder(member.id) => Some(Standing::InStep),
                None => link.standing().filter(|_| link.is_sound()),
                set_aside => set_aside,
            }
        };
        let voter = |it: &Arc<Member>| (standing(it), older.attendance(&self.mirror, it.id));
        let voters: Vec<_> = self.members.staying().iter().map(voter).collect();
        Support::count(&voters, &[], self.m()).with_retired(older.retired.len())
    }

    fn is_present(&self, member: MemberId) -> bool {
        let link = self.members.readable_link(member);
        link.is_some_and(|link| link.standing().is_some_and(Standing::is_kin))
    }

    /// Whether enough of the members that each segment lies on are present.
    pub fn has_every_segment(&self, totals: &Totals) -> bool {
        totals.iter().all(|total| {
            let lost = (total.spread.shards.iter()).filter(|it| !self.is_present(it.0));
            lost.count() <= total.spread.layout.m()
        })
    }

    pub fn has_too_few_members(&self, has_every_segment: bool) -> bool {
        let (present, lost): (Vec<_>, Vec<_>) =
            (self.members.all().into_iter()).partition(|member| self.is_present(member.id));
        let layout = self.layout();
        let remains = Remains {
            lost_voters: lost.iter().filter(|member| !member.is_leaving()).count(),
            present_members: present.len(),
            has_every_segment,
            k: layout.k(),
            m: layout.m(),
        };
        remains.are_too_few()
    }

    pub fn warn_if_overwritten(&self, member: &Member) {
        let ruling = member.sound_link().and_then(|link| link.ruling());
        let ruling = ruling.filter(|_| !self.is_read_only());
        if let Some(warning) = ruling.and_then(Ruling::warning) {
            log::warn!("{} {warning}", member.describe());
        }
    }
}
