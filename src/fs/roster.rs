//! Makes the members of a volume from the directories that were found, and has each one judged.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::survey::Survey;
use super::{Error, Options, Refusal};
use crate::member::verdict::{Ending, Lineage, Objection, Opened, Ruling, Standing, Support};
use crate::member::{Host, Link, Member, MemberId, Members};
use crate::meta::Root;
use crate::meta::format::{Config, MemberRecord};

/// Links to all that was found, so that any of them can supply the metadata. None can be written yet.
pub(super) fn attach_found(survey: &Survey, epoch: u32, host: &Arc<Host>) -> Arc<Members> {
    let members = Arc::new(Members::default());
    for found in &survey.found {
        let member = Member::new(found.label.member, found.label.token, found.path().into());
        member.attach(Link::new(
            Arc::clone(&found.disk),
            found.label.promising(epoch),
            found.presence,
            Arc::clone(&member.errors),
            host,
        ));
        members.insert(member);
    }
    members
}

/// Makes `members` exactly those of the configuration. Returns the directories that hold others.
pub(super) fn apply_config(config: &Config, members: &Members, survey: &Survey) -> Vec<PathBuf> {
    let mut strangers = Vec::new();
    for member in members.all() {
        let mut records = config.members.iter().chain(&config.former_members);
        if !records.any(|record| (record.id, record.token) == (member.id, member.token)) {
            let path = member.path.lock().clone();
            log::warn!(
                "{} is no longer a member of this volume and is ignored; take it out of the list of members",
                path.display()
            );
            member.link().inspect(|link| link.close());
            members.remove(member.id);
            strangers.push(path);
        }
    }
    let remembered = |record: &MemberRecord| PathBuf::from(OsStr::from_bytes(&record.path));
    let absent = |record: &MemberRecord| Member::new(record.id, record.token, remembered(record));
    let mut unused: Vec<_> = survey.unusable.iter().map(|(path, _)| path).collect();
    let mut unplaced = Vec::new();
    for record in &config.members {
        let member = members.get(record.id).unwrap_or_else(|| {
            let member = absent(record);
            if survey.unusable.iter().any(|it| it.0 == remembered(record)) {
                unused.retain(|path| **path != remembered(record));
            } else {
                unplaced.push(Arc::clone(&member));
            }
            member
        });
        member.leaving.store(record.leaving, Relaxed);
        members.insert(member);
    }
    for record in &config.former_members {
        members.insert_former(members.get(record.id).unwrap_or_else(|| absent(record)));
    }
    // The volume has been moved or copied, and the user knows its missing members by the new names.
    if unplaced.len() == unused.len() {
        for (member, path) in unplaced.iter().zip(unused) {
            member.path.lock().clone_from(path);
        }
    }
    strangers
}

/// How the members that were found stand towards the newest root.
pub(super) struct Hearing<'a> {
    pub lineage: Lineage,
    pub support: Support,
    standings: BTreeMap<MemberId, Standing>,
    members: &'a Members,
    survey: &'a Survey,
    root: &'a Root,
}

