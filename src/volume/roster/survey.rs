//! Reads what each named directory holds. Nothing here writes.

use std::cmp::Reverse;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use crate::base::Host;
use crate::base::sync::{self, Instant};
use crate::crypto::Keys;
use crate::member::label::LabelError;
use crate::member::verdict::{Evidence, Tip};
use crate::member::{
    ALL_GROUPS, Access, Directory, Disk, Label, Presence, is_absence, is_shortage,
};
use crate::meta::{JournalCopy, Root, Roots};
use crate::text;
use crate::volume::{Adoption, Error, Lock, Options, Provenance, Refusal, key_error};

/// `umount` returns before the old daemon has finished its last commit.
pub const LOCK_WAIT: Duration = Duration::from_secs(5);
pub const LOCK_POLL: Duration = Duration::from_millis(20);
/// That a label may know of, beyond the newest root.
const MOST_UNSEEN_MOUNTS: u32 = 1 << 16;

/// A locked directory with a label.
pub struct Found {
    pub directory: Arc<dyn Directory>,
    pub disk: Arc<dyn Disk>,
    pub label: Label,
    pub roots: Roots,
    pub journal: JournalCopy,
    pub evidence: Evidence,
    pub presence: Presence,
    /// `None` if its label does not say.
    pub is_at_home: Option<bool>,
}

/// Why a directory holds no usable member.
pub struct Unusable {
    pub error: LabelError,
    /// It does not exist or is empty, so a new member could go there.
    pub is_vacant: bool,
}

pub struct Survey {
    pub found: Vec<Found>,
    pub unusable: Vec<(PathBuf, Unusable)>,
    pub keys: Option<Arc<Keys>>,
}

impl<E: Into<LabelError>> From<E> for Unusable {
    fn from(error: E) -> Self {
        let error = error.into();
        let is_vacant = matches!(&error, LabelError::Io(error) if is_absence(error));
        Self { error, is_vacant }
    }
}

impl Unusable {
    pub fn is_locked(&self) -> bool {
        matches!(&self.error, LabelError::Io(error) if error.kind() == io::ErrorKind::WouldBlock)
    }

    /// Only a server can say who has the member.
    fn tenancy(&self) -> Option<String> {
        let LabelError::Io(error) = &self.error else {
            return None;
        };
        let is_held = self.is_locked() || error.kind() == io::ErrorKind::ResourceBusy;
        error.get_ref().filter(|_| is_held).map(ToString::to_string)
    }

    pub fn is_our_shortage(&self) -> bool {
        matches!(&self.error, LabelError::Io(error) if is_shortage(error))
    }
}

impl Found {
    pub fn at(
        directory: &Arc<dyn Directory>,
        access: Access,
        keys: Option<&Arc<Keys>>,
    ) -> Result<Self, Unusable> {
        Self::on(directory, directory.open(access)?, keys)
    }

    pub fn on(
        directory: &Arc<dyn Directory>,
        disk: Arc<dyn Disk>,
        keys: Option<&Arc<Keys>>,
    ) -> Result<Self, Unusable> {
        let label = Label::read(&*disk).map_err(|error| Unusable {
            // A directory that `rm` is still at will be empty in a moment.
            is_vacant: matches!(error, LabelError::Absent)
                && (disk.is_empty().unwrap_or(false) || !disk.is_settled()),
            error,
        })?;
        let (roots, journal) = (
            Roots::read(&*disk, label.volume, keys.map(Arc::as_ref)),
            JournalCopy::read(&*disk, keys.cloned())?,
        );
        let tip = roots.newest.as_ref().map(|root| Tip {
            id: root.id,
            origin: root.origin(),
            settled: root.settled,
            journal: journal.summary(root.journal),
        });
        let evidence = Evidence {
            member: label.member,
            claim: label.claim,
            tip,
            held: (roots.newest.as_ref()).map_or_else(Default::default, |root| root.held.clone()),
            has_unread_roots: roots.had_errors,
            is_blank: tip.is_none()
                && disk
                    .list_shards(ALL_GROUPS)
                    .is_ok_and(|shards| shards.is_empty()),
        };
        Ok(Self {
            directory: Arc::clone(directory),
            presence: disk.check()?,
            is_at_home: label.is_at_home(disk.home()),
            disk,
            label,
            roots,
            journal,
            evidence,
        })
    }

    /// Makes the directory its home, for when the label is next written.
    pub fn settle(&mut self, adoption: Adoption) {
        if adoption != Adoption::Never || self.is_at_home == Some(true) {
            self.label.home = Some(self.disk.home());
        }
    }

    pub fn has_impossible_epoch(&self, last_known: u32) -> bool {
        self.label.epoch > last_known.saturating_add(MOST_UNSEEN_MOUNTS)
    }

    pub fn path(&self) -> &Path {
        self.directory.path()
    }

    fn name(&self) -> std::path::Display<'_> {
        self.path().display()
    }
}

