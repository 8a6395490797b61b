//! `twillfs bench codec`: our kernels, alone or in turn with their peers.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use super::isa_l::IsaL;
use super::jerasure::Jerasure;
use super::race::{Entrant, Pool, STAGGER_BYTES, Stripe, ensure_right, median, race};
use super::report::{Output, Report, Style, Table};
use crate::cli::code::{Choice, Chosen, failure};
use crate::cli::{Failure, size};
use crate::codec::kernel::{Geometry, Kernel};
use crate::codec::schedule::Equations;
use crate::codec::{Code, Codec, Error, Isa, Options, PACKET_BYTES, XCode};

const OURS: &str = "twillfs";
const STREAMING: &str = "twillfs, streaming";
const USUAL_SHAPES: [(usize, usize); 5] = [(4, 2), (6, 3), (8, 3), (10, 2), (10, 4)];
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
    /// Hold us and ISA-L to avx512, avx2, sse2 or portable, and ISA-L to no GFNI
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
    fn shapes(&self) -> Vec<(usize, Option<usize>)> {
        let m = self.m.or(self.code.fixed_parity_count());
        match (self.k, m) {
            (Some(k), _) => vec![(k, m)],
            (None, None) => USUAL_SHAPES.map(|(k, m)| (k, Some(m))).into(),
            (None, _) if self.code == Choice::XCode => vec![(3, m), (5, m), (11, m)],
            (None, _) => vec![(4, m), (6, m), (10, m)],
        }
    }
}

/// Each entrant's name and speed.
struct Speeds {
    isa: Isa,
    encode: Vec<(String, f64)>,
    decode: Vec<(String, f64)>,
}

struct Bench {
    options: Options,
    duration: Duration,
    isa_l: Option<IsaL>,
    jerasure: Option<Jerasure>,
    from_ram: bool,
}

pub fn run(arguments: &Arguments) -> Result<Report, Failure> {
    let pool_bytes = arguments.pool.unwrap_or(0);
    if arguments.strip_size > MAX_STRIP_BYTES || pool_bytes > MAX_POOL_BYTES {
        let [strip, pool] = [MAX_STRIP_BYTES, MAX_POOL_BYTES].map(size::format);
        return Err(Failure::usage(format!(
            "a strip can be at most {strip}, and the pool at most {pool}"
        )));
    }
    let bench = Bench {
        options: Options {
            isa: arguments.isa,
            ..Options::default()
        },
        duration: arguments.output.duration,
        isa_l: arguments
            .isa_l
            .as_deref()
            .map(|path| IsaL::new(path, arguments.isa))
            .transpose()?,
        jerasure: arguments
            .jerasure
            .as_deref()
            .map(Jerasure::new)
            .transpose()?,
        from_ram: arguments.pool.is_some(),
    };
    let place = arguments.pool.map_or("in cache".into(), |bytes| {
        format!("from a pool of {}", size::format(bytes))
    });
    let setting = format!(
        "{} strips {place}, GB/s of data",
        size::format(arguments.strip_size)
    );
    let mut encode = Table::new(format!("Encoding, {setting}"), "code", Style::Bars, 1);
    let mut decode = Table::new(
        format!("Decoding m lost data strips, {setting}"),
        "code",
        Style::Bars,
        1,
    );
    let mut report = Report::default();
    let mut slowest_build_ms: Option<f64> = None;

    for (k, m) in arguments.shapes() {
        let chosen = arguments.code.resolve(k, m, arguments.w).map_err(failure)?;
        chosen.encoding().map_err(failure)?;
        let (k, m, w) = chosen.shape();
        let cell_bytes = w * PACKET_BYTES;
        let strip_bytes = (arguments.strip_size as usize / cell_bytes).max(1) * cell_bytes;
        let mut pool = Pool::new(
            k + m,
            strip_bytes,
            arguments.stagger.into(),
            pool_bytes as usize,
        )?;
        let speeds = match &chosen {
            Chosen::Code(code) => {
                let build_ms = decoder_build_ms(code, bench.options).map_err(failure)?;
                slowest_build_ms =
                    Some(slowest_build_ms.map_or(build_ms, |slowest| slowest.max(build_ms)));
                bench.horizontal(code, &mut pool, k * strip_bytes)
            }
            Chosen::XCode { strip_count } => bench.x_code(*strip_count, &mut pool, k * strip_bytes),
        }?;
        let name = format!("{} {k}+{m}", chosen.name());
        encode.push(&name, speeds.encode);
        decode.push(&name, speeds.decode);
        report.note("isa", speeds.isa.to_string());
    }

    for (verb, mut table) in [("encode", encode), ("decode", decode)] {
        summarise(&mut report, verb, &table);
        if table.rows.len() > 1 {
            table.push_geometric_means();
        }
        report.tables.push(table);
    }
    if let Some(milliseconds) = slowest_build_ms {
        report.note("decoder_build_ms", milliseconds);
    }
    Ok(report)
}

fn summarise(report: &mut Report, verb: &str, table: &Table) {
    for (column, prefix) in [(OURS, ""), (STREAMING, "streaming_")] {
        let Some(ours) = table.geometric_mean(column) else {
            continue;
        };
        report.note(&format!("{prefix}{verb}_gbps"), ours);
        for (column, peer) in [("ISA-L", "isa_l"), ("Jerasure", "jerasure")] {
            if let Some(theirs) = table.geometric_mean(column) {
                report.note(&format!("{prefix}{verb}_times_{peer}"), ours / theirs);
            }
        }
    }
}

