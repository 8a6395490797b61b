//! What the library offers besides encoding and reconstruction.

use twillfs::codec::{Code, Codec, Family, Options, PACKET_BYTES, SplitEncoder};

use crate::reference;
use crate::support::*;

fn encoded(codec: &Codec, cell_count: usize) -> Strips {
    let data = noise(codec.code().k(), cell_count * codec.cell_bytes());
    [data.clone(), parity_of(codec, &data)].concat()
}

#[test]
fn any_packet_size_gives_the_reference_parity() {
    for packet_bytes in [1, 7, 8, 16, 32, 48, 96, 100, 192, 4096, 24 << 10] {
        for (mut options, family) in
            tiers().flat_map(|tier| [(tier, Family::Star), (tier, Family::Cauchy)])
        {
            options.packet_bytes = packet_bytes;
            let codec = Codec::with_options(code_of(family, 5), options).unwrap();
            let stripe = encoded(&codec, 2);
            assert!(
                stripe[5..] == reference::parity(codec.code(), &stripe[..5], packet_bytes),
                "{codec:?}"
            );
            assert_recovers(&codec, &stripe, 0b100011);
        }
    }
}

#[test]
fn strips_may_have_any_alignment_and_their_neighbours_are_untouched() {
    for (mut options, streaming) in tiers().flat_map(|tier| [(tier, false), (tier, true)]) {
        options.streaming = streaming;
        let codec = Codec::with_options(Code::auto(10, 4).unwrap(), options).unwrap();
        let stripe = encoded(&codec, 13);
        let bytes = stripe[0].len();
        for offset in 0..64 {
            let mut expected = vec![7; 14 * (bytes + 64)];
            let mut found = expected.clone();
            for (strip, room) in stripe.iter().zip(expected.chunks_mut(bytes + 64)) {
                room[offset..][..bytes].copy_from_slice(strip);
            }
            let (data, parity) = found.split_at_mut(10 * (bytes + 64));
            data.copy_from_slice(&expected[..data.len()]);
            let data: Vec<_> = data
                .chunks(bytes + 64)
                .map(|room| &room[offset..][..bytes])
                .collect();
            let mut parity: Vec<_> = parity
                .chunks_mut(bytes + 64)
                .map(|room| &mut room[offset..][..bytes])
                .collect();
            codec.encode(&data, &mut parity).unwrap();
            assert!(found == expected, "{codec:?} at offset {offset}");
        }
    }
}

/// Large calls write past the cache, and strips at one place in their pages go through buffers.
#[test]
fn every_way_of_running_a_call_gives_the_bytes_of_one_cell_at_a_time() {
    let shapes = [
        (Family::Cauchy, 1, 64),
        (Family::Cauchy, 10, 48),
        (Family::Cauchy, 10, 64),
        (Family::Star, 23, 64),
    ];
    for (mut options, (family, k, packet_bytes)) in
        tiers().flat_map(|tier| shapes.map(|it| (tier, it)))
    {
        options.packet_bytes = packet_bytes;
        let codec = Codec::with_options(code_of(family, k), options).unwrap();
        let (m, cell) = (codec.code().m(), codec.cell_bytes());
        for (cell_count, offset) in [
            (12, 0),
            (17, 16),
            (23, 63),
            ((4 << 20) / (k + m).max(6) / cell + 1, 1),
        ] {
            let bytes = cell_count * cell;
            let stride = (bytes + 64).next_multiple_of(4096);
            let mut found = noise(1, (k + m) * stride).remove(0);
            let mut expected = found.clone();
            let encode = |memory: &mut [u8], start: usize, bytes: usize| {
                let mut data = Vec::from_iter(
                    memory
                        .chunks_mut(stride)
                        .map(|it| &mut it[start..][..bytes]),
                );
                let mut parity = data.split_off(k);
                (codec.encode(&Vec::from_iter(data.iter().map(|it| &**it)), &mut parity)).unwrap();
            };
            encode(&mut found, offset, bytes);
            (0..cell_count).for_each(|index| encode(&mut expected, offset + index * cell, cell));
            assert!(found == expected, "{codec:?}, {cell_count} cells");
        }
    }
}

#[test]
fn empty_strips_and_empty_losses_are_no_error() {
    let codec = Codec::new(Code::auto(2, 2).unwrap()).unwrap();
    assert_recovers(&codec, &encoded(&codec, 0), 0b11);
    assert_recovers(&codec, &encoded(&codec, 1), 0);
}

#[test]
fn verify_notices_one_flipped_bit_anywhere() {
    let codec = Codec::new(Code::auto(4, 2).unwrap()).unwrap();
    let mut stripe = encoded(&codec, 50);
    let verify = |stripe: &Strips| {
        codec
            .verify(&views(&stripe[..4]), &views(&stripe[4..]))
            .unwrap()
    };
    assert!(verify(&stripe));
    let last = stripe[0].len() - 1;
    for (strip, byte) in (0..6).flat_map(|strip| [(strip, 0), (strip, 5000), (strip, last)]) {
        stripe[strip][byte] ^= 0x10;
        assert!(!verify(&stripe), "strip {strip}, byte {byte}");
        stripe[strip][byte] ^= 0x10;
    }
}

