//! The loop that applies a wide code's matrix, by the method of the four Russians.
//!
//! The w packets of a cell are the bits of field elements, so doubling a cell takes a few XORs. By
//! Horner's rule, a row's product is then w sums of sources, one for each bit of its coefficients.
//! A table of all 16 sums of four sources serves every row and bit, with one look-up each.

use std::array;

use crate::codec::Isa;
use crate::codec::construction::field::{MAX_W, POLYNOMIALS};
use crate::codec::kernel::Geometry;

const GROUP: usize = 4;
/// As many as fit in L1, beside the sums of the targets.
const TABLES: usize = 4;
const BATCH: usize = GROUP * TABLES;
const WORD_BYTES: usize = 32;

#[derive(Clone, Copy)]
#[repr(align(32))]
struct Word([u64; WORD_BYTES / 8]);

type Lanes = [[u8; 8]; WORD_BYTES / 8];

/// One word from each packet of a cell.
type Column<const W: usize> = [Word; W];

/// For each batch of sources, each target, each bit and each table: the entry to take.
pub(super) struct Selectors(Vec<Vec<[[u8; TABLES]; MAX_W]>>);

impl Selectors {
    pub fn new(matrix: &[u8], source_count: usize) -> Self {
        let batch = |first: usize| {
            let row = |row: &[u8]| {
                let mut entries = [[0; TABLES]; MAX_W];
                for (source, coefficient) in row[first..].iter().take(BATCH).enumerate() {
                    for (bit, entries) in entries.iter_mut().enumerate() {
                        entries[source / GROUP] |= (coefficient >> bit & 1) << (source % GROUP);
                    }
                }
                entries
            };
            matrix.chunks(source_count).map(row).collect()
        };
        Self((0..source_count).step_by(BATCH).map(batch).collect())
    }
}

/// One multiplication, of strips that fit the geometry.
pub(super) struct Call<'a, 'b> {
    pub isa: Isa,
    pub geometry: &'a Geometry,
    pub selectors: &'a Selectors,
    pub adds: bool,
    pub sources: &'a [&'a [u8]],
    pub targets: &'a mut [&'b mut [u8]],
    pub strip_bytes: usize,
}

impl Call<'_, '_> {
    pub fn multiply(self) {
        match self.geometry.w {
            1 => self.on_its_tier::<1>(),
            2 => self.on_its_tier::<2>(),
            3 => self.on_its_tier::<3>(),
            4 => self.on_its_tier::<4>(),
            5 => self.on_its_tier::<5>(),
            6 => self.on_its_tier::<6>(),
            7 => self.on_its_tier::<7>(),
            _ => self.on_its_tier::<MAX_W>(),
        }
    }

    fn on_its_tier<const W: usize>(self) {
        match self.isa.vector_bytes() {
            // SAFETY: the CPU has AVX2.
            #[cfg(target_arch = "x86_64")]
            WORD_BYTES.. if is_x86_feature_detected!("avx2") => unsafe { self.with_avx2::<W>() },
            _ => self.run::<W>(),
        }
    }

    #[cfg(target_arch = "x86_64")]
    #[target_feature(enable = "avx2")]
    fn with_avx2<const W: usize>(self) {
        self.run::<W>();
    }

    // All from here on is inlined, so as to be compiled for the caller's instructions.
    #[inline(always)]
    fn run<const W: usize>(self) {
        let packet_bytes = self.geometry.packet_bytes;
        let zero = [Word([0; _]); W];
        let mut tables = [[zero; 1 << GROUP]; TABLES];
        let mut sums = vec![zero; self.targets.len()];
        for cell in (0..self.strip_bytes).step_by(W * packet_bytes) {
            for done in (0..packet_bytes).step_by(WORD_BYTES) {
                let place = Place {
                    start: cell + done,
                    packet_bytes,
                    word_bytes: WORD_BYTES.min(packet_bytes - done),
                };
                for (sum, target) in sums.iter_mut().zip(&*self.targets) {
                    *sum = if self.adds { place.load(target) } else { zero };
                }
                for (batch, rows) in self.sources.chunks(BATCH).zip(&self.selectors.0) {
                    for (table, group) in tables.iter_mut().zip(batch.chunks(GROUP)) {
                        fill(table, group, place);
                    }
                    for (sum, entries) in sums.iter_mut().zip(rows) {
                        add(sum, &product(&tables, entries));
                    }
                }
                for (sum, target) in sums.iter().zip(&mut *self.targets) {
                    place.store(sum, target);
                }
            }
        }
    }
}

