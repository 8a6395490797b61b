//! Every code encodes as it was published, and survives what it claims to.

use rayon::prelude::*;
use twillfs::codec::{Code, Codec, Family, Options, PACKET_BYTES, Schedule, XCode};

use crate::reference;
use crate::support::*;

fn reference_stripe(code: &Code) -> Strips {
    let data = noise(code.k(), 2 * code.cell_bytes());
    [data.clone(), reference::parity(code, &data, PACKET_BYTES)].concat()
}

fn assert_codes_like_the_reference(
    code: &Code,
    options: Options,
    stripe: &[Vec<u8>],
    patterns: &[u64],
) {
    let codec = Codec::with_options(code.clone(), options).unwrap();
    assert_eq!(Some(codec.isa()), options.isa);
    assert!(
        parity_of(&codec, &stripe[..code.k()]) == stripe[code.k()..],
        "{codec:?}"
    );
    patterns
        .iter()
        .for_each(|&lost| assert_recovers(&codec, stripe, lost));
}

fn assert_every_pattern_decodes(family: Family, m: usize) {
    (1..=12).into_par_iter().for_each(|k| {
        let code = Code::new(family, k, m).unwrap();
        let stripe = reference_stripe(&code);
        tiers().for_each(|tier| {
            assert_codes_like_the_reference(&code, tier, &stripe, &patterns(k + m, m))
        });
    });
}

#[test]
fn rdp_decodes_every_pattern_on_every_tier() {
    assert_every_pattern_decodes(Family::Rdp, 2);
}

#[test]
fn evenodd_decodes_every_pattern_on_every_tier() {
    assert_every_pattern_decodes(Family::EvenOdd, 2);
}

#[test]
fn liberation_decodes_every_pattern_on_every_tier() {
    assert_every_pattern_decodes(Family::Liberation, 2);
}

#[test]
fn blaum_roth_decodes_every_pattern_on_every_tier() {
    assert_every_pattern_decodes(Family::BlaumRoth, 2);
}

#[test]
fn star_decodes_every_pattern_on_every_tier() {
    assert_every_pattern_decodes(Family::Star, 3);
}

#[test]
fn cauchy_decodes_every_pattern_on_every_tier() {
    (1..=4).for_each(|m| assert_every_pattern_decodes(Family::Cauchy, m));
}

#[test]
fn x_code_decodes_every_pattern_on_every_tier() {
    for (n, tier) in [3, 5, 7, 11, 13]
        .into_iter()
        .flat_map(|n| tiers().map(move |tier| (n, tier)))
    {
        let code = XCode::new(n, tier).unwrap();
        assert_eq!(Some(code.isa()), tier.isa);
        let mut stripe = noise(n, 2 * code.cell_bytes());
        let mut expected = stripe.clone();
        reference::encode_x_code(&mut expected, PACKET_BYTES);
        code.encode(&mut views_mut(&mut stripe)).unwrap();
        assert!(stripe == expected, "{code:?}");
        for lost in patterns(n, 2) {
            let mut damaged = erased(&stripe, lost);
            code.reconstruct(&mut views_mut(&mut damaged), lost)
                .unwrap();
            assert!(damaged == stripe, "{code:?} lost {lost:#b}");
        }
    }
}

#[test]
fn codes_up_to_32_data_strips_decode_random_patterns() {
    let tiers: Vec<Options> = tiers().collect();
    (13..=32).into_par_iter().for_each(|k| {
        let mut random = fastrand::Rng::with_seed(k as u64);
        for &family in Family::ALL {
            let m = family.fixed_parity_count().unwrap_or(1 + (k + 7) % 8);
            let code = Code::new(family, k, m).unwrap();
            assert!(code.cell_bytes() <= 4096);
            let lost = random
                .choose_multiple(0..k + m, m)
                .iter()
                .map(|strip| 1 << strip)
                .sum();
            assert_codes_like_the_reference(
                &code,
                tiers[k % tiers.len()],
                &reference_stripe(&code),
                &[lost],
            );
        }
    });
}

#[test]
fn every_schedule_and_order_gives_the_same_bytes() {
    use twillfs::codec::Order::{DataGuided, Traditional};
    for &family in Family::ALL {
        let code = code_of(family, 9);
        let stripe = reference_stripe(&code);
        for (mut options, &schedule) in
            tiers().flat_map(|tier| Schedule::ALL.iter().map(move |it| (tier, it)))
        {
            for order in [DataGuided, Traditional] {
                (options.schedule, options.order) = (Some(schedule), Some(order));
                assert_codes_like_the_reference(
                    &code,
                    options,
                    &stripe,
                    &[((1 << code.m()) - 1) << 2],
                );
            }
        }
    }
}
