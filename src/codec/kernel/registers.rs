//! Register allocation. The code is one straight line, so every future use is known, and the value
//! to evict is the one needed last (Belady's rule).

use super::Isa;
use super::geometry::{Geometry, Place};
use super::order::{Step, Steps, Value};

pub(super) type Register = usize;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Memory {
    Input(usize),
    Output(usize),
    Spill(usize),
}

impl Memory {
    pub fn place(self, geometry: &Geometry) -> Place {
        match self {
            Self::Input(input) => geometry.locate(geometry.inputs[input]),
            Self::Output(output) => geometry.locate(geometry.outputs[output]),
            Self::Spill(slot) => Place::scratch(slot),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Operand {
    Register(Register),
    Memory(Memory),
}

/// The destination comes first.
#[derive(Debug, Clone, Copy)]
pub(super) enum Instruction {
    Move(Register, Operand),
    Store(Memory, Register),
    /// Under SSE2 the first two are one register, and the third is a register too.
    Xor(Register, Register, Operand),
    /// Under AVX-512 the first two are one register.
    Xor3(Register, Register, Register, Operand),
}

impl Instruction {
    pub fn loads(self) -> Option<Memory> {
        match self {
            Self::Move(_, Operand::Memory(memory))
            | Self::Xor(_, _, Operand::Memory(memory))
            | Self::Xor3(_, _, _, Operand::Memory(memory)) => Some(memory),
            _ => None,
        }
    }
}

/// Evicting a value that memory already holds saves a store, which is worth reloading it this many
/// times sooner.
const CLEAN_BIAS: usize = 4;

pub(super) fn allocate(steps: &Steps, isa: Isa) -> Vec<Instruction> {
    let mut uses = vec![Vec::new(); steps.value_count];
    for (time, step) in steps.list.iter().enumerate().rev() {
        step.operands()
            .iter()
            .for_each(|&value| uses[value].push(time));
    }
    let mut allocator = Allocator {
        isa,
        now: 0,
        uses,
        homes: (0..steps.value_count)
            .map(|value| (value < steps.input_count).then_some(Memory::Input(value)))
            .collect(),
        registers: vec![None; isa.register_count()],
        spills: Vec::new(),
        code: Vec::new(),
    };
    for (time, step) in steps.list.iter().enumerate() {
        allocator.now = time;
        match *step {
            Step::Xor {
                result,
                ref operands,
            } => allocator.xor(result, operands),
            Step::Store { output, value } => {
                let register = allocator.load(value);
                allocator
                    .code
                    .push(Instruction::Store(Memory::Output(output), register));
                allocator.retire(&[value]);
            }
        }
    }
    allocator.code
}

struct Allocator {
    isa: Isa,
    now: usize,
    /// For each value, the steps that have yet to read it, soonest last.
    uses: Vec<Vec<usize>>,
    /// For each value, where memory holds it.
    homes: Vec<Option<Memory>>,
    registers: Vec<Option<Value>>,
    spills: Vec<Value>,
    code: Vec<Instruction>,
}

impl Allocator {
    fn xor(&mut self, result: Value, operands: &[Value]) {
        let from_memory = operands
            .iter()
            .copied()
            .filter(|_| self.isa.has_memory_operands())
            .find(|&value| self.is_best_left_in_memory(value));
        let mut inputs: Vec<(Value, Register)> = operands
            .iter()
            .filter(|&&value| Some(value) != from_memory)
            .map(|&value| (value, self.load(value)))
            .collect();
        inputs.sort_by_key(|&(value, _)| !self.is_last_use(value));
        let target = match inputs.first() {
            Some(&(value, register)) if self.is_last_use(value) => register,
            _ => self.free_register(),
        };

        let memory = from_memory
            .and_then(|value| self.homes[value])
            .map(Operand::Memory);
        let last = memory.or_else(|| {
            inputs
                .pop()
                .map(|(_, register)| Operand::Register(register))
        });
        let (mut first, last) = (
            inputs.first().map_or(target, |input| input.1),
            last.unwrap_or(Operand::Register(target)),
        );
        if self.isa.overwrites_first_of(operands.len()) && target != first {
            self.code
                .push(Instruction::Move(target, Operand::Register(first)));
            first = target;
        }
        self.code.push(match inputs[..] {
            [_, (_, second)] => Instruction::Xor3(target, first, second, last),
            _ => Instruction::Xor(target, first, last),
        });
        self.retire(operands);
        self.registers[target] = Some(result).filter(|&result| !self.uses[result].is_empty());
    }

    /// Whether loading the value into a register would save no later load.
    fn is_best_left_in_memory(&self, value: Value) -> bool {
        if self.registers.contains(&Some(value)) {
            return false;
        }
        let Some(next) = self.uses[value].iter().rev().find(|&&time| time > self.now) else {
            return true;
        };
        let urge = (next - self.now) * CLEAN_BIAS;
        self.registers
            .iter()
            .all(|&held| self.urge_to_evict(held) <= urge)
    }

    fn is_last_use(&self, value: Value) -> bool {
        self.uses[value].first() == Some(&self.now)
    }

    fn load(&mut self, value: Value) -> Register {
        self.registers
            .iter()
            .position(|&held| held == Some(value))
            .unwrap_or_else(|| {
                let register = self.free_register();
                self.code.extend(
                    self.homes[value]
                        .map(|home| Instruction::Move(register, Operand::Memory(home))),
                );
                self.registers[register] = Some(value);
                register
            })
    }

    /// Never takes an operand of the current step, whose urge is zero.
    fn free_register(&mut self) -> Register {
        let register = (0..self.registers.len())
            .rev()
            .max_by_key(|&register| self.urge_to_evict(self.registers[register]))
            .unwrap_or(0);
        if let Some(value) = self.registers[register].take()
            && self.homes[value].is_none()
        {
            let home = Memory::Spill(self.spill_slot(value));
            self.code.push(Instruction::Store(home, register));
            self.homes[value] = Some(home);
        }
        register
    }

    fn urge_to_evict(&self, held: Option<Value>) -> usize {
        let Some(value) = held else {
            return usize::MAX;
        };
        let distance = self.uses[value].last().map_or(0, |next| next - self.now);
        if self.homes[value].is_some() {
            distance * CLEAN_BIAS
        } else {
            distance
        }
    }

    fn spill_slot(&mut self, value: Value) -> usize {
        let slot = self
            .spills
            .iter()
            .position(|&old| self.uses[old].is_empty())
            .unwrap_or_else(|| {
                self.spills.push(value);
                self.spills.len() - 1
            });
        self.spills[slot] = value;
        slot
    }

    fn retire(&mut self, operands: &[Value]) {
        for &value in operands {
            self.uses[value].pop();
        }
        for held in &mut self.registers {
            held.take_if(|value| self.uses[*value].is_empty());
        }
    }
}
