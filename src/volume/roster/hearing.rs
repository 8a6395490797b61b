//! Makes the members of a volume from the directories that were found, and has each one judged.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::notes;
use super::older_copy::OlderCopy;
use super::survey::{Found, Survey};
use crate::base::Host;
use crate::member::verdict::{
    Attendance, Ending, Lineage, Objection, Opened, Ruling, Standing, Support,
};
use crate::member::{Link, Member, MemberId, Members};
use crate::meta::format::{Config, MemberRecord};
use crate::meta::{Mirror, Root};
use crate::text;
use crate::volume::{Error, Options, Refusal};

/// Links to all that was found, so that any of them can supply the metadata. None can be written yet.
pub fn attach_found(survey: &Survey, epoch: u32, host: &Arc<Host>) -> Arc<Members> {
    let members = Arc::new(Members::new(survey.keys.clone()));
    for found in &survey.found {
        let member = Member::new(found.label.member, found.label.token, found.path().into());
        member.attach(Link::new(
            Arc::clone(&found.disk),
            found.label.promising(epoch),
            found.presence,
            Arc::clone(&member.counts),
            host,
        ));
        members.insert(member);
    }
    members
}

/// Makes `members` exactly those of the configuration. Returns the directories that hold others.
pub fn apply_config(
    config: &Config,
    members: &Members,
    survey: &Survey,
    root: &Root,
) -> Vec<PathBuf> {
    let is_recorded = |id, token| {
        let mut records = config.members.iter().chain(&config.former_members);
        records.any(|record| (record.id, record.token) == (id, token))
    };
    let has_root = |found: &&Found| found.evidence.tip.is_some_and(|tip| tip.id == root.id);
    let sources: Vec<_> = survey
        .found
        .iter()
        .filter(has_root)
        .map(|it| it.label)
        .collect();
    let is_orphaned = !sources.iter().any(|it| is_recorded(it.member, it.token));
    let mut strangers = Vec::new();
    for member in members.all() {
        if is_recorded(member.id, member.token) {
            continue;
        }
        if is_orphaned && sources.iter().any(|it| it.member == member.id) {
            // It left with this very commit, and may be alone in having the metadata.
            members.insert_former(member);
        } else {
            member.link().inspect(|link| link.close());
            members.remove(member.id);
            strangers.push(member.path.lock().clone());
        }
    }
    let remembered = |record: &MemberRecord| PathBuf::from(OsStr::from_bytes(&record.path));
    let absent = |record: &MemberRecord| Member::new(record.id, record.token, remembered(record));
    for record in &config.members {
        let member = members.get(record.id).unwrap_or_else(|| absent(record));
        member.leaving.store(record.leaving, Relaxed);
        members.insert(member);
    }
    for record in &config.former_members {
        members.insert_former(members.get(record.id).unwrap_or_else(|| absent(record)));
    }
    config
        .notes
        .iter()
        .for_each(|it| notes::recall(it, members));
    strangers
}

/// How the members that were found stand towards the newest root.
pub struct Hearing<'a> {
    pub lineage: Lineage,
    pub support: Support,
    pub older_copy: OlderCopy,
    standings: BTreeMap<MemberId, Standing>,
    /// The directories that hold no member of this history.
    strangers: Vec<(&'a Found, Standing)>,
    /// Those of them that joined another.
    rivals: Vec<PathBuf>,
    mirror: &'a Mirror,
    members: &'a Members,
    survey: &'a Survey,
    root: &'a Root,
}

