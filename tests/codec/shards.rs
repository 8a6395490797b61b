//! Bytes of any length, through `split` and `join` and their streams.

use std::io::{self, Read, Write};

use crc_fast::{CrcAlgorithm, checksum};
use twillfs::codec::{Code, Codec, Error, Family, StreamError};

use crate::support::*;

const HEADER_BYTES: usize = 24;
/// At 3+3 and 4+2, whose cells of 192 bytes do not divide 64 KiB.
const STRIP_BYTES: usize = 65_664;
const FRAME_BYTES: usize = HEADER_BYTES + STRIP_BYTES;

fn codec(k: usize, m: usize) -> Codec {
    Codec::new(Code::auto(k, m).unwrap()).unwrap()
}

fn bytes(length: usize) -> Vec<u8> {
    noise(1, length).remove(0)
}

/// Gives or takes a little at a time, is interrupted between, and fails once `left` is used up.
struct Awkward<T> {
    inner: T,
    left: usize,
    calls: usize,
}

fn awkward<T>(inner: T, left: usize) -> Awkward<T> {
    let calls = 0;
    Awkward { inner, left, calls }
}

impl<T> Awkward<T> {
    fn pass(&mut self, call: impl FnOnce(&mut T, usize) -> io::Result<usize>) -> io::Result<usize> {
        self.calls += 1;
        match (self.calls % 2, self.left) {
            (0, _) => Err(io::ErrorKind::Interrupted.into()),
            (_, 0) => Err(io::Error::other("broken")),
            _ => call(&mut self.inner, self.left.min(5000)).inspect(|count| self.left -= count),
        }
    }
}

impl<T: Read> Read for Awkward<T> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.pass(|inner, most| inner.take(most as u64).read(buffer))
    }
}

impl<T: Write> Write for Awkward<T> {
    fn write(&mut self, buffer: &[u8]) -> io::Result<usize> {
        self.pass(|inner, most| inner.write(&buffer[..buffer.len().min(most)]))
    }

    fn flush(&mut self) -> io::Result<()> {
        self.inner.flush()
    }
}

#[test]
fn any_length_comes_back_from_any_k_shards_in_any_order() {
    let (codec, stripe) = (codec(4, 2), 4 * STRIP_BYTES);
    for length in [
        1,
        2,
        767,
        768,
        769,
        stripe - 1,
        stripe,
        stripe + 1,
        2 * stripe,
    ] {
        let data = bytes(length);
        let shards = codec.split(&data).unwrap();
        assert_eq!(shards.len(), 6);
        assert!(shards[0].len() < length / 4 + 192 + 3 * HEADER_BYTES + 1);
        for lost in patterns(6, 2).into_iter().chain([0]) {
            let mut left = Vec::from_iter((0..6).filter(|index| lost >> index & 1 == 0));
            fastrand::Rng::with_seed(lost).shuffle(&mut left);
            let found = codec.join(left.iter().map(|&index| &shards[index]));
            assert!(found.as_ref() == Ok(&data), "{length} bytes from {left:?}");
        }
    }
}

#[test]
fn every_family_width_and_packet_size_splits_and_joins() {
    let shapes = [(1, 1), (1, 255), (255, 1), (64, 16), (200, 56)];
    let cauchy = shapes.map(|(k, m)| Code::auto(k, m).unwrap());
    for code in Family::ALL.iter().map(|&it| code_of(it, 5)).chain(cauchy) {
        for packet_bytes in [1, 64, 1000] {
            let options = options(|it| it.packet_bytes = packet_bytes);
            let codec = Codec::with_options(code.clone(), options).unwrap();
            let data = bytes(9999);
            let shards = codec.split(&data).unwrap();
            assert!(codec.join(&shards[code.m()..]) == Ok(data), "{codec:?}");
        }
    }
}

