//! Nothing that a caller passes can cause a panic.

use twillfs::codec::{Code, Codec, Error, Family, Options, SplitEncoder, XCode};

use crate::support::*;

fn refusal<T: std::fmt::Debug>(outcome: Result<T, Error>) -> String {
    outcome.unwrap_err().to_string()
}

#[test]
fn impossible_shapes_are_refused_with_what_would_work() {
    for (k, m) in [(0, 2), (2, 0), (200, 57), (usize::MAX, usize::MAX)] {
        assert!(refusal(Code::auto(k, m)).contains("at least 1, and together at most 256"));
    }
    assert!(refusal(Code::new(Family::Rdp, 33, 2)).contains("use cauchy"));
    assert!(refusal(Code::new(Family::Star, 4, 2)).contains("needs m = 3"));
    assert!(refusal(Code::with_w(Family::Liberation, 6, 2, 5)).contains("one of 7, 11, 13"));
    assert!(refusal(Code::with_w(Family::Cauchy, 6, 3, 3)).contains("one of 4, 5, 6, 7, 8"));
    assert!(
        refusal(Code::from_parts(Family::Rdp, 4, 2, usize::MAX, &[])).contains("one of 4, 6, 10")
    );
    assert!(refusal("raid7".parse::<Family>()).contains("blaum-roth"));
    for strip_count in [0, 2, 9, 41, usize::MAX] {
        assert!(
            refusal(XCode::new(strip_count, Options::default())).contains("a prime from 3 to 37")
        );
    }
}

#[test]
fn impossible_options_are_refused() {
    let code = Code::auto(4, 2).unwrap();
    for packet_bytes in [0, 1 << 30, usize::MAX] {
        let options = options(|it| it.packet_bytes = packet_bytes);
        assert!(refusal(Codec::with_options(code.clone(), options)).contains("a packet must be"));
    }
    assert!(
        refusal(SplitEncoder::new(&code, Options::default(), 0)).contains("at least one thread")
    );
    let wide = Codec::new(Code::auto(20, 4).unwrap()).unwrap();
    assert!(refusal(wide.compile_all_decoders()).contains("on demand"));
}

#[test]
fn stored_coefficients_are_accepted_only_if_they_survive_every_loss() {
    assert!(Code::from_parts(Family::Rdp, 4, 2, 4, &[1]).is_err());
    assert!(Code::from_parts(Family::Cauchy, 2, 2, 2, &[1, 1, 1]).is_err());
    let mut random = fastrand::Rng::with_seed(1);
    let mut accepted = 0;
    for _ in 0..20_000 {
        let coefficients: Vec<u8> = (0..9).map(|_| random.u8(..10)).collect();
        if let Ok(code) = Code::from_parts(Family::Cauchy, 3, 3, 3, &coefficients) {
            accepted += 1;
            let codec = Codec::new(code).unwrap();
            let data = noise(3, codec.cell_bytes());
            let stripe = [data.clone(), parity_of(&codec, &data)].concat();
            patterns(6, 3)
                .into_iter()
                .for_each(|lost| assert_recovers(&codec, &stripe, lost));
        }
    }
    assert!((1..200).contains(&accepted), "{accepted}");
}

#[test]
fn wrong_buffers_are_errors_and_are_left_alone() {
    let codec = Codec::new(Code::auto(2, 2).unwrap()).unwrap();
    let split = SplitEncoder::new(codec.code(), Options::default(), 2).unwrap();
    let x_code = XCode::new(3, Options::default()).unwrap();
    let cell = codec.cell_bytes();
    for lengths in [
        &[cell; 3][..],
        &[cell; 5],
        &[cell; 100],
        &[cell + 1; 4],
        &[cell, cell, cell, 0],
        &[2 * cell, cell, cell, cell],
    ] {
        let untouched: Strips = lengths.iter().map(|&length| vec![1; length]).collect();
        let mut stripe = untouched.clone();
        let (data, parity) = stripe.split_at_mut(2);
        let outcomes = [
            codec.encode(&views(data), &mut views_mut(parity)),
            codec.encode_parallel(&views(data), &mut views_mut(parity)),
            split.encode(&views(data), &mut views_mut(parity)),
            codec.verify(&views(data), &views(parity)).map(drop),
            codec.update(0, &data[0], &data[1], &mut views_mut(parity)),
            codec.reconstruct(&mut views_mut(&mut stripe), 0b11),
            x_code.encode(&mut views_mut(&mut stripe)),
        ];
        assert!(
            outcomes
                .iter()
                .all(|outcome| matches!(outcome, Err(Error::Buffers(_)))),
            "{lengths:?}: {outcomes:?}"
        );
        assert_eq!(stripe, untouched);
    }
}

#[test]
fn too_many_erasures_and_unknown_strips_are_errors() {
    let codec = Codec::new(Code::auto(3, 2).unwrap()).unwrap();
    let x_code = XCode::new(5, Options::default()).unwrap();
    let too_many = Err(Error::TooManyErasures {
        available: 2,
        needed: 3,
    });
    assert_eq!(
        codec.reconstruct(&mut views_mut(&mut noise(5, codec.cell_bytes())), 0b10101),
        too_many
    );
    assert_eq!(
        x_code.reconstruct(&mut views_mut(&mut noise(5, x_code.cell_bytes())), 0b10101),
        too_many
    );
    assert!(refusal(codec.decoder(u64::MAX, 1)).contains("strips 0 to 4"));
    assert!(refusal(codec.decoder(0b111, 1 << 5)).contains("strips 0 to 4"));
    assert!(refusal(x_code.reconstruct(&mut [], u64::MAX)).contains("strips 0 to 4"));
    assert!(refusal(codec.update(3, &[], &[], &mut [])).contains("0 to 2"));
}
