//! Jobs that meet data which they cannot read, or lose the member that they write to.

use super::support::{forced, machine, paths};
use crate::jobs::{Holdup, JobKind, Request, Step, VolumeState};
use crate::member::FileName;
use crate::simulation::drive::Fault;
use crate::simulation::machine::Machine;
use crate::simulation::medium::{Change, Page};
use crate::simulation::mount::{DRIVE_BYTES, Mount, read_only};

fn begin_replace(machine: &Machine, mount: &Mount, member: usize) -> u64 {
    let new = machine.directory(machine.add_drive(DRIVE_BYTES));
    let old = &mount.volume.members.all()[member];
    mount.jobs.replace(old, &new).unwrap()
}

fn holdup(mount: &mut Mount) -> Holdup {
    assert!(mount.settle_until(|_| true));
    mount.jobs.status().jobs[0].holdup.clone().unwrap()
}

fn accept_loss(mount: &mut Mount, member: usize) {
    let (member, accept_loss) = (member.to_string(), true);
    let request = Request::Remove {
        member,
        accept_loss,
    };
    mount.run(request).unwrap();
}

/// A 2+1 volume whose members 0 and 1 have gone away just as they were to be replaced.
fn two_replacements_without_their_sources() -> (Machine, Mount) {
    let machine = machine(2, 1, 3);
    let mut mount = machine.mounted();
    mount.commit_file("file");
    begin_replace(&machine, &mount, 0);
    begin_replace(&machine, &mount, 1);
    machine.strike(&[0, 1], Fault::Moved);
    assert!(matches!(holdup(&mut mount), Holdup::Unanswered { .. }));
    (machine, mount)
}

#[test]
fn replacements_wait_for_their_sources_across_a_mount_that_names_only_the_new_disks() {
    let (machine, mount) = two_replacements_without_their_sources();
    mount.unmount().unwrap();
    machine.cure();
    let mut mount = machine.mount_only(2..5, Default::default()).unwrap();
    assert!(matches!(holdup(&mut mount), Holdup::Unanswered { .. }));
    let source = paths(&[2, 3, 4, 0, 1]);
    assert_eq!(mount.advice()[0], Step::NameMore { source });
    mount.unmount().unwrap();

    let mut mount = machine.mounted();
    assert!(mount.settle_until(|mount| mount.jobs.status().jobs.is_empty()));
    assert_eq!(machine.without(&[0, 1, 2]).mounted().files(), ["file"]);
    assert!(machine.shard_files(0).is_empty());
}

#[test]
fn members_that_were_given_up_still_supply_their_data_and_are_never_erased() {
    let (machine, mut mount) = two_replacements_without_their_sources();
    accept_loss(&mut mount, 0);
    accept_loss(&mut mount, 1);
    let status = mount.jobs.status();
    assert_eq!(
        (status.members.len(), &status.damaged_files[..]),
        (3, &["file".into()][..])
    );
    mount.unmount().unwrap();
    machine.cure();
    assert_eq!(machine.mount(read_only()).unwrap().files(), ["file"]);
    let mut mount = machine.mount_only(2..5, Default::default()).unwrap();
    assert!(mount.settle_until(|_| true));
    let source = paths(&[2, 3, 4, 0, 1]);
    assert_eq!(mount.advice()[0], Step::NameMore { source });
    mount.unmount().unwrap();

    let mut mount = machine.mounted();
    mount.await_health();
    let members = mount.jobs.status().members;
    assert!(members.iter().all(|member| member.checksum_errors == 0));
    assert!(mount.volume.members.former().is_empty());
    assert_eq!(machine.without(&[0, 1, 2]).mounted().files(), ["file"]);
    assert_eq!(machine.shard_files(0).len(), 1);
}

