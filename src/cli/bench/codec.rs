//! `twillfs bench codec`

use std::path::PathBuf;

use super::output::Output;
use crate::cli::{Failure, size};
use crate::codec::Isa;
use crate::lab::Choice;
use crate::lab::bench::codec::{self, Setup};
use crate::lab::bench::{Report, STAGGER_BYTES};
use crate::text;

const MAX_STRIP_BYTES: u64 = 64 << 20;
const MAX_POOL_BYTES: u64 = 16 << 30;

#[derive(clap::Args)]
pub struct Arguments {
    /// auto, rdp, evenodd, liberation, blaum-roth, star, cauchy or x-code
    #[arg(long, default_value = "auto", value_parser = Choice::parse)]
    code: Choice,
    /// Data strips [default: several usual shapes]
    #[arg(short)]
    k: Option<usize>,
    /// Parity strips
    #[arg(short)]
    m: Option<usize>,
    /// Packets in a cell
    #[arg(short)]
    w: Option<usize>,
    /// Rounded to a whole number of cells
    #[arg(long, value_name = "SIZE", default_value = "128k", value_parser = size::parse)]
    strip_size: u64,
    /// Go round this much memory, instead of one stripe that stays in cache
    #[arg(long, value_name = "SIZE", value_parser = size::parse)]
    pool: Option<u64>,
    /// Start each strip this much further into a page than the last
    #[arg(long, value_name = "BYTES", default_value_t = STAGGER_BYTES as u16)]
    stagger: u16,
    /// Make each strip a Vec of its own, wherever the allocator puts it
    #[arg(long, conflicts_with = "stagger")]
    vecs: bool,
    /// Hold us and ISA-L to avx512, avx2, sse2, neon-eor3, neon or portable, and ISA-L to no GFNI
    #[arg(long)]
    isa: Option<Isa>,
    /// Also measure this ISA-L shared library
    #[arg(long, value_name = "LIBRARY")]
    isa_l: Option<PathBuf>,
    /// Also measure this Jerasure shared library
    #[arg(long, value_name = "LIBRARY")]
    jerasure: Option<PathBuf>,
    #[command(flatten)]
    pub output: Output,
}

impl Arguments {
    pub fn measure(&self) -> Result<Report, Failure> {
        if self.strip_size > MAX_STRIP_BYTES || self.pool.unwrap_or(0) > MAX_POOL_BYTES {
            let [strip, pool] = [MAX_STRIP_BYTES, MAX_POOL_BYTES].map(text::size);
            return Err(Failure::usage(format!(
                "a strip can be at most {strip}, and the pool at most {pool}"
            )));
        }
        let setup = Setup {
            code: self.code,
            k: self.k,
            m: self.m,
            w: self.w,
            strip_bytes: self.strip_size,
            pool_bytes: self.pool,
            stagger_bytes: (!self.vecs).then_some(self.stagger.into()),
            isa: self.isa,
            isa_l: self.isa_l.as_deref(),
            jerasure: self.jerasure.as_deref(),
        };
        Ok(codec::run(&setup, self.output.duration, text::size)?)
    }
}
