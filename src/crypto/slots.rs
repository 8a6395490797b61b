//! The key table, which every root has: the master key, wrapped once for each secret that opens it.

use argon2::{Algorithm, Argon2, Block, Params, Version};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::keys::{KEY_BYTES, Key, fill_randomly};
use super::{Cipher, Keys, Purpose, Seal, Secret};

const MOST_SLOTS: usize = 8;
/// These bound what a member can make an unlock cost.
const MOST_MEMORY_KIB: u32 = 1 << 20;
const MOST_WORK_KIB: u64 = 4 << 20;
const MOST_LANES: u32 = 16;

/// The settings of Argon2id.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Cost {
    pub memory_kib: u32,
    pub passes: u32,
    pub lanes: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum SlotKind {
    Passphrase,
    File,
    Recovery,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Slot {
    pub kind: SlotKind,
    pub created_unix_seconds: u64,
    pub cost: Cost,
    salt: [u8; 16],
    wrapped: [u8; KEY_BYTES],
    seal: Seal,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct KeyTable {
    pub cipher: Cipher,
    pub slots: [Option<Slot>; MOST_SLOTS],
}

impl Default for Cost {
    /// RFC 9106 recommends these where memory is scarce.
    fn default() -> Self {
        Self {
            memory_kib: 64 << 10,
            passes: 3,
            lanes: 4,
        }
    }
}

impl Cost {
    /// `None` if the settings are out of bounds, or the memory is not to be had.
    fn derive(self, secret: &Secret, salt: &[u8]) -> Option<Key> {
        let work_kib = u64::from(self.memory_kib) * u64::from(self.passes);
        if self.memory_kib > MOST_MEMORY_KIB || work_kib > MOST_WORK_KIB || self.lanes > MOST_LANES
        {
            return None;
        }
        let params = Params::new(self.memory_kib, self.passes, self.lanes, Some(KEY_BYTES)).ok()?;
        let (mut memory, mut key) = (Zeroizing::new(Vec::new()), Key::default());
        memory.try_reserve_exact(params.block_count()).ok()?;
        memory.resize(params.block_count(), Block::default());
        let argon2 = Argon2::new(Algorithm::Argon2id, Version::V0x13, params);
        let (secret, memory) = (secret.bytes(), &mut memory[..]);
        let derived = argon2.hash_password_into_with_memory(secret, salt, &mut key[..], memory);
        derived.ok().map(|()| key)
    }
}

impl Slot {
    /// `None` if there is no memory to derive its key.
    pub fn new(
        keys: &Keys,
        (secret, kind): (&Secret, SlotKind),
        cost: Cost,
        created_unix_seconds: u64,
    ) -> Option<Self> {
        let mut slot = Self {
            kind,
            created_unix_seconds,
            cost,
            salt: [0; _],
            wrapped: [0; _],
            seal: Seal::default(),
        };
        fill_randomly(&mut slot.salt);
        let wrapping = keys.with_master(slot.wrapping_key(secret)?);
        slot.wrapped.copy_from_slice(&keys.master[..]);
        slot.seal = wrapping.seal(Purpose::Slot, &[], &mut slot.wrapped);
        Some(slot)
    }

    pub fn open(&self, cipher: Cipher, volume: [u64; 2], secret: &Secret) -> Option<Keys> {
        let wrapping = Keys::new(cipher, volume, self.wrapping_key(secret)?);
        let (sealed, mut master) = ((&self.wrapped[..], &self.seal), Key::default());
        let is_right = wrapping.open(Purpose::Slot, &[], sealed, &mut master[..]);
        is_right.then(|| wrapping.with_master(master))
    }

    /// If so, `open` has refused a secret without trying it.
    pub fn lacks_memory(&self) -> bool {
        let blocks = self.cost.memory_kib as usize;
        self.cost.memory_kib <= MOST_MEMORY_KIB
            && Vec::<Block>::new().try_reserve_exact(blocks).is_err()
    }

    fn wrapping_key(&self, secret: &Secret) -> Option<Key> {
        match self.kind {
            SlotKind::Recovery => self.cost.derive(&secret.as_recovery_key()?, &self.salt),
            SlotKind::Passphrase | SlotKind::File => self.cost.derive(secret, &self.salt),
        }
    }
}

impl KeyTable {
    pub fn new(cipher: Cipher, slots: &[Slot]) -> Self {
        let slots = std::array::from_fn(|index| slots.get(index).copied());
        Self { cipher, slots }
    }

    /// Each with its number.
    pub fn used_slots(&self) -> impl Iterator<Item = (usize, &Slot)> {
        let numbered = self.slots.iter().enumerate();
        numbered.filter_map(|(number, slot)| Some((number, slot.as_ref()?)))
    }
}

#[cfg(any(test, fuzzing))]
impl Cost {
    pub const LEAST: Self = Self {
        memory_kib: 8,
        passes: 1,
        lanes: 1,
    };
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn settings_beyond_the_bounds_derive_nothing() {
        let secret = Secret::new(b"a").unwrap();
        let derives = |(memory_kib, passes, lanes)| {
            let cost = Cost {
                memory_kib,
                passes,
                lanes,
            };
            cost.derive(&secret, &[0; 16]).is_some()
        };
        assert!(derives((128, 2, 16)));
        let most = u32::MAX;
        let beyond = [(most, 1, 1), (8, most, 1), (1024, 1, most), (0, 0, 0)];
        assert_eq!(beyond.map(derives), [false; 4]);
    }
}
