//! The decisions, case by case, on members 0 to 2. Mount 1 ended at root 10, with two records.

use std::collections::BTreeMap;

use super::Standing::*;
use super::*;
use crate::member::{FileName, MemberId};

const MARK: u64 = 77;
const VOTERS: [MemberId; 3] = [MemberId(0), MemberId(1), MemberId(2)];

fn root(epoch: u32, commit: u64) -> RootId {
    RootId {
        epoch,
        commit,
        random: epoch.into(),
    }
}

fn at(member: u32, id: RootId, mark: u64, records: u32) -> Evidence {
    let journal = Journal {
        mark,
        records,
        is_cut: false,
        has_unread_pages: false,
    };
    let settled = RootId {
        commit: id.commit - 1,
        ..id
    };
    Evidence {
        member: MemberId(member),
        claim: Some(id.mount()),
        tip: Some(Tip {
            id,
            origin: id,
            settled,
            journal,
        }),
        held: BTreeMap::new(),
        has_unread_roots: false,
        is_blank: false,
    }
}

/// As mount 2 has it, having heard these members.
fn lineage(heard: &[u32], was_forced: bool) -> Lineage {
    let opened = Opened {
        id: root(1, 10),
        journal: MARK,
        replayed_records: 2,
        was_forced,
        voters: &VOTERS,
        leaving: &[],
        held: &BTreeMap::new(),
    };
    let found = heard.iter().map(|&member| at(member, opened.id, MARK, 2));
    let (mut lineage, _) = Lineage::establish(Vec::new(), &opened, &Vec::from_iter(found));
    lineage.begin_writing(root(2, 0).mount());
    lineage
}

#[test]
fn one_write_more_is_discarded_only_if_a_majority_showed_that_it_never_counted() {
    for cut_short in [at(2, root(1, 11), 5, 0), at(2, root(1, 10), MARK, 3)] {
        let judged = |heard: &[u32], forced| lineage(heard, forced).judge(&cut_short, None);
        assert_eq!(judged(&[0, 1], false), InStep);
        assert_eq!(judged(&[0], false), Unproven);
        assert_eq!(judged(&[0, 1], true), Unproven);
        // It was seen without that write, so this is another copy of it.
        assert_eq!(judged(&[0, 1, 2], false), Unproven);
    }
}

#[test]
fn two_writes_more_show_that_the_first_counted() {
    let lineage = lineage(&[0, 1], false);
    assert_eq!(lineage.judge(&at(2, root(1, 12), 5, 0), None), Diverged);
    assert_eq!(lineage.judge(&at(2, root(1, 10), MARK, 4), None), Unproven);
}

#[test]
fn an_ancestor_that_lacks_what_it_has_had_has_gone_back() {
    let (lineage, old) = (lineage(&[0, 1], false), at(2, root(1, 6), 5, 9));
    assert_eq!(lineage.judge(&old, Some(6)), InStep);
    assert_eq!(lineage.judge(&old, Some(7)), GoneBack);
}

#[test]
fn without_a_root_only_the_label_can_show_whose_a_member_is() {
    let claimed = |claim| {
        let rootless = Evidence {
            tip: None,
            claim,
            ..at(2, root(1, 10), MARK, 0)
        };
        lineage(&[0, 1], false).judge(&rootless, Some(10))
    };
    assert_eq!(claimed(Some(root(1, 0).mount())), Rootless);
    assert_eq!(claimed(Some(root(3, 0).mount())), Unproven);
    assert_eq!(claimed(None), Unproven);
}

const CURRENT: (Option<Standing>, Attendance) = (Some(InStep), Attendance::Unbroken);
const GONE_BACK: (Option<Standing>, Attendance) = (Some(GoneBack), Attendance::Unbroken);

#[test]
fn no_more_members_are_brought_back_into_step_than_their_own_set_could_lose() {
    let with = |odd: &[(Option<Standing>, Attendance)]| {
        let mut voters = [CURRENT; 12];
        voters[..odd.len()].copy_from_slice(odd);
        let support = Support::count(&voters, &[], 2);
        (
            support.rule(GoneBack, Quorum::Majority).is_accepted(),
            support.objection(Quorum::Majority, false),
        )
    };
    let [behind, caught_up] =
        [Attendance::Behind, Attendance::CaughtUp].map(|it| (Some(InStep), it));
    let refused = (false, Some(Objection::Copied));
    assert_eq!(with(&[GONE_BACK; 2]), (true, None));
    assert_eq!(with(&[GONE_BACK; 3]), refused);
    assert_eq!(with(&[GONE_BACK, behind]), (true, None));
    assert_eq!(with(&[GONE_BACK, behind, behind]), refused);
    assert_eq!(with(&[GONE_BACK, behind, caught_up]), (false, None));
    assert_eq!(with(&[behind; 3]).1, None);
}

#[test]
fn force_never_overwrites_older_members_that_can_be_mounted_by_themselves() {
    let objection = |gone_back| {
        let mut voters = [CURRENT; 6];
        voters[..gone_back].fill(GONE_BACK);
        Support::count(&voters, &[], 2).objection(Quorum::AnyMember, false)
    };
    assert_eq!(objection(3), None);
    assert_eq!(objection(4), Some(Objection::Copied));
}

#[test]
fn force_never_accepts_a_member_of_another_history() {
    let support = Support::count(&[CURRENT; 3], &[], 1);
    for standing in [Ahead, Unproven, Diverged] {
        assert!(!support.rule(standing, Quorum::AnyMember).is_accepted());
    }
}

#[test]
fn a_file_goes_only_if_its_member_neither_holds_nor_donates_the_shard() {
    let lineage = lineage(&[0, 1, 2], false);
    let proof = Proof::new(Quorum::Majority.confirm(3, 3).unwrap(), &lineage, true);
    let file = |is_held, is_donated| ShardFile {
        member: VOTERS[0],
        name: FileName::Shard(7),
        epoch: 1,
        is_held,
        is_donated,
    };
    for wanted in [file(true, false), file(false, true)] {
        assert!(proof.superseded(wanted).is_none() && proof.leftover(wanted).is_none());
    }
    let disposal = proof.leftover(file(false, false)).unwrap();
    let files = VOTERS.map(|member| disposal.file_on(member));
    assert_eq!(files, [Some(FileName::Shard(7)), None, None]);
}
