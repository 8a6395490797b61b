//! Keeps the metadata pages on every member, and commits them.
//!
//! A commit writes new pages to free slots, syncs them, and only then writes a root. Once a majority
//! has that root it is written again, naming itself as settled, and then the commit counts. So any
//! later majority includes a member that has it, and that member can show that it counted.
//! A copy that misses any write loses its say until `verify` has been through all of it.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use parking_lot::RwLock;

use super::pages::{Pages, Sealed};
use super::pointer::{Page, Pointer, Tree};
use super::root::{self, Root, Roots};
use super::{Error, Result};
use crate::base::sync::Mutex;
use crate::base::{Buffer, Host, PAGE};
use crate::crypto::KeyTable;
use crate::member::verdict::{Attendance, Confirmed, Ending, MountId, Quorum, RootId};
use crate::member::{Caching, Disk, FileName, Link, MemberId, Members, Traffic, is_full, on_each};
use crate::store::Layout;

const LONGEST_WRITE_PAGES: usize = 256;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Role {
    /// Takes new pages while its old ones are checked.
    Joining,
    /// Has every page, and waits for a root.
    Complete,
    Holder,
}

pub(super) struct Replica {
    pub link: Arc<Link>,
    pub role: Role,
    pub spare_root_slot: u32,
    /// The next slot to check, while a check is under way.
    pub cursor: Option<u32>,
}

pub(super) struct Head {
    /// The last root written, which may not have reached a majority.
    pub root: Root,
    pub settled: RootId,
    /// The next journal page and sequence number. `None` until a commit has succeeded.
    pub journal: Option<(u32, u32)>,
}

/// Where a page of the database is to be had.
pub(super) enum Location {
    Memory(Arc<Page>),
    /// With no pointer, a part of the page table has to be read first.
    Members(Option<Pointer>),
}

pub struct Mirror {
    pub(super) members: Arc<Members>,
    pub(super) host: Arc<Host>,
    pub(super) tree: Tree,
    /// Never held during a wait or for work that grows with the table: it is taken inside redb.
    pub(super) pages: RwLock<Pages>,
    /// Held for every write to the members.
    pub(super) head: Mutex<Head>,
    pub(super) replicas: Mutex<BTreeMap<MemberId, Replica>>,
    /// As the next root will record it. Apart from `head`, for those who must not wait for a commit.
    held: Mutex<BTreeMap<MemberId, u64>>,
    /// As the last root has them, and apart from `head` for the same reason.
    absentees: Mutex<BTreeSet<MemberId>>,
    quorum: Mutex<Quorum>,
    /// These two are as the next commit will have them.
    shape: Mutex<(u8, u8)>,
    key_table: Mutex<Option<KeyTable>>,
    /// Some of the regions in which a page has lately had to come from a disk.
    pub(super) missed_regions: [AtomicU64; 16],
    pub repaired_pages: AtomicU64,
    pub lost_pages: AtomicU64,
}

impl Mirror {
    /// Opens the commit that `root` describes. Nothing is written until `begin_writing`.
    pub fn open(root: Root, members: Arc<Members>, host: Arc<Host>) -> Result<Self> {
        let top = root.top();
        let mirror = Self {
            replicas: Mutex::default(),
            tree: Tree(members.keys.clone()),
            shape: Mutex::new(root.shape),
            key_table: Mutex::new(root.key_table.as_deref().copied()),
            members,
            host,
            pages: RwLock::default(),
            head: Mutex::new(Head {
                settled: root.settled,
                root: root.clone(),
                journal: None,
            }),
            held: Mutex::new(root.held),
            absentees: Mutex::new(root.absentees),
            quorum: Mutex::new(Quorum::ReadOnly),
            missed_regions: Default::default(),
            repaired_pages: AtomicU64::new(0),
            lost_pages: AtomicU64::new(0),
        };
        let pages = Pages::load(&mirror.tree, top, root.length, &|pointers| {
            mirror.read_slots(pointers)
        })?;
        *mirror.pages.write() = pages;
        Ok(mirror)
    }

    /// Counts a member that is in step as a holder, if the opened commit says that it is one.
    pub fn enrol(&self, link: Arc<Link>, roots: &Roots) {
        let (root, member) = (&self.head.lock().root, link.label.member);
        let theirs = roots.newest.as_ref().map(|theirs| theirs.id);
        if root.holders.contains(&member) && theirs >= Some(root.settled) {
            let replica = Replica {
                link,
                role: Role::Holder,
                spare_root_slot: roots.spare_slot,
                // One root behind is what a crash leaves, but also what a restored backup looks like.
                cursor: (theirs != Some(root.id)).then_some(0),
            };
            self.replicas.lock().insert(member, replica);
        }
    }

