//! Tries the schedules and orders, and keeps what is cheapest on the tier.

use super::order::order;
use super::registers::{Instruction, Memory, Operand, allocate};
use super::{Isa, Order};
use crate::codec::schedule::{Equations, Schedule};

/// The work that a kernel does for one vector of each packet.
#[derive(Debug, Clone, Copy, Default, serde::Serialize)]
pub(crate) struct Cost {
    pub two_input_xors: usize,
    pub three_input_xors: usize,
    pub loads: usize,
    pub stores: usize,
    pub spills: usize,
    pub copies: usize,
}

impl Cost {
    /// Roughly in eighths of a cycle. The weights follow how many of each a core can start at once.
    pub fn weighted(&self) -> usize {
        4 * (self.two_input_xors + self.three_input_xors)
            + 4 * self.loads
            + 12 * (self.stores + self.spills)
            + self.copies
    }

    fn of_code(code: &[Instruction]) -> Self {
        let mut cost = Self::default();
        for instruction in code {
            match instruction {
                Instruction::Xor(..) => cost.two_input_xors += 1,
                Instruction::Xor3(..) => cost.three_input_xors += 1,
                Instruction::Store(Memory::Spill(_), _) => cost.spills += 1,
                Instruction::Store(..) => cost.stores += 1,
                Instruction::Move(_, Operand::Register(_)) => cost.copies += 1,
                Instruction::Move(_, Operand::Memory(_)) => {}
            }
            cost.loads += usize::from(instruction.loads().is_some());
        }
        cost
    }

    /// With every XOR as wide as the tier allows, and every input loaded once.
    fn at_best(equations: &Equations, isa: Isa) -> Self {
        Self {
            two_input_xors: equations.xor_count() / (isa.xor_arity() - 1),
            loads: equations.input_count,
            stores: equations.outputs.len(),
            ..Self::default()
        }
    }

    /// The interpreter loads every operand and stores every sum.
    fn of_interpreting(equations: &Equations) -> Self {
        Self {
            two_input_xors: equations.xor_count(),
            loads: equations.sums.iter().map(Vec::len).sum(),
            stores: equations.outputs.len(),
            spills: equations.sums.len().saturating_sub(equations.outputs.len()),
            ..Self::default()
        }
    }
}

pub(crate) struct Plan {
    pub isa: Isa,
    pub schedule: Schedule,
    pub equations: Equations,
    pub cost: Cost,
    /// Empty on the portable tier, which runs the equations as they are.
    pub(super) code: Vec<Instruction>,
}

impl Plan {
    /// Where `schedule` or `order` is `None`, all are tried.
    pub fn cheapest(
        solved: &Equations,
        isa: Isa,
        schedule: Option<Schedule>,
        order: Option<Order>,
    ) -> Self {
        let apply = |&schedule: &Schedule| (schedule.apply(solved), schedule);
        let schedules = schedule
            .as_ref()
            .map_or(Schedule::ALL, std::slice::from_ref);
        let mut rivals: Vec<_> = schedules.iter().map(apply).collect();
        rivals.sort_by_key(|(equations, _)| equations.xor_count());
        rivals.dedup_by(|later, earlier| later.0 == earlier.0);

        let (equations, schedule) = rivals.remove(0);
        let mut best = Self::new(equations, schedule, isa, order);
        for (equations, schedule) in rivals {
            // Allocating registers is the slow part, so it is spared those that cannot win.
            if Cost::at_best(&equations, isa).weighted() < best.cost.weighted() {
                let plan = Self::new(equations, schedule, isa, order);
                best = std::cmp::min_by_key(best, plan, |plan| plan.cost.weighted());
            }
        }
        best
    }

    fn new(equations: Equations, schedule: Schedule, isa: Isa, wanted: Option<Order>) -> Self {
        let registers = isa.register_count();
        let pass_sizes = match wanted {
            _ if isa == Isa::Portable => Vec::new(),
            Some(Order::Traditional) => vec![1],
            Some(Order::DataGuided) => vec![usize::MAX, registers * 3 / 4, registers / 2],
            None => vec![
                usize::MAX,
                registers * 3 / 4,
                registers / 2,
                registers / 4,
                1,
            ],
        };
        let mut tried = Vec::new();
        for size in pass_sizes {
            let code = allocate(&order(&equations, isa.xor_arity(), size), isa);
            let cost = Cost::of_code(&code);
            tried.push((cost, code));
            // Once nothing spills, more passes could only add loads.
            if cost.spills == 0 {
                break;
            }
        }
        let cheapest = tried.into_iter().min_by_key(|(cost, _)| cost.weighted());
        let (cost, code) =
            cheapest.unwrap_or_else(|| (Cost::of_interpreting(&equations), Vec::new()));
        Self {
            isa,
            schedule,
            equations,
            cost,
            code,
        }
    }
}
