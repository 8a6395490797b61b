//! Page-aligned memory for direct I/O.

use std::ops::{Deref, DerefMut, RangeInclusive};
use std::sync::LazyLock;

use parking_lot::Mutex;

/// The unit of member I/O. A power cut may tear the pages being written, and no others.
pub const PAGE: usize = 4096;

/// Faulting in fresh memory costs more than encoding it, so large buffers are reused.
const POOLED_FROM_BYTES: usize = 64 << 10;
const POOL_BYTES: usize = 24 << 20;
const SIZE_CLASS_BYTES: usize = 16 << 10;

/// Holds a member's part of a full run, or the kernel's largest request.
const SLOT_BYTES: usize = 1088 << 10;
const SLOT_SIZES: RangeInclusive<usize> = SLOT_BYTES * 3 / 4..=SLOT_BYTES;
const SLOT_COUNT: usize = 60;

struct Pool {
    spare: Vec<Vec<u8>>,
    bytes: usize,
}

static POOL: Mutex<Pool> = Mutex::new(Pool {
    spare: Vec::new(),
    bytes: 0,
});

/// On huge pages, which the kernel pins faster and the device gets as fewer pieces.
/// A slot takes memory only once it has been used.
static SLOTS: LazyLock<Mutex<Vec<&'static mut [u8]>>> = LazyLock::new(|| {
    let memory = vec![0; SLOT_COUNT * SLOT_BYTES + PAGE].leak();
    let start = padding_before(memory);
    let slab = &mut memory[start..][..SLOT_COUNT * SLOT_BYTES];
    // SAFETY: the range is ours, and this advice changes none of its contents.
    unsafe { libc::madvise(slab.as_mut_ptr().cast(), slab.len(), libc::MADV_HUGEPAGE) };
    Mutex::new(slab.chunks_mut(SLOT_BYTES).rev().collect())
});

enum Memory {
    Slot(&'static mut [u8]),
    Heap(Vec<u8>),
}

pub struct Buffer {
    memory: Memory,
    length: usize,
}

fn padding_before(memory: &[u8]) -> usize {
    memory.as_ptr().addr().wrapping_neg() % PAGE
}

impl Buffer {
    /// The contents are left over from earlier use.
    pub fn dirty(length: usize) -> Self {
        let memory = if length < POOLED_FROM_BYTES {
            Memory::Heap(vec![0; length + PAGE])
        } else if SLOT_SIZES.contains(&length)
            && let Some(slot) = SLOTS.lock().pop()
        {
            Memory::Slot(slot)
        } else {
            let size = length.next_multiple_of(SIZE_CLASS_BYTES) + PAGE;
            Memory::Heap(take_spare(size).unwrap_or_else(|| vec![0; size]))
        };
        Self { memory, length }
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

fn keep_spare(memory: Vec<u8>) {
    let mut pool = POOL.lock();
    pool.bytes += memory.len();
    pool.spare.push(memory);
    while pool.bytes > POOL_BYTES {
        pool.bytes -= pool.spare.remove(0).len();
    }
}

impl Drop for Buffer {
    fn drop(&mut self) {
        match &mut self.memory {
            Memory::Slot(slot) => SLOTS.lock().push(std::mem::take(slot)),
            Memory::Heap(_) if self.length < POOLED_FROM_BYTES => {}
            Memory::Heap(memory) => keep_spare(std::mem::take(memory)),
        }
    }
}

impl Deref for Buffer {
    type Target = [u8];

    fn deref(&self) -> &[u8] {
        let memory: &[u8] = match &self.memory {
            Memory::Slot(slot) => slot,
            Memory::Heap(memory) => memory,
        };
        &memory[padding_before(memory)..][..self.length]
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        let memory: &mut [u8] = match &mut self.memory {
            Memory::Slot(slot) => slot,
            Memory::Heap(memory) => memory,
        };
        let start = padding_before(memory);
        &mut memory[start..][..self.length]
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}
