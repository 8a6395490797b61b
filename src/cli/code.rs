//! `twillfs code`: looks inside a code, and searches for better ones.

mod render;

use serde::Serialize;

use super::Failure;
use super::output::{print, print_json};
use crate::codec::code::{cauchy, field::Field};
use crate::codec::kernel::{Cost, Plan};
use crate::codec::schedule::Equations;
use crate::codec::search::{self, Method, Search};
use crate::codec::{self, Code, Family, Isa, Schedule, XCode};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show a code's bitmatrix and the cost of its schedule
    Show(Show),
    /// Search for a cheaper Cauchy matrix
    Optimize(Optimize),
}

impl Command {
    pub fn run(self) -> Result<(), Failure> {
        match self {
            Self::Show(show) => show.run(),
            Self::Optimize(optimize) => optimize.run(),
        }
    }
}

/// Bad parameters come from the command line. Anything else is our own failure.
pub(super) fn failure(error: codec::Error) -> Failure {
    match error {
        codec::Error::Parameters(_) => Failure::usage(error),
        _ => Failure::failed(error),
    }
}

/// The value of `--code`.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Choice {
    Auto,
    XCode,
    Family(Family),
}

impl Choice {
    pub fn parse(name: &str) -> Result<Self, String> {
        match name.to_ascii_lowercase().as_str() {
            "auto" => Ok(Self::Auto),
            "x-code" => Ok(Self::XCode),
            _ => name
                .parse()
                .map(Self::Family)
                .map_err(|error| format!("{error}, x-code, auto")),
        }
    }

    pub fn fixed_parity_count(self) -> Option<usize> {
        match self {
            Self::Auto => None,
            Self::XCode => Some(2),
            Self::Family(family) => family.fixed_parity_count(),
        }
    }

    /// With no m, the code supplies it, or else it is 2.
    pub fn resolve(
        self,
        k: usize,
        m: Option<usize>,
        w: Option<usize>,
    ) -> Result<Chosen, codec::Error> {
        let m = m.or(self.fixed_parity_count()).unwrap_or(2);
        let strip_count = k.saturating_add(2);
        let code = match (self, w) {
            (Self::XCode, _) if m == 2 && w.is_none_or(|w| w == strip_count) => {
                return Ok(Chosen::XCode { strip_count });
            }
            (Self::XCode, _) => Err(codec::Error::Parameters(
                "x-code needs m = 2 and w = k+2".into(),
            )),
            (Self::Auto, None) => Code::auto(k, m),
            (Self::Auto, Some(w)) => Code::with_w(Family::Cauchy, k, m, w),
            (Self::Family(family), None) => Code::new(family, k, m),
            (Self::Family(family), Some(w)) => Code::with_w(family, k, m, w),
        };
        code.map(Chosen::Code)
    }
}

pub(super) enum Chosen {
    Code(Code),
    XCode { strip_count: usize },
}

impl Chosen {
    pub fn name(&self) -> String {
        match self {
            Self::Code(code) => code.family().to_string(),
            Self::XCode { .. } => "x-code".into(),
        }
    }

    /// k, m and w.
    pub fn shape(&self) -> (usize, usize, usize) {
        match *self {
            Self::Code(ref code) => (code.k(), code.m(), code.w()),
            Self::XCode { strip_count } => (strip_count - 2, 2, strip_count),
        }
    }

