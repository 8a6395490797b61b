//! A code's bitmatrix and what it costs. Its fields are those of the JSON.

use std::fmt;

use serde::Serialize;

use super::render;
use crate::codec::kernel::{Cost, Plan};
use crate::codec::schedule::Equations;
use crate::codec::search::{self, Search};
use crate::codec::{self, Code, Family, Isa, Schedule};
use crate::lab::choice::Chosen;

#[derive(Serialize)]
pub struct Report {
    code: String,
    k: usize,
    m: usize,
    w: usize,
    ones: usize,
    xors: usize,
    schedule: String,
    /// In hex, row by row.
    coefficients: String,
    kernel: KernelReport,
    #[serde(flatten)]
    search: Option<SearchCosts>,
    bitmatrix: Vec<String>,
    #[serde(skip)]
    equations: Equations,
    #[serde(skip)]
    chosen: Chosen,
}

/// A tier may prefer a schedule with more XORs, for its fewer loads and spills.
#[derive(Serialize)]
struct KernelReport {
    isa: String,
    schedule: String,
    #[serde(flatten)]
    cost: Cost,
}

#[derive(Serialize)]
struct SearchCosts {
    cost: usize,
    default_cost: usize,
}

impl Report {
    pub fn new(chosen: Chosen, asked: Option<Schedule>) -> Result<Self, codec::Error> {
        let solved = chosen.encoding()?;
        let fewest_xors = || {
            Schedule::ALL
                .iter()
                .copied()
                .min_by_key(|schedule| schedule.apply(&solved).xor_count())
        };
        let schedule = asked.or_else(fewest_xors).unwrap_or(Schedule::Direct);
        let equations = schedule.apply(&solved);
        let plan = Plan::cheapest(&solved, Isa::choose(None)?, asked, None);
        let rows = solved.flatten().rows;
        let coefficients = match &chosen {
            Chosen::Code(code) => code.coefficients(),
            Chosen::XCode { .. } => &[],
        };
        let (k, m, w) = chosen.shape();
        Ok(Self {
            code: chosen.name(),
            k,
            m,
            w,
            ones: rows.iter().map(|row| row.count_ones(..)).sum(),
            xors: equations.xor_count(),
            schedule: schedule.to_string(),
            coefficients: coefficients
                .iter()
                .map(|byte| format!("{byte:02x}"))
                .collect(),
            kernel: KernelReport {
                isa: plan.isa.to_string(),
                schedule: plan.schedule.to_string(),
                cost: plan.cost,
            },
            search: None,
            bitmatrix: rows
                .iter()
                .map(|row| {
                    (0..k * w)
                        .map(|column| if row[column] { '1' } else { '0' })
                        .collect()
                })
                .collect(),
            equations,
            chosen,
        })
    }

    /// On the best Cauchy matrix that the search finds.
    pub fn of_search(
        search: Search,
        k: usize,
        m: usize,
        w: Option<usize>,
    ) -> Result<Self, codec::Error> {
        let default = match w {
            Some(w) => Code::with_w(Family::Cauchy, k, m, w),
            None => Code::new(Family::Cauchy, k, m),
        }?;
        let w = default.w();
        let found = Code::from_parts(Family::Cauchy, k, m, w, &search.run(k, m, w)?)?;
        let cost = |code: &Code| search::cost(code.coefficients(), k, w);
        let costs = SearchCosts {
            cost: cost(&found)?,
            default_cost: cost(&default)?,
        };
        Ok(Self {
            search: Some(costs),
            ..Self::new(Chosen::Code(found), None)?
        })
    }

    pub fn equations(&self) -> String {
        render::equations(&self.chosen, &self.equations)
    }

    pub fn c_function(&self) -> String {
        render::c_function(&self.chosen, &self.equations)
    }
}

impl fmt::Display for Report {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self {
            code,
            k,
            m,
            w,
            ones,
            xors,
            schedule,
            kernel,
            ..
        } = self;
        let bitmatrix = render::bitmatrix(&self.bitmatrix, *w);
        writeln!(formatter, "{code} {k}+{m}, w = {w}\n\n{bitmatrix}\n")?;
        if !self.coefficients.is_empty() {
            writeln!(formatter, "coefficients  {}", self.coefficients)?;
        }
        writeln!(formatter, "ones          {ones}")?;
        writeln!(formatter, "XORs          {xors} ({schedule})")?;
        let Cost {
            two_input_xors,
            three_input_xors,
            loads,
            spills,
            ..
        } = kernel.cost;
        write!(
            formatter,
            "kernel        {two_input_xors} two-input and {three_input_xors} three-input XORs, {loads} loads, {spills} spills ({}, {})",
            kernel.isa, kernel.schedule
        )?;
        match self.search {
            Some(SearchCosts { cost, default_cost }) => write!(
                formatter,
                "\ncost          {cost}, against {default_cost} for the default matrix"
            ),
            None => Ok(()),
        }
    }
}
