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
    /// On 64-bit ARM: 32 registers of 16 bytes.
    Neon,
    /// The same, with the three-input XOR of the SHA-3 extension.
    NeonEor3,
}

impl Isa {
    /// Every tier, fastest first among those of one kind of processor.
    pub const ALL: &[Self] = &[
        Self::Avx512,
        Self::Avx2,
        Self::Sse2,
        Self::NeonEor3,
        Self::Neon,
        Self::Portable,
    ];

    /// Whether this machine can run the tier.
    pub fn is_supported(self) -> bool {
        match self {
            #[cfg(target_arch = "x86_64")]
            Self::Avx512 => is_x86_feature_detected!("avx512f"),
            #[cfg(target_arch = "x86_64")]
            Self::Avx2 => is_x86_feature_detected!("avx2"),
            Self::Sse2 => cfg!(target_arch = "x86_64"),
            #[cfg(target_arch = "aarch64")]
            Self::NeonEor3 => std::arch::is_aarch64_feature_detected!("sha3"),
            #[cfg(target_arch = "aarch64")]
            Self::Neon => std::arch::is_aarch64_feature_detected!("neon"),
            _ => self == Self::Portable,
        }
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

    pub(crate) fn vector_bytes(self) -> usize {
        match self {
            Self::Avx512 => 64,
            Self::Avx2 => 32,
            Self::Sse2 | Self::Neon | Self::NeonEor3 => 16,
            Self::Portable => 1,
        }
    }

    pub(super) fn register_count(self) -> usize {
        match self {
            Self::Avx512 | Self::Neon | Self::NeonEor3 => 32,
            Self::Avx2 | Self::Sse2 | Self::Portable => 16,
        }
    }

    /// The most inputs of one XOR instruction.
    pub(super) fn xor_arity(self) -> usize {
        match self {
            Self::Avx512 | Self::NeonEor3 => 3,
            Self::Avx2 | Self::Sse2 | Self::Neon | Self::Portable => 2,
        }
    }

    /// SSE2 has them too, but would fault on one that is not aligned.
    pub(super) fn has_memory_operands(self) -> bool {
        matches!(self, Self::Avx512 | Self::Avx2)
    }

    /// Whether an XOR of so many inputs leaves its result in the first.
    pub(super) fn overwrites_first_of(self, input_count: usize) -> bool {
        self == Self::Sse2 || (self == Self::Avx512 && input_count == 3)
    }
}

impl fmt::Display for Isa {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(match self {
            Self::Avx512 => "avx512",
            Self::Avx2 => "avx2",
            Self::Sse2 => "sse2",
            Self::NeonEor3 => "neon-eor3",
            Self::Neon => "neon",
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
