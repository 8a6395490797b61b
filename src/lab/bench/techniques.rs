//! Zhou and Tian's experiment: normalisation (BN), smart scheduling (SS), unweighted and weighted
//! matching (UM, WM), their eight combinations, the searches, the cache order and vector XORs.

use std::time::Duration;

use super::race::{Entrant, Pool, STRIP_BYTES, race};
use super::report::{Report, Style, Table};
use crate::codec::construction::{cauchy, field::Field};
use crate::codec::search::{Method, Search};
use crate::codec::{self, Code, Codec, Family, Isa, Options, Order, Schedule};
use crate::lab::{Error, Matrix};

/// The paper's shapes.
const SHAPES: [(usize, usize); 5] = [(6, 2), (6, 3), (6, 4), (8, 4), (10, 6)];
const W: usize = 4;
const EVALUATIONS_PER_SECOND: f64 = 2000.0;

const COMBINATIONS: [(&str, Matrix, Schedule); 8] = [
    ("none", Matrix::Original, Schedule::Direct),
    ("SS", Matrix::Original, Schedule::Smart),
    ("UM", Matrix::Original, Schedule::UnweightedMatching),
    ("WM", Matrix::Original, Schedule::WeightedMatching),
    ("BN", Matrix::Normalised, Schedule::Direct),
    ("BN+SS", Matrix::Normalised, Schedule::Smart),
    ("BN+UM", Matrix::Normalised, Schedule::UnweightedMatching),
    ("BN+WM", Matrix::Normalised, Schedule::WeightedMatching),
];

pub fn run(duration: Duration) -> Result<Report, Error> {
    let mut xors = Table::new("XORs for a cell", "shape", Style::Bars, 0);
    let mut searched = Table::new(
        "XORs for a cell under WM, by matrix",
        "shape",
        Style::Bars,
        0,
    );
    let mut speeds = Table::new(
        "Encoding on the best tier, GB/s of data",
        "shape",
        Style::Bars,
        1,
    );
    let mut hardware = Table::new(
        "Encoding with no other technique, GB/s of data",
        "shape",
        Style::Bars,
        1,
    );
    for (k, m) in SHAPES {
        let name = format!("{k}+{m}");
        let shipped = Code::with_w(Family::Cauchy, k, m, W)?;
        let combined = combinations(&shipped)?;
        xors.push(
            &name,
            combined
                .iter()
                .map(|variant| (&variant.name, variant.xor_count)),
        );
        searched.push(
            &name,
            searches(&shipped, duration)?
                .iter()
                .map(|variant| (&variant.name, variant.xor_count)),
        );

        let mut pool = Pool::one_stripe(k + m, STRIP_BYTES)?;
        let mut race_variants = |variants: &[Variant]| {
            let entrants: Vec<_> = variants
                .iter()
                .map(|it| {
                    Entrant::new(&it.name, k * STRIP_BYTES, |data, parity| {
                        it.codec.encode(data, parity)
                    })
                })
                .collect();
            race(&entrants, &mut pool.stripes(k, m), duration)
        };
        speeds.push(&name, race_variants(&combined)?);
        hardware.push(&name, race_variants(&orders_and_tiers(&shipped)?)?);
    }
    let mut report = Report::default();
    for mut table in [xors, searched, speeds, hardware] {
        table.push_geometric_means();
        report.tables.push(table);
    }
    report.note("isa", Isa::choose(None)?.to_string());
    let (direct, scheduled) = uezato_matrix_xors()?;
    report.note("uezato_matrix_direct_xors", direct);
    report.note("uezato_matrix_xors", scheduled);
    Ok(report)
}

struct Variant {
    name: String,
    xor_count: f64,
    codec: Codec,
}

impl Variant {
    fn new(
        name: impl ToString,
        code: Code,
        schedule: Schedule,
        options: Options,
    ) -> Result<Self, codec::Error> {
        let xor_count = schedule.apply(&code.encoding()?).xor_count() as f64;
        let codec = Codec::with_options(
            code,
            Options {
                schedule: Some(schedule),
                ..options
            },
        )?;
        Ok(Self {
            name: name.to_string(),
            xor_count,
            codec,
        })
    }
}

fn combinations(shipped: &Code) -> Result<Vec<Variant>, codec::Error> {
    let variant = |&(name, matrix, schedule): &(_, Matrix, _)| {
        Variant::new(name, matrix.like(shipped)?, schedule, Options::default())
    };
    COMBINATIONS.iter().map(variant).collect()
}

fn searches(shipped: &Code, duration: Duration) -> Result<Vec<Variant>, codec::Error> {
    let evaluations = (duration.as_secs_f64() * EVALUATIONS_PER_SECOND) as usize;
    let (k, m, w) = (shipped.k(), shipped.m(), shipped.w());
    let search = |method| {
        let search = Search {
            method,
            seed: 0,
            evaluations,
        };
        Code::from_parts(Family::Cauchy, k, m, w, &search.run(k, m, w)?)
    };
    let codes = [
        ("normalised", Matrix::Normalised.like(shipped)?),
        ("annealing", search(Method::Annealing)?),
        ("genetic", search(Method::Genetic)?),
        ("shipped", shipped.clone()),
    ];
    codes
        .into_iter()
        .map(|(name, code)| {
            Variant::new(name, code, Schedule::WeightedMatching, Options::default())
        })
        .collect()
}

fn orders_and_tiers(shipped: &Code) -> Result<Vec<Variant>, codec::Error> {
    let mut variants = Vec::new();
    for &isa in Isa::ALL.iter().rev().filter(|isa| isa.is_supported()) {
        let orders = [("", Order::Traditional), (", DWG", Order::DataGuided)];
        for (suffix, order) in orders
            .into_iter()
            .take(if isa == Isa::Portable { 1 } else { 2 })
        {
            let options = Options {
                isa: Some(isa),
                order: Some(order),
                ..Options::default()
            };
            variants.push(Variant::new(
                format!("{isa}{suffix}"),
                Matrix::Original.like(shipped)?,
                Schedule::Direct,
                options,
            )?);
        }
    }
    Ok(variants)
}

/// The XORs before and after scheduling of the 10+4 matrix over GF(2^8) with entries 2^(i·j), which
/// Uezato brings from 755 to 385.
fn uezato_matrix_xors() -> Result<(usize, usize), codec::Error> {
    let (k, m, w) = (10, 4, 8);
    let field = Field::new(w);
    let power_of_two = |exponent| (0..exponent).fold(1, |power, _| field.multiply(power, 2));
    let matrix: Vec<u8> = (0..m)
        .flat_map(|row| (0..k).map(move |column| power_of_two(row * column)))
        .collect();
    let solved = cauchy::checks(&matrix, k, w).solve_strips((1 << k) - 1, ((1 << m) - 1) << k)?;
    let counts = Schedule::ALL
        .iter()
        .map(|schedule| schedule.apply(&solved).xor_count());
    Ok((solved.xor_count(), counts.fold(usize::MAX, usize::min)))
}