#[test]
fn a_member_that_was_given_up_keeps_its_shards_whenever_it_returns() {
    let before = machine(2, 1, 3);
    for name in ["first", "second"] {
        before.mounted().commit_file(name);
    }
    for file in before.shard_files(1) {
        (before.hardware().drives[1].medium).tamper(file, &Change::Remove);
    }
    for steps in 1..6 {
        let machine = before.without(&[0]);
        let mut mount = machine.mounted();
        begin_replace(&machine, &mount, 0);
        assert!(matches!(holdup(&mut mount), Holdup::Unanswered { .. }));
        let (member, accept_loss) = ("0".into(), true);
        let request = Request::Remove {
            member,
            accept_loss,
        };
        mount.jobs.submit(request).unwrap();
        for _ in 0..steps {
            mount.worker.step();
        }
        machine.cure();
        (0..4).for_each(|_| mount.volume.check_members());
        mount.await_health();
        assert_eq!(mount.files(), ["first", "second"]);
    }
}

/// Does the replacements that `status` advises, until it has no more to say.
fn replace_as_advised(machine: &Machine, mount: &mut Mount) {
    while mount.settle_until(|_| true)
        && let Some(step) = mount.advice().into_iter().next()
    {
        let Step::Replace { old, .. } = step else {
            panic!("{step:?}");
        };
        let new = machine.directory(machine.add_drive(DRIVE_BYTES));
        let path = Some(new.path().into());
        let begun = (mount.jobs).replace_at(&old, path, false, &|_, begin| begin(&new));
        begun.unwrap();
    }
    mount.await_health();
}

#[test]
fn members_that_are_being_replaced_carry_the_volume_if_all_the_new_disks_die() {
    for replaced in 2..=3 {
        let machine = machine(2, 1, 3);
        let mut mount = machine.mounted();
        mount.commit_file("file");
        for member in 0..replaced {
            begin_replace(&machine, &mount, member);
        }
        machine.strike(&[3, 4, 5][..replaced], Fault::Wiped);
        assert!(mount.settle_until(|_| true));
        assert_eq!(mount.jobs.status().state, VolumeState::Degraded);
        assert!(matches!(mount.advice()[0], Step::Mount { force: true, .. }));

        machine.restart(true);
        let mut mount = machine.mount(forced()).unwrap();
        replace_as_advised(&machine, &mut mount);
        assert_eq!(mount.files(), ["file"]);
    }
}

#[test]
fn more_than_m_members_may_be_lost_if_they_held_nothing() {
    let machine = machine(2, 1, 3);
    let mount = machine.mounted();
    mount.commit_file("file");
    let new = [0; 2].map(|_| machine.directory(machine.add_drive(DRIVE_BYTES)));
    mount.jobs.add(&new).unwrap();
    mount.unmount().unwrap();
    let refusal = machine.without(&[0, 1]).refusal();
    assert!(refusal.contains("2 members are missing"), "{refusal}");

    machine.strike(&[3, 4], Fault::Wiped);
    let mut mount = machine.mounted();
    assert_eq!(mount.jobs.status().state, VolumeState::Degraded);
    replace_as_advised(&machine, &mut mount);
}

#[test]
fn a_read_only_mount_lists_the_unfinished_jobs_and_leaves_them_alone() {
    let machine = machine(2, 1, 4);
    let mount = machine.mounted();
    mount.commit_file("file");
    let (k, m, code) = (Some(3), None, None);
    mount
        .jobs
        .submit(Request::Reshape {
            k,
            m,
            code,
            recompress: false,
        })
        .unwrap();
    mount.unmount().unwrap();
    let mut mount = machine.mount(read_only()).unwrap();
    assert!(mount.settle_until(|_| true));
    let jobs = mount.jobs.status().jobs;
    let jobs = jobs.iter().map(|job| (job.kind, job.waiting.is_some()));
    assert_eq!(Vec::from_iter(jobs), [(JobKind::Reshape, true)]);
}

#[test]
fn a_request_that_comes_during_the_unmount_is_refused_before_it_commits() {
    let machine = machine(2, 1, 3);
    let mount = machine.mounted();
    mount.jobs.end_requests();
    mount.unmount().unwrap();
    let refusal = mount.jobs.submit(Request::Scrub).unwrap_err();
    assert!(refusal.to_string().contains("being unmounted"), "{refusal}");
    assert_eq!(mount.volume.committer.error(), None);
}

