//! Jobs whose members go away: they wait, and give data up only when told to.

use std::process::{Child, Stdio};

use serde_json::Value;

use crate::sandbox::{self, *};
use crate::volume::*;

const FILE_BYTES: u64 = 8 * MIB;

/// Holds `file`, and is mounted with members so slow that a job can be caught in the middle.
fn slow_volume(member_count: usize, segment_count: u64) -> Volume {
    sh("mkdir memory; mount -t tmpfs none memory");
    std::env::set_current_dir("memory").unwrap();
    let volume = Volume::create(member_count, "");
    write_noise("expected", FILE_BYTES, 1).unwrap();
    // Each mount starts a segment, and a job waits for the members several times in every one.
    sh(&format!(
        "for ((part = 0; part < {segment_count}; part++)); do
            twillfs mount d? mnt
            dd if=expected of=mnt/file bs={} skip=$part seek=$part count=1
            twillfs unmount mnt
        done",
        FILE_BYTES / segment_count
    ));
    sh("TWILLFS_MEMBER_DELAY_MS=10 twillfs mount d? mnt");
    volume
}

/// A mounted 2+1 volume with the spare member d3. One block of `file` has rotted on d1, and d0,
/// without which it cannot be read, is at `away`.
fn volume_that_needs_d0() {
    let volume = Volume::mounted(3, "");
    write_noise("expected", FILE_BYTES, 1).unwrap();
    sh("cp expected mnt/file; twillfs compact mnt; twillfs add mnt d3");
    volume.unmount();
    rot(&shard_files("d1"), 500_000, 1 << 40);
    sh("mv d0 away; twillfs mount d{0..3} mnt");
}

fn start(command: &str) -> Child {
    let mut command = shell(&format!("exec twillfs {command}"));
    command.stdout(Stdio::null()).spawn().unwrap()
}

/// The job goes on without the command that watches it.
fn stop_watching(mut command: Child) {
    command.kill().unwrap();
    command.wait().unwrap();
}

fn jobs_of(kind: &str) -> Vec<Value> {
    let mut jobs = status()["jobs"].as_array().unwrap().clone();
    jobs.retain(|job| job["kind"] == kind);
    jobs
}

#[track_caller]
fn await_waiting(kind: &str, job_count: usize) {
    eventually("the jobs wait", || {
        let jobs = jobs_of(kind);
        assert_eq!(jobs.len(), job_count, "a {kind} was dropped");
        jobs.iter().all(|job| job["waiting"].is_string())
    });
}

fn await_first_shard_on(member: &str) {
    eventually("the job is under way", || {
        !attempt(&format!("find {member}/shards -type f"))
            .stdout
            .is_empty()
    });
}

#[track_caller]
fn assert_file_survives_one_loss(members: &[&str]) {
    let members = members.iter().map(|&member| member.into()).collect();
    Volume { members }.assert_survives_any(1, "cmp expected mnt/file");
}

#[test]
fn two_replaces_wait_for_old_disks_that_are_away_or_not_named() {
    sandbox::run(|| {
        // The first job has to outlast the joining of the second new member.
        slow_volume(3, 128);
        let commands = [start("replace mnt d0 new0"), start("replace mnt d1 new1")];
        eventually("both jobs show", || jobs_of("replace").len() == 2);
        sh("mkdir away; mv d0 d1 away");
        commands.into_iter().for_each(stop_watching);
        await_waiting("replace", 2);
        sh("twillfs unmount mnt; twillfs mount d2 new? mnt");
        await_waiting("replace", 2);
        let advice = exits(4, "twillfs status mnt").stdout;
        let (first, _) = advice.split_once("--accept-loss").unwrap();
        let names_them = |it: &str| it.contains("twillfs mount") && it.contains("/d0:");
        assert!(first.lines().any(names_them), "{advice}");

        sh("twillfs unmount mnt; twillfs mount d{0..2} new? mnt");
        await_waiting("replace", 2);
        sh("mv away/* .");
        await_healthy();
        assert_file_survives_one_loss(&["d2", "new0", "new1"]);
    });
}

fn assert_job_waits_for_d0(kind: &str, arguments: &str, members_after: &[&str]) {
    volume_that_needs_d0();
    exits(4, &format!("twillfs {kind} mnt {arguments}"));
    await_waiting(kind, 1);
    sh("twillfs unmount mnt; twillfs mount d0 d[1-9] mnt");
    await_waiting(kind, 1);

    sh("mv away d0");
    await_healthy();
    sh("twillfs scrub mnt");
    assert_file_survives_one_loss(members_after);
}

#[test]
fn a_replace_waits_across_mounts_for_the_member_that_it_needs() {
    sandbox::run(|| assert_job_waits_for_d0("replace", "d0 d4", &["d1", "d2", "d3", "d4"]));
}

#[test]
fn the_advice_to_accept_a_loss_ends_the_job() {
    sandbox::run(|| {
        volume_that_needs_d0();
        exits(4, "twillfs remove mnt d0");
        let advice = offered(&exits(4, "twillfs status mnt").stdout);
        exits(
            4,
            advice
                .iter()
                .find(|it| it.contains("--accept-loss"))
                .unwrap(),
        );
        assert!(jobs_of("remove").is_empty());
    });
}