impl Survey {
    /// As `take`, and of an encrypted volume it believes only what is authentic.
    pub fn unlocking(
        directories: &[Arc<dyn Directory>],
        (access, options): (Access, &Options),
        host: &Host,
    ) -> Result<Self, Error> {
        // To give up halfway through a takeover would leave no daemon that can write.
        let patience = match options.terms.takeover && access == Access::Write {
            true => host.last_deadline(),
            false => host.fail_deadline,
        };
        let take = |keys| {
            Self::take_within(
                patience,
                directories,
                (access, &options.provenance),
                keys,
                host,
            )
        };
        let keeper = options.keeper.as_deref();
        let survey = match keeper.and_then(|it| it.unlocked()) {
            Some(unlocked) => return take(Some(unlocked.keys)),
            None => take(None)?,
        };
        if !survey.is_encrypted() {
            return match keeper.is_some_and(|it| it.is_named) {
                true => Err(key_error(
                    "a key was given, but this volume is not encrypted. If it should be, these are not its members; if not, leave the key out",
                )),
                false => Ok(survey),
            };
        }
        // No member stays locked while someone types.
        survey.release();
        let keeper = keeper.ok_or_else(|| key_error("the volume is encrypted; give its key"))?;
        take(Some(keeper.unlock(&survey.lock()?)?.keys))
    }

    pub fn require_majority(&self) -> Result<(), Error> {
        let (found, all) = (self.found.len(), self.newest_root()?.held.len());
        (2 * found > all).then_some(()).ok_or_else(|| {
            let message = format!(
                "only {found} of the volume's {all} members were found, so nothing has been taken over; name the others, or add `force` if they are gone for good. {}",
                self.complaints()
            );
            Error::new(Refusal::TooFewMembers, message.trim_end())
        })
    }

    pub fn lock(&self) -> Result<Lock, Error> {
        let mut roots = Vec::from_iter(self.found.iter().filter_map(|it| it.roots.newest.as_ref()));
        roots.sort_by_key(|root| Reverse(root.id));
        Ok(Lock {
            volume: self.newest_root()?.volume,
            name: Label::latest_naming(self.labels()).name,
            tables: roots
                .iter()
                .filter_map(|root| root.key_table.as_deref().copied())
                .collect(),
        })
    }

    pub fn labels(&self) -> impl Iterator<Item = Label> {
        self.found.iter().map(|found| found.label)
    }

    pub fn is_encrypted(&self) -> bool {
        let has_keys = |it: &Found| {
            it.roots
                .newest
                .as_ref()
                .is_some_and(|it| it.key_table.is_some())
        };
        (self.found.iter()).any(|found| found.label.is_encrypted() || has_keys(found))
    }

    pub fn release(&self) {
        self.found.iter().for_each(|found| found.disk.release());
    }

    /// Opens every directory at once. Refuses a mix of volumes, and two copies of one member.
    pub fn take(
        directories: &[Arc<dyn Directory>],
        terms: (Access, &Provenance),
        keys: Option<Arc<Keys>>,
        host: &Host,
    ) -> Result<Self, Error> {
        Self::take_within(host.fail_deadline, directories, terms, keys, host)
    }

    fn take_within(
        patience: Duration,
        directories: &[Arc<dyn Directory>],
        (access, provenance): (Access, &Provenance),
        keys: Option<Arc<Keys>>,
        host: &Host,
    ) -> Result<Self, Error> {
        let start = |directory: &Arc<dyn Directory>| {
            let (directory, keys, began) = (Arc::clone(directory), keys.clone(), Instant::now());
            host.spawn(move || {
                loop {
                    match Found::at(&directory, access, keys.as_ref()) {
                        Err(unusable) if unusable.is_locked() && began.elapsed() < LOCK_WAIT => {
                            sync::sleep(LOCK_POLL)
                        }
                        outcome => return outcome,
                    }
                }
            })
        };
        let answers: Vec<_> = directories.iter().map(start).collect();
        let patience = patience.max(LOCK_WAIT + Duration::from_secs(1));
        let deadline = host.running_time().saturating_add(patience);
        let mut survey = Self {
            found: Vec::new(),
            unusable: Vec::new(),
            keys,
        };
        for (answer, directory) in answers.iter().zip(directories) {
            let name = directory.path().display();
            let silent = || Err(io::Error::other("it does not answer").into());
            match host.await_answer(answer, deadline).unwrap_or_else(silent) {
                Ok(member) => survey.found.push(member),
                Err(unusable) if let Some(tenancy) = unusable.tenancy() => {
                    let message = format!("{name}: {tenancy}");
                    return Err(match unusable.is_locked() {
                        true => Error::new(Refusal::Busy, message),
                        false => Error::other(message),
                    });
                }
                Err(unusable) if unusable.is_locked() => {
                    let message = format!(
                        "{name} is in use by another twillfs process: the volume is already mounted; use that mount, or unmount it first"
                    );
                    return Err(Error::new(Refusal::Busy, message));
                }
                Err(it) if it.error.needs_newer_release() || it.is_our_shortage() => {
                    return Err(Error::other(format!("cannot use {name}: {}", it.error)));
                }
                Err(unusable) => survey.unusable.push((directory.path().into(), unusable)),
            }
        }
        survey.pass_over_copies(provenance);
        survey.require_one_volume()?;
        survey.pass_over_impossible_epochs();
        survey.require_one_fork(provenance)?;
        survey.require_one_of_each()?;
        (survey.found.iter_mut()).for_each(|it| it.settle(provenance.adoption));
        Ok(survey)
    }

