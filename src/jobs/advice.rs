//! What to do next, from a status alone. The simulator does as it says, so it is known to work.
//!
//! No step deletes or empties a member, and one that gives something up says so.

use super::{Holdup, JobKind, JobStatus, MemberStatus, SetAside, Status, VolumeState};
use crate::text;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Advice {
    pub purpose: String,
    pub step: Step,
}

/// A member is named as the commands take it: by its path, or by its id where a path names two.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Step {
    /// After unmounting, if the volume is mounted.
    Mount {
        source: Vec<String>,
        force: bool,
    },
    /// A plain mount that also names members which this one was not given. They may be gone.
    NameMore {
        source: Vec<String>,
    },
    /// A mount that writes nothing, to see what a later step would overwrite.
    Look {
        source: Vec<String>,
        salvage: bool,
    },
    Replace {
        old: String,
        in_place: bool,
    },
    Remove {
        member: String,
    },
    AcceptLoss {
        member: String,
        kind: JobKind,
    },
    Add,
    Status,
    Resume {
        job: u64,
    },
    /// After deleting or restoring the damaged files, if there are any.
    Scrub,
    Extract {
        source: Vec<String>,
    },
    DeleteSnapshots(String),
}

impl Step {
    pub fn mounts(&self) -> bool {
        matches!(
            self,
            Self::Mount { .. } | Self::NameMore { .. } | Self::Look { .. }
        )
    }
}

/// A member with less than this free takes nothing more.
const FULL_BYTES: u64 = 4 << 20;

/// A volume counts as full once less than this part of what it holds is free.
const FULL_SHARE: u64 = 20;

fn advice(purpose: impl Into<String>, step: Step) -> Advice {
    Advice {
        purpose: purpose.into(),
        step,
    }
}

impl Status {
    /// In the order in which to take it.
    pub fn advice(&self, is_mounted: bool) -> Vec<Advice> {
        if let Some(only) = self.advice_on_wrong_members() {
            return vec![only];
        }
        let mut steps = Vec::from_iter(self.advice_on_unnamed());
        if self.is_beyond_repair() {
            let purpose = "Bring back any lost member that you can. Failing that, unmount and copy out what is left";
            let mut source = self.standing.source.clone();
            if source.is_empty() {
                // None can be opened just now, as after a takeover.
                source = self.paths_of(|_| true);
            }
            steps.push(advice(purpose, Step::Extract { source }));
            return steps;
        }
        if steps.is_empty() || self.standing.needs_force {
            steps.extend(self.advice_on_mounting(is_mounted));
        }
        let lost: Vec<_> = self.members.iter().filter(|it| it.is_lost()).collect();
        let is_forcing = |it: &Advice| matches!(it.step, Step::Mount { force: true, .. });
        let will_be_restored = steps.iter().any(is_forcing);
        let beyond_force = lost
            .iter()
            .filter(|it| !(will_be_restored && it.yields_to_force()));
        let staying = beyond_force.filter(|member| member.has_vote());
        steps.extend(staying.map(|member| self.advice_on_lost(member)));
        steps.extend(self.jobs.iter().filter_map(|job| self.advice_on_job(job)));

        let may_return = lost.iter().any(|member| member.used_bytes > 0);
        if self.state == VolumeState::Damaged && !may_return {
            let purpose = match self.snapshot_count {
                0 => "Restore the damaged files from a backup or delete them, then check again",
                _ => {
                    "Restore the damaged files from a backup or a sound snapshot, or delete them. Delete the snapshots that are named. Then check again"
                }
            };
            steps.push(advice(purpose, Step::Scrub));
        } else if self.commit_error.is_some() && lost.is_empty() {
            // Adding a member takes a commit too.
            let purpose =
                "Free some space on the members' disks, outside the members, then look again";
            steps.push(advice(purpose, Step::Status));
        } else if self.state == VolumeState::Degraded && steps.is_empty() && self.jobs.is_empty() {
            let scrub = || advice("Restore full redundancy", Step::Scrub);
            steps.push(self.advice_on_full().unwrap_or_else(scrub));
        }
        steps.extend(self.advice_on_snapshots().filter(|_| is_mounted));
        steps
    }

