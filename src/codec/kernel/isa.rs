use std::fmt;
use std::str::FromStr;

use crate::codec::Error;
use crate::codec::error::{list, parse_name, require};

/// A tier of kernels: the instructions that they may use.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Isa {
    /// 32 registers of 64 bytes, and three-input XORs.
    Avx512,
    /// 16 registers of 32 bytes.
    Avx2,
    /// 16 registers of 16 bytes.
    Sse2,
    /// An interpreter, which needs no particular CPU and no executable memory.
    Portable,
}

impl Isa {
    /// Every tier, fastest first.
    pub const ALL: &[Self] = &[Self::Avx512, Self::Avx2, Self::Sse2, Self::Portable];

    /// Whether this machine can run the tier.
    pub fn is_supported(self) -> bool {
        // The kernels take 64-bit pointers, by the System V convention.
        #[cfg(all(
            target_arch = "x86_64",
            target_pointer_width = "64",
            not(target_os = "cygwin")
        ))]
        return match self {
            Self::Avx512 => is_x86_feature_detected!("avx512f"),
            Self::Avx2 => is_x86_feature_detected!("avx2"),
            Self::Sse2 | Self::Portable => true,
        };
        #[cfg(not(all(
            target_arch = "x86_64",
            target_pointer_width = "64",
            not(target_os = "cygwin")
        )))]
        return self == Self::Portable;
    }

    /// The tier asked for, or else the one in `TWILLFS_ISA`, or else the best.
    pub(crate) fn choose(asked: Option<Self>) -> Result<Self, Error> {
        let supported: Vec<Self> = Self::ALL
            .iter()
            .copied()
            .filter(|isa| isa.is_supported())
            .collect();
        let forced = std::env::var_os("TWILLFS_ISA").filter(|name| !name.is_empty());
        let isa = match (asked, forced) {
            (Some(isa), _) => isa,
            (None, Some(name)) => parse_name("TWILLFS_ISA", &name.to_string_lossy(), Self::ALL)?,
            (None, None) => supported[0],
        };
        require!(
            supported.contains(&isa),
            "this CPU has no {isa}: use one of {}",
            list(&supported)
        );
        Ok(isa)
    }

    /// This tier, or the next whose vectors divide a packet.
    pub(crate) fn narrowed_for(self, packet_bytes: usize) -> Self {
        let mut tiers = Self::ALL.iter().copied().skip_while(|&isa| isa != self);
        tiers
            .find(|isa| isa.is_supported() && packet_bytes.is_multiple_of(isa.vector_bytes()))
            .unwrap_or(Self::Portable)
    }

    pub(super) fn vector_bytes(self) -> usize {
        match self {
            Self::Avx512 => 64,
            Self::Avx2 => 32,
            Self::Sse2 => 16,
            Self::Portable => 1,
        }
    }

    pub(super) fn register_count(self) -> usize {
        if self == Self::Avx512 { 32 } else { 16 }
    }

    /// The most inputs of one XOR instruction.
    pub(super) fn xor_arity(self) -> usize {
        if self == Self::Avx512 { 3 } else { 2 }
    }
}

impl fmt::Display for Isa {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(match self {
            Self::Avx512 => "avx512",
            Self::Avx2 => "avx2",
            Self::Sse2 => "sse2",
            Self::Portable => "portable",
        })
    }
}

impl FromStr for Isa {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        parse_name("tier", name, Self::ALL)
    }
}
