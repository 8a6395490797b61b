//! Wraps a plan's instructions in a loop over cells, and encodes it for x86-64.

use std::io;

use iced_x86::Code::*;
use iced_x86::{Code, Encoder, IcedError, Instruction as X86, MemoryOperand, Register};

use crate::codec::kernel::geometry::{Geometry, Place, SCRATCH};
use crate::codec::kernel::registers::{Instruction, Memory, Operand};
use crate::codec::kernel::{Isa, Plan};

const TABLE: Register = Register::RDI;
const STRIP_BYTES: Register = Register::RSI;
const OFFSET: Register = Register::RDX;
/// Counts the vectors of a packet, when it has several.
const COLUMNS_LEFT: Register = Register::RCX;
/// Points at whichever strip is needed, of those that have no register of their own.
const ROAMING: Register = Register::RAX;
const POINTERS: [Register; 10] = [
    Register::R8,
    Register::R9,
    Register::R10,
    Register::R11,
    Register::RBX,
    Register::RBP,
    Register::R12,
    Register::R13,
    Register::R14,
    Register::R15,
];
/// From here on, `POINTERS` belong to the caller and must be restored.
const FIRST_SAVED: usize = 4;

/// The truth table of a ^ b ^ c, for `vpternlog`.
const XOR3: u32 = 0x96;

/// How far ahead inputs are fetched from RAM, and from an outer cache.
const FAR_AHEAD_BYTES: i64 = 1024;
const NEAR_AHEAD_BYTES: i64 = 256;
/// Up to this many strips, the processor fetches ahead as well by itself.
const MOST_FOLLOWED_STRIPS: usize = 16;

/// The forms of each instruction on one tier.
struct Opcodes {
    first_register: Register,
    load: Code,
    store: Code,
    xor: Code,
}

impl Opcodes {
    fn of(isa: Isa) -> Self {
        match isa {
            Isa::Avx512 => Self {
                first_register: Register::ZMM0,
                load: EVEX_Vmovdqu64_zmm_k1z_zmmm512,
                store: EVEX_Vmovdqu64_zmmm512_k1z_zmm,
                xor: EVEX_Vpxorq_zmm_k1z_zmm_zmmm512b64,
            },
            Isa::Avx2 => Self {
                first_register: Register::YMM0,
                load: VEX_Vmovdqu_ymm_ymmm256,
                store: VEX_Vmovdqu_ymmm256_ymm,
                xor: VEX_Vpxor_ymm_ymm_ymmm256,
            },
            _ => Self {
                first_register: Register::XMM0,
                load: Movups_xmm_xmmm128,
                store: Movups_xmmm128_xmm,
                xor: Xorps_xmm_xmmm128,
            },
        }
    }
}

/// A C function of a strip table and a strip length, which must be a whole number of cells and not
/// zero.
pub fn assemble(plan: &Plan, geometry: &Geometry, reads_ram: bool) -> io::Result<Vec<u8>> {
    encode(plan, geometry, reads_ram).map_err(io::Error::other)
}

fn encode(plan: &Plan, geometry: &Geometry, reads_ram: bool) -> Result<Vec<u8>, IcedError> {
    let outruns_fetching = plan.isa == Isa::Avx512 && geometry.strip_count() > MOST_FOLLOWED_STRIPS;
    let ahead_bytes = match reads_ram {
        true => Some(FAR_AHEAD_BYTES),
        false => outruns_fetching.then_some(NEAR_AHEAD_BYTES),
    };
    let mut assembler = Assembler {
        isa: plan.isa,
        opcodes: Opcodes::of(plan.isa),
        geometry,
        ahead_bytes,
        encoder: Encoder::try_new(64)?,
        position: 0,
        roaming_strip: None,
    };
    assembler.function(&plan.code)?;
    Ok(assembler.encoder.take_buffer())
}

struct Assembler<'a> {
    isa: Isa,
    opcodes: Opcodes,
    geometry: &'a Geometry,
    /// How far ahead the inputs are fetched, if at all.
    ahead_bytes: Option<i64>,
    encoder: Encoder,
    position: u64,
    roaming_strip: Option<usize>,
}