    pub fn encoding(&self) -> Result<Equations, codec::Error> {
        match *self {
            Self::Code(ref code) => code.encoding(),
            Self::XCode { strip_count } => Ok(XCode::encoding(strip_count)?.0),
        }
    }
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(super) enum Matrix {
    /// The one that a volume gets
    #[value(alias = "optimized")]
    Optimised,
    /// The textbook one, with rows and columns scaled to have fewer ones
    #[value(alias = "normalized")]
    Normalised,
    /// The textbook one
    Original,
}

impl Matrix {
    /// This kind of matrix, in the shape of the Cauchy code `optimised`.
    pub fn like(self, optimised: &Code) -> Result<Code, codec::Error> {
        let (k, m, w) = (optimised.k(), optimised.m(), optimised.w());
        if self == Self::Optimised {
            return Ok(optimised.clone());
        }
        if optimised.family() != Family::Cauchy || k + m > 1 << w {
            return Err(codec::Error::Parameters(
                "--matrix needs --code cauchy, and 2^w >= k+m".into(),
            ));
        }
        let field = Field::new(w);
        let mut matrix = cauchy::original(&field, k, m);
        if self == Self::Normalised {
            cauchy::normalise(&field, &mut matrix, k);
        }
        Code::from_parts(Family::Cauchy, k, m, w, &matrix)
    }
}

#[derive(clap::Args)]
pub struct Show {
    /// auto, rdp, evenodd, liberation, blaum-roth, star, cauchy or x-code
    #[arg(long, default_value = "auto", value_parser = Choice::parse)]
    code: Choice,
    /// Data strips
    #[arg(short)]
    k: usize,
    /// Parity strips [default: what the code needs, or 2]
    #[arg(short)]
    m: Option<usize>,
    /// Packets in a cell [default: the fewest that the code allows]
    #[arg(short)]
    w: Option<usize>,
    /// Which Cauchy matrix
    #[arg(long, value_enum, default_value = "optimised")]
    matrix: Matrix,
    /// direct, structured, smart, unweighted-matching or weighted-matching [default: the best]
    #[arg(long)]
    schedule: Option<Schedule>,
    /// Print the schedule's equations instead
    #[arg(long, group = "format")]
    equations: bool,
    /// Print the schedule as a C function instead
    #[arg(long, group = "format")]
    emit_c: bool,
    /// Print one JSON object
    #[arg(long, group = "format")]
    json: bool,
}

impl Show {
    fn run(self) -> Result<(), Failure> {
        let chosen = match self.code.resolve(self.k, self.m, self.w).map_err(failure)? {
            Chosen::Code(code) => Chosen::Code(self.matrix.like(&code).map_err(failure)?),
            Chosen::XCode { .. } if self.matrix != Matrix::Optimised => {
                return Err(Failure::usage("--matrix needs --code cauchy"));
            }
            x_code => x_code,
        };
        let report = Report::new(&chosen, self.schedule).map_err(failure)?;
        if self.equations {
            print(render::equations(&chosen, &report.equations))
        } else if self.emit_c {
            print(render::c_function(&chosen, &report.equations))
        } else {
            report.print(self.json)
        }
    }
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum MethodName {
    Annealing,
    Genetic,
}

#[derive(clap::Args)]
pub struct Optimize {
    /// Data strips
    #[arg(short)]
    k: usize,
    /// Parity strips
    #[arg(short)]
    m: usize,
    /// Packets in a cell [default: the fewest possible]
    #[arg(short)]
    w: Option<usize>,
    /// How to search
    #[arg(long, value_enum, default_value = "genetic")]
    method: MethodName,
    /// The same seed gives the same matrix
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// How many matrices to try
    #[arg(long, default_value_t = 3000)]
    evaluations: usize,
    /// Print one JSON object
    #[arg(long)]
    json: bool,
}

impl Optimize {
    fn run(self) -> Result<(), Failure> {
        self.search().map_err(failure)?.print(self.json)
    }

    fn search(&self) -> Result<Report, codec::Error> {
        let Self {
            k,
            m,
            seed,
            evaluations,
            ..
        } = *self;
        let default = match self.w {
            Some(w) => Code::with_w(Family::Cauchy, k, m, w),
            None => Code::new(Family::Cauchy, k, m),
        }?;
        let method = match self.method {
            MethodName::Annealing => Method::Annealing,
            MethodName::Genetic => Method::Genetic,
        };
        let found = Search {
            method,
            seed,
            evaluations,
        }
        .run(k, m, default.w())?;
        let cost = |code: &Code| search::cost(code.coefficients(), k, code.w());
        let costs = SearchCosts {
            cost: cost(&found)?,
            default_cost: cost(&default)?,
        };
        Ok(Report {
            search: Some(costs),
            ..Report::new(&Chosen::Code(found), None)?
        })
    }
}

#[derive(Serialize)]
struct Report {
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
    fn new(chosen: &Chosen, asked: Option<Schedule>) -> Result<Self, codec::Error> {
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
        let coefficients = match chosen {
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
        })
    }

    fn print(&self, json: bool) -> Result<(), Failure> {
        if json {
            return print_json(self);
        }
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
        print(format!(
            "{code} {k}+{m}, w = {w}\n\n{}\n",
            render::bitmatrix(&self.bitmatrix, *w)
        ))?;
        if !self.coefficients.is_empty() {
            print(format!("coefficients  {}", self.coefficients))?;
        }
        print(format!(
            "ones          {ones}\nXORs          {xors} ({schedule})"
        ))?;
        let Cost {
            two_input_xors,
            three_input_xors,
            loads,
            spills,
            ..
        } = kernel.cost;
        print(format!(
            "kernel        {two_input_xors} two-input and {three_input_xors} three-input XORs, {loads} loads, {spills} spills ({}, {})",
            kernel.isa, kernel.schedule
        ))?;
        match self.search {
            Some(SearchCosts { cost, default_cost }) => print(format!(
                "cost          {cost}, against {default_cost} for the default matrix"
            )),
            None => Ok(()),
        }
    }
}
