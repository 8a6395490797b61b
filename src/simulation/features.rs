//! Whether a simulated volume is compressed or encrypted, and how.

use std::sync::Arc;

use fastrand::Rng;

use crate::crypto::{Cipher, Cost, Secret, SlotKind};
use crate::store::Compression;
use crate::volume::{Blueprint, Encryption, Keeper};

pub const PASSPHRASE: &str = "the first";
pub const COMPRESSIONS: [Compression; 4] = [
    Compression::Lz4,
    Compression::Zstd(1),
    Compression::Zstd(3),
    Compression::Off,
];

#[derive(Clone, Copy, Debug, Default)]
pub struct Features {
    pub compression: Compression,
    pub cipher: Option<Cipher>,
}

pub fn secret(passphrase: &str) -> Secret {
    Secret::new(passphrase.as_bytes()).expect("a passphrase")
}

pub fn keeper(passphrase: &'static str) -> Arc<Keeper> {
    Keeper::new(true, move |_, wrong_count| {
        Ok((wrong_count == 0).then(|| secret(passphrase)))
    })
}

impl Features {
    pub const BOTH: Self = Self {
        compression: Compression::Zstd(1),
        cipher: Some(Cipher::Aes256Gcm),
    };

    /// A quarter of the volumes have neither, and a quarter both.
    pub fn any(random: &mut Rng) -> Self {
        let compression = COMPRESSIONS[random.usize(..3)];
        let cipher = [Cipher::Aes256Gcm, Cipher::ChaCha20Poly1305][random.usize(..2)];
        let features = Self {
            compression: if random.bool() {
                compression
            } else {
                Compression::Off
            },
            cipher: random.bool().then_some(cipher),
        };
        log::debug!("{features:?}");
        features
    }

    pub fn blueprint(self) -> Blueprint {
        let encryption = |cipher| Encryption {
            cipher,
            cost: Cost::LEAST,
            secrets: vec![(secret(PASSPHRASE), SlotKind::Passphrase)],
        };
        Blueprint {
            compression: self.compression,
            encryption: self.cipher.map(encryption),
            ..Blueprint::default()
        }
    }

    /// For the tally of a run.
    pub fn event(self) -> String {
        let compressed = if self.compression == Compression::Off {
            "plain"
        } else {
            "compressed"
        };
        let encrypted = self.cipher.map_or("", |_| " and encrypted");
        format!("volumes: {compressed}{encrypted}")
    }
}
