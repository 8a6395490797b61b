//! A short run of each fuzz target, which also shows that its edits get past the checksums.

use crate::simulation::fuzzing::{headers, keys, records, shards, streams, tables};

fn assert_some_edits_are_accepted_and_some_refused(target: fn(&[u8]) -> bool) {
    let accepted = (0..200).filter(|&seed| {
        let mut input = [0; 12];
        fastrand::Rng::with_seed(seed).fill(&mut input);
        target(&input)
    });
    let accepted = accepted.count();
    assert!((20..195).contains(&accepted), "{accepted} of 200");
}

#[test]
fn forged_headers_are_used_or_refused_without_a_panic() {
    assert_some_edits_are_accepted_and_some_refused(headers);
}

#[test]
fn forged_records_are_used_or_refused_without_a_panic() {
    assert_some_edits_are_accepted_and_some_refused(tables);
}

#[test]
fn forged_layouts_and_frames_never_yield_wrong_bytes() {
    assert_some_edits_are_accepted_and_some_refused(shards);
}

#[test]
fn forged_streams_leave_a_tree_or_change_nothing() {
    assert_some_edits_are_accepted_and_some_refused(streams);
}

#[test]
fn forged_compressed_records_are_expanded_or_refused_without_a_panic() {
    assert_some_edits_are_accepted_and_some_refused(records);
}

#[test]
fn forged_key_tables_and_seals_are_passed_over_or_refused_without_a_panic() {
    assert_some_edits_are_accepted_and_some_refused(keys);
}