#[test]
fn a_member_that_answers_only_with_errors_has_not_answered() {
    let machine = machine(2, 1, 3);
    let mut mount = machine.mounted();
    mount.commit_file("file");
    let file = machine.shard_files(0)[0];
    let good = machine.hardware().drives[0]
        .file(file)
        .unwrap()
        .page(1)
        .clone();
    let put = |page| (machine.hardware().drives[0].medium).tamper(file, &Change::Write(1, page));
    put(Page::Unreadable);
    machine.flip_a_bit(1, file, 1);
    let job = begin_replace(&machine, &mount, 0);
    assert!(matches!(holdup(&mut mount), Holdup::Unanswered { .. }));

    put(good);
    mount.finish(job).unwrap();
    assert_eq!(mount.files(), ["file"]);
}

#[test]
fn a_rebuild_whose_new_disk_dies_goes_on_to_the_next() {
    let machine = machine(2, 1, 3);
    let mut mount = machine.mounted();
    mount.commit_file("file");
    machine.strike(&[0], Fault::Wiped);
    let first = begin_replace(&machine, &mount, 0);
    machine.strike(&[3], Fault::Wiped);
    assert!(matches!(holdup(&mut mount), Holdup::NoRoom(_)));
    begin_replace(&machine, &mount, 3);
    mount.finish(first).unwrap();
    mount.await_health();
    assert_eq!(machine.without(&[1]).mounted().files(), ["file"]);
}

#[test]
fn a_reshape_outlives_a_member_that_dies_at_any_point() {
    for requests in (0..120).step_by(7) {
        let machine = machine(4, 2, 8);
        let mut mount = machine.mounted();
        mount.commit_file("file");
        let (k, m, code) = (Some(5), Some(2), None);
        let job = mount
            .jobs
            .submit(Request::Reshape {
                k,
                m,
                code,
                recompress: false,
            })
            .unwrap();
        machine.hardware().armed = vec![(requests, 3, Fault::Wiped)];
        assert!(mount.settle_until(|mount| mount.jobs.status().jobs.is_empty()));
        assert!(mount.jobs.job(job).unwrap().outcome.unwrap().is_ok());
        assert!(mount.segments().iter().all(|it| it.layout.k() == 5));
    }
}

#[test]
fn no_shard_is_cut_short_before_the_commit_that_frees_its_end() {
    let before = machine(2, 1, 3);
    let mount = before.mounted();
    mount.commit_file("first");
    mount.commit_file("last");
    for changes in 0.. {
        let machine = before.copy();
        let mut mount = machine.mounted();
        mount.unlink("last");
        machine.hardware().crash_in = Some(changes);
        mount.settle_until(|_| true);
        let has_crashed = machine.has_crashed();
        machine.cure();
        machine.restart(false);
        assert_eq!(machine.mounted().files()[0], "first");
        if !has_crashed {
            break;
        }
    }
}

#[test]
fn the_neighbours_of_a_deleted_damaged_file_get_their_redundancy_back() {
    let machine = machine(2, 1, 3);
    let mut mount = machine.mounted();
    mount.write_file("damaged").unwrap();
    mount.commit_file("neighbour");
    let file = machine.shard_files(0)[0];
    (0..2).for_each(|drive| machine.flip_a_bit(drive, file, 0));
    assert_eq!(
        mount.run(Request::Scrub).unwrap().damaged_files,
        ["damaged"]
    );
    mount.unlink("damaged");
    mount.fs.forget(crate::meta::format::InodeId(2), 1);
    mount.await_health();
    assert_eq!(mount.jobs.status().state, VolumeState::Healthy);
    assert!(!machine.shard_files(0).contains(&file));
    assert!(matches!(machine.shard_files(0)[..], [FileName::Shard(_)]));
}

#[test]
fn a_member_that_alone_has_the_metadata_does_not_leave() {
    let machine = machine(1, 1, 2);
    let mut mount = machine.mount_only([0], forced()).unwrap();
    let job = begin_replace(&machine, &mount, 0);
    machine.strike(&[2], Fault::Unplugged);
    assert!(mount.settle_until(|_| true));
    assert_eq!(mount.volume.members.all().len(), 3);
    machine.cure();
    (0..4).for_each(|_| mount.volume.check_members());
    mount.finish(job).unwrap();
    assert_eq!(mount.volume.committer.error(), None);
}
