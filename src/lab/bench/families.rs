//! The measurement behind `Code::auto`: every family that fits a shape, and Cauchy with a larger w.

use std::time::Duration;

use super::race::{Entrant, Pool, STRIP_BYTES, race};
use super::report::{Report, ShowSize, Style, Table};
use crate::codec::{self, Code, Codec, Family};
use crate::lab::Error;

const SHAPES: [(usize, usize); 11] = [
    (2, 2),
    (4, 2),
    (6, 2),
    (10, 2),
    (16, 2),
    (32, 2),
    (3, 3),
    (6, 3),
    (8, 3),
    (16, 3),
    (10, 4),
];

/// A volume codes this much of each strip at a time.
const BLOCK_BYTES: usize = 4096;

pub fn run(duration: Duration, show_size: ShowSize) -> Result<Report, Error> {
    let mut report = Report::default();
    for strip_bytes in [STRIP_BYTES, BLOCK_BYTES] {
        let title = format!(
            "Encoding {} strips in cache, GB/s of data",
            show_size(strip_bytes as u64)
        );
        let mut table = Table::new(title, "shape", Style::Bars, 1);
        for (k, m) in SHAPES {
            let entrants = entrants(k, m, strip_bytes)?;
            let mut pool = Pool::one_stripe(k + m, strip_bytes)?;
            table.push(
                format!("{k}+{m}"),
                race(&entrants, &mut pool.stripes(k, m), duration)?,
            );
        }
        report.tables.push(table);
    }
    Ok(report)
}

fn entrants<'a>(k: usize, m: usize, strip_bytes: usize) -> Result<Vec<Entrant<'a>>, codec::Error> {
    let smallest_w = Code::new(Family::Cauchy, k, m)?.w();
    let mut codes = vec![("auto".to_string(), Code::auto(k, m)?)];
    for family in Family::ALL
        .iter()
        .filter(|family| family.fixed_parity_count().is_none_or(|fixed| fixed == m))
    {
        codes.push((family.to_string(), Code::new(*family, k, m)?));
    }
    codes.push((
        "cauchy, w+1".into(),
        Code::with_w(Family::Cauchy, k, m, smallest_w + 1)?,
    ));

    let entrant = |(name, code): (String, Code)| {
        let bytes = strip_bytes - strip_bytes % code.cell_bytes();
        let codec = Codec::new(code)?;
        Ok(Entrant::new(name, k * bytes, move |data, parity| {
            let data: Vec<&[u8]> = data.iter().map(|strip| &strip[..bytes]).collect();
            codec.encode(
                &data,
                &mut parity
                    .iter_mut()
                    .map(|strip| &mut strip[..bytes])
                    .collect::<Vec<_>>(),
            )
        }))
    };
    codes.into_iter().map(entrant).collect()
}