    fn advice_on_snapshots(&self) -> Option<Advice> {
        let (held, relief) = (self.snapshot_bytes?, self.standing.relief.clone()?);
        let is_full = self.free_bytes < FULL_BYTES.max(self.used_bytes / FULL_SHARE);
        let purpose = format!(
            "The volume is full, and snapshots hold {}. If you can give up their old versions, this frees {}",
            text::size(held),
            text::size(relief.bytes)
        );
        (is_full && self.writable && held > self.free_bytes)
            .then(|| advice(purpose, Step::DeleteSnapshots(relief.snapshots)))
    }

    fn advice_on_full(&self) -> Option<Advice> {
        let is_stuck = |it: &&MemberStatus| it.problem.is_some() && it.free_bytes < FULL_BYTES;
        let member = self.members.iter().find(is_stuck)?;
        let purpose = format!(
            "Member {} has no room to catch up. Free some space on its disk, or move it to a larger one",
            member.id
        );
        let (old, in_place) = (self.name_of(member), false);
        Some(advice(purpose, Step::Replace { old, in_place }))
    }

    fn advice_on_wrong_members(&self) -> Option<Advice> {
        let (purpose, source) = if self.standing.is_outdated {
            let purpose = "A member that has come back is newer than this mount. Remount to use it";
            (purpose, self.standing.source.clone())
        } else if !self.standing.older_copy.is_empty() {
            let purpose = "These members are from two copies of the volume. Name those of one copy only. If you have restored some from a backup, leave those out; otherwise, the older copy has enough here";
            (purpose, self.standing.older_copy.clone())
        } else {
            return None;
        };
        let force = false;
        Some(advice(purpose, Step::Mount { source, force }))
    }

    fn advice_on_unnamed(&self) -> Option<Advice> {
        let (standing, unnamed) = (&self.standing, &self.standing.unnamed);
        // With `force` the user has said that they are gone. That may not hold once data is at stake.
        let is_at_stake =
            self.state == VolumeState::Damaged || self.jobs.iter().any(|job| job.holdup.is_some());
        if unnamed.is_empty() || (standing.is_forced && !is_at_stake) {
            return None;
        }
        let purpose = format!(
            "A member is used only if SOURCE names it, and it lacks {}. Do not name it if it is gone, or a half that you gave up, or if these members are copies and it is an original: it would be overwritten to match them. Otherwise, name it too",
            unnamed.join(" and ")
        );
        let source = [&standing.source[..], unnamed].concat();
        Some(advice(purpose, Step::NameMore { source }))
    }

    fn is_beyond_repair(&self) -> bool {
        let (usable, lost): (Vec<_>, Vec<_>) =
            (self.members.iter()).partition(|it| !it.is_lost() || it.yields_to_force());
        let lost_voters = lost.iter().filter(|member| member.has_vote()).count();
        // Members that refuse writes are present, and yet no mount can use them.
        let is_stuck = !self.writable || self.commit_error.is_some();
        self.standing.has_too_few_members
            || (is_stuck && lost_voters > self.m && usable.len() < self.k)
    }

    fn advice_on_mounting(&self, is_mounted: bool) -> Vec<Advice> {
        let is_unwell = |it: &MemberStatus| it.is_lost() || it.problem.is_some();
        let has_work = self.members.iter().any(is_unwell) || !self.jobs.is_empty();
        if self.writable || !(has_work || self.standing.is_held_read_only) {
            return Vec::new();
        }
        let (source, force) = (self.standing.source.clone(), self.standing.needs_force);
        let mount = Step::Mount { source, force };
        let overwritten = self.paths_of(MemberStatus::yields_to_force);
        let purpose = match (is_mounted, force) {
            (_, true) if !overwritten.is_empty() => {
                let purpose = format!(
                    "If there are other members, name them instead. Only if not, and you will give up any file that is only on {}, overwrite that from the newer state",
                    overwritten.join(" and ")
                );
                let look = self.advice_on_looking().into_iter();
                return look.chain([advice(purpose, mount)]).collect();
            }
            (false, false) => "Mount the volume, so that it can heal",
            (true, false) if self.standing.is_held_read_only => {
                "There are enough members to write again. Remount"
            }
            (true, false) => "A read-only mount cannot heal. Remount without `ro`",
            (false, true) => {
                "Too few members are known to be current for writing. Bring back the others, or only if they are gone for good"
            }
            (true, true) => {
                "A read-only mount cannot heal. Bring back the lost members, or only if they are gone for good"
            }
        };
        vec![advice(purpose, mount)]
    }

