//! Runs of many seeds. `scripts/simulate` chooses them through `TWILLFS_SEEDS`.

use std::ops::Range;
use std::panic::catch_unwind;
use std::time::Instant;

use crate::simulation::drive::Fault;
use crate::simulation::simulator::{Scenario, Tally, simulate};
use crate::simulation::{buckets, filling, interleaved, reckless, snapshots};

const MOST_FAILURES: usize = 12;
/// A run of this many seeds is expected to meet every kind of fault.
const LONG_RUN: u64 = 250;

fn seeds(default: Range<u64>) -> Range<u64> {
    let Ok(text) = std::env::var("TWILLFS_SEEDS") else {
        return default;
    };
    let (first, end) = text.split_once("..").expect("TWILLFS_SEEDS is FIRST..END");
    first.parse().expect("a seed")..end.parse().expect("a seed")
}

fn with_faults(seed: u64) -> Scenario {
    [Scenario::Faults, Scenario::Growth][seed as usize % 2]
}

fn run(seeds: Range<u64>, simulate: fn(u64) -> Tally, required: &[String], replay: &str) {
    if seeds.end - seeds.start == 1 {
        let filter = env_logger::Env::default().default_filter_or("twillfs=debug");
        let _ = env_logger::Builder::from_env(filter).try_init();
    }
    let (began, mut total, mut failed) = (Instant::now(), Tally::new(), Vec::new());
    for seed in seeds.clone() {
        let Ok(mut tally) = catch_unwind(|| simulate(seed)) else {
            eprintln!("seed {seed} failed; replay it with `{replay} 1 {seed}`");
            failed.push(seed);
            assert!(failed.len() < MOST_FAILURES, "seeds {failed:?} failed");
            continue;
        };
        let begun = |command| tally.contains_key(&format!("jobs begun: {command}"));
        if ["Add", "Remove", "Replace", "Reshape"]
            .into_iter()
            .any(begun)
        {
            tally.insert("seeds with a change of members or a reshape".into(), 1);
        }
        for (event, count) in tally {
            *total.entry(event).or_default() += count;
        }
    }
    assert!(failed.is_empty(), "seeds {failed:?} failed");
    for (event, count) in &total {
        println!("{count:>9} {event}");
    }
    for event in required
        .iter()
        .filter(|_| seeds.end - seeds.start >= LONG_RUN)
    {
        assert!(total.contains_key(event), "no seed had {event:?}");
    }
    println!("seeds {seeds:?} passed in {:.1?}", began.elapsed());
}

#[test]
fn random_operations_and_remounts_match_the_model() {
    let calm = |seed| simulate(seed, Scenario::Calm).0;
    run(seeds(0..60), calm, &[], "scripts/simulate --calm");
}

#[test]
fn faults_within_the_redundancy_lose_nothing() {
    let mut required = Vec::from(Fault::ALL.map(|fault| format!("faults: {fault:?}")));
    for job in ["Compact", "Remove", "Replace", "Reshape", "Scrub"] {
        required.extend(["Pause", "Cancel"].map(|it| format!("jobs told to {it}: {job}")));
    }
    required.extend(["rebuilds with no command", "mounts that defragmented"].map(String::from));
    required.extend(["changes of compression", "mounts with compressed data"].map(String::from));
    for volumes in [
        "plain",
        "compressed",
        "plain and encrypted",
        "compressed and encrypted",
    ] {
        required.push(format!("volumes: {volumes}"));
    }
    let faulty = |seed| simulate(seed, with_faults(seed)).0;
    run(seeds(0..LONG_RUN), faulty, &required, "scripts/simulate");
}

#[test]
fn snapshots_and_replicas_stay_exact_and_give_their_space_back() {
    let required = snapshots::REQUIRED_EVENTS.map(String::from);
    let simulate = |seed| simulate(seed, Scenario::Snapshots).0;
    run(
        seeds(0..100),
        simulate,
        &required,
        "scripts/simulate --snapshots",
    );
}

#[test]
fn a_reckless_operator_cannot_make_it_destroy_anything() {
    let required = reckless::REQUIRED_EVENTS.map(String::from);
    run(
        seeds(0..400),
        reckless::simulate,
        &required,
        "scripts/simulate --reckless",
    );
}

#[test]
fn a_full_volume_commits_what_it_accepted_and_can_be_emptied() {
    let required = filling::REQUIRED_EVENTS.map(String::from);
    let replay = "scripts/simulate --filling";
    run(seeds(0..60), filling::simulate, &required, replay);
}

#[test]
fn no_interleaving_of_the_threads_breaks_a_promise() {
    let required = interleaved::REQUIRED_EVENTS.map(String::from);
    let (simulate, replay) = (
        |seed| interleaved::simulate(seed).0,
        "scripts/simulate --interleaved",
    );
    run(seeds(0..LONG_RUN), simulate, &required, replay);
}

#[test]
fn members_in_buckets_keep_the_promises_through_faults_and_takeovers() {
    let required = buckets::REQUIRED_EVENTS.map(String::from);
    let replay = "scripts/simulate --buckets";
    run(seeds(0..100), buckets::simulate, &required, replay);
}

#[test]
fn a_seed_repeats_every_byte_of_its_io() {
    for seed in 0..10 {
        let run = || simulate(seed, with_faults(seed));
        assert_eq!(run(), run(), "seed {seed}");
        let run = || interleaved::simulate(seed);
        assert_eq!(run(), run(), "interleaved seed {seed}");
    }
}
