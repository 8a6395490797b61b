//! A program that was written against the first release, and uses all that was public in it.
//!
//! It is frozen: if it no longer builds or passes, mend the library.
#![allow(clippy::type_complexity)]

use std::fmt::{Debug, Display};
use std::hash::Hash;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::str::FromStr;
use std::sync::Arc;

use twillfs::codec::lt::{self, Coverage, Graph, Parameters, Scheduling};
use twillfs::codec::{
    Code, Codec, Decoder, Error, Family, Isa, Options, Order, PACKET_BYTES, Schedule, SplitEncoder,
    XCode,
};

type Done = Result<(), Error>;
type Coding<T> = fn(&T, &[&[u8]], &mut [&mut [u8]]) -> Done;

fn shared<T: Send + Sync + Unpin + Debug + 'static>() {}
fn value<T: Clone + PartialEq + Send + Sync + UnwindSafe + RefUnwindSafe + Debug>() {}
fn small<T: Copy + Eq>() {}
fn key<T: Eq + Hash>() {}
fn named<T: Display + FromStr<Err = Error>>(all: &[T], names: &str) {
    for name in names.split(' ') {
        assert_eq!(name.parse::<T>().unwrap().to_string(), name);
        assert!(all.iter().any(|it| it.to_string() == name));
    }
}

#[test]
fn its_functions_keep_their_signatures() {
    let _: fn(Family, usize, usize) -> Result<Code, Error> = Code::new;
    let _: fn(Family, usize, usize, usize) -> Result<Code, Error> = Code::with_w;
    let _: fn(usize, usize) -> Result<Code, Error> = Code::auto;
    let _: fn(Family, usize, usize, usize, &[u8]) -> Result<Code, Error> = Code::from_parts;
    let _: fn(&Code) -> Family = Code::family;
    let _: [fn(&Code) -> usize; 4] = [Code::k, Code::m, Code::w, Code::cell_bytes];
    let _: fn(&Code) -> &[u8] = Code::coefficients;
    let _: fn(Family) -> Option<usize> = Family::fixed_parity_count;
    let _: fn(Isa) -> bool = Isa::is_supported;

    let _: fn(Code) -> Result<Codec, Error> = Codec::new;
    let _: fn(Code, Options) -> Result<Codec, Error> = Codec::with_options;
    let _: fn(&Codec) -> &Code = Codec::code;
    let _: fn(&Codec) -> Isa = Codec::isa;
    let _: fn(&Codec) -> usize = Codec::cell_bytes;
    let _: [Coding<Codec>; 2] = [Codec::encode, Codec::encode_parallel];
    let _: fn(&Codec, &[&[u8]], &[&[u8]]) -> Result<bool, Error> = Codec::verify;
    let _: fn(&Codec, usize, &[u8], &[u8], &mut [&mut [u8]]) -> Done = Codec::update;
    let _: fn(&Codec, &mut [&mut [u8]], u64) -> Done = Codec::reconstruct;
    let _: fn(&Codec, u64, u64) -> Result<Arc<Decoder>, Error> = Codec::decoder;
    let _: fn(&Codec) -> Done = Codec::compile_all_decoders;
    let _: fn(&Codec) -> u64 = Codec::compiled_decoders;
    let _: fn(&Decoder) -> u64 = Decoder::sources;
    let _: [Coding<Decoder>; 2] = [Decoder::decode, Decoder::decode_parallel];
    let _: fn(&Code, Options, usize) -> Result<SplitEncoder, Error> = SplitEncoder::new;
    let _: Coding<SplitEncoder> = SplitEncoder::encode;

    let _: fn(usize, Options) -> Result<XCode, Error> = XCode::new;
    let _: fn(&XCode) -> Isa = XCode::isa;
    let _: fn(&XCode) -> usize = XCode::cell_bytes;
    let _: fn(&XCode, &mut [&mut [u8]]) -> Done = XCode::encode;
    let _: fn(&XCode, &mut [&mut [u8]], u64) -> Done = XCode::reconstruct;

    let _: fn(usize, usize) -> Parameters = Parameters::new;
    let _: fn(&Parameters) -> Result<Graph, Error> = Graph::generate;
    let _: [fn(&Graph) -> usize; 2] = [Graph::source_count, Graph::block_count];
    let _: fn(&Graph, usize) -> Result<&[u32], Error> = Graph::neighbours;
    let _: fn(&Graph) -> bool = Graph::is_decodable;
    let _: fn(&Graph, usize, &[u8], &mut [u8]) -> Done = Graph::encode;
    let _: fn(&Graph) -> Vec<u8> = Graph::to_bytes;
    let _: fn(&[u8]) -> Result<Graph, Error> = Graph::from_bytes;
    type Peeling = lt::Decoder<'static, Vec<u8>>;
    let _: fn(&'static Graph, &'static mut [u8], Scheduling) -> Result<Peeling, Error> =
        Peeling::new;
    let _: fn(&mut Peeling, usize, Vec<u8>) -> Result<bool, Error> = Peeling::push;
    let _: fn(&Peeling) -> u64 = Peeling::xor_count;

    #[cfg(feature = "filesystem")]
    let _: fn() -> std::process::ExitCode = twillfs::run;
    assert_eq!(PACKET_BYTES, 64usize);
}