/// Entry n becomes the sum of the sources whose bits are set in n.
#[inline(always)]
fn fill<const W: usize>(table: &mut [Column<W>; 1 << GROUP], group: &[&[u8]], place: Place) {
    for (bit, source) in group.iter().enumerate() {
        let column = place.load(source);
        let (without, with) = table.split_at_mut(1 << bit);
        for (without, with) in without.iter().zip(with) {
            let mut sum = column;
            add(&mut sum, without);
            *with = sum;
        }
    }
}

#[inline(always)]
fn product<const W: usize>(
    tables: &[[Column<W>; 1 << GROUP]; TABLES],
    entries: &[[u8; TABLES]; MAX_W],
) -> Column<W> {
    let mut product = [Word([0; _]); W];
    for entries in entries[..W].iter().rev() {
        product = doubled(product);
        for (table, &entry) in tables.iter().zip(entries) {
            add(&mut product, &table[usize::from(entry) % table.len()]);
        }
    }
    product
}

#[inline(always)]
fn doubled<const W: usize>(column: Column<W>) -> Column<W> {
    let carry = column[W - 1];
    array::from_fn(|bit| match bit {
        0 => carry,
        _ if POLYNOMIALS[W] >> bit & 1 == 1 => xor(column[bit - 1], carry),
        _ => column[bit - 1],
    })
}

#[inline(always)]
fn add<const W: usize>(sum: &mut Column<W>, other: &Column<W>) {
    for (word, &other) in sum.iter_mut().zip(other) {
        *word = xor(*word, other);
    }
}

#[inline(always)]
fn xor(a: Word, b: Word) -> Word {
    Word(array::from_fn(|lane| a.0[lane] ^ b.0[lane]))
}

/// Where a column lies in each strip. The last word of a packet may be short.
#[derive(Clone, Copy)]
struct Place {
    start: usize,
    packet_bytes: usize,
    word_bytes: usize,
}

impl Place {
    /// A short word takes the bytes after it along, and `store` leaves them out.
    #[inline(always)]
    fn load<const W: usize>(self, strip: &[u8]) -> Column<W> {
        let mut column = [Word([0; _]); W];
        for (packet, word) in column.iter_mut().enumerate() {
            let rest = &strip[self.start + packet * self.packet_bytes..];
            let mut bytes = Lanes::default();
            match rest.get(..WORD_BYTES) {
                Some(whole) => bytes.as_flattened_mut().copy_from_slice(whole),
                None => bytes = padded(rest),
            }
            *word = Word(bytes.map(u64::from_ne_bytes));
        }
        column
    }

    #[inline(always)]
    fn store<const W: usize>(self, column: &Column<W>, strip: &mut [u8]) {
        for (packet, word) in column.iter().enumerate() {
            let place = &mut strip[self.start + packet * self.packet_bytes..][..self.word_bytes];
            let bytes = word.0.map(u64::to_ne_bytes);
            match self.word_bytes {
                WORD_BYTES => place.copy_from_slice(bytes.as_flattened()),
                _ => store_start(bytes, place),
            }
        }
    }
}

// These two stay apart, or the compiler would make every copy a call of `memcpy`.
#[cold]
#[inline(never)]
fn padded(start: &[u8]) -> Lanes {
    let mut bytes = Lanes::default();
    bytes.as_flattened_mut()[..start.len()].copy_from_slice(start);
    bytes
}

#[cold]
#[inline(never)]
fn store_start(bytes: Lanes, place: &mut [u8]) {
    place.copy_from_slice(&bytes.as_flattened()[..place.len()]);
}
