//! `twillfs code`: looks inside a code, and searches for better ones.

use super::Failure;
use super::output::{print, print_json};
use crate::codec::Schedule;
use crate::codec::search::{Method, Search};
use crate::lab::inspect::Report;
use crate::lab::{Choice, Matrix};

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

#[derive(Clone, Copy, clap::ValueEnum)]
enum MatrixName {
    /// The one that a volume gets
    #[value(alias = "optimized")]
    Optimised,
    /// The textbook one, with rows and columns scaled to have fewer ones
    #[value(alias = "normalized")]
    Normalised,
    /// The textbook one
    Original,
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
    matrix: MatrixName,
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
        let matrix = match self.matrix {
            MatrixName::Optimised => Matrix::Optimised,
            MatrixName::Normalised => Matrix::Normalised,
            MatrixName::Original => Matrix::Original,
        };
        let chosen = self.code.resolve(self.k, self.m, self.w)?;
        let report = Report::new(chosen.with_matrix(matrix)?, self.schedule)?;
        if self.equations {
            print(report.equations())
        } else if self.emit_c {
            print(report.c_function())
        } else {
            print_report(&report, self.json)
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
        let search = Search {
            method: match self.method {
                MethodName::Annealing => Method::Annealing,
                MethodName::Genetic => Method::Genetic,
            },
            seed: self.seed,
            evaluations: self.evaluations,
        };
        let report = Report::of_search(search, self.k, self.m, self.w)?;
        print_report(&report, self.json)
    }
}

fn print_report(report: &Report, json: bool) -> Result<(), Failure> {
    if json {
        print_json(report)
    } else {
        print(report)
    }
}