impl<'a> Hearing<'a> {
    pub fn hold(
        (survey, members): (&'a Survey, &'a Members),
        (root, replayed_records): (&'a Root, u32),
        earlier: Vec<Ending>,
        parity: usize,
    ) -> Self {
        let ids = |is_leaving| -> Vec<_> {
            let all = members.all().into_iter();
            let chosen = all.filter(|member| member.is_leaving() == is_leaving);
            chosen.map(|member| member.id).collect()
        };
        let (voters, leaving) = (ids(false), ids(true));
        let opened = Opened {
            id: root.id,
            journal: root.journal,
            replayed_records,
            was_forced: !root.needs_majority,
            voters: &voters,
            leaving: &leaving,
            held: &root.held,
        };
        let is_known = |id| {
            members
                .present_or_former(id)
                .is_some_and(|it| it.link().is_some())
        };
        let evidence = survey.found.iter().map(|found| found.evidence.clone());
        let evidence: Vec<_> = evidence.filter(|it| is_known(it.member)).collect();
        let (lineage, standings) = Lineage::establish(earlier, &opened, &evidence);
        let standing = |id: &MemberId| standings.get(id).copied();
        let support = Support::count(
            &voters.iter().map(standing).collect::<Vec<_>>(),
            &leaving.iter().filter_map(standing).collect::<Vec<_>>(),
            parity,
        );
        Self {
            lineage,
            support,
            standings,
            members,
            survey,
            root,
        }
    }

    /// Refuses the mount, or gives each link its ruling.
    pub fn rule(&self, options: &Options) -> Result<(), Error> {
        let quorum = options.quorum();
        if let Some(objection) = self.support.objection(quorum, options.salvage) {
            return Err(self.explain(objection));
        }
        for (&id, &standing) in &self.standings {
            let ruling = match self.members.get(id) {
                Some(_) => self.support.rule(standing, quorum),
                None => Ruling::of_former_member(standing),
            };
            let link = self.members.present_or_former(id).and_then(|it| it.link());
            link.inspect(|link| link.rule(ruling));
        }
        Ok(())
    }

    fn paths(&self, is_wanted: impl Fn(Standing, bool) -> bool) -> Vec<PathBuf> {
        let wanted = self.survey.found.iter().filter(|found| {
            let (id, tip) = (found.label.member, found.evidence.tip);
            let is_newest = tip.is_some_and(|tip| tip.id.mount() == self.root.id.mount());
            let standing = self.members.get(id).and(self.standings.get(&id));
            standing.is_some_and(|&standing| is_wanted(standing, is_newest))
        });
        wanted.map(|found| found.path().into()).collect()
    }

    fn explain(&self, objection: Objection) -> Error {
        let list = |paths: &[PathBuf]| {
            let names: Vec<_> = paths.iter().map(|it| it.display().to_string()).collect();
            names.join(", ")
        };
        let (refusal, verb) = match objection {
            Objection::TooFew => return self.too_few(),
            Objection::Copied => {
                let newer = self.paths(|standing, _| standing == Standing::InStep);
                let message = format!(
                    "these members are from two copies of the volume: {} lack changes that they had by the record on {}. Nothing has been changed; name the members of one copy only",
                    list(&self.paths(|standing, _| standing == Standing::GoneBack)),
                    list(&newer)
                );
                return Error::other(message).cured_without(newer);
            }
            Objection::Diverged => (Refusal::Other, "have diverged"),
            // More members may yet appear, and decide it.
            Objection::Undecided => (Refusal::TooFewMembers, "may have diverged"),
        };
        let newest = self.paths(|standing, is_newest| standing.is_kin() && is_newest);
        let others = self.paths(|standing, _| !standing.is_kin());
        let message = format!(
            "the members {verb}: {} cannot be shown to hold only what is known to {}. Nothing has been changed; look at each side alone with `-o ro`, mount the one to keep (with `-o force` if need be), and `replace` the others into new directories",
            list(&others),
            list(&newest)
        );
        let is_outnumbered = !newest.is_empty() && newest.len() < others.len();
        Error::new(refusal, message).cured_without(if is_outnumbered { newest } else { others })
    }

    fn too_few(&self) -> Error {
        let describe = |member: &Arc<Member>| match self.standings.get(&member.id) {
            None => Some(member.describe()),
            Some(standing) if standing.is_kin() => None,
            Some(standing) => Some(format!("{} ({standing})", member.describe())),
        };
        let missing: Vec<_> = self.members.staying().iter().filter_map(describe).collect();
        let reasons = match self.survey.complaints() {
            none if none.is_empty() => none,
            complaints => format!(" ({complaints})"),
        };
        let message = format!(
            "{} members are missing, and the volume survives the loss of {}: {}{reasons}; bring them back, or get what is left with `-o salvage` or `twillfs extract`",
            missing.len(),
            self.support.parity,
            missing.join(", ")
        );
        Error::new(Refusal::TooFewMembers, message)
    }
}
