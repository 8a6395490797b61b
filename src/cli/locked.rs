//! The status of an encrypted volume for someone without its key: the members, and no more.

use serde::Serialize;

use super::{report, text};
use crate::crypto::Cipher;
use crate::jobs::{MemberState, MemberStatus, VolumeState};
use crate::volume::{Glimpse, Locked};

#[derive(Serialize)]
pub struct LockedStatus {
    volume: String,
    name: Option<String>,
    pub state: VolumeState,
    locked: bool,
    encryption: Option<Cipher>,
    k: usize,
    m: usize,
    members: Vec<MemberStatus>,
}

fn member_status(member: &Glimpse) -> MemberStatus {
    MemberStatus {
        id: member.id.0,
        path: member.path.display().to_string(),
        device: member.presence.and_then(|it| it.backing.device()),
        serial: member.presence.and_then(|it| it.backing.serial()),
        state: match member.presence {
            None => MemberState::Missing,
            Some(_) if member.is_up_to_date => MemberState::Online,
            Some(_) => MemberState::Stale,
        },
        free_bytes: member.presence.map_or(0, |it| it.free_bytes),
        ..MemberStatus::default()
    }
}

impl LockedStatus {
    pub fn of(locked: &Locked) -> Self {
        let members = Vec::from_iter(locked.members.iter().map(member_status));
        let state = if members.iter().filter(|it| it.is_lost()).count() > locked.m {
            VolumeState::Damaged
        } else if members.iter().all(|it| it.state == MemberState::Online) {
            VolumeState::Healthy
        } else {
            VolumeState::Degraded
        };
        Self {
            volume: locked.lock.volume.to_string(),
            name: locked.lock.name.get().map(Into::into),
            state,
            locked: true,
            encryption: locked.lock.tables.first().map(|table| table.cipher),
            k: locked.k,
            m: locked.m,
            members,
        }
    }

    pub fn render(&self) -> String {
        let name = self.name.as_ref().map(|name| format!("@{name}: "));
        let mut lines = vec![
            format!(
                "{}, as far as can be seen without the key",
                text::name(self.state)
            ),
            format!(
                "{}{}+{}, encrypted, not mounted",
                name.unwrap_or_default(),
                self.k,
                self.m
            ),
            String::new(),
        ];
        lines.extend(report::locked_member_table(&self.members));
        lines.push("\nWith --key-file, `status` also shows space, errors, jobs and damage.".into());
        lines.join("\n")
    }
}
