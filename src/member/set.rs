//! The members of an open volume, present or not.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};

use super::link::Counts;
use super::{Link, MemberId, Traffic, on_each};
use crate::base::sync::{Mutex, RwLock};
use crate::crypto::Keys;

pub struct Member {
    pub id: MemberId,
    pub token: u64,
    /// Where its label was last found.
    pub path: Mutex<PathBuf>,
    /// It takes no new shards and has no vote.
    pub leaving: AtomicBool,
    /// It is `leaving` only until it has been given the metadata.
    pub is_joining: AtomicBool,
    /// Its device and that one's serial number, as an earlier mount saw them.
    pub former_disk: OnceLock<(Option<String>, Option<String>)>,
    /// The size of its shards, by the segment records.
    pub used_bytes: AtomicU64,
    /// The part of that which it still has to be given.
    pub owed_bytes: AtomicU64,
    /// What it is expected to take over from members that are being emptied.
    pub inherited_bytes: AtomicU64,
    pub counts: Arc<Counts>,
    link: RwLock<Option<Arc<Link>>>,
}

impl Member {
    pub fn new(id: MemberId, token: u64, path: PathBuf) -> Arc<Self> {
        Arc::new(Self {
            id,
            token,
            path: Mutex::new(path),
            leaving: AtomicBool::new(false),
            is_joining: AtomicBool::new(false),
            former_disk: OnceLock::new(),
            used_bytes: AtomicU64::new(0),
            owed_bytes: AtomicU64::new(0),
            inherited_bytes: AtomicU64::new(0),
            counts: Arc::default(),
            link: RwLock::new(None),
        })
    }

    pub fn attach(&self, link: Arc<Link>) {
        *self.link.write() = Some(link);
    }

    /// Its latest link, in whatever state.
    pub fn link(&self) -> Option<Arc<Link>> {
        self.link.read().clone()
    }

    pub fn sound_link(&self) -> Option<Arc<Link>> {
        self.link().filter(|link| link.is_sound())
    }

    pub fn readable_link(&self) -> Option<Arc<Link>> {
        self.link().filter(|link| link.is_readable())
    }

    /// Asks the disk whether it is still in place, however slowly it answers.
    pub fn confirm_online(&self) -> bool {
        on_each(self.sound_link().as_slice(), Traffic::Read, Link::refresh);
        self.sound_link().is_some()
    }

    pub fn was_taken_over(&self) -> bool {
        let meter = self.link().and_then(|link| link.meter.clone());
        meter.is_some_and(|it| it.was_taken_over())
    }

    pub fn is_leaving(&self) -> bool {
        self.leaving.load(Relaxed)
    }

    /// The device that it is or was last on, and that one's serial number.
    pub fn disk(&self) -> (Option<String>, Option<String>) {
        match self.link().map(|link| link.presence().backing) {
            Some(backing) => (backing.device(), backing.serial()),
            None => self.former_disk.get().cloned().unwrap_or_default(),
        }
    }

    /// For messages.
    pub fn describe(&self) -> String {
        format!("member {} ({})", self.id, self.path.lock().display())
    }
}

#[derive(Default)]
pub struct Members {
    /// Those of what they hold, if it is encrypted.
    pub keys: Option<Arc<Keys>>,
    /// One is on a server, as the last health check has found.
    pub has_remote: AtomicBool,
    by_id: RwLock<BTreeMap<MemberId, Arc<Member>>>,
    /// Those that left before all their rows could be rebuilt. They are read if they turn up.
    former: RwLock<BTreeMap<MemberId, Arc<Member>>>,
}

impl Members {
    pub fn new(keys: Option<Arc<Keys>>) -> Self {
        Self {
            keys,
            ..Self::default()
        }
    }

    pub fn insert(&self, member: Arc<Member>) {
        self.by_id.write().insert(member.id, member);
    }

    pub fn remove(&self, id: MemberId) {
        self.by_id.write().remove(&id);
        self.former.write().remove(&id);
    }

    pub fn insert_former(&self, member: Arc<Member>) {
        let id = member.id;
        self.former.write().insert(id, member);
        self.by_id.write().remove(&id);
    }

    pub fn former(&self) -> Vec<Arc<Member>> {
        self.former.read().values().cloned().collect()
    }

    pub fn present_or_former(&self, id: MemberId) -> Option<Arc<Member>> {
        self.get(id)
            .or_else(|| self.former.read().get(&id).cloned())
    }

    pub fn get(&self, id: MemberId) -> Option<Arc<Member>> {
        self.by_id.read().get(&id).cloned()
    }

    pub fn all(&self) -> Vec<Arc<Member>> {
        self.by_id.read().values().cloned().collect()
    }

    /// All but those that are leaving.
    pub fn staying(&self) -> Vec<Arc<Member>> {
        self.by_id
            .read()
            .values()
            .filter(|member| !member.is_leaving())
            .cloned()
            .collect()
    }

    pub fn sound_link(&self, id: MemberId) -> Option<Arc<Link>> {
        self.get(id)?.sound_link()
    }

    pub fn readable_link(&self, id: MemberId) -> Option<Arc<Link>> {
        self.get(id)?.readable_link()
    }

    pub fn sound_links(&self) -> Vec<Arc<Link>> {
        self.by_id
            .read()
            .values()
            .filter_map(|member| member.sound_link())
            .collect()
    }

    pub fn readable_links(&self) -> Vec<Arc<Link>> {
        self.by_id
            .read()
            .values()
            .filter_map(|member| member.readable_link())
            .collect()
    }

    pub fn close(&self) {
        self.readable_links().iter().for_each(|link| link.close());
    }
}