    /// Puts the opened commit on a quorum under a new mount. It may have reached only one member,
    /// and until this is done the slots that it frees belong to the commit before it.
    ///
    /// Returns the endings that the table must have before the first commit.
    pub fn begin_writing(
        &self,
        mount: MountId,
        quorum: Quorum,
        ending: Option<Ending>,
    ) -> Result<(Confirmed, Vec<Ending>)> {
        let mut head = self.head.lock();
        *self.quorum.lock() = quorum;
        // A killed daemon may have left its last root unsynced, and we are about to write over the
        // one before. Copies that fail are dropped, and the root's write counts those that are left.
        let _ = self.write_to(Role::Joining, |_, disk| disk.sync(FileName::Meta));
        head.root.begin_mount(mount, ending);
        head.root.needs_majority = quorum == Quorum::Majority;
        let endings = head.root.endings.clone();
        let confirmed = self
            .with_retry(&mut head, |head| self.write_root(head))
            .inspect_err(|_| *self.quorum.lock() = Quorum::ReadOnly)?;
        Ok((confirmed, endings))
    }

    /// Has the roots show k and m, for those who lack the key.
    pub fn publish_shape(&self, layout: &Layout) {
        *self.shape.lock() = (layout.k() as u8, layout.m() as u8);
    }

    pub fn key_table(&self) -> Option<KeyTable> {
        *self.key_table.lock()
    }

    pub fn set_key_table(&self, table: KeyTable) {
        *self.key_table.lock() = Some(table);
    }

    pub fn quorum(&self) -> Quorum {
        *self.quorum.lock()
    }

    /// The commit number of the last root that the member is known to have had.
    pub fn held_by(&self, member: MemberId) -> Option<u64> {
        self.held.lock().get(&member).copied()
    }

    pub fn attendance(&self, member: MemberId) -> Attendance {
        let held = self.held.lock();
        if held.get(&member) < held.values().max() {
            Attendance::Behind
        } else if self.absentees.lock().contains(&member) {
            Attendance::CaughtUp
        } else {
            Attendance::Unbroken
        }
    }

    pub fn is_holder(&self, member: MemberId) -> bool {
        let replicas = self.replicas.lock();
        replicas
            .get(&member)
            .is_some_and(|replica| replica.role == Role::Holder && replica.link.is_sound())
    }

    /// On each member.
    pub fn used_bytes(&self) -> u64 {
        (self.pages.read().used_slots() * PAGE) as u64
    }

    pub fn unwritten_bytes(&self) -> usize {
        self.pages.read().unwritten.len() * PAGE
    }

    /// A copy has caught up and needs a root.
    pub fn awaits_commit(&self) -> bool {
        self.replicas
            .lock()
            .values()
            .any(|replica| replica.role == Role::Complete && replica.link.is_sound())
    }

    /// Whether the members for which `counts` holds are enough to commit.
    pub fn tally(&self, counts: impl Fn(MemberId) -> bool) -> Option<Confirmed> {
        self.tally_under(self.quorum(), counts)
    }

    pub fn tally_under(
        &self,
        quorum: Quorum,
        counts: impl Fn(MemberId) -> bool,
    ) -> Option<Confirmed> {
        let mut voters = self.members.all();
        // `force` said that the others are gone, and here another daemon has one.
        let is_contested =
            quorum == Quorum::AnyMember && voters.iter().any(|it| it.was_taken_over());
        let quorum = if is_contested {
            Quorum::Majority
        } else {
            quorum
        };
        voters.retain(|member| !member.is_leaving() || quorum.counts_leaving_members());
        let votes = voters.iter().filter(|member| counts(member.id)).count();
        quorum.confirm(votes, voters.len())
    }

    /// Makes all pages written so far durable, atomically, and starts an empty journal.
    pub fn commit(&self) -> Result<Confirmed> {
        let mut head = self.head.lock();
        head.journal = None;
        let sealed = self.pages.write().seal()?;
        let confirmed = self.with_retry(&mut head, |head| {
            self.write_pages(head)?;
            let (root, Sealed { table, length, .. }) = (&mut head.root, &sealed);
            (root.table, root.length, root.journal) = (*table, *length, self.host.random());
            (root.table_seal, root.shape) =
                (self.tree.0.as_ref().map(|_| table.seal), *self.shape.lock());
            root.key_table = self.key_table().map(Box::new);
            root.endings.clear();
            self.write_root(head)?;
            self.write_root(head)
        })?;
        self.pages.write().release(&sealed, confirmed);
        head.journal = Some((0, 0));
        Ok(confirmed)
    }

    /// Copies that are behind or were dropped may be all that is lacking for a majority.
    fn with_retry<T>(
        &self,
        head: &mut Head,
        attempt: impl Fn(&mut Head) -> Result<T>,
    ) -> Result<T> {
        attempt(head).or_else(|error| {
            // One copy that cannot catch up is no reason to do without those that have.
            while self.verify_some(head) == Ok(true) {}
            attempt(head).map_err(|again| if error == Error::Full { error } else { again })
        })
    }

