//! Authenticated encryption under subkeys of the master key.
//!
//! Messages are sealed in series. Each draws a random salt for its subkey and a random first nonce,
//! so two series meet only if 128 random bits do. Neither ever comes from an address or a counter
//! on disk, which a copy of the volume would repeat.

use std::fmt;

use aws_lc_rs::aead::{self, Aad, LessSafeKey, Nonce, UnboundKey};
use aws_lc_rs::hkdf::{HKDF_SHA256, Prk};
use rustix::rand::{GetRandomFlags, getrandom};
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

pub const KEY_BYTES: usize = 32;
pub const SEAL_BYTES: usize = 32;
const SALT_BYTES: usize = 4;
const ORIGIN_BYTES: usize = SALT_BYTES + aead::NONCE_LEN;

pub type Key = Box<Zeroizing<[u8; KEY_BYTES]>>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Cipher {
    #[serde(rename = "aes-256-gcm")]
    Aes256Gcm,
    #[serde(rename = "chacha20-poly1305")]
    ChaCha20Poly1305,
}

/// Each has subkeys of its own, so nothing passes for another kind of thing.
#[derive(Clone, Copy)]
pub enum Purpose {
    Block = 0,
    Page = 1,
    Root = 2,
    Journal = 3,
    Slot = 4,
}

/// The salt, the nonce and the tag of one message.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seal(pub [u8; SEAL_BYTES]);

pub struct Keys {
    pub cipher: Cipher,
    volume: [u64; 2],
    pub(super) master: Key,
}

/// Numbered messages under one subkey. A number must never be sealed with two contents.
pub struct Series {
    /// The salt, and the nonce of number 0.
    origin: [u8; ORIGIN_BYTES],
    key: LessSafeKey,
}

/// From the kernel each time, so that a cloned virtual machine does not repeat it.
pub(super) fn fill_randomly(mut out: &mut [u8]) {
    while !out.is_empty() {
        let read = || getrandom(&mut *out, GetRandomFlags::empty());
        let count = rustix::io::retry_on_intr(read).expect("the kernel has getrandom");
        out = &mut out[count..];
    }
}

/// Gives a message's salt and nonce from those of its series, and the reverse.
fn numbered(mut origin: [u8; ORIGIN_BYTES], number: u64) -> [u8; ORIGIN_BYTES] {
    let nonce = origin[SALT_BYTES..].iter_mut();
    (nonce.zip(number.to_le_bytes())).for_each(|(byte, part)| *byte ^= part);
    origin
}

impl Cipher {
    /// In software, AES is slow.
    pub fn fastest() -> Self {
        #[cfg(target_arch = "x86_64")]
        let has_aes = is_x86_feature_detected!("aes") && is_x86_feature_detected!("pclmulqdq");
        #[cfg(target_arch = "aarch64")]
        let has_aes = std::arch::is_aarch64_feature_detected!("aes");
        #[cfg(not(any(target_arch = "x86_64", target_arch = "aarch64")))]
        let has_aes = false;
        match has_aes {
            true => Self::Aes256Gcm,
            false => Self::ChaCha20Poly1305,
        }
    }

    fn algorithm(self) -> &'static aead::Algorithm {
        match self {
            Self::Aes256Gcm => &aead::AES_256_GCM,
            Self::ChaCha20Poly1305 => &aead::CHACHA20_POLY1305,
        }
    }
}

impl Seal {
    /// Splits bytes that end in a seal.
    pub fn split_off(bytes: &[u8]) -> Option<(&[u8], Self)> {
        let (rest, seal) = bytes.split_last_chunk()?;
        Some((rest, Self(*seal)))
    }

    fn head(&self) -> [u8; ORIGIN_BYTES] {
        std::array::from_fn(|index| self.0[index])
    }

    fn nonce(&self) -> Nonce {
        Nonce::assume_unique_for_key(std::array::from_fn(|index| self.0[SALT_BYTES + index]))
    }
}

impl Keys {
    pub fn generate(cipher: Cipher, volume: [u64; 2]) -> Self {
        let mut master = Key::default();
        fill_randomly(&mut master[..]);
        Self::new(cipher, volume, master)
    }

