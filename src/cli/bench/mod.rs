//! `twillfs bench`: the speed of the codec, and the experiments of the papers behind it.

mod codec;
mod lt;
mod output;

use super::Failure;
use crate::lab::bench::{families, scheduling, techniques, threads};
use crate::text;
use output::Output;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Speed of the kernels that a volume uses, on one thread
    Codec(codec::Arguments),
    /// Every family and some larger w, against the code that `auto` picks
    Families(Output),
    /// Data-guided against traditional XOR scheduling, over packet sizes (Luo, Xu and Plank)
    Scheduling(Output),
    /// What normalisation, scheduling, matching and search each gain (Zhou and Tian)
    Techniques(Output),
    /// Data-parallel and function-parallel encoding, over thread counts (Sobe and Schumann)
    Threads(Output),
    /// Reception overhead and speed of LT codes (Uyeda, Xia and Chien)
    Lt(lt::Arguments),
}

impl Command {
    pub fn run(self) -> Result<(), Failure> {
        let (report, output) = match &self {
            Self::Codec(arguments) => (arguments.measure()?, &arguments.output),
            Self::Families(output) => (families::run(output.duration, text::size)?, output),
            Self::Scheduling(output) => (scheduling::run(output.duration)?, output),
            Self::Techniques(output) => (techniques::run(output.duration)?, output),
            Self::Threads(output) => (threads::run(output.duration, text::size)?, output),
            Self::Lt(arguments) => (arguments.measure()?, &arguments.output),
        };
        output.write(&report)
    }
}