#[test]
fn updating_parity_equals_encoding_afresh() {
    for (&family, tier) in Family::ALL
        .iter()
        .flat_map(|family| tiers().map(move |tier| (family, tier)))
    {
        let codec = Codec::with_options(code_of(family, 11), tier).unwrap();
        let mut data = encoded(&codec, 2);
        let mut parity = data.split_off(11);
        for strip in 0..11 {
            let new: Vec<u8> = data[strip].iter().rev().copied().collect();
            codec
                .update(strip, &data[strip], &new, &mut views_mut(&mut parity))
                .unwrap();
            data[strip] = new;
            assert!(
                parity == parity_of(&codec, &data),
                "{codec:?}, strip {strip}"
            );
        }
    }
}

#[test]
fn a_decoder_reads_k_available_strips_and_makes_any_that_are_wanted() {
    let codec = Codec::new(Code::auto(3, 3).unwrap()).unwrap();
    let stripe = encoded(&codec, 2);
    let pick = |mask: u64| -> Strips {
        (0..6)
            .filter(|strip| mask >> strip & 1 == 1)
            .map(|strip| stripe[strip].clone())
            .collect()
    };
    for available in (0..64u64).filter(|available| available.count_ones() >= 3) {
        for wanted in [0b000001, 0b010100, 0b111111] {
            let decoder = codec.decoder(available, wanted).unwrap();
            assert_eq!(
                (
                    decoder.sources() & !available,
                    decoder.sources().count_ones()
                ),
                (0, 3)
            );
            let mut found = erased(&pick(wanted), u64::MAX);
            decoder
                .decode(&views(&pick(decoder.sources())), &mut views_mut(&mut found))
                .unwrap();
            assert!(found == pick(wanted), "{wanted:#b} from {available:#b}");
        }
    }
}

#[test]
fn one_lost_strip_is_decoded_from_the_cheapest_parity() {
    // The second row is plain XOR.
    let codec =
        Codec::new(Code::from_parts(Family::Cauchy, 3, 2, 4, &[7, 11, 13, 1, 1, 1]).unwrap())
            .unwrap();
    assert_eq!(codec.decoder(0b11110, 0b00001).unwrap().sources(), 0b10110);
}

#[test]
fn each_decoder_is_compiled_once_however_many_threads_ask() {
    let codec = Codec::new(Code::auto(6, 3).unwrap()).unwrap();
    let stripe = encoded(&codec, 1);
    std::thread::scope(|scope| {
        for _ in 0..4 {
            scope
                .spawn(|| [0b111, 0b101, 0b111].map(|lost| assert_recovers(&codec, &stripe, lost)));
        }
    });
    assert_eq!(codec.compiled_decoders(), 2);
}

#[test]
fn compiling_ahead_leaves_nothing_to_compile_later() {
    let codec = Codec::new(Code::auto(4, 2).unwrap()).unwrap();
    codec.compile_all_decoders().unwrap();
    assert_eq!(codec.compiled_decoders(), 6 + 15);
    let stripe = encoded(&codec, 1);
    patterns(6, 2)
        .into_iter()
        .for_each(|lost| assert_recovers(&codec, &stripe, lost));
    assert_eq!(codec.compiled_decoders(), 6 + 15);
}

#[test]
fn threads_give_the_same_bytes_as_one() {
    let threads = rayon::ThreadPoolBuilder::new()
        .num_threads(3)
        .build()
        .unwrap();
    for (family, cell_count) in [
        (Family::Rdp, 1),
        (Family::Star, 301),
        (Family::Cauchy, 1000),
    ] {
        let codec = Codec::new(code_of(family, 6)).unwrap();
        let stripe = encoded(&codec, cell_count);
        let (data, parity) = stripe.split_at(6);
        let assert_makes = |expected: &[Vec<u8>], run: &(dyn Fn(&mut [&mut [u8]]) + Sync)| {
            let mut found = erased(expected, u64::MAX);
            threads.install(|| run(&mut views_mut(&mut found)));
            assert!(found == expected, "{codec:?}");
        };
        assert_makes(parity, &|found| {
            codec.encode_parallel(&views(data), found).unwrap()
        });
        for thread_count in [1, 3, 1000] {
            let split = SplitEncoder::new(codec.code(), Options::default(), thread_count).unwrap();
            assert_makes(parity, &|found| split.encode(&views(data), found).unwrap());
        }
        let decoder = codec.decoder(0b1111_1100, 0b11).unwrap();
        assert_makes(&data[..2], &|found| {
            decoder
                .decode_parallel(&views(&stripe[2..8]), found)
                .unwrap()
        });
    }
}

#[test]
fn every_shape_has_a_repeatable_code_that_its_parts_rebuild() {
    for (k, m) in
        (1..=20)
            .flat_map(|k| (1..=6).map(move |m| (k, m)))
            .chain([(2, 8), (21, 2), (32, 8)])
    {
        let code = Code::auto(k, m).unwrap();
        assert_eq!(Code::auto(k, m).unwrap(), code);
        assert_eq!(
            Code::from_parts(code.family(), k, m, code.w(), code.coefficients()).unwrap(),
            code
        );
    }
}

#[test]
fn one_parity_strip_is_plain_xor() {
    let codec = Codec::new(Code::auto(3, 1).unwrap()).unwrap();
    let data = [0b0011, 0b0101, 0b1001].map(|byte| vec![byte; PACKET_BYTES]);
    assert_eq!(parity_of(&codec, &data), [vec![0b1111; PACKET_BYTES]]);
}
