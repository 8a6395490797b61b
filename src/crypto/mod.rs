//! Keys, and the one way in which an encrypted volume seals what it stores.
//! No other layer names a cryptographic library.

mod keys;
mod secret;
mod slots;

pub use keys::{Cipher, Keys, Purpose, SEAL_BYTES, Seal, Series};
pub use secret::Secret;
pub use slots::{Cost, KeyTable, Slot, SlotKind};