    pub(super) fn new(cipher: Cipher, volume: [u64; 2], master: Key) -> Self {
        Self {
            cipher,
            volume,
            master,
        }
    }

    /// Those of the same volume and cipher, under another key.
    pub(super) fn with_master(&self, master: Key) -> Self {
        Self::new(self.cipher, self.volume, master)
    }

    pub fn new_series(&self, purpose: Purpose) -> Series {
        let mut origin = [0; ORIGIN_BYTES];
        fill_randomly(&mut origin);
        self.series(purpose, origin)
    }

    /// The series in which this would be the seal of that number.
    pub fn series_of(&self, purpose: Purpose, seal: &Seal, number: u64) -> Series {
        self.series(purpose, numbered(seal.head(), number))
    }

    /// Encrypts one message in place. `context` is not encrypted, and is needed to open it.
    pub fn seal(&self, purpose: Purpose, context: &[u8], data: &mut [u8]) -> Seal {
        self.new_series(purpose).seal(0, context, data)
    }

    /// Returns whether the message is authentic. If not, `out` holds nothing of use.
    #[must_use]
    pub fn open(
        &self,
        purpose: Purpose,
        context: &[u8],
        (data, seal): (&[u8], &Seal),
        out: &mut [u8],
    ) -> bool {
        (self.series_of(purpose, seal, 0)).open(context, (data, seal), out)
    }

    fn series(&self, purpose: Purpose, origin: [u8; ORIGIN_BYTES]) -> Series {
        let [first, second] = self.volume.map(u64::to_le_bytes);
        let salt = &origin[..SALT_BYTES];
        let info: [&[u8]; 5] = [b"twillfs", &[purpose as u8], &first, &second, salt];
        let master = Prk::new_less_safe(HKDF_SHA256, &self.master[..]);
        let subkey = master.expand(&info, self.cipher.algorithm());
        let key = UnboundKey::from(subkey.expect("HKDF can give one key"));
        Series {
            origin,
            key: LessSafeKey::new(key),
        }
    }
}

impl fmt::Debug for Keys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Keys")
    }
}

impl Series {
    pub fn has(&self, seal: &Seal, number: u64) -> bool {
        seal.head() == numbered(self.origin, number)
    }

    pub fn seal(&self, number: u64, context: &[u8], data: &mut [u8]) -> Seal {
        let mut seal = Seal::default();
        seal.0[..ORIGIN_BYTES].copy_from_slice(&numbered(self.origin, number));
        let tag = (self.key).seal_in_place_separate_tag(seal.nonce(), Aad::from(context), data);
        seal.0[ORIGIN_BYTES..].copy_from_slice(tag.expect("a message is short").as_ref());
        seal
    }

    #[must_use]
    pub fn open(&self, context: &[u8], (data, seal): (&[u8], &Seal), out: &mut [u8]) -> bool {
        let (context, tag) = (Aad::from(context), &seal.0[ORIGIN_BYTES..]);
        let opened = (self.key).open_separate_gather(seal.nonce(), context, data, tag, out);
        opened.is_ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_opens_only_as_it_was_sealed() {
        for cipher in [Cipher::Aes256Gcm, Cipher::ChaCha20Poly1305] {
            let (keys, mut data) = (Keys::generate(cipher, [1, 2]), *b"secret");
            let seal = keys.seal(Purpose::Page, b"here", &mut data);
            let open = |keys: &Keys, purpose, context: &[u8], seal: &Seal| {
                let mut out = [0; 6];
                (keys.open(purpose, context, (&data, seal), &mut out)).then_some(out)
            };
            assert_eq!(open(&keys, Purpose::Page, b"here", &seal), Some(*b"secret"));
            assert_eq!(open(&keys, Purpose::Root, b"here", &seal), None);
            assert_eq!(open(&keys, Purpose::Page, b"there", &seal), None);
            let of_another_volume = Keys::new(cipher, [1, 3], keys.master.clone());
            assert_eq!(
                open(&of_another_volume, Purpose::Page, b"here", &seal),
                None
            );
            for index in 0..SEAL_BYTES {
                let mut flipped = seal;
                flipped.0[index] ^= 1;
                assert_eq!(open(&keys, Purpose::Page, b"here", &flipped), None);
            }
        }
    }
}
