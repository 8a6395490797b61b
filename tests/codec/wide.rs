//! Codes with k over 32 or m over 8.

use twillfs::codec::{Code, Codec, Error, Family, Options, SplitEncoder};

use crate::reference;
use crate::support::*;

/// With each tier's loop on a packet of `packet_bytes`, against the reference.
fn assert_codes_and_recovers(code: &Code, packet_bytes: usize) {
    let (k, m) = (code.k(), code.m());
    let data = noise(k, 2 * code.w() * packet_bytes);
    let stripe = [data.clone(), reference::parity(code, &data, packet_bytes)].concat();
    let mut random = fastrand::Rng::with_seed(k as u64);
    for mut options in tiers() {
        options.packet_bytes = packet_bytes;
        let codec = Codec::with_options(code.clone(), options).unwrap();
        assert!(
            parity_of(&codec, &data) == stripe[k..],
            "{k}+{m}, {options:?}"
        );
        let drawn = [0, 1, m / 2, m, m].map(|count| random.choose_multiple(0..k + m, count));
        for lost in drawn
            .into_iter()
            .chain([(0..m).collect(), (k..k + m).collect()])
        {
            let mut damaged = stripe.clone();
            lost.iter().for_each(|&strip| damaged[strip].fill(0x5A));
            (codec.reconstruct_strips(&mut views_mut(&mut damaged), &lost)).unwrap();
            assert!(damaged == stripe, "{k}+{m} lost {lost:?}");
        }
    }
}

#[test]
fn up_to_256_strips_encode_like_the_reference_and_decode() {
    assert_codes_and_recovers(&Code::auto(64, 16).unwrap(), 64);
    // The reference is slow, and a word and a byte is enough.
    for (k, m) in [(200, 56), (255, 1), (1, 255), (33, 2), (2, 9), (17, 15)] {
        assert_codes_and_recovers(&Code::auto(k, m).unwrap(), 33);
    }
    assert_codes_and_recovers(&Code::auto(128, 128).unwrap(), 1);
    for w in 1..=8 {
        assert_codes_and_recovers(&Code::with_w(Family::Cauchy, 40, 1, w).unwrap(), 7);
    }
}

#[test]
fn a_wide_code_has_the_calls_of_a_narrow_one() {
    let codec = Codec::new(Code::auto(70, 9).unwrap()).unwrap();
    let mut data = noise(70, 80 * codec.cell_bytes());
    let mut parity = parity_of(&codec, &data);
    let new = vec![9; data[0].len()];
    (codec.update(66, &data[66], &new, &mut views_mut(&mut parity))).unwrap();
    assert_eq!(codec.verify(&views(&data), &views(&parity)), Ok(false));
    data[66] = new;
    assert_eq!(codec.verify(&views(&data), &views(&parity)), Ok(true));

    let threads = rayon::ThreadPoolBuilder::new()
        .num_threads(3)
        .build()
        .unwrap();
    let mut found = erased(&parity, u64::MAX);
    let outcome =
        threads.install(|| codec.encode_parallel(&views(&data), &mut views_mut(&mut found)));
    assert!(outcome.is_ok() && found == parity);

    let stripe = [data, parity].concat();
    let decoder = codec
        .decoder_of_strips(&Vec::from_iter((2..78).rev()), &[0, 78])
        .unwrap();
    assert!(decoder.source_strips().eq(2..72));
    assert_eq!(decoder.sources(), !0b11);
    (decoder.decode_parallel(&views(&stripe[2..72]), &mut views_mut(&mut found[..2]))).unwrap();
    assert!(found[0] == stripe[0] && found[1] == stripe[78]);

    let mut damaged = stripe.clone();
    damaged[63].fill(0);
    codec
        .reconstruct(&mut views_mut(&mut damaged), 1 << 63)
        .unwrap();
    assert!(damaged == stripe);
}

#[test]
fn wrong_indices_and_shapes_are_refused() {
    for (k, m) in [(3, 2), (200, 56)] {
        let codec = Codec::new(Code::auto(k, m).unwrap()).unwrap();
        let mut stripe = noise(k + m, codec.cell_bytes());
        let mut without =
            |lost: &[usize]| codec.reconstruct_strips(&mut views_mut(&mut stripe), lost);
        assert_eq!(without(&[4, 1, 4]), Err(Error::RepeatedIndex(4)));
        let (available, needed) = (k - 1, k);
        assert_eq!(
            without(&Vec::from_iter(0..=m)),
            Err(Error::TooManyErasures { available, needed })
        );
        for index in [k + m, usize::MAX] {
            assert!(matches!(without(&[index]), Err(Error::Parameters(_))));
        }
        assert!(
            codec
                .decoder_of_strips(&Vec::from_iter(2..k + 2), &[1, 0])
                .is_err()
        );
        assert!(matches!(codec.encode(&[], &mut []), Err(Error::Buffers(_))));
    }
    let code = Code::auto(200, 56).unwrap();
    assert!(SplitEncoder::new(&code, Options::default(), 2).is_err());
    let mut coefficients = code.coefficients().to_vec();
    assert_eq!(
        Code::from_parts(Family::Cauchy, 200, 56, 8, &coefficients),
        Ok(code)
    );
    for row in coefficients.chunks_mut(200) {
        row[199] = row[100];
    }
    assert!(Code::from_parts(Family::Cauchy, 200, 56, 8, &coefficients).is_err());
}
