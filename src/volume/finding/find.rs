//! Sorts the labels that a scan has seen into volumes.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;
use std::sync::Arc;

use super::scan::{LOOKING, Sighted};
use crate::base::Host;
use crate::member::bucket::is_url;
use crate::member::{Access, Label, MemberId, Name, VolumeId};
use crate::meta::format::MemberRecord;
use crate::volume::newest::Newest;
use crate::volume::roster::Survey;
use crate::volume::{Error, Keeper, Locked, Options, directory_at};

const CACHE_BYTES: usize = 1 << 20;

/// What has been found of one volume.
#[derive(Clone, Debug)]
pub struct Find {
    pub id: VolumeId,
    pub fork: u64,
    pub name: Name,
    /// A mount or a command has it open for writing.
    pub is_in_use: bool,
    /// All that are not copies, by member. Some may have left the volume.
    pub originals: Vec<Sighted>,
    pub copies: Vec<Sighted>,
    /// `None` if the originals cannot be read just now.
    pub(super) muster: Option<Muster>,
}

/// The members that a volume has on record.
#[derive(Clone, Debug)]
pub(super) struct Muster {
    members: Vec<MemberRecord>,
    former_members: Vec<MemberRecord>,
}

fn path_of(record: &MemberRecord) -> PathBuf {
    OsStr::from_bytes(&record.path).into()
}

fn identity(label: &Label) -> (MemberId, u64) {
    (label.member, label.token)
}

impl Find {
    pub(super) fn sort(sighted: &[Sighted]) -> Vec<Self> {
        let mut groups = BTreeMap::<_, Vec<_>>::new();
        for it in sighted {
            groups
                .entry((it.label.volume, it.label.naming.fork))
                .or_default()
                .push(it.clone());
        }
        groups.into_values().map(Self::of).collect()
    }

    /// Takes at least one.
    fn of(mut sighted: Vec<Sighted>) -> Self {
        sighted.sort_by(|a, b| (a.label.member, &a.path).cmp(&(b.label.member, &b.path)));
        let (id, fork) = (sighted[0].label.volume, sighted[0].label.naming.fork);
        // Labels of format 1 have no home. They count, at the recorded paths, until any has one.
        let has_homes = sighted.iter().any(|it| it.is_at_home == Some(true));
        let is_original = |it: &Sighted| it.is_at_home.unwrap_or(!has_homes);
        let (originals, copies): (Vec<_>, Vec<_>) = sighted.into_iter().partition(is_original);
        let naming = if originals.is_empty() {
            &copies
        } else {
            &originals
        };
        Self {
            id,
            fork,
            is_in_use: originals.iter().any(|it| it.is_in_use),
            name: Label::latest_naming(naming.iter().map(|it| it.label)).name,
            originals,
            copies,
            muster: None,
        }
    }

    /// Two directories that each claim to be the same member.
    pub fn twins(&self) -> Option<[&Sighted; 2]> {
        let homed = || self.originals.iter().filter(|it| it.is_at_home.is_some());
        homed().find_map(|one| {
            let is_twin = |it: &&Sighted| identity(&it.label) == identity(&one.label);
            Some([one, homed().filter(is_twin).nth(1)?])
        })
    }

    pub fn is_encrypted(&self) -> bool {
        self.originals.iter().any(|it| it.label.is_encrypted())
    }

    /// It waits a moment for members that are in use. Only a key shows where the absent members of
    /// an encrypted volume were.
    pub(super) fn read_muster(&self, keeper: Option<&Arc<Keeper>>) -> Result<Muster, Error> {
        let options = Options {
            keeper: keeper.cloned(),
            terms: LOOKING,
            ..Options::default()
        };
        let host = Arc::new(Host::real(options.slow_deadline, options.fail_deadline));
        let mut one_of_each = Vec::from_iter(&self.originals);
        one_of_each.dedup_by_key(|it| it.label.member);
        let directories = one_of_each
            .iter()
            .map(|it| directory_at(&it.path, &options));
        let directories = Vec::from_iter(directories);
        let survey = match keeper {
            Some(_) => Survey::unlocking(&directories, (Access::Read, &options), &host),
            None => Survey::take(
                &directories,
                (Access::Read, &options.provenance),
                None,
                &host,
            ),
        }?;
        let muster = match survey.is_encrypted() && keeper.is_none() {
            true => Locked::of(&survey).map(|locked| self.muster_by_ids(&locked)),
            false => Newest::read(&survey, CACHE_BYTES, &host).map(|newest| Muster {
                members: newest.config.members,
                former_members: newest.config.former_members,
            }),
        };
        survey.release();
        muster
    }

    fn muster_by_ids(&self, locked: &Locked) -> Muster {
        let record = |id| {
            let sighted = self.originals.iter().find(|it| it.label.member == id);
            MemberRecord {
                id,
                token: sighted.map_or(0, |it| it.label.token),
                path: Vec::new(),
                leaving: false,
            }
        };
        Muster {
            members: locked.members.iter().map(|it| record(it.id)).collect(),
            former_members: Vec::new(),
        }
    }

    pub(super) fn learn(&mut self, muster: Option<Muster>) {
        self.muster = muster;
        let recorded = self.recorded_paths();
        let is_unproven =
            |it: &mut Sighted| it.is_at_home.is_none() && !recorded.contains(&it.path);
        self.copies
            .extend(self.originals.extract_if(.., is_unproven));
    }

    pub(super) fn recorded_paths(&self) -> Vec<PathBuf> {
        let everyone = self
            .muster
            .iter()
            .flat_map(|it| it.members.iter().chain(&it.former_members));
        everyone
            .filter(|it| !it.path.is_empty())
            .map(path_of)
            // Another user's label must not make us sign a request to a server of their choice.
            .filter(|path| !is_url(path) || self.originals.iter().any(|it| it.is_trusted))
            .collect()
    }

    /// Whether it is a member now, as far as is known.
    pub fn is_member(&self, sighted: &Sighted) -> bool {
        let is_it = |record: &MemberRecord| (record.id, record.token) == identity(&sighted.label);
        (self.muster.as_ref()).is_none_or(|muster| muster.members.iter().any(is_it))
    }

    /// The members that have not been found, and where each was last seen, if that is known.
    pub fn missing(&self) -> Vec<(MemberId, PathBuf)> {
        let is_found = |record: &MemberRecord| {
            (self.originals.iter()).any(|it| identity(&it.label) == (record.id, record.token))
        };
        let members = self.muster.iter().flat_map(|muster| &muster.members);
        let missing = members.filter(|record| !is_found(record));
        missing.map(|record| (record.id, path_of(record))).collect()
    }

    pub(super) fn is_whole(&self) -> bool {
        self.muster.is_some() && self.missing().is_empty()
    }

    pub fn paths(&self) -> Vec<PathBuf> {
        self.originals.iter().map(|it| it.path.clone()).collect()
    }
}
