//! A Cauchy matrix in the form that the searches change.

use fastrand::Rng;

use crate::codec::construction::field::Field;

/// Table look-ups that `Space::sparse` may spend: some hundredths of a second.
const SPARSE_BUDGET: usize = 1 << 23;

/// A row or a column: its element of X or Y, and the factor that all its entries are scaled by.
#[derive(Clone, Copy, PartialEq)]
struct Line {
    point: u8,
    scale: u8,
}

/// No two lines have the same point and no scale is zero, so the code survives any m losses.
#[derive(Clone)]
pub(super) struct Candidate {
    rows: Vec<Line>,
    columns: Vec<Line>,
}

/// All the candidates of one shape.
pub(super) struct Space {
    k: usize,
    m: usize,
    field: Field,
    /// The ones in the bitmatrix of each element.
    ones: Vec<u32>,
}

impl Space {
    pub fn new(k: usize, m: usize, w: usize) -> Self {
        let field = Field::new(w);
        let ones = (0..field.size())
            .map(|element| field.ones(element as u8))
            .collect();
        Self { k, m, field, ones }
    }

    pub fn matrix(&self, candidate: &Candidate) -> Vec<u8> {
        let entries = |&row| {
            candidate
                .columns
                .iter()
                .map(move |&column| self.entry(row, column))
        };
        candidate.rows.iter().flat_map(entries).collect()
    }

    /// A candidate with few ones, which is a good start under any cost. Once the rows are chosen the
    /// columns are independent, so only the rows need a search. `share` divides the effort.
    pub fn sparse(&self, random: &mut Rng, share: usize) -> Candidate {
        let mut rows = Vec::new();
        while rows.len() < self.m {
            rows.push(self.new_line(&rows, random));
        }
        let mut current = self.lightest_columns(rows);
        let mut best = current.clone();
        let steps = SPARSE_BUDGET / (self.field.size().pow(2) * self.m * share);
        for _ in 0..steps.min(250 * self.m) {
            let mut rows = current.1.rows.clone();
            rows.swap_remove(random.usize(..self.m));
            rows.push(self.new_line(&rows, random));
            let next = self.lightest_columns(rows);
            // A little slack lets the walk leave a local minimum.
            if next.0 <= current.0 + random.u32(..=current.0 / 50) {
                current = next;
            }
            if current.0 < best.0 {
                best = current.clone();
            }
        }
        best.1
    }

    /// Moves or rescales one line, or swaps two columns, whose order affects register pressure.
    pub fn mutate(&self, candidate: &mut Candidate, random: &mut Rng) {
        let Candidate { rows, columns } = candidate;
        let column = random.usize(..self.k);
        match random.u8(..8) {
            0 => {
                rows.swap_remove(random.usize(..self.m));
                rows.push(self.new_line(rows, random));
                *candidate = self.lightest_columns(rows.clone()).1;
            }
            1 => columns.swap(column, random.usize(..self.k)),
            _ => {
                let old = columns.remove(column);
                let fresh = self.new_line(&[&rows[..], &columns[..]].concat(), random);
                let point = if random.bool() {
                    old.point
                } else {
                    fresh.point
                };
                let mut scalings: Vec<_> = self.scalings(rows, point).collect();
                scalings.sort_by_key(|&(ones, _)| ones);
                columns.insert(column, scalings[random.usize(..scalings.len().min(4))].1);
            }
        }
    }

    /// Zhou and Tian's crossover: the points that both parents have come first, and the rest are
    /// drawn from either. The rows are the mother's, since scales mean nothing under other rows.
    pub fn cross(&self, mother: &Candidate, father: &Candidate, random: &mut Rng) -> Candidate {
        let rows = mother.rows.clone();
        let mut pool = mother.columns.clone();
        for &line in father
            .columns
            .iter()
            .filter(|line| !holds(&rows, line.point))
        {
            pool.push(if father.rows == rows {
                line
            } else {
                self.normalised(&rows, line.point).1
            });
        }
        random.shuffle(&mut pool);
        pool.sort_by_key(|line| {
            !(holds(&mother.columns, line.point) && holds(&father.columns, line.point))
        });
        let mut columns = Vec::new();
        for line in pool {
            if columns.len() < self.k && !holds(&columns, line.point) {
                columns.push(line);
            }
        }
        columns.sort_by_key(|line| {
            mother
                .columns
                .iter()
                .position(|old| old.point == line.point)
        });
        Candidate { rows, columns }
    }

    fn entry(&self, row: Line, column: Line) -> u8 {
        self.field.divide(
            self.field.multiply(row.scale, column.scale),
            row.point ^ column.point,
        )
    }

    fn points(&self) -> std::ops::RangeInclusive<u8> {
        0..=(self.field.size() - 1) as u8
    }

    fn new_line(&self, taken: &[Line], random: &mut Rng) -> Line {
        loop {
            let line = Line {
                point: random.u8(self.points()),
                scale: random.u8(self.points()),
            };
            if line.scale != 0 && !holds(taken, line.point) {
                return line;
            }
        }
    }

    /// The column at `point` under every scale, each with its number of ones.
    fn scalings(&self, rows: &[Line], point: u8) -> impl Iterator<Item = (u32, Line)> {
        self.points().skip(1).map(move |scale| {
            let column = Line { point, scale };
            (
                rows.iter()
                    .map(|&row| self.ones[usize::from(self.entry(row, column))])
                    .sum(),
                column,
            )
        })
    }

    fn normalised(&self, rows: &[Line], point: u8) -> (u32, Line) {
        self.scalings(rows, point)
            .min_by_key(|&(ones, _)| ones)
            .unwrap_or((0, Line { point, scale: 1 }))
    }

    /// The candidate with these rows that has the fewest ones, and their number.
    fn lightest_columns(&self, rows: Vec<Line>) -> (u32, Candidate) {
        let free = self.points().filter(|&point| !holds(&rows, point));
        let mut columns: Vec<_> = free.map(|point| self.normalised(&rows, point)).collect();
        columns.sort_by_key(|&(ones, _)| ones);
        let (ones, columns): (Vec<u32>, _) = columns.into_iter().take(self.k).unzip();
        (ones.iter().sum(), Candidate { rows, columns })
    }
}

fn holds(lines: &[Line], point: u8) -> bool {
    lines.iter().any(|line| line.point == point)
}
