//! LT codes, and the tables of Uyeda, Xia and Chien.

use rayon::prelude::*;
use twillfs::codec::Error;
use twillfs::codec::lt::{Coverage, Decoder, Graph, Parameters, Scheduling};

use crate::support::noise;

const K: usize = 1024;

fn parameters(k: usize, block_count: usize, change: impl FnOnce(&mut Parameters)) -> Parameters {
    let mut parameters = Parameters::new(k, block_count);
    change(&mut parameters);
    parameters
}

/// Decodes from blocks in random order, and returns the numbers of blocks and XORs that it took.
fn round_trip(
    graph: &Graph,
    block_bytes: usize,
    scheduling: Scheduling,
    seed: u64,
) -> (usize, u64) {
    let data = noise(1, graph.source_count() * block_bytes).concat();
    let mut order: Vec<usize> = (0..graph.block_count()).collect();
    fastrand::Rng::with_seed(!seed).shuffle(&mut order);
    let mut found = vec![0xA5; data.len()];
    let mut decoder = Decoder::new(graph, &mut found, scheduling).unwrap();
    let last = order.iter().position(|&index| {
        let mut block = vec![0x5A; block_bytes];
        graph.encode(index, &data, &mut block).unwrap();
        decoder.push(index, block).unwrap()
    });
    let counts = (
        1 + last.expect("the graph does not decode"),
        decoder.xor_count(),
    );
    assert!(found == data);
    counts
}

/// The mean overhead and XORs, set up as in the paper.
fn means(c: f64, delta: f64, coverage: Coverage, scheduling: Scheduling) -> (f64, f64) {
    let trials = 40;
    let trial = |seed| {
        let parameters = parameters(K, 5 * K, |it| {
            (it.c, it.delta, it.coverage, it.seed) = (c, delta, coverage, seed)
        });
        round_trip(&Graph::generate(&parameters).unwrap(), 1, scheduling, seed)
    };
    let (blocks, xors) = (0..trials)
        .into_par_iter()
        .map(trial)
        .reduce(|| (0, 0), |a, b| (a.0 + b.0, a.1 + b.1));
    (
        blocks as f64 / (trials as f64 * K as f64),
        xors as f64 / trials as f64,
    )
}

fn coverages(graph: &Graph) -> Vec<usize> {
    let mut counts = vec![0; graph.source_count()];
    let sources = (0..graph.block_count()).flat_map(|index| graph.neighbours(index).unwrap());
    sources.for_each(|&source| counts[source as usize] += 1);
    counts
}

#[test]
fn every_variant_decodes_blocks_of_any_size_after_being_stored() {
    for coverage in [Coverage::Random, Coverage::Threshold(3), Coverage::Uniform] {
        for (k, block_bytes, original_blocks) in [
            (1, 64, true),
            (2, 1, false),
            (50, 1000, true),
            (200, 128, false),
        ] {
            let graph = Graph::generate(&parameters(k, 4 * k, |it| {
                (it.coverage, it.original_blocks) = (coverage, original_blocks)
            }))
            .unwrap();
            let stored = Graph::from_bytes(&graph.to_bytes()).unwrap();
            assert_eq!(stored, graph);
            let [greedy, deferred] = [Scheduling::Greedy, Scheduling::Deferred]
                .map(|it| round_trip(&stored, block_bytes, it, 0));
            assert_eq!(greedy.0, deferred.0);
        }
    }
}

#[test]
fn random_neighbours_need_the_blocks_of_the_papers_table() {
    for (delta, published) in [
        (0.001, 1.48),
        (0.01, 1.36),
        (0.1, 1.24),
        (0.5, 1.18),
        (1.0, 1.16),
    ] {
        let (overhead, _) = means(0.1, delta, Coverage::Random, Scheduling::Deferred);
        assert!(
            (overhead / published - 1.0).abs() < 0.07,
            "delta = {delta}: {overhead}"
        );
    }
}

#[test]
fn uniform_coverage_needs_no_more_blocks_than_the_papers_table() {
    let table = [
        (1.0, 0.1, 1.65),
        (1.0, 1.0, 1.47),
        (1.2, 0.002, 2.20),
        (1.5, 0.5, 1.96),
        (2.0, 0.01, 3.05),
        (3.0, 0.1, 3.07),
        (5.0, 0.001, 3.61),
    ];
    for (c, delta, published) in table {
        let (overhead, _) = means(c, delta, Coverage::Uniform, Scheduling::Deferred);
        assert!(
            overhead < 1.07 * published,
            "C = {c}, delta = {delta}: {overhead}"
        );
    }
}

