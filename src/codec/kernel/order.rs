//! Puts the XORs of a set of equations in the order in which they will run.

use std::ops::Range;

use crate::codec::schedule::{Equations, Term};

/// The order of a kernel's XORs.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Order {
    /// Data words guided (DWG): each input is XORed into all that use it before the next is loaded.
    DataGuided,
    /// Each result is finished before the next is begun.
    Traditional,
}

/// An input if below the equations' `input_count`, and otherwise the result of one XOR.
pub(super) type Value = usize;

pub(super) enum Step {
    /// With no operands, this makes a zero.
    Xor {
        result: Value,
        operands: Vec<Value>,
    },
    Store {
        output: usize,
        value: Value,
    },
}

impl Step {
    pub fn operands(&self) -> &[Value] {
        match self {
            Self::Xor { operands, .. } => operands,
            Self::Store { value, .. } => std::slice::from_ref(value),
        }
    }
}

pub(super) struct Steps {
    pub input_count: usize,
    pub value_count: usize,
    pub list: Vec<Step>,
}

/// Orders the XORs data-guided, in passes that each keep up to `accumulators` long sums open.
///
/// An intermediate sum is treated like an input from the moment that it is complete. With one
/// accumulator, this is the traditional order.
pub(super) fn order(equations: &Equations, arity: usize, accumulators: usize) -> Steps {
    let Equations { input_count, .. } = *equations;
    let term_count = equations.term_count();
    let mut walk = Walk {
        arity,
        steps: Steps {
            input_count,
            value_count: input_count,
            list: Vec::new(),
        },
        values: (0..term_count).collect(),
        users: vec![Vec::new(); term_count],
        outputs: vec![Vec::new(); term_count],
        gathered: vec![Vec::new(); term_count],
        missing: (0..term_count)
            .map(|term| equations.operands(term).len())
            .collect(),
    };
    for (output, &term) in equations.outputs.iter().enumerate() {
        walk.outputs[term].push(output);
    }
    (0..input_count).for_each(|input| walk.store(input));

    let (mut start, mut open) = (input_count, 0);
    for sum in input_count..term_count {
        open += usize::from(equations.operands(sum).len() > arity);
        if open == accumulators || sum + 1 == term_count {
            walk.pass(equations, start..sum + 1);
            (start, open) = (sum + 1, 0);
        }
    }
    walk.steps
}

/// Every list is indexed by term.
struct Walk {
    arity: usize,
    steps: Steps,
    /// Meaningful once the term is complete.
    values: Vec<Value>,
    /// The sums of this pass that still wait for the term.
    users: Vec<Vec<Term>>,
    outputs: Vec<Vec<usize>>,
    /// The operands of the sum's next XOR, its running total among them.
    gathered: Vec<Vec<Value>>,
    missing: Vec<usize>,
}

impl Walk {
    fn pass(&mut self, equations: &Equations, sums: Range<Term>) {
        for sum in sums.clone() {
            equations
                .operands(sum)
                .iter()
                .for_each(|&operand| self.users[operand].push(sum));
        }
        for zero in sums
            .clone()
            .filter(|&sum| equations.operands(sum).is_empty())
        {
            self.complete(zero);
        }
        // The results of earlier passes go first, because they may be holding registers.
        for term in (equations.input_count..sums.start).chain(0..equations.input_count) {
            self.deliver(term);
        }
    }

    fn deliver(&mut self, term: Term) {
        let users = std::mem::take(&mut self.users[term]);
        for &sum in &users {
            self.gathered[sum].push(self.values[term]);
            self.missing[sum] -= 1;
            if self.gathered[sum].len() == self.arity {
                self.fold(sum);
            }
        }
        let finished: Vec<Term> = users
            .into_iter()
            .filter(|&sum| self.missing[sum] == 0)
            .collect();
        finished.into_iter().for_each(|sum| self.complete(sum));
    }

    fn complete(&mut self, sum: Term) {
        if self.gathered[sum].len() != 1 {
            self.fold(sum);
        }
        self.values[sum] = self.gathered[sum][0];
        self.store(sum);
        self.deliver(sum);
    }

    fn fold(&mut self, sum: Term) {
        let result = self.steps.value_count;
        self.steps.value_count += 1;
        let operands = std::mem::replace(&mut self.gathered[sum], vec![result]);
        self.steps.list.push(Step::Xor { result, operands });
    }

    fn store(&mut self, term: Term) {
        let value = self.values[term];
        self.steps.list.extend(
            self.outputs[term]
                .iter()
                .map(|&output| Step::Store { output, value }),
        );
    }
}
