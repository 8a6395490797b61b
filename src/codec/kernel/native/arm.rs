//! Wraps a plan's instructions in a loop over cells, and encodes it for 64-bit ARM.

use std::io;

use dynasmrt::aarch64::Aarch64Relocation;
use dynasmrt::{DynasmApi, DynasmLabelApi, VecAssembler, dynasm};

use crate::codec::kernel::Plan;
use crate::codec::kernel::geometry::{Geometry, Place, SCRATCH};
use crate::codec::kernel::registers::{Instruction, Memory, Operand};

const TABLE: u8 = 0;
const STRIP_BYTES: u8 = 1;
const OFFSET: u8 = 2;
/// Counts the vectors of a packet.
const COLUMNS_LEFT: u8 = 3;
/// Points into whichever strip is needed, of those that have no register of their own.
const ROAMING: u8 = 4;
/// Holds a number that does not fit in an instruction.
const LARGE: u8 = 5;
const SPILLS: u8 = 6;
/// An address has no room for both `OFFSET` and a displacement, so these move with it. Register 18
/// is the system's.
const POINTERS: [u8; 21] = [
    7, 8, 9, 10, 11, 12, 13, 14, 15, 16, 17, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28,
];

const VECTOR_BYTES: usize = 16;
const LARGEST_DISPLACEMENT: usize = 4095 * VECTOR_BYTES;

macro_rules! emit {
    ($assembler:ident $($instructions:tt)*) => {
        dynasm!($assembler.code ; .arch aarch64 $($instructions)*)
    };
}

/// A C function of a strip table and a strip length, which must be a whole number of cells and not
/// zero.
pub fn assemble(plan: &Plan, geometry: &Geometry, _reads_ram: bool) -> io::Result<Vec<u8>> {
    let mut assembler = Assembler {
        geometry,
        code: VecAssembler::new(0),
        roaming_strip: None,
    };
    assembler.function(&plan.code)?;
    assembler.code.finalize().map_err(io::Error::other)
}

struct Assembler<'a> {
    geometry: &'a Geometry,
    code: VecAssembler<Aarch64Relocation>,
    roaming_strip: Option<usize>,
}

impl Assembler<'_> {
    fn function(&mut self, code: &[Instruction]) -> io::Result<()> {
        // These belong to the caller.
        let (pointer_pairs, vector_pairs) = ([19u8, 21, 23, 25, 27], [8u8, 10, 12, 14]);
        for first in pointer_pairs {
            emit!(self; stp X(first), X(first + 1), [sp, -16]!);
        }
        for first in vector_pairs {
            emit!(self; stp D(first), D(first + 1), [sp, -16]!);
        }
        self.load_pointer(SPILLS, SCRATCH);
        for (strip, &register) in self.pointers().iter().enumerate() {
            self.load_pointer(register, strip);
        }
        emit!(self; mov X(OFFSET), xzr; cell:);
        self.cell(code)?;
        // A conditional branch cannot reach back over the longest kernels.
        emit!(self; cmp X(OFFSET), X(STRIP_BYTES); b.hs >done; b <cell; done:);

        for first in vector_pairs.into_iter().rev() {
            emit!(self; ldp D(first), D(first + 1), [sp], 16);
        }
        for first in pointer_pairs.into_iter().rev() {
            emit!(self; ldp X(first), X(first + 1), [sp], 16);
        }
        emit!(self; ret);
        Ok(())
    }

    /// Codes one vector of each packet at a time, and moves on to the next cell.
    fn cell(&mut self, code: &[Instruction]) -> io::Result<()> {
        let packet_bytes = self.geometry.packet_bytes;
        self.set(COLUMNS_LEFT, packet_bytes / VECTOR_BYTES);
        emit!(self; column:);
        code.iter().try_for_each(|&it| self.translate(it))?;
        self.advance(VECTOR_BYTES);
        emit!(self; subs X(COLUMNS_LEFT), XSP(COLUMNS_LEFT), 1; b.eq >next; b <column; next:);
        self.advance(self.geometry.cell_bytes() - packet_bytes);
        Ok(())
    }

    fn translate(&mut self, instruction: Instruction) -> io::Result<()> {
        match instruction {
            Instruction::Move(to, Operand::Memory(from)) => match self.address(from) {
                (base, Some(offset)) => emit!(self; ldr Q(to as u8), [XSP(base), offset]),
                (base, None) => emit!(self; ldr Q(to as u8), [XSP(base), X(LARGE)]),
            },
            Instruction::Store(to, from) => match self.address(to) {
                (base, Some(offset)) => emit!(self; str Q(from as u8), [XSP(base), offset]),
                (base, None) => emit!(self; str Q(from as u8), [XSP(base), X(LARGE)]),
            },
            Instruction::Xor(to, a, Operand::Register(b)) => {
                emit!(self; eor V(to as u8).B16, V(a as u8).B16, V(b as u8).B16);
            }
            Instruction::Xor3(to, a, b, Operand::Register(c)) => {
                emit!(self; eor3 V(to as u8).B16, V(a as u8).B16, V(b as u8).B16, V(c as u8).B16);
            }
            _ => return Err(io::Error::other(format!("NEON has no {instruction:?}"))),
        }
        Ok(())
    }

    /// A base register, and the displacement unless that is in `LARGE`. May first emit their loads.
    fn address(&mut self, memory: Memory) -> (u8, Option<u32>) {
        let Place { strip, offset } = memory.place(self.geometry);
        let base = match strip {
            SCRATCH => SPILLS,
            _ => POINTERS.get(strip).copied().unwrap_or(ROAMING),
        };
        if base == ROAMING && self.roaming_strip.replace(strip) != Some(strip) {
            self.load_pointer(ROAMING, strip);
            emit!(self; add X(ROAMING), X(ROAMING), X(OFFSET));
        }
        if offset > LARGEST_DISPLACEMENT {
            self.set(LARGE, offset);
            return (base, None);
        }
        (base, Some(offset as u32))
    }

    fn pointers(&self) -> &'static [u8] {
        &POINTERS[..POINTERS.len().min(self.geometry.strip_count())]
    }

    fn advance(&mut self, bytes: usize) {
        if bytes > 0 {
            self.set(LARGE, bytes);
            for &register in self.pointers().iter().chain(&[OFFSET]) {
                emit!(self; add X(register), X(register), X(LARGE));
            }
        }
    }

    /// `number` is less than 2^32, as all within a cell are.
    fn set(&mut self, register: u8, number: usize) {
        let (high, low) = (number as u32 >> 16, number as u32 & 0xFFFF);
        emit!(self; movz X(register), low);
        if high > 0 {
            emit!(self; movk X(register), high, lsl 16);
        }
    }

    fn load_pointer(&mut self, register: u8, strip: usize) {
        let entry = (strip * size_of::<*mut u8>()) as u32;
        emit!(self; ldr X(register), [XSP(TABLE), entry]);
    }
}