impl Assembler<'_> {
    fn function(&mut self, code: &[Instruction]) -> Result<(), IcedError> {
        let pointers = &POINTERS[..POINTERS.len().min(self.geometry.strip_count())];
        let saved = pointers.get(FIRST_SAVED..).unwrap_or_default();
        for &register in saved {
            self.emit(X86::with1(Push_r64, register)?)?;
        }
        for (strip, &register) in pointers.iter().enumerate() {
            self.load_pointer(register, strip)?;
        }
        self.emit(X86::with2(Xor_rm64_r64, OFFSET, OFFSET)?)?;

        let cell_start = self.position;
        let advanced = self.cell(code)?;
        self.emit(X86::with2(
            Add_rm64_imm32,
            OFFSET,
            (self.geometry.cell_bytes() - advanced) as i32,
        )?)?;
        self.emit(X86::with2(Cmp_rm64_r64, OFFSET, STRIP_BYTES)?)?;
        self.emit(X86::with_branch(Jb_rel32_64, cell_start)?)?;

        if self.isa != Isa::Sse2 {
            self.emit(X86::with(VEX_Vzeroupper))?;
        }
        for &register in saved.iter().rev() {
            self.emit(X86::with1(Pop_r64, register)?)?;
        }
        self.emit(X86::with(Retnq))
    }

    /// Codes one cell, and returns how far that moves `OFFSET`.
    fn cell(&mut self, code: &[Instruction]) -> Result<usize, IcedError> {
        let vector_bytes = self.isa.vector_bytes();
        let columns = self.geometry.packet_bytes / vector_bytes;
        if columns == 1 {
            return self.column(code).map(|()| 0);
        }
        self.emit(X86::with2(Mov_rm64_imm32, COLUMNS_LEFT, columns as i32)?)?;
        let column_start = self.position;
        self.column(code)?;
        self.emit(X86::with2(Add_rm64_imm32, OFFSET, vector_bytes as i32)?)?;
        self.emit(X86::with1(Dec_rm64, COLUMNS_LEFT)?)?;
        self.emit(X86::with_branch(Jne_rel32_64, column_start)?)?;
        Ok(self.geometry.packet_bytes)
    }

    /// Codes one vector of each packet.
    fn column(&mut self, code: &[Instruction]) -> Result<(), IcedError> {
        let mut fetched = vec![false; self.geometry.inputs.len()];
        for &instruction in code {
            if let Some(ahead_bytes) = self.ahead_bytes
                && let Some(memory @ Memory::Input(input)) = instruction.loads()
                && !std::mem::replace(&mut fetched[input], true)
            {
                let mut ahead = self.address(memory)?;
                ahead.displacement += ahead_bytes;
                self.emit(X86::with1(Prefetcht0_m8, ahead)?)?;
            }
            let instruction = self.translate(instruction)?;
            self.emit(instruction)?;
        }
        Ok(())
    }

    fn translate(&mut self, instruction: Instruction) -> Result<X86, IcedError> {
        let Opcodes {
            first_register,
            load,
            store,
            xor,
        } = self.opcodes;
        let vector = |register: usize| first_register + register as u32;
        let ternary = EVEX_Vpternlogq_zmm_k1z_zmm_zmmm512b64_imm8;
        match instruction {
            Instruction::Move(to, Operand::Register(from)) => {
                X86::with2(load, vector(to), vector(from))
            }
            Instruction::Move(to, Operand::Memory(from)) => {
                X86::with2(load, vector(to), self.address(from)?)
            }
            Instruction::Store(to, from) => X86::with2(store, self.address(to)?, vector(from)),
            Instruction::Xor(to, _, Operand::Register(b)) if self.isa == Isa::Sse2 => {
                X86::with2(xor, vector(to), vector(b))
            }
            Instruction::Xor(to, a, Operand::Register(b)) => {
                X86::with3(xor, vector(to), vector(a), vector(b))
            }
            Instruction::Xor(to, a, Operand::Memory(b)) => {
                X86::with3(xor, vector(to), vector(a), self.address(b)?)
            }
            Instruction::Xor3(to, first, a, b) => {
                debug_assert_eq!(to, first);
                match b {
                    Operand::Register(b) => {
                        X86::with4(ternary, vector(to), vector(a), vector(b), XOR3)
                    }
                    Operand::Memory(b) => {
                        X86::with4(ternary, vector(to), vector(a), self.address(b)?, XOR3)
                    }
                }
            }
        }
    }

    /// May first emit the load of a pointer.
    fn address(&mut self, memory: Memory) -> Result<MemoryOperand, IcedError> {
        let Place { strip, offset } = memory.place(self.geometry);
        let base = POINTERS.get(strip).copied().unwrap_or(ROAMING);
        if base == ROAMING && self.roaming_strip.replace(strip) != Some(strip) {
            self.load_pointer(ROAMING, strip)?;
        }
        let index = if strip == SCRATCH {
            Register::None
        } else {
            OFFSET
        };
        // A displacement size of 1 lets the encoder choose the shortest form.
        Ok(MemoryOperand::with_base_index_scale_displ_size(
            base,
            index,
            1,
            offset as i64,
            1,
        ))
    }

    fn load_pointer(&mut self, register: Register, strip: usize) -> Result<(), IcedError> {
        let entry = MemoryOperand::with_base_displ(TABLE, (strip * size_of::<*mut u8>()) as i64);
        self.emit(X86::with2(Mov_r64_rm64, register, entry)?)
    }

    fn emit(&mut self, instruction: X86) -> Result<(), IcedError> {
        self.position += self.encoder.encode(&instruction, self.position)? as u64;
        Ok(())
    }
}
