//! What the store has done since the mount.

use std::sync::atomic::AtomicU64;

#[derive(Default)]
pub struct Counters {
    pub data_bytes_read: AtomicU64,
    pub parity_bytes_read: AtomicU64,
    pub shard_bytes_written: AtomicU64,
    pub decoded_blocks: AtomicU64,
    pub repaired_blocks: AtomicU64,
    pub defragmented_bytes: AtomicU64,
}
