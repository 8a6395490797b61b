//! Real programs on a mount, verified after a degraded remount.

use crate::sandbox::{self, *};
use crate::volume::*;

fn works_and_verifies(work: &'static str, verify: &'static str) {
    sandbox::run(move || {
        let volume = Volume::mounted(6, "");
        make_tree();
        sh(&format!("{work}\n{verify}"));
        volume.remount_degraded();
        sh(verify);
    });
}

#[test]
fn a_second_rsync_finds_nothing_to_do() {
    works_and_verifies(
        "ln tree/large tree/hard; mkfifo tree/fifo; mknod tree/null c 1 3; chown -h nobody tree/link tree/folder1
         setfattr -n user.note -v hello tree/large; setfacl -m u:nobody:rx,d:g:daemon:r tree/folder2
         rsync -aHAX tree mnt",
        "rsync -aHAX --checksum --delete --itemize-changes tree mnt | diff /dev/null -",
    );
}

#[test]
fn git_clones_collects_and_checks() {
    works_and_verifies(
        "export GIT_CONFIG_GLOBAL=/dev/null; rm tree/large; git init -q tree; git -C tree add .
         git -C tree -c user.name=test -c user.email=test@example.invalid commit -qm test
         git clone -q tree mnt/clone; git -C mnt/clone -c gc.autoDetach=false gc -q",
        "git -C mnt/clone fsck --full --strict; git -C mnt/clone status --porcelain | diff /dev/null -",
    );
}

#[test]
fn sqlite_in_wal_mode_takes_concurrent_writers() {
    works_and_verifies(
        r#"sqlite3 mnt/db 'pragma journal_mode=wal; create table t(n, payload); create index i on t(n)' | grep wal
           writer() { for n in {1..100}; do echo "insert into t values($n, randomblob(9000));"; done | sqlite3 -cmd '.timeout 60000' mnt/db; }
           writer & first=$!; writer; wait $first"#,
        "sqlite3 mnt/db 'pragma integrity_check; select count(*), sum(n) from t' | diff - <(printf 'ok\\n200|10100\\n')",
    );
}

#[test]
fn a_crate_unpacks_and_builds() {
    works_and_verifies(
        "cargo new -q --vcs none hello; tar -czf hello.crate hello; tar -xzf hello.crate -C mnt
         (cd mnt/hello; cargo build -q --offline --target-dir target)",
        "mnt/hello/target/debug/hello | grep Hello
         (cd mnt/hello; cargo build -v --offline --target-dir target 2>&1 | grep Fresh)",
    );
}

#[test]
fn overlayfs_keeps_its_upper_layer_on_the_volume() {
    works_and_verifies(
        r#"mkdir merged mnt/upper mnt/work; cp -a tree expected
           mount -t overlay -o lowerdir=tree,upperdir=mnt/upper,workdir=mnt/work none merged
           for top in merged expected; do
               (cd $top; echo more >> large; rm folder1/file1; rm -r folder2; mkdir folder2; mv folder3/file3 moved; mv folder4 renamed)
           done
           umount merged"#,
        "mount -t overlay -o lowerdir=tree,upperdir=mnt/upper,workdir=mnt/work none merged
         diff -r --no-dereference expected merged; test -w merged; umount merged",
    );
}
