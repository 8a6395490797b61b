//! Our kernels, alone or in turn with their peers.

use std::path::Path;
use std::time::{Duration, Instant};

use super::isa_l::IsaL;
use super::jerasure::Jerasure;
use super::race::{Entrant, Pool, Stripe, ensure_right, median, race};
use super::report::{Report, ShowSize, Style, Table};
use crate::codec::kernel::{Geometry, Kernel};
use crate::codec::schedule::Equations;
use crate::codec::{self, Code, Codec, Isa, Options, PACKET_BYTES, XCode};
use crate::lab::Error;
use crate::lab::choice::{Choice, Chosen};

const OURS: &str = "twillfs";
const STREAMING: &str = "twillfs, streaming";
const USUAL_SHAPES: [(usize, usize); 6] = [(4, 2), (6, 3), (8, 3), (10, 2), (10, 4), (16, 4)];

pub struct Setup<'a> {
    pub code: Choice,
    /// With no k, several usual shapes are measured.
    pub k: Option<usize>,
    pub m: Option<usize>,
    pub w: Option<usize>,
    pub strip_bytes: u64,
    /// With no pool, one stripe stays in cache.
    pub pool_bytes: Option<u64>,
    /// With none, each strip is a `Vec` of its own.
    pub stagger_bytes: Option<usize>,
    pub isa: Option<Isa>,
    /// The peers' shared libraries.
    pub isa_l: Option<&'a Path>,
    pub jerasure: Option<&'a Path>,
}

impl Setup<'_> {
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

pub fn run(setup: &Setup, duration: Duration, show_size: ShowSize) -> Result<Report, Error> {
    let bench = Bench {
        options: Options {
            isa: setup.isa,
            ..Options::default()
        },
        duration,
        isa_l: setup
            .isa_l
            .map(|path| IsaL::new(path, setup.isa))
            .transpose()?,
        jerasure: setup.jerasure.map(Jerasure::new).transpose()?,
        from_ram: setup.pool_bytes.is_some(),
    };
    let place = setup.pool_bytes.map_or("in cache".into(), |bytes| {
        format!("from a pool of {}", show_size(bytes))
    });
    let setting = format!(
        "{} strips {place}, GB/s of data",
        show_size(setup.strip_bytes)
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

    for (k, m) in setup.shapes() {
        let chosen = setup.code.resolve(k, m, setup.w)?;
        if let Chosen::XCode { .. } = chosen {
            chosen.encoding()?;
        }
        let (k, m, w) = chosen.shape();
        let cell_bytes = w * PACKET_BYTES;
        let strip_bytes = (setup.strip_bytes as usize / cell_bytes).max(1) * cell_bytes;
        let mut pool = Pool::new(
            k + m,
            strip_bytes,
            setup.stagger_bytes,
            setup.pool_bytes.unwrap_or(0) as usize,
        )?;
        let speeds = match &chosen {
            Chosen::Code(code) => {
                let build_ms = decoder_build_ms(code, bench.options)?;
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
    fn horizontal(&self, code: &Code, pool: &mut Pool, data_bytes: usize) -> Result<Speeds, Error> {
        let (k, m) = (code.k(), code.m());
        let lost = m.min(k);
        let (mut encoders, mut decoders) = (Vec::new(), Vec::new());
        let mut stripes = pool.stripes(k, m);
        let mut enter = |[encoder, decoder]: [_; 2]| {
            check_round_trip(&encoder, &decoder, &mut stripes[0], lost)?;
            encoders.push(encoder);
            decoders.push(decoder);
            Ok::<_, Error>(())
        };
        let (isa, ours) = our_coders(OURS, code, self.options, data_bytes)?;
        enter(ours)?;
        if self.from_ram && !code.is_wide() {
            let options = Options {
                streaming: true,
                ..self.options
            };
            enter(our_coders(STREAMING, code, options, data_bytes)?.1)?;
        }
        #[cfg(feature = "peers")]
        if code.is_wide() {
            enter(super::reed_solomon_simd::coders(k, m, lost, data_bytes)?)?;
        }
        if let Some(isa_l) = &self.isa_l {
            enter(isa_l.coders(k, m, lost, data_bytes)?)?;
            encoders.extend(isa_l.raid6(&mut stripes, data_bytes)?);
        }
        if let Some(jerasure) = self.jerasure.as_ref().filter(|_| !code.is_wide()) {
            encoders.extend(jerasure.encoder(&mut stripes, self.duration / 4)?);
        }
        if (self.isa_l.is_some() || self.jerasure.is_some()) && !code.is_wide() {
            encoders.push(limit(code, m, &self.options, data_bytes)?);
            decoders.push(limit(code, lost, &self.options, data_bytes)?);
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
    ) -> Result<Speeds, Error> {
        let code = XCode::new(strip_count, self.options)?;
        let mut stripes = pool.stripes(0, strip_count);
        let stripe = &mut stripes[0].1;
        code.encode(stripe)?;
        let encoded = stripe.concat();
        stripe[..2].iter_mut().for_each(|strip| strip.fill(0));
        code.reconstruct(stripe, 0b11)?;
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
) -> Result<(Isa, [Entrant<'a>; 2]), codec::Error> {
    let codec = Codec::with_options(code.clone(), options)?;
    let lost = code.m().min(code.k());
    let decoder = codec.decoder_of_strips(
        &Vec::from_iter(lost..lost + code.k()),
        &Vec::from_iter(0..lost),
    )?;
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
) -> Result<(), Error> {
    (encoder.coder)(data, parity)?;
    let survivors: Vec<&[u8]> = data[lost..]
        .iter()
        .copied()
        .chain(parity[..lost].iter().map(|strip| &**strip))
        .collect();
    let mut found = vec![0; lost * data[0].len()];
    (decoder.coder)(
        &survivors,
        &mut found.chunks_mut(data[0].len()).collect::<Vec<_>>(),
    )?;
    ensure_right(found == data[..lost].concat(), &encoder.name)
}

/// What the caches allow: a loop that loads the k strips, and stores their plain XOR m times.
fn limit<'a>(
    code: &Code,
    m: usize,
    options: &Options,
    data_bytes: usize,
) -> Result<Entrant<'a>, codec::Error> {
    let (k, w) = (code.k(), code.w());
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
fn decoder_build_ms(code: &Code, options: Options) -> Result<f64, codec::Error> {
    let codec = Codec::with_options(code.clone(), options)?;
    let times = (0..code.k().min(5)).map(|first| {
        let (lost, left): (Vec<_>, Vec<_>) =
            (0..code.k() + code.m()).partition(|strip| (first..first + code.m()).contains(strip));
        let start = Instant::now();
        codec.decoder_of_strips(&left, &lost)?;
        Ok(start.elapsed().as_secs_f64() * 1e3)
    });
    times.collect::<Result<_, _>>().map(median)
}
