//! Gets from a secret to the keys of an encrypted volume.
//!
//! The key table is in the root, so changing it is a commit like any other. A slot in any member's
//! root gives the master key. Whether it still counts is for the root that is opened to say.

use std::fmt;
use std::sync::Arc;

use parking_lot::Mutex;

use super::{Error, Refusal};
use crate::crypto::{KeyTable, Keys, Secret, Slot};
use crate::member::{Name, VolumeId};

/// Gets what to call the volume, and how many wrong secrets it has given. `None` gives up.
type Ask = dyn Fn(&str, u32) -> Result<Option<Secret>, Error> + Send + Sync;

/// Asks for the secret when it is first needed, and keeps the outcome for one command.
pub struct Keeper {
    ask: Box<Ask>,
    /// The user has named a key, so a volume that needs none is not the one that is meant.
    pub(super) is_named: bool,
    outcome: Mutex<Option<Result<Unlocked, Error>>>,
}

/// What a secret is tried on.
pub struct Lock {
    pub volume: VolumeId,
    pub name: Name,
    /// The newest first. None is authenticated yet.
    pub tables: Vec<KeyTable>,
}

#[derive(Clone)]
pub struct Unlocked {
    pub keys: Arc<Keys>,
    /// The one that the secret has opened.
    pub slot: Slot,
}

pub fn key_error(message: impl Into<String>) -> Error {
    Error::new(Refusal::Locked, message)
}

impl Keeper {
    pub fn new(
        is_named: bool,
        ask: impl Fn(&str, u32) -> Result<Option<Secret>, Error> + Send + Sync + 'static,
    ) -> Arc<Self> {
        Arc::new(Self {
            ask: Box::new(ask),
            is_named,
            outcome: Mutex::default(),
        })
    }

    pub fn unlocked(&self) -> Option<Unlocked> {
        self.outcome.lock().clone()?.ok()
    }

    pub fn unlock(&self, lock: &Lock) -> Result<Unlocked, Error> {
        let name = lock.name.get().map_or(lock.volume.to_string(), Into::into);
        let attempt = || {
            for wrong_count in 0.. {
                let Some(secret) = (self.ask)(&name, wrong_count)? else {
                    break;
                };
                if let Some(unlocked) = lock.open(&secret) {
                    return Ok(unlocked);
                }
                let mut slots = lock.tables.iter().flat_map(KeyTable::used_slots);
                if slots.any(|it| it.1.lacks_memory()) {
                    return Err(Error::other(
                        "there is too little memory to try the key; free some, and repeat the command",
                    ));
                }
            }
            Err(key_error(format!(
                "the key is wrong: it opens no slot of volume {name}, and nothing has been changed. Give another of its keys, or its recovery key. A member that was away when a key was added knows only the earlier ones"
            )))
        };
        self.outcome.lock().get_or_insert_with(attempt).clone()
    }
}

impl fmt::Debug for Keeper {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Keeper")
    }
}

impl Lock {
    /// Tries each slot once, however many of the tables have it.
    fn open(&self, secret: &Secret) -> Option<Unlocked> {
        let mut tried = Vec::new();
        for table in &self.tables {
            for (_, &slot) in table.used_slots() {
                if tried.contains(&(table.cipher, slot)) {
                    continue;
                }
                tried.push((table.cipher, slot));
                if let Some(keys) = slot.open(table.cipher, self.volume.0, secret) {
                    let keys = Arc::new(keys);
                    return Some(Unlocked { keys, slot });
                }
            }
        }
        None
    }
}

impl Unlocked {
    /// Returns the number of its slot in the table that counts.
    pub fn require_slot_in(&self, table: Option<&KeyTable>) -> Result<usize, Error> {
        let number = table.and_then(|it| it.slots.iter().position(|it| *it == Some(self.slot)));
        number.ok_or_else(|| {
            key_error("the key has been removed from this volume, and nothing has been changed; give one of its present keys. If some of these members are copies, leave those out")
        })
    }
}
