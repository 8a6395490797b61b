//! Works out what the drives together could yield, with no regard for who is a member or may vote.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::{Drives, data_of};
use crate::base::Host;
use crate::member::verdict::{RootId, Ruling, Standing};
use crate::member::{Access, Label, Link, Member, MemberId, Members, Presence};
use crate::meta::format::{InodeId, Place};
use crate::meta::key::{Key, Kind};
use crate::meta::{self, Database, JournalCopy, Mirror, Root, Roots, Tables};
use crate::simulation::machine::Machine;
use crate::store::{Mending, Repair, Run, Segment, SegmentId, Store};
use crate::volume::Catalog;

pub type Names = BTreeSet<String>;

/// One state of the volume, as some drives have it.
pub struct Head {
    pub root: Root,
    pub drives: Drives,
    /// For each file that has all its extents: for each of its runs, k and who has each shard.
    files: BTreeMap<String, Vec<(usize, Vec<Drives>)>>,
}

pub struct Findings {
    pub heads: Vec<Head>,
    pub rootless: Drives,
    pub labels: BTreeMap<usize, Label>,
    pub drive_count: usize,
}

struct Examiner {
    /// Each drive is a member here, with its own number as the id.
    store: Store,
    labels: BTreeMap<usize, Label>,
    verified: BTreeMap<(SegmentId, u64, Run, usize, usize), bool>,
}

impl std::fmt::Debug for Head {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let (whole, known) = (self.whole_files(|_, _| true), self.files.keys());
        let line = format!(
            "{:?} on {:?}: {whole:?} of {known:?}",
            self.root.id, self.drives
        );
        f.write_str(&line)
    }
}

impl Head {
    /// The files that can be read in full from the drives for which `counts` holds.
    pub fn whole_files(&self, counts: impl Fn(&str, usize) -> bool) -> Names {
        let is_whole = |name: &&String| {
            self.files[*name].iter().all(|(k, shards)| {
                let has_source = |drives: &&Drives| drives.iter().any(|&it| counts(name, it));
                shards.iter().filter(has_source).count() >= *k
            })
        };
        self.files.keys().filter(is_whole).cloned().collect()
    }
}

impl Findings {
    pub fn of(machine: &Machine) -> Self {
        let (host, members) = (
            Arc::new(Host::simulated(0)),
            Arc::new(Members::new(machine.keys())),
        );
        let drive_count = machine.hardware().drives.len();
        let (mut labels, mut rootless) = (BTreeMap::new(), Drives::new());
        let mut states = BTreeMap::<(RootId, u32), (Root, JournalCopy, Drives)>::new();
        for (drive, directory) in machine.copy().directories().iter().enumerate() {
            let disk = directory.open(Access::Read).expect("a cured drive");
            let Ok(label) = Label::read(&*disk) else {
                continue;
            };
            if let Some(root) = Roots::read(&*disk, label.volume, members.keys.as_deref()).newest {
                let journal = JournalCopy::read(&*disk, machine.keys()).expect("a cured drive");
                let key = (root.id, journal.summary(root.journal).records);
                let state = states.entry(key).or_insert((root, journal, Drives::new()));
                state.2.insert(drive);
            } else {
                rootless.insert(drive);
            }
            let member = Member::new(MemberId(drive as u32), 0, directory.path().into());
            let link = Link::new(disk, label, Presence::default(), Arc::default(), &host);
            link.rule(Ruling::of_former_member(Standing::InStep));
            member.attach(link);
            members.insert(member);
            labels.insert(drive, label);
        }
        let Some(volume) = labels.values().next().map(|label| label.volume) else {
            let heads = Vec::new();
            return Self {
                heads,
                rootless,
                labels,
                drive_count,
            };
        };
        let mut examiner = Examiner {
            store: Store::new(volume, 0, Arc::clone(&members), Arc::clone(&host)),
            labels,
            verified: BTreeMap::new(),
        };
        let examine = |(root, journal, drives): (Root, JournalCopy, Drives)| {
            let mirror = Mirror::open(root.clone(), Arc::clone(&members), Arc::clone(&host));
            let files = mirror.and_then(|mirror| {
                let tables = Tables::new(Arc::new(Database::open(mirror.into(), 1 << 20)?));
                let catalog = Catalog::new(tables, Arc::default());
                catalog.replay(&meta::replay(root.journal, &[&journal]).1)?;
                catalog.read(|state| examiner.files(&mut state.tables))
            });
            Head {
                root,
                drives,
                files: files.unwrap_or_default(),
            }
        };
        let heads = states.into_values().map(examine).collect();
        Self {
            heads,
            rootless,
            labels: examiner.labels,
            drive_count,
        }
    }