#[test]
fn bad_input_has_its_own_error() {
    let codec = codec(4, 2);
    assert_eq!(codec.split(&[]), Err(Error::EmptyData));
    let shards = codec.split(&bytes(100)).unwrap();
    let [a, b, c, d, ..] = &views(&shards)[..] else {
        panic!()
    };
    let too_few = |available| {
        Err(Error::TooManyErasures {
            available,
            needed: 4,
        })
    };
    assert_eq!(codec.join(&shards[..0]), too_few(0));
    assert_eq!(codec.join(&shards[..3]), too_few(3));
    assert_eq!(codec.join([a, b, c, b]), Err(Error::RepeatedIndex(1)));
    assert_eq!(
        codec.join([a, b, c, &d[1..]]),
        Err(Error::UnequalShards {
            shortest: 215,
            longest: 216
        })
    );
    let none_intact = Err(Error::DamagedShards {
        intact: 0,
        needed: 4,
    });
    assert_eq!(codec.join([[0; 0]; 4]), none_intact);
    assert_eq!(codec.join(noise(6, 216)), none_intact);
    let others = codec.split(&[7; 100]).unwrap();
    assert_eq!(
        codec.join([a, b, c, &others[3][..]]),
        Err(Error::MixedShards)
    );
    assert_eq!(self::codec(3, 3).join(&shards), Err(Error::OtherCode));
    let outcome = codec.split_stream(&[1][..], &mut vec![Vec::new(); 5]);
    assert!(matches!(
        outcome,
        Err(StreamError::Codec(Error::Buffers(_)))
    ));
}

#[test]
fn any_one_wrong_bit_is_found_and_a_spare_shard_makes_up_for_it() {
    let (codec, data) = (codec(4, 2), bytes(700));
    let mut shards = codec.split(&data).unwrap();
    for bit in 0..8 * shards[1].len() {
        shards[1][bit / 8] ^= 1 << (bit % 8);
        assert_eq!(
            codec.join(&shards[..4]),
            Err(Error::DamagedShards {
                intact: 3,
                needed: 4
            })
        );
        assert_eq!(codec.join(&shards[..5]).as_ref(), Ok(&data));
        shards[1][bit / 8] ^= 1 << (bit % 8);
    }
}

#[test]
fn every_shard_may_be_damaged_if_each_stripe_keeps_k() {
    let (codec, data) = (codec(4, 2), bytes(11 * STRIP_BYTES));
    let mut shards = codec.split(&data).unwrap();
    for (index, shard) in shards.iter_mut().enumerate() {
        shard[index / 2 * FRAME_BYTES + index * 6] ^= 1;
    }
    assert!(codec.join(&shards) == Ok(data));
}

#[test]
fn frames_that_are_cut_off_moved_or_forged_give_no_wrong_bytes() {
    let (codec, data) = (codec(4, 2), bytes(9 * STRIP_BYTES));
    let shards = codec.split(&data).unwrap();
    let after = |change: &dyn Fn(&mut Vec<u8>)| {
        let mut shards = shards.clone();
        shards.iter_mut().for_each(change);
        let mut found = Vec::new();
        let outcome = codec.join_stream(&mut views(&shards), &mut found);
        assert!(outcome.is_err() && data.starts_with(&found));
        found.len() / STRIP_BYTES
    };
    assert_eq!(after(&|shard| shard.truncate(2 * FRAME_BYTES)), 8);
    assert_eq!(
        after(&|shard| shard[..2 * FRAME_BYTES].rotate_left(FRAME_BYTES)),
        0
    );
    assert_eq!(
        after(&|shard| drop(shard.drain(FRAME_BYTES..2 * FRAME_BYTES))),
        4
    );
    for byte in 0..FRAME_BYTES.min(40) {
        let forge = |shard: &mut Vec<u8>| {
            shard[byte] ^= 0x80;
            let covered = [&shard[..20], &shard[HEADER_BYTES..FRAME_BYTES]].concat();
            let check = checksum(CrcAlgorithm::Crc32Iscsi, &covered) as u32;
            shard[20..24].copy_from_slice(&check.to_le_bytes());
        };
        if !(20..24).contains(&byte) {
            assert_eq!(after(&forge), 0, "byte {byte}");
        }
    }
}

