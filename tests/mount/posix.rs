//! What programs expect of ext4, beyond what pjdfstest and fsx check.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::Write;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt};
use std::thread;

use rustix::fs::{AtFlags, CWD, FallocateFlags, RenameFlags, SeekFrom, XattrFlags};
use rustix::io::Errno;

use crate::sandbox::{self, *};
use crate::volume::*;

/// Runs `setup` in the mount and in a plain directory. `probe` must then print the same in both,
/// at once and after a degraded remount.
fn behaves_like_a_local_disk(setup: &str, probe: &str) {
    let (setup, probe) = (setup.to_owned(), probe.to_owned());
    sandbox::run(move || {
        let volume = Volume::create(5, "");
        let options = "allow_other,dev,suid";
        volume.mount(options);
        sh("mkdir local mnt/here");
        let expected = sh(&format!("cd local; {setup}; {probe}"));
        assert!(!expected.is_empty());
        assert_eq!(sh(&format!("cd mnt/here; {setup}; {probe}")), expected);
        sh("twillfs unmount mnt; rm -r d0 d2");
        volume.mount(options);
        assert_eq!(sh(&format!("cd mnt/here; {probe}")), expected);
    });
}

fn on_a_mount(test: fn(Volume)) {
    sandbox::run(move || test(Volume::mounted(5, "")));
}

fn create(path: &str, flags: i32) -> File {
    File::options()
        .read(true)
        .write(true)
        .custom_flags(libc::O_CREAT | flags)
        .open(path)
        .unwrap()
}