#[test]
fn deferring_roughly_halves_the_xors() {
    for (c, delta) in [(1.0, 0.1), (1.3, 0.5), (1.7, 1.0)] {
        let [greedy, deferred] = [Scheduling::Greedy, Scheduling::Deferred]
            .map(|it| means(c, delta, Coverage::Random, it).1);
        assert!(
            (0.4..0.6).contains(&(deferred / greedy)),
            "C = {c}: {deferred} of {greedy}"
        );
    }
}

#[test]
fn a_thousand_guaranteed_graphs_all_decode_where_plain_ones_often_fail() {
    let graph = |seed, guaranteed| {
        Graph::generate(&parameters(K, K * 5 / 4, |it| {
            (it.coverage, it.guaranteed, it.seed) = (Coverage::Random, guaranteed, seed)
        }))
        .unwrap()
    };
    assert!((0..100).any(|seed| !graph(seed, false).is_decodable()));
    (0..1000).into_par_iter().for_each(|seed| {
        round_trip(&graph(seed, true), 1, Scheduling::Deferred, seed);
    });
}

#[test]
fn each_coverage_keeps_its_promise() {
    let spread = |coverage| {
        let counts = coverages(
            &Graph::generate(&parameters(K, K, |it| {
                (it.c, it.coverage, it.guaranteed) = (3.0, coverage, false)
            }))
            .unwrap(),
        );
        (*counts.iter().min().unwrap(), *counts.iter().max().unwrap())
    };
    assert_eq!(spread(Coverage::Random).0, 0);
    assert_eq!(spread(Coverage::Threshold(3)).0, 3);
    let (least, most) = spread(Coverage::Uniform);
    assert!(most - least <= 1);
}

#[test]
fn original_blocks_come_first_and_are_the_only_ones_of_degree_one() {
    let graph = Graph::generate(&parameters(100, 400, |it| it.original_blocks = true)).unwrap();
    assert!((0..100).all(|index| graph.neighbours(index).unwrap() == [index as u32]));
    assert!((100..400).all(|index| graph.neighbours(index).unwrap().len() > 1));
}

#[test]
fn a_repeated_block_counts_once() {
    let graph = Graph::generate(&parameters(2, 2, |it| it.original_blocks = true)).unwrap();
    let mut found = [0; 2];
    let mut decoder = Decoder::new(&graph, &mut found, Scheduling::Greedy).unwrap();
    let answers =
        [(0, 7), (0, 7), (1, 9), (1, 9)].map(|(index, byte)| decoder.push(index, [byte]).unwrap());
    assert_eq!((answers, found), ([false, false, true, true], [7, 9]));
}

#[test]
fn any_flipped_bit_or_truncation_of_a_graph_is_an_error() {
    let stored = Graph::generate(&Parameters::new(10, 30))
        .unwrap()
        .to_bytes();
    for bit in 0..8 * stored.len() {
        let mut damaged = stored.clone();
        damaged[bit / 8] ^= 1 << (bit % 8);
        assert_eq!(Graph::from_bytes(&damaged), Err(Error::DamagedGraph));
        assert_eq!(
            Graph::from_bytes(&stored[..bit / 8]),
            Err(Error::DamagedGraph)
        );
    }
}

#[test]
fn bad_parameters_and_blocks_are_errors() {
    for bad in [
        Parameters::new(0, 10),
        Parameters::new(10, 9),
        Parameters::new(usize::MAX, usize::MAX),
        parameters(10, 30, |it| it.c = f64::NAN),
        parameters(10, 30, |it| it.delta = 0.0),
        parameters(10, 30, |it| it.coverage = Coverage::Threshold(31)),
        parameters(10, 10, |it| {
            (it.coverage, it.original_blocks) = (Coverage::Threshold(2), true)
        }),
        parameters(K, K, |it| it.coverage = Coverage::Random),
    ] {
        assert!(
            matches!(Graph::generate(&bad), Err(Error::Parameters(_))),
            "{bad:?}"
        );
    }
    let graph = Graph::generate(&Parameters::new(10, 30)).unwrap();
    assert!(graph.encode(30, &[0; 10], &mut [0]).is_err());
    assert!(graph.encode(0, &[0; 11], &mut [0]).is_err());
    assert!(graph.encode(0, &[0; 10], &mut [0; 2]).is_err());
    assert!(Decoder::<&[u8]>::new(&graph, &mut [], Scheduling::Greedy).is_err());
    let mut found = [0; 10];
    let mut decoder = Decoder::new(&graph, &mut found, Scheduling::Deferred).unwrap();
    assert!(decoder.push(30, vec![0]).is_err());
    assert!(decoder.push(0, vec![0; 2]).is_err());
}