    /// The files that any drive of the members with these tokens knows of.
    pub fn known_to(&self, tokens: &[u64]) -> Names {
        let is_theirs = |drive: &usize| tokens.contains(&self.labels[drive].token);
        let heads = self
            .heads
            .iter()
            .filter(|it| it.drives.iter().any(is_theirs));
        heads.flat_map(|it| it.files.keys().cloned()).collect()
    }

    /// By any head, from any drives.
    pub fn whole_files(&self) -> Names {
        let heads = self.heads.iter();
        heads.flat_map(|it| it.whole_files(|_, _| true)).collect()
    }

    /// By the drives that know of the file, or may have. Any other drive is an ancestor of the
    /// file's history and of its rivals alike, and may follow either.
    pub fn whole_where_known(&self) -> Names {
        let knows = |name: &str, drive: usize| {
            let mut own = self.heads.iter().filter(|it| it.drives.contains(&drive));
            self.rootless.contains(&drive) || own.any(|head| head.files.contains_key(name))
        };
        let heads = self.heads.iter();
        heads.flat_map(|head| head.whole_files(knows)).collect()
    }

    /// By the newest state for which `is_it` holds.
    pub fn whole_in_newest(&self, is_it: impl Fn(&Head) -> bool, from: Option<&Drives>) -> Names {
        let newest = self.heads.iter().rfind(|head| is_it(head));
        let mark = newest.map(|head| head.root.journal);
        let alike = self.heads.iter().filter(|it| Some(it.root.journal) == mark);
        let counts = |_: &str, drive| from.is_none_or(|from| from.contains(&drive));
        alike.flat_map(|head| head.whole_files(counts)).collect()
    }
}

/// For each run of a file, how many shards it needs and the drives that hold each.
type Runs = Vec<(usize, Vec<Drives>)>;

impl Examiner {
    fn files(&mut self, tables: &mut Tables) -> meta::Result<BTreeMap<String, Runs>> {
        let mut files = BTreeMap::new();
        for (_, listed) in tables.list(InodeId::ROOT, 2, usize::MAX)? {
            let name = String::from_utf8(listed.name).expect("a name of ours");
            let (mut runs, mut bytes) = (Vec::new(), 0);
            for extent in tables.extents(listed.inode, &(0..u64::MAX), usize::MAX)? {
                bytes += extent.length as usize;
                if let Place::Stored(address) = extent.place {
                    let segment: Segment =
                        tables.require(&Key::of_segment(Kind::Segment, address.segment))?;
                    let shards = 0..segment.members.len();
                    let sources = shards.map(|shard| self.sources(&segment, address.run, shard));
                    runs.push((segment.layout.k(), sources.collect()));
                }
            }
            if bytes == data_of(&name).len() {
                files.insert(name, runs);
            }
        }
        Ok(files)
    }

    /// The drives on which this shard of the run passes every checksum.
    fn sources(&mut self, segment: &Segment, run: Run, shard: usize) -> Drives {
        let donors = segment
            .donors
            .iter()
            .filter(|it| usize::from(it.shard) == shard);
        let holders: Vec<_> =
            (donors.map(|it| it.member).chain([segment.members[shard]])).collect();
        let labelled = self
            .labels
            .iter()
            .filter(|it| holders.contains(&it.1.member));
        let verify = |drive: usize| {
            let mut alone = Segment {
                members: vec![MemberId(u32::MAX); segment.members.len()],
                donors: Vec::new(),
                owed: 0,
                ..segment.clone()
            };
            alone.members[shard] = MemberId(drive as u32);
            let repair = Repair {
                segment: alone.into(),
                runs: vec![run],
                mending: Mending::Verify(1 << shard),
            };
            let mended = self.store.mend_all(&[repair], 1, &mut || {});
            mended.is_ok_and(|mended| mended[0].lost.is_empty())
        };
        let mut drives: Drives = labelled.map(|(&drive, _)| drive).collect();
        drives.retain(|&drive| {
            let key = (segment.id, segment.salt, run, shard, drive);
            *self.verified.entry(key).or_insert_with(|| verify(drive))
        });
        drives
    }
}
