//! What to do next, from a status alone. The simulator does as it says, so it is known to work.
//!
//! No step deletes or empties anything, and one that gives something up says so.

use super::{Holdup, JobKind, JobStatus, MemberStatus, SetAside, Status, VolumeState};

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
    /// After deleting or restoring the damaged files, if there are any.
    Scrub,
    Extract {
        source: Vec<String>,
    },
}

fn advice(purpose: impl Into<String>, step: Step) -> Advice {
    Advice {
        purpose: purpose.into(),
        step,
    }
}

impl Status {
    /// In the order in which to take it.
    pub fn advice(&self, is_mounted: bool) -> Vec<Advice> {
        if let Some(only) = self.advice_on_members_to_name() {
            return vec![only];
        }
        let mut steps = Vec::from_iter(self.advice_on_mounting(is_mounted));
        let lost: Vec<_> = self.members.iter().filter(|it| it.is_lost()).collect();
        let is_forcing = |it: &Advice| matches!(it.step, Step::Mount { force: true, .. });
        let will_be_restored = steps.iter().any(is_forcing);
        let beyond_force = lost
            .iter()
            .filter(|it| !(will_be_restored && it.yields_to_force()));
        let staying = beyond_force.filter(|member| !member.leaving);
        steps.extend(staying.map(|member| self.advice_on_lost(member)));
        steps.extend(self.jobs.iter().filter_map(|job| self.advice_on_job(job)));

        let may_return = lost.iter().any(|member| member.used_bytes > 0);
        if self.state == VolumeState::Damaged && !may_return {
            let purpose =
                "Restore the damaged files from a backup or delete them, then check again";
            steps.push(advice(purpose, Step::Scrub));
        } else if self.commit_error.is_some() && lost.is_empty() {
            let purpose = "Free some space on the members' disks, or add one";
            steps.push(advice(purpose, Step::Add));
        } else if self.state == VolumeState::Degraded && steps.is_empty() && self.jobs.is_empty() {
            steps.push(advice("Restore full redundancy", Step::Scrub));
        }
        steps
    }

    /// For when the members that this mount has are the wrong ones, or too few.
    fn advice_on_members_to_name(&self) -> Option<Advice> {
        let mount = |source| Step::Mount {
            source,
            force: false,
        };
        let voters = || self.members.iter().filter(|member| !member.leaving);
        let beyond_force = voters().filter(|it| it.is_lost() && !it.yields_to_force());
        // Members that shared a disk held different stripes, so more than m may be rebuilt.
        let can_rebuild =
            self.writable && self.standing.has_majority && self.standing.has_all_segments;
        if self.standing.is_outdated {
            let purpose = "A member that has come back is newer than this mount. Remount to use it";
            Some(advice(purpose, mount(self.standing.source.clone())))
        } else if self.standing.favours_the_older {
            let is_newer = |path: &String| {
                let mut newer = self.members.iter().filter(|member| !member.is_lost());
                newer.any(|member| member.path == *path)
            };
            let mut source = self.standing.source.clone();
            source.retain(|path| !is_newer(path));
            let purpose = "These members are from two copies of the volume. Name those of one copy only; most are of the older one";
            Some(advice(purpose, mount(source)))
        } else if beyond_force.count() > self.m && !can_rebuild {
            let purpose = "Bring back any lost member that you can. Failing that, unmount and copy out what is left";
            let source = self.standing.source.clone();
            Some(advice(purpose, Step::Extract { source }))
        } else {
            None
        }
    }

    fn advice_on_mounting(&self, is_mounted: bool) -> Option<Advice> {
        let is_unwell = |it: &MemberStatus| it.is_lost() || it.problem.is_some();
        let has_work = self.members.iter().any(is_unwell) || !self.jobs.is_empty();
        let force = !self.standing.has_majority;
        let purpose = match (is_mounted, force) {
            _ if self.writable || !(has_work || self.standing.is_held_read_only) => return None,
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
        let source = self.standing.source.clone();
        Some(advice(purpose, Step::Mount { source, force }))
    }

    fn advice_on_lost(&self, member: &MemberStatus) -> Advice {
        let (id, old) = (member.id, self.name_of(member));
        let working = self
            .members
            .iter()
            .filter(|it| !it.is_lost() && !it.leaving);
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
        let any_to_replace = self.members.iter().any(|it| it.is_lost() && !it.leaving);
        match job.holdup.as_ref()? {
            Holdup::Unanswered { leaving, silent } => {
                let member = self.members.iter().find(|member| member.id == *leaving)?;
                let purpose = format!(
                    "Bring back {silent}, and the job goes on by itself. Only if that cannot be done, give up the data that is unreadable now"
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