    /// A member with no root cannot be mounted alone.
    fn advice_on_looking(&self) -> Option<Advice> {
        let source =
            self.paths_of(|it| it.yields_to_force() && it.set_aside != Some(SetAside::Rootless));
        let purpose = format!(
            "`force` overwrites {}, which may hold files that the others lack. Look there first, and copy out what you need",
            source.join(" and ")
        );
        let voters = self.members.iter().filter(|it| it.has_vote()).count();
        let salvage = source.len() + self.m < voters;
        (!source.is_empty()).then(|| advice(purpose, Step::Look { source, salvage }))
    }

    fn paths_of(&self, is_wanted: impl Fn(&MemberStatus) -> bool) -> Vec<String> {
        let wanted = self.members.iter().filter(|member| is_wanted(member));
        wanted.map(|member| member.path.clone()).collect()
    }

    fn advice_on_lost(&self, member: &MemberStatus) -> Advice {
        let (id, old) = (member.id, self.name_of(member));
        let working = self
            .members
            .iter()
            .filter(|it| !it.is_lost() && it.has_vote());
        let is_succeeded = working.clone().any(|other| other.path == member.path);
        if is_succeeded && working.count() >= self.k + self.m {
            let purpose = format!("Finish moving the data of member {id} to the others");
            return advice(purpose, Step::Remove { member: old });
        }
        let purpose = match member.set_aside {
            Some(_) => format!(
                "Member {id} may hold files that the others lack, and is left as it is; mount it alone with `-o ro` or `-o salvage` to see them. Rebuild it in a new directory"
            ),
            None if self.standing.unmounted_members.contains(&id) => format!(
                "No disk seems to be mounted for member {id}. Mount its disk again, and it catches up by itself. If that disk is dead, mount a new one in its place first, and then"
            ),
            None => format!("Bring member {id} back, or rebuild it on a new disk"),
        };
        let in_place = member.is_path_vacant;
        advice(purpose, Step::Replace { old, in_place })
    }

    fn advice_on_job(&self, job: &JobStatus) -> Option<Advice> {
        let any_to_replace = self.members.iter().any(|it| it.is_lost() && it.has_vote());
        if job.paused {
            let purpose = format!("The {} is paused. To go on with it", text::name(job.kind));
            return self
                .writable
                .then(|| advice(purpose, Step::Resume { job: job.id }));
        }
        match job.holdup.as_ref()? {
            Holdup::Unanswered { leaving, silent } => {
                let member = self.members.iter().find(|member| member.id == *leaving)?;
                let condition = match self.standing.unnamed[..] {
                    [] => "",
                    _ => " once SOURCE names that",
                };
                let purpose = format!(
                    "Bring back {silent}, and the job goes on by itself{condition}. Only if that cannot be done, give up the data that is unreadable now"
                );
                let (member, kind) = (self.name_of(member), job.kind);
                Some(advice(purpose, Step::AcceptLoss { member, kind }))
            }
            Holdup::NoRoom(_) if !any_to_replace => {
                let purpose = "A job lacks a member with room. Delete files, or add one";
                Some(advice(purpose, Step::Add))
            }
            Holdup::Unreadable if self.damaged_files.is_empty() => Some(advice(
                "A job has met data that it cannot read. Find out whose it is",
                Step::Scrub,
            )),
            Holdup::Unreadable if !any_to_replace => Some(advice(
                "A job cannot move the damaged files. Bring back any lost member; failing that, restore them from a backup or delete them, then check again",
                Step::Scrub,
            )),
            _ => None,
        }
    }

    fn name_of(&self, member: &MemberStatus) -> String {
        let namesakes = self.members.iter().filter(|it| it.path == member.path);
        // A path that is not UTF-8 has lost some of its bytes on the way here.
        if namesakes.count() > 1 || member.path.contains(char::REPLACEMENT_CHARACTER) {
            member.id.to_string()
        } else {
            member.path.clone()
        }
    }
}

impl MemberStatus {
    fn yields_to_force(&self) -> bool {
        matches!(
            self.set_aside,
            Some(SetAside::GoneBack | SetAside::Rootless | SetAside::Doubtful)
        )
    }
}
