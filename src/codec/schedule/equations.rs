//! The XOR program that every scheduler produces and every kernel runs.

use fixedbitset::FixedBitSet;

use crate::codec::bitmatrix::BitMatrix;

/// An input packet if below `input_count`, and otherwise a sum.
pub(crate) type Term = usize;

/// After [`Equations::tidy`], a sum names only earlier terms.
#[derive(Debug, Clone, PartialEq)]
pub(crate) struct Equations {
    pub input_count: usize,
    pub sums: Vec<Vec<Term>>,
    pub outputs: Vec<Term>,
}

impl Equations {
    pub fn new(input_count: usize) -> Self {
        Self {
            input_count,
            sums: Vec::new(),
            outputs: Vec::new(),
        }
    }

    /// One sum for each row.
    pub fn direct(matrix: &BitMatrix) -> Self {
        let mut equations = Self::new(matrix.column_count);
        equations.outputs = matrix
            .rows
            .iter()
            .map(|row| equations.add_sum(row.ones().collect()))
            .collect();
        equations.tidy()
    }

    pub fn add_sum(&mut self, terms: Vec<Term>) -> Term {
        self.sums.push(terms);
        self.term_count() - 1
    }

    pub fn term_count(&self) -> usize {
        self.input_count + self.sums.len()
    }

    /// What `term` is the XOR of: nothing, for an input.
    pub fn operands(&self, term: Term) -> &[Term] {
        term.checked_sub(self.input_count)
            .map_or(&[], |sum| &self.sums[sum])
    }

    /// Two-input XORs. Copies are not counted.
    pub fn xor_count(&self) -> usize {
        self.sums
            .iter()
            .map(|sum| sum.len().saturating_sub(1))
            .sum()
    }

    /// Each output in terms of the inputs alone.
    pub fn flatten(&self) -> BitMatrix {
        let mut rows: Vec<FixedBitSet> = Vec::with_capacity(self.sums.len());
        let expand = |terms: &[Term], rows: &[FixedBitSet]| {
            let mut row = FixedBitSet::with_capacity(self.input_count);
            for &term in terms {
                match term.checked_sub(self.input_count) {
                    Some(sum) => row ^= &rows[sum],
                    None => row.toggle(term),
                }
            }
            row
        };
        for sum in &self.sums {
            rows.push(expand(sum, &rows));
        }
        let rows = self
            .outputs
            .iter()
            .map(|&output| expand(&[output], &rows))
            .collect();
        BitMatrix {
            column_count: self.input_count,
            rows,
        }
    }

    /// The terms that `roots` depend on, and `roots` themselves, each after its operands.
    pub fn dependencies(&self, roots: &[Term]) -> Vec<Term> {
        let mut seen = vec![false; self.term_count()];
        let mut order = Vec::new();
        let mut stack: Vec<(Term, bool)> = roots.iter().rev().map(|&root| (root, false)).collect();
        while let Some((term, operands_done)) = stack.pop() {
            if operands_done {
                order.push(term);
            } else if !std::mem::replace(&mut seen[term], true) {
                stack.push((term, true));
                stack.extend(
                    self.operands(term)
                        .iter()
                        .rev()
                        .map(|&operand| (operand, false)),
                );
            }
        }
        order
    }

    /// Sorts the sums, drops those that no output needs, and merges those used once into their user.
    pub fn tidy(&self) -> Self {
        let order = self.dependencies(&self.outputs);
        let mut use_counts = vec![0; self.term_count()];
        order
            .iter()
            .flat_map(|&term| self.operands(term))
            .for_each(|&operand| use_counts[operand] += 1);
        // An output must keep a name of its own, as a shared sum must.
        self.outputs
            .iter()
            .for_each(|&output| use_counts[output] += 2);

        let mut tidy = Self::new(self.input_count);
        let mut expansions = vec![Vec::new(); self.term_count()];
        for term in order {
            let terms = if term < self.input_count {
                vec![term]
            } else {
                cancel_pairs(
                    self.operands(term)
                        .iter()
                        .flat_map(|&operand| &expansions[operand])
                        .copied()
                        .collect(),
                )
            };
            expansions[term] = if use_counts[term] > 1 && terms.len() > 1 {
                vec![tidy.add_sum(terms)]
            } else {
                terms
            };
        }
        for &output in &self.outputs {
            let term = expansions[output]
                .first()
                .copied()
                .unwrap_or_else(|| tidy.add_sum(Vec::new()));
            tidy.outputs.push(term);
        }
        tidy
    }
}

fn cancel_pairs(mut terms: Vec<Term>) -> Vec<Term> {
    terms.sort_unstable();
    terms
        .chunk_by(Term::eq)
        .filter(|run| run.len() % 2 == 1)
        .map(|run| run[0])
        .collect()
}