    pub(super) fn write_pages(&self, _: &mut Head) -> Result<()> {
        let unwritten: Vec<_> = self.pages.read().unwritten.clone().into_iter().collect();
        if unwritten.is_empty() {
            return Ok(());
        }
        let adjacent = unwritten.chunk_by(|left, right| left.0 + 1 == right.0);
        let writes: Vec<_> = adjacent
            .flat_map(|pages| pages.chunks(LONGEST_WRITE_PAGES))
            .map(joined)
            .collect();
        self.write_to(Role::Joining, move |link, disk| {
            link.spending_reserve(disk, || {
                writes.iter().try_for_each(|(offset, bytes)| {
                    disk.write(FileName::Meta, *offset, bytes, Caching::Cached)
                })
            })?;
            disk.sync(FileName::Meta)
        })?;
        let mut pages = self.pages.write();
        unwritten
            .iter()
            .for_each(|(slot, content)| pages.note_written(*slot, content));
        Ok(())
    }

    fn write_root(&self, head: &mut Head) -> Result<Confirmed> {
        let slots: BTreeMap<_, _> = (self.replicas.lock().iter())
            .filter(|(_, replica)| replica.role >= Role::Complete && replica.link.is_sound())
            .map(|(&id, replica)| (id, replica.spare_root_slot))
            .collect();
        self.tally(|member| slots.contains_key(&member))
            .ok_or(Error::NoMajority)?;
        head.root.id.commit += 1;
        head.root.settled = head.settled;
        head.root.holders = slots.keys().copied().collect();
        head.root.held = self.held.lock().clone();
        let is_member = |id: &MemberId| self.members.get(*id).is_some();
        head.root.held.retain(|id, _| is_member(id));
        let voters: Vec<_> = self.members.staying().iter().map(|it| it.id).collect();
        head.root.note_absentees(&voters);
        self.absentees.lock().clone_from(&head.root.absentees);
        let sealed = head.root.seal(self.members.keys.as_deref());
        let sealed = sealed.ok_or_else(|| Error::Invalid("its root is too large".into()))?;
        let confirmed = self.write_to(Role::Complete, move |link, disk| {
            let slot = *slots
                .get(&link.label.member)
                .ok_or(io::ErrorKind::NotFound)?;
            link.spending_reserve(disk, || root::write_root(disk, slot, &sealed))
        })?;
        // Only now is the other page spare: after a failure it still holds the last commit.
        let mut replicas = self.replicas.lock();
        for (&member, replica) in replicas.iter_mut().filter(|it| it.1.role >= Role::Complete) {
            (replica.role, replica.spare_root_slot) = (Role::Holder, 1 - replica.spare_root_slot);
            self.held.lock().insert(member, head.root.id.commit);
        }
        head.settled = head.root.id;
        Ok(confirmed)
    }

    /// Writes to the copies of at least this role, drops those that fail, and wants a majority.
    pub(super) fn write_to(
        &self,
        least: Role,
        write: impl Fn(&Link, &dyn Disk) -> io::Result<()> + Send + Sync + 'static,
    ) -> Result<Confirmed> {
        self.pages.read().require_consistent()?;
        let links = self.links(|replica| replica.role >= least);
        let outcomes = on_each(&links, Traffic::Write, write);
        let mut replicas = self.replicas.lock();
        for (link, _) in links
            .iter()
            .zip(&outcomes)
            .filter(|(_, outcome)| outcome.is_err())
        {
            replicas.remove(&link.label.member);
        }
        let least = least.max(Role::Complete);
        let has_it = |member| replicas.get(&member).is_some_and(|it| it.role >= least);
        if let Some(confirmed) = self.tally(has_it) {
            Ok(confirmed)
        } else if outcomes
            .iter()
            .any(|outcome| outcome.as_ref().is_err_and(is_full))
        {
            Err(Error::Full)
        } else {
            Err(Error::NoMajority)
        }
    }

    pub(super) fn links(&self, wanted: impl Fn(&Replica) -> bool) -> Vec<Arc<Link>> {
        let replicas = self.replicas.lock();
        replicas
            .values()
            .filter(|replica| wanted(replica))
            .map(|replica| Arc::clone(&replica.link))
            .collect()
    }

    /// Of redb's file, most of which may never have been written.
    pub fn length(&self) -> u64 {
        self.pages.read().length
    }

    /// Has every copy checked and repaired.
    pub fn check_all(&self) {
        self.members
            .all()
            .iter()
            .for_each(|member| self.check_from(member.id, 0));
    }

    /// Makes sure that the member's next or current check includes this slot.
    pub(super) fn check_from(&self, member: MemberId, slot: u32) {
        if let Some(replica) = self.replicas.lock().get_mut(&member) {
            replica.cursor = Some(replica.cursor.map_or(0, |cursor| cursor.min(slot)));
        }
    }
}

pub(super) fn slot_offset(slot: u32) -> u64 {
    u64::from(slot) * PAGE as u64
}

fn joined(pages: &[(u32, Arc<Page>)]) -> (u64, Buffer) {
    let mut bytes = Buffer::dirty(pages.len() * PAGE);
    bytes
        .chunks_mut(PAGE)
        .zip(pages)
        .for_each(|(out, (_, page))| out.copy_from_slice(&page[..]));
    (slot_offset(pages[0].0), bytes)
}
