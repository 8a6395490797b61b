//! Which of the named directories may be of one older copy with the members that have gone back.

use std::collections::BTreeMap;
use std::path::PathBuf;

use super::survey::Found;
use crate::member::MemberId;
use crate::member::verdict::{Attendance, Standing};
use crate::meta::Mirror;

/// As it was at the mount. Empty if no member had gone back.
#[derive(Clone, Default)]
pub struct OlderCopy {
    /// Those whose own roots show that they are not of it, however far behind they are.
    pub witnesses: BTreeMap<MemberId, PathBuf>,
    /// Directories that may be of it, and that the newer copy has replaced.
    pub retired: Vec<PathBuf>,
}

impl OlderCopy {
    pub fn find(members: &[(&Found, Standing)], strangers: &[(&Found, Standing)]) -> Self {
        let gone_back = with(members, Standing::GoneBack);
        if gone_back.is_empty() {
            return Self::default();
        }
        let fits = |found: &&Found| {
            (gone_back.iter()).any(|old| !found.evidence.contradicts(&old.evidence))
        };
        let others = members.iter().filter(|it| it.1 != Standing::GoneBack);
        let witnesses = others.map(|it| it.0).filter(|it| !fits(it));
        let retired = with(strangers, Standing::InStep).into_iter().filter(fits);
        Self {
            witnesses: witnesses
                .map(|it| (it.label.member, it.path().into()))
                .collect(),
            retired: retired.map(|found| found.path().into()).collect(),
        }
    }

    /// What a member's absences say of it, unless its roots say better.
    pub fn attendance(&self, mirror: &Mirror, member: MemberId) -> Attendance {
        match mirror.attendance(member) {
            Attendance::Behind if self.witnesses.contains_key(&member) => Attendance::Unbroken,
            attendance => attendance,
        }
    }
}

fn with<'a>(judged: &[(&'a Found, Standing)], wanted: Standing) -> Vec<&'a Found> {
    let those = judged.iter().filter(|(_, standing)| *standing == wanted);
    those.map(|(found, _)| *found).collect()
}
