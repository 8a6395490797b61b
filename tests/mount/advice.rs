//! The commands that `status` ends with work when they are pasted.

use crate::media::crowd_out;
use crate::sandbox::{self, *};
use crate::volume::*;

/// What a status with this exit code offers, with the places filled in.
#[track_caller]
fn advice(code: i32, target: &str) -> Vec<String> {
    let report = exits(code, &format!("twillfs status {target}")).stdout;
    let fill_in = |command: &String| {
        (command
            .replace("MOUNTPOINT", "mnt")
            .replace("NEW_DIR", "new"))
        .replace("DIR", "out")
    };
    offered(&report).iter().map(fill_in).collect()
}

#[test]
fn half_a_mirror_is_forced_and_rebuilt_by_its_list_and_by_its_name() {
    sandbox::run(|| {
        let volume = Volume::create(2, "--name tank");
        for (source, spelt) in [("d0 d1", "/d0:"), ("@tank", "force @tank")] {
            sh("rm -r d1");
            let commands = advice(3, source).join("\n");
            assert!(commands.contains(spelt), "{commands}");
            sh(&commands);
            await_healthy();
            volume.unmount();
        }
    });
}

#[test]
fn damage_is_checked_again_and_what_is_beyond_repair_is_extracted() {
    sandbox::run(|| {
        let volume = Volume::mounted(3, "");
        store_noise("mnt/file", MIB, 1);
        volume.unmount();
        rot(&shard_files("d[01]"), 0, 64 * MIB);
        exits(4, "twillfs scrub d?");
        exits(4, &advice(4, "d?")[0]);
        volume.mount("");
        let scrub = advice(4, "mnt").remove(0);
        sh("rm mnt/file; touch mnt/empty");
        eventually("the damage is gone", || attempt(&scrub).code == 0);

        sh("twillfs unmount mnt; rm -r d0 d1");
        sh(&advice(4, "d0 d1 d2")[0]);
        sh("test -e out/empty");
    });
}

#[test]
fn a_cancelled_rebuild_is_finished() {
    sandbox::run(|| {
        slow_volume_on_disks(3, "");
        sh("rm -r d0/*");
        let mut command = shell("twillfs replace mnt d0 &> said").spawn().unwrap();
        await_progress();
        sh("twillfs job cancel mnt");
        command.wait().unwrap();
        let remove = advice(3, "mnt").remove(0);
        assert!(remove.starts_with("twillfs remove "), "{remove}");
        sh(&remove);
        await_healthy();
        assert_noise("mnt/file", 24 * MIB, 1);
    });
}

#[test]
fn a_job_that_lacks_room_goes_on_once_a_member_is_added() {
    sandbox::run(|| {
        slow_volume_on_disks(4, "-k 2 -m 1");
        let mut command = shell("twillfs remove mnt d0 &> said").spawn().unwrap();
        await_progress();
        sh("twillfs job pause mnt");
        ["d1", "d2", "d3"].into_iter().for_each(crowd_out);
        sh("twillfs job resume mnt");
        eventually("the job waits", || {
            status()["jobs"][0]["waiting"].is_string()
        });
        small_disks("new");
        sh(&advice(0, "mnt")[0]);
        await_healthy();
        command.wait().unwrap();
        assert_noise("mnt/file", 24 * MIB, 1);
    });
}