impl Bench {
    fn horizontal(
        &self,
        code: &Code,
        pool: &mut Pool,
        data_bytes: usize,
    ) -> Result<Speeds, Failure> {
        let (k, m) = (code.k(), code.m());
        let lost = m.min(k);
        let (mut encoders, mut decoders) = (Vec::new(), Vec::new());
        let mut stripes = pool.stripes(k, m);
        let mut enter = |[encoder, decoder]: [_; 2]| {
            check_round_trip(&encoder, &decoder, &mut stripes[0], lost)?;
            encoders.push(encoder);
            decoders.push(decoder);
            Ok::<_, Failure>(())
        };
        let (isa, ours) = our_coders(OURS, code, self.options, data_bytes).map_err(failure)?;
        enter(ours)?;
        if self.from_ram {
            let options = Options {
                streaming: true,
                ..self.options
            };
            enter(
                our_coders(STREAMING, code, options, data_bytes)
                    .map_err(failure)?
                    .1,
            )?;
        }
        if let Some(isa_l) = &self.isa_l {
            enter(isa_l.coders(k, m, lost, data_bytes)?)?;
            encoders.extend(isa_l.raid6(&mut stripes, data_bytes)?);
        }
        if let Some(jerasure) = &self.jerasure {
            encoders.extend(jerasure.encoder(&mut stripes, self.duration / 4)?);
        }
        if self.isa_l.is_some() || self.jerasure.is_some() {
            encoders.push(limit(code, &self.options, data_bytes).map_err(failure)?);
        }
        let encode = race(&encoders, &mut stripes, self.duration)?;
        // The time does not depend on the bytes, so any k strips will do as the survivors.
        Ok(Speeds {
            isa,
            encode,
            decode: race(&decoders, &mut pool.stripes(k, lost), self.duration)?,
        })
    }

    fn x_code(
        &self,
        strip_count: usize,
        pool: &mut Pool,
        data_bytes: usize,
    ) -> Result<Speeds, Failure> {
        let code = XCode::new(strip_count, self.options).map_err(failure)?;
        let mut stripes = pool.stripes(0, strip_count);
        let stripe = &mut stripes[0].1;
        code.encode(stripe).map_err(failure)?;
        let encoded = stripe.concat();
        stripe[..2].iter_mut().for_each(|strip| strip.fill(0));
        code.reconstruct(stripe, 0b11).map_err(failure)?;
        ensure_right(stripe.concat() == encoded, OURS)?;

        let encoder = Entrant::new(OURS, data_bytes, |_, stripe| code.encode(stripe));
        let decoder = Entrant::new(OURS, data_bytes, |_, stripe| code.reconstruct(stripe, 0b11));
        let encode = race(&[encoder], &mut stripes, self.duration)?;
        Ok(Speeds {
            isa: code.isa(),
            encode,
            decode: race(&[decoder], &mut stripes, self.duration)?,
        })
    }
}

/// An encoder, and a decoder for the loss of the first data strips.
fn our_coders<'a>(
    name: &str,
    code: &Code,
    options: Options,
    data_bytes: usize,
) -> Result<(Isa, [Entrant<'a>; 2]), Error> {
    let codec = Codec::with_options(code.clone(), options)?;
    let lost = code.m().min(code.k());
    let decoder = codec.decoder(code.data_strips() << lost, (1 << lost) - 1)?;
    let isa = codec.isa();
    let encoder = Entrant::new(name, data_bytes, move |data, parity| {
        codec.encode(data, parity)
    });
    Ok((
        isa,
        [
            encoder,
            Entrant::new(name, data_bytes, move |left, lost| {
                decoder.decode(left, lost)
            }),
        ],
    ))
}

fn check_round_trip(
    encoder: &Entrant,
    decoder: &Entrant,
    (data, parity): &mut Stripe,
    lost: usize,
) -> Result<(), Failure> {
    (encoder.coder)(data, parity).map_err(failure)?;
    let survivors: Vec<&[u8]> = data[lost..]
        .iter()
        .copied()
        .chain(parity[..lost].iter().map(|strip| &**strip))
        .collect();
    let mut found = vec![0; lost * data[0].len()];
    (decoder.coder)(
        &survivors,
        &mut found.chunks_mut(data[0].len()).collect::<Vec<_>>(),
    )
    .map_err(failure)?;
    ensure_right(found == data[..lost].concat(), &encoder.name)
}

/// What the caches allow: a loop that loads the k strips, and stores their plain XOR m times.
fn limit<'a>(code: &Code, options: &Options, data_bytes: usize) -> Result<Entrant<'a>, Error> {
    let (k, m, w) = (code.k(), code.m(), code.w());
    let mut equations = Equations::new(k * w);
    let sums: Vec<_> = (0..w)
        .map(|packet| equations.add_sum((packet..k * w).step_by(w).collect()))
        .collect();
    equations.outputs = sums.repeat(m);
    let kernel = Kernel::new(
        &equations,
        Geometry::whole_strips(k, m, w, PACKET_BYTES),
        options,
    )?;
    Ok(Entrant::new(
        "loads and stores only",
        data_bytes,
        move |data, parity| kernel.run(data, parity),
    ))
}

/// The median time to solve, schedule, compile and check a decoder for a run of m lost strips.
fn decoder_build_ms(code: &Code, options: Options) -> Result<f64, Error> {
    let codec = Codec::with_options(code.clone(), options)?;
    let times = (0..code.k().min(5)).map(|first| {
        let lost = ((1 << code.m()) - 1) << first;
        let start = Instant::now();
        codec.decoder((code.data_strips() | code.parity_strips()) & !lost, lost)?;
        Ok(start.elapsed().as_secs_f64() * 1e3)
    });
    times.collect::<Result<_, _>>().map(median)
}