#[test]
fn streams_give_the_same_shards_and_outlive_m_readers() {
    let (codec, data) = (codec(3, 3), bytes(8 * STRIP_BYTES));
    let shards = codec.split(&data).unwrap();
    let mut writers = [(); 6].map(|()| io::BufWriter::new(awkward(Vec::new(), usize::MAX)));
    let length = codec.split_stream(awkward(&data[..], usize::MAX), &mut writers);
    assert_eq!(length.unwrap(), data.len() as u64);
    assert!(writers.iter().map(|it| &it.get_ref().inner).eq(&shards));

    let join = |limits: [usize; 6]| {
        let mut readers = Vec::from_iter(
            views(&shards)
                .into_iter()
                .zip(limits)
                .map(|it| awkward(it.0, it.1)),
        );
        readers[0].inner = &shards[0][..FRAME_BYTES + 5];
        let mut found = io::BufWriter::with_capacity(1 << 20, awkward(Vec::new(), usize::MAX));
        let length = codec.join_stream(&mut readers, &mut found)?;
        Ok((length, found.get_ref().inner.clone()))
    };
    let all = usize::MAX;
    assert!(join([all, 0, 100_000, all, all, all]).unwrap() == (data.len() as u64, data.clone()));
    let outcome = join([all, 0, 100_000, all, 9, all]);
    assert!(matches!(outcome, Err(StreamError::Shard { place: 1, .. })));
}

#[test]
fn a_stream_says_which_side_failed() {
    let (codec, data) = (codec(2, 1), bytes(1000));
    let outcome = codec.split_stream(awkward(&data[..], 999), &mut [io::sink(); 3]);
    assert!(matches!(outcome, Err(StreamError::Data(_))));
    let mut writers = [usize::MAX, usize::MAX, 500].map(|left| awkward(io::sink(), left));
    let outcome = codec.split_stream(&data[..], &mut writers);
    assert!(matches!(outcome, Err(StreamError::Shard { place: 2, .. })));
    let shards = codec.split(&data).unwrap();
    let outcome = codec.join_stream(&mut views(&shards), awkward(io::sink(), 999));
    assert!(matches!(outcome, Err(StreamError::Data(_))));
}

#[test]
fn streams_pass_on_each_stripe_before_they_read_another() {
    let (codec, stripe_bytes) = (codec(4, 2), 4 * STRIP_BYTES);
    let mut endless = io::repeat(7).take(u64::MAX);
    let mut writers = [(); 6].map(|()| awkward(Vec::new(), 3 * FRAME_BYTES));
    assert!(codec.split_stream(&mut endless, &mut writers).is_err());
    assert_eq!(u64::MAX - endless.limit(), 4 * stripe_bytes as u64);

    let mut readers = writers.each_ref().map(|it| &it.inner[..]);
    assert!(
        codec
            .join_stream(&mut readers, awkward(io::sink(), stripe_bytes))
            .is_err()
    );
    assert_eq!(readers.map(<[u8]>::len), [FRAME_BYTES; 6]);
}

/// Shards are stored, so no release may change these bytes. They follow from docs/codec.md alone.
#[test]
fn the_format_is_as_documented() {
    let code = Code::from_parts(Family::Cauchy, 2, 1, 1, &[1, 1]).unwrap();
    let codec = Codec::with_options(code, options(|it| it.packet_bytes = 5)).unwrap();
    let crc32 = |parts: &[&[u8]]| {
        (checksum(CrcAlgorithm::Crc32Iscsi, &parts.concat()) as u32).to_le_bytes()
    };
    let strips: [&[u8]; 3] = [b"12345", b"6789\0", b"\x07\x05\x0b\x0d5"];
    for (index, shard) in codec.split(b"123456789").unwrap().into_iter().enumerate() {
        let fields = [
            &b"tw1"[..],
            &[index as u8],
            &crc32(&[b"cauchy 2 1 1 5", &[1, 1]]),
            &0xae8b_1486_0a79_9888_u64.to_le_bytes(),
            &9u32.to_le_bytes(),
        ]
        .concat();
        let strip = strips[index];
        assert_eq!(
            shard,
            [&fields, &crc32(&[&fields, strip])[..], strip].concat()
        );
    }
}