    /// Why each of the other directories is of no use.
    pub fn complaints(&self) -> String {
        let complaint = |(path, unusable): &(PathBuf, Unusable)| {
            format!("{}: {}", path.display(), unusable.error)
        };
        text::some_of(self.unusable.iter().map(complaint), "; ")
    }

    pub fn newest_root(&self) -> Result<&Root, Error> {
        let roots = self.found.iter().filter_map(|it| it.roots.newest.as_ref());
        roots.max_by_key(|root| root.id).ok_or_else(|| {
            let message = "none of these members has readable metadata; name more of the volume's members, or if `create` was cut short, empty the directories and run it again";
            Error::new(Refusal::TooFewMembers, message)
        })
    }

    fn pass_over_copies(&mut self, provenance: &Provenance) {
        let has_homes = self.found.iter().any(|it| it.is_at_home == Some(true));
        let is_doubted = |it: &mut Found| {
            !it.is_at_home.unwrap_or(!has_homes) && !provenance.is_named(it.path())
        };
        for found in self.found.extract_if(.., is_doubted) {
            let error = found
                .is_at_home
                .map_or(LabelError::MaybeCopied, |_| LabelError::Copied);
            self.unusable.push((found.path().into(), error.into()));
        }
    }

    /// The next mount would take a higher epoch, and so one label could use them all up.
    fn pass_over_impossible_epochs(&mut self) {
        let Ok(last) = self.newest_root().map(|root| root.id.epoch) else {
            return;
        };
        let is_impossible = |it: &mut Found| it.has_impossible_epoch(last);
        for found in self.found.extract_if(.., is_impossible) {
            (self.unusable).push((found.path().into(), LabelError::ImpossibleEpoch.into()));
        }
    }

    /// Only the user may put a copy that has become a volume of its own beside its original.
    fn require_one_fork(&self, provenance: &Provenance) -> Result<(), Error> {
        for one in self
            .found
            .iter()
            .filter(|it| !provenance.is_named(it.path()))
        {
            if let Some(other) = self
                .found
                .iter()
                .find(|it| it.label.naming.fork != one.label.naming.fork)
            {
                return Err(Error::other(format!(
                    "{} and {} are of two copies of the volume; name the directories of one",
                    one.name(),
                    other.name()
                )));
            }
        }
        Ok(())
    }

    fn require_one_volume(&self) -> Result<(), Error> {
        let found = &self.found;
        let votes = |volume| found.iter().filter(|it| it.label.volume == volume).count();
        let Some(usual) = found
            .iter()
            .min_by_key(|it| Reverse(votes(it.label.volume)))
        else {
            let message = format!(
                "no member of a twillfs volume was found ({}); check the paths and that the disks are mounted. `twillfs list` shows the volumes that can be found",
                self.complaints()
            );
            return Err(Error::new(Refusal::NoMember, message));
        };
        match found
            .iter()
            .find(|it| it.label.volume != usual.label.volume)
        {
            None => Ok(()),
            Some(foreign) => Err(Error::other(format!(
                "{} is a member of another volume ({}) than {} ({}); leave it out",
                foreign.name(),
                foreign.label.volume,
                usual.name(),
                usual.label.volume
            ))),
        }
    }

    fn require_one_of_each(&mut self) -> Result<(), Error> {
        let newest_first = |found: &Found| Reverse(found.evidence.tip.map(|tip| tip.id));
        self.found
            .sort_by_key(|found| (found.label.member, newest_first(found)));
        for (index, newer) in self.found.iter().enumerate() {
            let identity = |found: &Found| (found.label.member, found.label.token);
            let mut later = self.found[index + 1..].iter();
            if let Some(older) = later.find(|other| identity(other) == identity(newer)) {
                let message = format!(
                    "{} and {} are both copies of member {}; leave one out (the second is not the newer)",
                    newer.name(),
                    older.name(),
                    newer.label.member
                );
                return Err(Error::other(message).cured_without(vec![older.path().into()]));
            }
        }
        // An `add` that was cut short leaves a label whose id was later given to a real member.
        self.found.dedup_by_key(|found| found.label.member);
        Ok(())
    }
}