#[test]
fn a_remove_waits_across_mounts_for_the_member_that_it_needs() {
    sandbox::run(|| assert_job_waits_for_d0("remove", "d0", &["d1", "d2", "d3"]));
}

#[test]
fn a_reshape_waits_across_mounts_for_the_member_that_it_needs() {
    sandbox::run(|| assert_job_waits_for_d0("reshape", "-k 1 -m 1", &["d0", "d1", "d2", "d3"]));
}

#[test]
fn a_replace_waits_for_its_new_disk_and_exits_1_since_all_data_is_readable() {
    sandbox::run(|| {
        let volume = slow_volume(3, 32);
        let mut replace = start("replace mnt d0 d3");
        await_first_shard_on("d3");
        let running = jobs_of("replace").remove(0);
        sh("mv d3 away");
        assert_eq!(replace.wait().unwrap().code(), Some(1));
        await_waiting("replace", 1);
        assert_eq!(running.get("waiting"), Some(&Value::Null));

        volume.unmount();
        sh("mv away d3; twillfs mount d? mnt");
        await_healthy();
        assert_file_survives_one_loss(&["d1", "d2", "d3"]);
    });
}

/// After a job has finished without d0: it makes good the loss when it turns up.
fn assert_d0_still_supplies_the_lost_range(members: &[&str]) {
    assert_eq!(status()["jobs"], Value::Array(vec![]));
    assert_eq!(status()["members"].as_array().unwrap().len(), members.len());
    refuses(1, "cat mnt/file > /dev/null", &["Input/output error"]);

    let before = fingerprint("away");
    sh("twillfs unmount mnt; twillfs mount away d? mnt");
    assert_noise("mnt/file", FILE_BYTES, 1);
    sh("twillfs scrub mnt");
    assert_file_survives_one_loss(members);
    assert_eq!(fingerprint("away"), before);
}

#[test]
fn accept_loss_ends_a_waiting_replace_and_the_old_disk_still_counts_if_it_turns_up() {
    sandbox::run(|| {
        volume_that_needs_d0();
        let replace = start("replace mnt d0 d4");
        eventually("the job shows", || !jobs_of("replace").is_empty());
        await_waiting("replace", 1);
        stop_watching(replace);
        exits(4, "twillfs replace --accept-loss mnt d0 d4");
        assert_d0_still_supplies_the_lost_range(&["d1", "d2", "d3", "d4"]);
    });
}

#[test]
fn accept_loss_lets_a_remove_finish_and_the_old_disk_still_counts_if_it_turns_up() {
    sandbox::run(|| {
        volume_that_needs_d0();
        exits(4, "twillfs remove --accept-loss mnt d0");
        assert_d0_still_supplies_the_lost_range(&["d1", "d2", "d3"]);
    });
}

#[test]
fn when_the_new_disk_dies_in_a_rebuild_the_advice_of_status_heals_the_volume() {
    sandbox::run(|| {
        let volume = slow_volume(6, 32);
        sh("rm -r d2");
        let replace = start("replace mnt d2");
        await_first_shard_on("d2");
        sh("mv d2 dead");
        assert_eq!(status()["state"], "degraded");
        stop_watching(replace);
        volume.unmount();
        sh("mkdir d2");
        volume.mount("");

        // Following one piece of advice may bring up the next.
        for _ in 0..3 {
            let advice = attempt("twillfs status mnt").stdout;
            for command in advice.lines().filter(|line| line.starts_with("  twillfs ")) {
                println!("{command}: {}", attempt(command).stderr);
            }
        }
        await_healthy();
        assert_eq!(status()["members"].as_array().unwrap().len(), 6);
        sh("twillfs unmount mnt; twillfs mount -o ro d2 d3 d4 d5 mnt");
        assert_noise("mnt/file", FILE_BYTES, 1);
    });
}

#[test]
fn a_reshape_to_5_2_on_eight_members_finishes_although_one_dies() {
    sandbox::run(|| {
        let volume = Volume::mounted(8, "-k 4 -m 2");
        // Large, so that the job is all but sure to have a write in flight.
        let length = 96 * MIB;
        store_noise("mnt/file", length, 1);
        sh("twillfs unmount mnt; TWILLFS_MEMBER_DELAY_MS=10 twillfs mount d? mnt");
        sh("find d?/shards -type f > old");
        let mut reshape = start("reshape -k 5 -m 2 mnt");
        let mut victim = String::new();
        eventually("the job writes to a member", || {
            victim = attempt("find d?/shards -type f | grep -vxFf old | sed -n '1s,/.*,,p'").stdout;
            !victim.is_empty()
        });
        let victim = victim.trim_end();
        sh(&format!("mv {victim} dead"));
        assert_eq!(jobs_of("reshape").len(), 1);
        assert_eq!(reshape.wait().unwrap().code(), Some(0));

        volume.remount();
        sh(&format!("twillfs remove mnt {victim}"));
        await_healthy();
        assert_eq!([&status()["k"], &status()["m"]], [5, 2]);
        sh("twillfs compact mnt");
        let shards_per_segment =
            "find d?/shards -type f -printf '%f\\n' | sort | uniq -c | awk '{print $1}' | sort -u";
        assert_eq!(sh(shards_per_segment), "7");
        assert_noise("mnt/file", length, 1);
    });
}