#[test]
fn its_types_keep_their_traits_fields_and_variants() {
    fn unwind_safe<T: UnwindSafe + RefUnwindSafe>() {}
    let _ = [
        shared::<Codec>,
        shared::<Decoder>,
        shared::<SplitEncoder>,
        shared::<XCode>,
    ];
    let _ = [
        shared::<lt::Decoder<'static, Vec<u8>>>,
        unwind_safe::<Decoder>,
        unwind_safe::<SplitEncoder>,
    ];
    let _ = [
        value::<Code>,
        value::<Error>,
        value::<Family>,
        value::<Isa>,
        value::<Options>,
        value::<Order>,
    ];
    let _ = [
        value::<Schedule>,
        value::<Graph>,
        value::<Parameters>,
        value::<Coverage>,
        value::<Scheduling>,
    ];
    let _ = [
        small::<Family>,
        small::<Isa>,
        small::<Options>,
        small::<Order>,
        small::<Schedule>,
    ];
    let _ = [small::<Coverage>, small::<Scheduling>];
    let _ = [
        key::<Code>,
        key::<Family>,
        key::<Isa>,
        key::<Order>,
        key::<Schedule>,
    ];
    named(Family::ALL, "rdp evenodd liberation blaum-roth star cauchy");
    named(Isa::ALL, "avx512 avx2 sse2 portable");
    named(
        Schedule::ALL,
        "direct structured smart unweighted-matching weighted-matching",
    );

    use {Family::*, Isa::*, Schedule::*};
    assert_eq!(
        [Rdp, EvenOdd, Liberation, BlaumRoth, Star, Cauchy].map(|it| it as u8),
        [0, 1, 2, 3, 4, 5]
    );
    assert_eq!(
        [Avx512, Avx2, Sse2, Portable].map(|it| it as u8),
        [0, 1, 2, 3]
    );
    assert_eq!(
        [
            Direct,
            Structured,
            Smart,
            UnweightedMatching,
            WeightedMatching
        ]
        .map(|it| it as u8),
        [0, 1, 2, 3, 4]
    );
    assert_eq!(
        [Order::DataGuided, Order::Traditional].map(|it| it as u8),
        [0, 1]
    );
    assert_eq!(
        [Scheduling::Greedy, Scheduling::Deferred].map(|it| it as u8),
        [0, 1]
    );
    let _ = [
        Coverage::Random,
        Coverage::Threshold(2usize),
        Coverage::Uniform,
    ];
    let _: [fn(String) -> Error; 3] = [Error::Parameters, Error::Buffers, Error::Kernel];
    let (available, needed) = (1usize, 2usize);
    let _: [Box<dyn std::error::Error>; 2] = [
        Error::TooManyErasures { available, needed }.into(),
        Error::DamagedGraph.into(),
    ];

    let Options {
        isa,
        schedule,
        order,
        packet_bytes,
        streaming,
        ..
    } = Options::default();
    assert_eq!(
        (isa, schedule, order),
        (None::<Isa>, None::<Schedule>, None::<Order>)
    );
    assert_eq!((packet_bytes, streaming), (64usize, false));
    let it = Parameters::new(1, 2);
    assert_eq!(
        (it.source_count, it.block_count, it.c, it.delta),
        (1usize, 2usize, 0.1f64, 0.5f64)
    );
    assert_eq!(
        (it.coverage, it.original_blocks, it.guaranteed, it.seed),
        (Coverage::Uniform, false, true, 0u64)
    );
}

/// The last three have no shipped matrix, and get theirs from the search.
#[test]
fn its_codes_keep_their_parity() {
    use Family::*;
    let shapes = [
        (Rdp, 7, 2),
        (EvenOdd, 7, 2),
        (Liberation, 7, 2),
        (BlaumRoth, 7, 2),
        (Star, 7, 3),
    ];
    let cauchy =
        [(4, 2), (6, 3), (10, 4), (20, 6), (3, 7), (21, 2), (32, 8)].map(|(k, m)| (Cauchy, k, m));
    let hashes = shapes.into_iter().chain(cauchy).map(|(family, k, m)| {
        let codec = Codec::new(Code::new(family, k, m).unwrap()).unwrap();
        let cell = codec.cell_bytes();
        let data = Vec::from_iter((0..k * cell).map(|index| (index * index % 251) as u8));
        let mut parity = vec![0; m * cell];
        let mut strips = Vec::from_iter(parity.chunks_mut(cell));
        codec
            .encode(&Vec::from_iter(data.chunks(cell)), &mut strips)
            .unwrap();
        parity.iter().fold(0u32, |hash, &byte| {
            hash.wrapping_mul(16_777_619) ^ u32::from(byte)
        })
    });
    assert_eq!(
        Vec::from_iter(hashes),
        [
            1365495055, 829041354, 645055779, 2839255267, 3860717615, 444130215, 2896402016,
            1315314678, 1273098847, 1347255634, 1596881181, 810919974
        ]
    );
}
