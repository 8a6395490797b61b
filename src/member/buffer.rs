//! Page-aligned memory for direct I/O.

use std::ops::{Deref, DerefMut};

use parking_lot::Mutex;

use super::PAGE;

/// Faulting in fresh memory costs more than encoding it, so large buffers are reused.
const POOLED_FROM_BYTES: usize = 64 << 10;
const POOL_BYTES: usize = 48 << 20;

struct Pool {
    spare: Vec<Vec<u8>>,
    bytes: usize,
}

static POOL: Mutex<Pool> = Mutex::new(Pool {
    spare: Vec::new(),
    bytes: 0,
});

pub struct Buffer {
    memory: Vec<u8>,
    start: usize,
    length: usize,
}

impl Buffer {
    /// The contents are left over from earlier use.
    pub fn dirty(length: usize) -> Self {
        let memory = if length < POOLED_FROM_BYTES {
            vec![0; length + PAGE]
        } else {
            // One size class holds a power of two with or without its checksums.
            let size = (length + 1).next_multiple_of(POOLED_FROM_BYTES) + PAGE;
            take_spare(size).unwrap_or_else(|| vec![0; size])
        };
        let start = memory.as_ptr().addr().wrapping_neg() % PAGE;
        Self {
            memory,
            start,
            length,
        }
    }

    pub fn zeroed(length: usize) -> Self {
        let mut buffer = Self::dirty(length);
        buffer.fill(0);
        buffer
    }

    pub fn copy_of(bytes: &[u8]) -> Self {
        let mut buffer = Self::dirty(bytes.len());
        buffer.copy_from_slice(bytes);
        buffer
    }
}

fn take_spare(size: usize) -> Option<Vec<u8>> {
    let mut pool = POOL.lock();
    let newest = pool.spare.iter().rposition(|memory| memory.len() == size)?;
    pool.bytes -= size;
    Some(pool.spare.remove(newest))
}

impl Drop for Buffer {
    fn drop(&mut self) {
        if self.length < POOLED_FROM_BYTES {
            return;
        }
        let mut pool = POOL.lock();
        pool.bytes += self.memory.len();
        pool.spare.push(std::mem::take(&mut self.memory));
        while pool.bytes > POOL_BYTES {
            pool.bytes -= pool.spare.remove(0).len();
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        &self.memory[self.start..self.start + self.length]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.memory[self.start..self.start + self.length]
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}
