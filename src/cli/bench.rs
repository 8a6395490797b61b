//! `twillfs bench`: the speed of the codec, and the experiments of the papers behind it.

mod chart;
mod codec;
mod families;
mod isa_l;
mod jerasure;
mod lt;
mod race;
mod report;
mod scheduling;
mod techniques;
mod threads;

use super::Failure;
use report::Output;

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
            Self::Codec(arguments) => (codec::run(arguments), &arguments.output),
            Self::Families(output) => (families::run(output.duration), output),
            Self::Scheduling(output) => (scheduling::run(output.duration), output),
            Self::Techniques(output) => (techniques::run(output.duration), output),
            Self::Threads(output) => (threads::run(output.duration), output),
            Self::Lt(arguments) => (lt::run(arguments), &arguments.output),
        };
        output.write(&report?)
    }
}