#[test]
fn acls_are_enforced_inherited_and_follow_chmod() {
    behaves_like_a_local_disk(
        "mkdir top; setfacl -m d:u:nobody:rwx,d:o::-,u:nobody:rx top; umask 077; mkdir top/sub
         echo open > top/open; echo shut > top/shut; chmod g-rwx top/shut; mkfifo top/fifo; ln -s open top/link
         touch plain; setfacl -m u::rwx,g::r,o::- plain; touch bare; setfacl -m u:daemon:r bare; setfacl -b bare",
        &format!("getfacl top top/{{sub,open,shut,fifo}} plain bare; stat -c '%n %a' top/* plain bare
                  {AS_NOBODY} cat top/open top/shut 2>&1 || true"),
    );
}

#[test]
fn writes_by_another_user_clear_suid_sgid_and_capabilities() {
    behaves_like_a_local_disk(
        &format!(
            "touch written cut owned kept capable; chmod 6777 written cut owned kept; chmod 777 capable
             setfattr -n security.capability -v 0sAQAAAgAgAAAAAAAAAAAAAAAAAAA= capable
             {AS_NOBODY} sh -c 'echo >> written; truncate -s 9 cut; echo >> capable'; chown daemon owned; echo >> kept"
        ),
        "stat -c '%n %a' *; getfattr -dm - capable",
    );
}

#[test]
fn only_the_owner_or_a_writer_can_clear_set_id_bits() {
    behaves_like_a_local_disk(
        &format!(
            r#"echo data | tee source foreign own grown punched cloned roots > /dev/null; chown nobody own
             chmod 6755 foreign own; chmod 6777 grown punched cloned roots; fallocate -l 9 roots
             {AS_NOBODY} sh -ec 'chown "" foreign 2> /dev/null || true; chown "" own; fallocate -l 9 grown; fallocate -p -l 2 punched'
             {AS_NOBODY} cat source 1<> cloned"#
        ),
        "stat -c '%n %a' *",
    );
}

#[test]
fn setgid_and_sticky_directories_work_for_several_users() {
    behaves_like_a_local_disk(
        &format!(
            "mkdir shared sticky; chgrp daemon shared; chmod 2777 shared; chmod 1777 sticky; touch sticky/roots
             {AS_NOBODY} sh -c 'mkdir shared/sub; touch shared/file sticky/own; ! rm -f sticky/roots'"
        ),
        "stat -c '%n %a %U %G %h' shared shared/* sticky/*",
    );
}

#[test]
fn special_files_attributes_and_odd_names_persist() {
    behaves_like_a_local_disk(
        r#"mknod null c 1 3; mknod big b 259 70000; mkfifo fifo; touch $'\xff\n\x01' "$(printf 'n%.0s' {1..255})" file
           ln file hard; ln -s "$(printf 't%.0s' {1..4000})" long
           setfattr -n user.empty file; setfattr -n user.binary -v 0x00ff00 file; setfattr -n trusted.t -v 1 file
           setfattr -n user.gone -v 1 file; setfattr -x user.gone file"#,
        "stat -c '%N %F %t:%T %h %s' *; getfattr -dm - -e hex hard; cat null",
    );
}

#[test]
fn times_keep_nanoseconds_before_1970_and_no_flush_overwrites_them() {
    behaves_like_a_local_disk(
        "exec 3> open; echo data >&3; touch -d '1960-02-03 04:05:06.123456789 UTC' open; exec 3>&-
         echo data > future; touch -d '2300-01-01 00:00:00.000000001 UTC' future; mkdir folder; touch -d @-0.5 folder; sync open",
        "stat -c '%n %.9X %.9Y' *",
    );
}

#[test]
fn rename_can_refuse_exchange_and_leave_a_whiteout() {
    on_a_mount(|volume| {
        let rename = |from, to, flags| rustix::fs::renameat_with(CWD, from, CWD, to, flags);
        sh("cd mnt; mkdir -p x/folder y; echo a > y/a; echo b > b");
        assert_eq!(
            rename("mnt/b", "mnt/y/a", RenameFlags::NOREPLACE),
            Err(Errno::EXIST)
        );
        rename("mnt/x/folder", "mnt/y/a", RenameFlags::EXCHANGE).unwrap();
        rename("mnt/b", "mnt/c", RenameFlags::WHITEOUT).unwrap();
        volume.remount_degraded();
        assert_eq!(
            sh("cd mnt; cat x/folder c; stat -c %h x y; stat -c '%F %t:%T' b"),
            "a\nb\n2\n3\ncharacter special file 0:0"
        );
    });
}

#[test]
fn nameless_files_work_and_can_be_given_a_name() {
    on_a_mount(|volume| {
        let mut options = File::options();
        let mut file = options
            .read(true)
            .write(true)
            .custom_flags(libc::O_TMPFILE)
            .open("mnt")
            .unwrap();
        file.write_all(b"kept").unwrap();
        assert_eq!(
            (file.metadata().unwrap().nlink(), sh("ls -A mnt").as_str()),
            (0, "")
        );
        rustix::fs::linkat(&file, "", CWD, "mnt/named", AtFlags::EMPTY_PATH).unwrap();

        let unlinked = create("mnt/unlinked", 0);
        fs::remove_file("mnt/unlinked").unwrap();
        unlinked.write_all_at(&noise(3 << 20, 1), 0).unwrap();
        unlinked.sync_all().unwrap();
        sh("twillfs compact mnt");
        rustix::fs::fadvise(&unlinked, 0, None, rustix::fs::Advice::DontNeed).unwrap();
        assert!(
            std::io::Read::bytes(std::io::BufReader::new(&unlinked))
                .map(Result::unwrap)
                .eq(noise(3 << 20, 1))
        );
        drop((file, unlinked));
        volume.remount();
        assert_eq!(sh("ls -A mnt; cat mnt/named"), "named\nkept");
    });
}

#[test]
fn concurrent_appends_never_overlap() {
    on_a_mount(|volume| {
        thread::scope(|scope| {
            for letter in b'a'..=b'd' {
                scope.spawn(move || {
                    let mut file = create("mnt/log", libc::O_APPEND);
                    (0..300).for_each(|_| file.write_all(&[letter; 333]).unwrap());
                });
            }
        });
        volume.remount();
        let log = fs::read("mnt/log").unwrap();
        assert_eq!(log.len(), 4 * 300 * 333);
        assert!(
            log.chunks(333)
                .all(|record| record.iter().all(|&byte| byte == record[0] && byte != 0))
        );
    });
}

#[test]
fn sync_direct_and_mapped_writes_survive_a_crash() {
    on_a_mount(|volume| {
        store_noise("original", MIB, 1);
        sh("dd if=original of=mnt/direct bs=64k oflag=direct conv=fsync");
        let mapped = create("mnt/mapped", 0);
        mapped.set_len(MIB).unwrap();
        let contents = fs::read("original").unwrap();
        // SAFETY: the mapping is as long as the file and the copy, and nothing else uses it.
        unsafe {
            let access = libc::PROT_READ | libc::PROT_WRITE;
            let map = libc::mmap(
                std::ptr::null_mut(),
                contents.len(),
                access,
                libc::MAP_SHARED,
                mapped.as_raw_fd(),
                0,
            );
            assert_ne!(map, libc::MAP_FAILED);
            std::ptr::copy_nonoverlapping(contents.as_ptr(), map.cast(), contents.len());
            assert_eq!(libc::msync(map, contents.len(), libc::MS_SYNC), 0);
            assert_eq!(libc::munmap(map, contents.len()), 0);
        }
        sh(
            "dd if=original of=mnt/sync bs=256k oflag=sync; dd if=original of=mnt/dsync bs=256k oflag=direct,dsync",
        );
        kill_daemon();
        volume.mount("");
        for name in ["direct", "mapped", "sync", "dsync"] {
            assert_noise(&format!("mnt/{name}"), MIB, 1);
        }
    });
}

#[test]
fn locks_exclude_other_processes() {
    on_a_mount(|_| {
        let file = create("mnt/lock", 0);
        file.lock().unwrap();
        exits(1, "flock -n mnt/lock true");
        file.unlock().unwrap();
        sh("flock -n mnt/lock true");
        rustix::fs::fcntl_lock(&file, rustix::fs::FlockOperation::LockExclusive).unwrap();
        assert!(
            attempt("sqlite3 mnt/lock 'create table t(x)'")
                .stderr
                .contains("locked")
        );
    });
}

#[test]
fn holes_seeks_and_block_counts_see_buffered_data() {
    on_a_mount(|volume| {
        let allocate = |file: &File, flags, offset, length| {
            rustix::fs::fallocate(file, flags, offset, length).unwrap()
        };
        let file = create("mnt/sparse", 0);
        file.write_all_at(&vec![1; 3 * MIB as usize], 64 * MIB)
            .unwrap();
        allocate(
            &file,
            FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE,
            65 * MIB,
            MIB,
        );
        allocate(&file, FallocateFlags::ZERO_RANGE, 64 * MIB + 1, 2);
        allocate(&file, FallocateFlags::KEEP_SIZE, 0, 200 * MIB);
        assert_eq!(file.metadata().unwrap().len(), 67 * MIB);
        allocate(&file, FallocateFlags::empty(), 99 * MIB, MIB);
        file.write_all_at(&[2; 4096], 80 * MIB).unwrap();

        let check = |file: File| {
            let seek = |from| rustix::fs::seek(&file, from);
            assert_eq!(seek(SeekFrom::Data(0)), Ok(64 * MIB));
            assert_eq!(seek(SeekFrom::Hole(64 * MIB + 4096)), Ok(65 * MIB));
            assert_eq!(seek(SeekFrom::Data(65 * MIB)), Ok(66 * MIB));
            assert_eq!(seek(SeekFrom::Data(67 * MIB)), Ok(80 * MIB));
            assert_eq!(seek(SeekFrom::Data(81 * MIB)), Err(Errno::NXIO));
            let mut start = [9; 4];
            file.read_exact_at(&mut start, 64 * MIB).unwrap();
            assert_eq!(start, [1, 0, 0, 1]);
            let metadata = file.metadata().unwrap();
            assert_eq!(metadata.len(), 100 * MIB);
            assert!(
                (2 * MIB..2 * MIB + 16384).contains(&(metadata.blocks() * 512)),
                "{}",
                metadata.blocks()
            );
        };
        check(file);
        volume.remount_degraded();
        check(File::open("mnt/sparse").unwrap());
    });
}

#[test]
fn cp_shares_extents_and_the_copies_stay_independent() {
    on_a_mount(|volume| {
        let length = sized(64, 4096) * MIB;
        store_noise("mnt/original", length, 1);
        let before = volume.bytes_on_members();
        let took = timed(|| drop(sh("cp mnt/original mnt/copy; sync mnt/copy")));
        let added = volume.bytes_on_members().saturating_sub(before);
        figure(format!(
            "cp of {} MiB took {took:.2?} and added {} KiB",
            length / MIB,
            added >> 10
        ));
        assert!(added < 10 * MIB);

        sh(
            "dd if=/dev/zero of=mnt/original bs=1M seek=3 count=5 conv=notrunc; cp mnt/copy mnt/third",
        );
        volume.remount();
        assert_noise("mnt/copy", length, 1);
        sh("rm mnt/original; truncate -s 1000 mnt/copy; twillfs compact mnt");
        volume.remount_degraded();
        assert_noise("mnt/third", length, 1);
    });
}

#[test]
fn inode_numbers_persist_and_file_handles_resolve_after_a_remount() {
    #[repr(C)]
    struct Handle(u32, i32, [u8; 128]);

    on_a_mount(|volume| {
        let numbers =
            sh("mkdir mnt/folder; echo found > mnt/folder/file; stat -c %i mnt/folder{,/file}");
        let handles = [c"mnt/folder", c"mnt/folder/file"].map(|path| {
            let mut handle = Handle(128, 0, [0; 128]);
            // SAFETY: `Handle` is a `struct file_handle` with the room that its first field states.
            let result = unsafe {
                libc::syscall(
                    libc::SYS_name_to_handle_at,
                    libc::AT_FDCWD,
                    path.as_ptr(),
                    &raw mut handle,
                    &mut 0i32,
                    0,
                )
            };
            assert_eq!(result, 0);
            handle
        });
        volume.remount();
        let root = File::open("mnt").unwrap();
        let found = handles.map(|handle| {
            // SAFETY: the kernel filled in the handle.
            let fd = unsafe {
                libc::syscall(
                    libc::SYS_open_by_handle_at,
                    root.as_raw_fd(),
                    &raw const handle,
                    libc::O_RDONLY,
                )
            };
            assert!(fd >= 0, "{}", std::io::Error::last_os_error());
            fs::metadata(format!("/proc/thread-self/fd/{fd}"))
                .unwrap()
                .ino()
                .to_string()
        });
        assert_eq!(found.join("\n"), numbers);
        assert_eq!(sh("stat -c %i mnt/folder{,/file}"), numbers);
    });
}

#[test]
fn a_listing_gives_each_untouched_name_once_while_the_directory_changes() {
    on_a_mount(|_| {
        sh("cd mnt; touch stays{1..1500} goes{1..1500}");
        let mut seen = BTreeSet::new();
        for (index, entry) in fs::read_dir("mnt").unwrap().enumerate() {
            assert!(seen.insert(entry.unwrap().file_name().into_string().unwrap()));
            if index < 1500 {
                fs::remove_file(format!("mnt/goes{}", index + 1)).unwrap();
                File::create(format!("mnt/new{index}")).unwrap();
            }
        }
        assert_eq!(
            seen.iter().filter(|name| name.starts_with("stays")).count(),
            1500
        );
    });
}

#[test]
fn past_a_limit_the_errno_comes_at_once() {
    on_a_mount(|_| {
        let errno = |error: std::io::Error| Errno::from_io_error(&error).unwrap();
        assert_eq!(
            errno(File::create(format!("mnt/{}", "n".repeat(256))).unwrap_err()),
            Errno::NAMETOOLONG
        );
        let file = create("mnt/file", 0);
        let set =
            |name: &str, length, flags| rustix::fs::fsetxattr(&file, name, &vec![7; length], flags);
        assert_eq!(
            set("user.a", 65_537, XattrFlags::empty()),
            Err(Errno::TOOBIG)
        );
        assert_eq!(set("user.a", 1, XattrFlags::REPLACE), Err(Errno::NODATA));
        set("user.a", 4000, XattrFlags::CREATE).unwrap();
        assert_eq!(set("user.a", 1, XattrFlags::CREATE), Err(Errno::EXIST));
        assert_eq!(
            rustix::fs::fgetxattr(&file, "user.a", &mut [0u8; 10]),
            Err(Errno::RANGE)
        );
        let mut names = (0..1000).map(|index| format!("user.{index:0>200}"));
        assert_eq!(
            names.find_map(|name| set(&name, 1, XattrFlags::empty()).err()),
            Some(Errno::NOSPC)
        );
        sh("getfattr -d mnt/file");
        assert_eq!(
            rustix::fs::fallocate(&file, FallocateFlags::empty(), 0, 1 << 50),
            Err(Errno::NOSPC)
        );
    });
}