impl<'a> Hearing<'a> {
    pub fn hold(
        (survey, members, mirror): (&'a Survey, &'a Members, &'a Mirror),
        (root, replayed_records): (&'a Root, u32),
        earlier: Vec<Ending>,
        config: &Config,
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
        let (known, unknown): (Vec<_>, Vec<_>) =
            (survey.found.iter()).partition(|found| is_known(found.label.member));
        let evidence: Vec<_> = known.iter().map(|found| found.evidence.clone()).collect();
        let (lineage, standings) = Lineage::establish(earlier, &opened, &evidence);
        let judge = |found: &'a Found| (found, lineage.judge(&found.evidence, None));
        let strangers: Vec<_> = unknown.into_iter().map(judge).collect();
        // Ids are never reused, so this history has either retired a stranger or never heard of it.
        let has_retired = |id: MemberId| id.0 < config.next_member && members.get(id).is_none();
        let rivals = strangers.iter().filter(|(found, standing)| {
            *standing == Standing::Diverged && !has_retired(found.label.member)
        });
        let rivals: Vec<_> = rivals.map(|(found, _)| found.path().into()).collect();

        let standing = |id: &MemberId| standings.get(id).copied();
        let judged = known.iter().map(|&it| (it, standings[&it.label.member]));
        let older_copy = OlderCopy::find(&Vec::from_iter(judged), &strangers);
        let voter = |id: &MemberId| (standing(id), older_copy.attendance(mirror, *id));
        let others = leaving.iter().filter_map(standing);
        let support = Support::count(
            &Vec::from_iter(voters.iter().map(voter)),
            &Vec::from_iter(others.chain(rivals.iter().map(|_| Standing::Diverged))),
            config.layout.m(),
        );
        Self {
            lineage,
            support: support.with_retired(older_copy.retired.len()),
            older_copy,
            standings,
            strangers,
            rivals,
            mirror,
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
        for (found, standing) in &self.strangers {
            let path = found.path().display();
            if standing.is_kin() {
                let remedy = match options.provenance.is_named(found.path()) {
                    true => "take it out of the list of members".into(),
                    false => format!(
                        "to free it: twillfs destroy {}",
                        text::source([found.path()])
                    ),
                };
                log::warn!("{path} is no longer a member of this volume and is ignored; {remedy}");
            } else {
                log::warn!(
                    "{path} is not a member of what is mounted, and is left as it is: {standing}; look at it alone with `-o salvage` before you reuse it"
                );
            }
        }
        Ok(())
    }

    fn paths(&self, is_wanted: impl Fn(&Found, Standing) -> bool) -> Vec<PathBuf> {
        let wanted = self.survey.found.iter().filter(|found| {
            let id = found.label.member;
            let standing = self.members.get(id).and(self.standings.get(&id));
            standing.is_some_and(|&standing| is_wanted(found, standing))
        });
        wanted.map(|found| found.path().into()).collect()
    }

    fn explain(&self, objection: Objection) -> Error {
        let (refusal, verb) = match objection {
            Objection::Copied => return self.explain_copies(),
            Objection::Diverged => (Refusal::Other, "have diverged"),
            // More members may yet appear, and decide it.
            Objection::Undecided => (Refusal::TooFewMembers, "may have diverged"),
        };
        let newest = self.paths(|found, standing| {
            let mount = found.evidence.tip.map(|tip| tip.id.mount());
            standing.is_kin() && mount == Some(self.root.id.mount())
        });
        let mut others = self.paths(|_, standing| !standing.is_kin());
        others.extend_from_slice(&self.rivals);
        let message = format!(
            "the members {verb}: {} cannot be shown to hold only what is known to {}. Nothing has been changed; look at each side alone with `-o ro`, mount the one to keep (with `-o force` if need be), and `replace` the others into new directories",
            list(&others),
            list(&newest)
        );
        let is_outnumbered = !newest.is_empty() && newest.len() < others.len();
        Error::new(refusal, message).cured_without(if is_outnumbered { newest } else { others })
    }

    fn explain_copies(&self) -> Error {
        let in_step = |is_behind: bool| {
            self.paths(|found, standing| {
                let attendance = self.older_copy.attendance(self.mirror, found.label.member);
                standing == Standing::InStep && is_behind == (attendance == Attendance::Behind)
            })
        };
        let (mut newer, behind) = (in_step(false), in_step(true));
        // The newest root may be on a former member.
        let witnesses = self.older_copy.witnesses.values();
        newer.extend(Vec::from_iter(
            witnesses.filter(|it| !newer.contains(it)).cloned(),
        ));
        let either = match list(&behind) {
            none if none.is_empty() => none,
            behind => format!(", and {behind} may be of either"),
        };
        let cause = format!(
            "these members are from two copies of the volume: {} lack changes that they had by the record on {}{either}. Nothing has been changed; name the members of one copy only, and leave out any that you have restored from a backup",
            list(&self.paths(|_, standing| standing == Standing::GoneBack)),
            list(&newer)
        );
        if self.support.favours_the_older() {
            return Error::other(cause).cured_without(newer);
        }
        Error::other(format!(
            "{cause}. If neither copy has enough left, `-o ro` shows the newer state, and `-o force` keeps it and overwrites the older"
        ))
    }

    /// The refusal for when too few members are left.
    pub fn too_few(&self, parity: usize) -> Error {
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
            "{} members are missing, and the volume survives the loss of {parity}: {}{reasons}; bring them back, or get what is left with `-o salvage` or `twillfs extract`",
            missing.len(),
            text::some_of(&missing, ", ")
        );
        Error::new(Refusal::TooFewMembers, message)
    }
}

fn list(paths: &[PathBuf]) -> String {
    let names: Vec<_> = paths.iter().map(|it| it.display().to_string()).collect();
    names.join(", ")
}
