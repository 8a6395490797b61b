//! Where the kernel and fuser do less than one would assume: caches, access and namespaces.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::thread;

use crate::sandbox::{self, *};
use crate::volume::*;

/// Linux's own asynchronous I/O, for one write at a time: see io_submit(2).
struct AsyncWriter(u64);

impl AsyncWriter {
    fn new() -> Self {
        let mut context = 0u64;
        // SAFETY: the pointer is to a live value of the type that the call fills in.
        assert_eq!(
            unsafe { libc::syscall(libc::SYS_io_setup, 1u64, &raw mut context) },
            0
        );
        Self(context)
    }

    fn write_at_start(&self, file: &File, bytes: &[u8]) {
        const WRITE: u16 = 1;
        // SAFETY: an `iocb` is plain numbers, and the write has ended before its buffer is let go.
        let written = unsafe {
            let mut request: libc::iocb = std::mem::zeroed();
            request.aio_lio_opcode = WRITE;
            request.aio_fildes = file.as_raw_fd() as u32;
            request.aio_buf = bytes.as_ptr() as u64;
            request.aio_nbytes = bytes.len() as u64;
            let (requests, mut event) = ([&raw mut request], [0u64; 4]);
            assert_eq!(
                libc::syscall(libc::SYS_io_submit, self.0, 1u64, &raw const requests),
                1
            );
            assert_eq!(
                libc::syscall(
                    libc::SYS_io_getevents,
                    self.0,
                    1u64,
                    1u64,
                    &raw mut event,
                    0u64
                ),
                1
            );
            event[2]
        };
        assert_eq!(written, bytes.len() as u64);
    }
}

#[test]
fn a_cached_read_sees_an_asynchronous_direct_write_that_has_completed() {
    const BYTES: usize = 640 << 10;
    sandbox::run(|| {
        Volume::mounted(3, "");
        fs::write("mnt/file", vec![0; BYTES]).unwrap();
        let cached = File::open("mnt/file").unwrap();
        let direct = (File::options().write(true))
            .custom_flags(libc::O_DIRECT)
            .open("mnt/file")
            .unwrap();
        let (writer, is_done) = (AsyncWriter::new(), AtomicBool::new(false));
        let is_stale_after_writing = |round: &usize| {
            let (written, mut found) = (vec![*round as u8; BYTES], vec![0; BYTES]);
            writer.write_at_start(&direct, &written);
            cached.read_exact_at(&mut found, 0).unwrap();
            found != written
        };
        let stale_round = thread::scope(|scope| {
            // These fill the cache again while a write is under way.
            for _ in 0..2 {
                scope.spawn(|| {
                    let offsets = (0..BYTES as u64).step_by(4096).cycle();
                    for offset in offsets.take_while(|_| !is_done.load(Relaxed)) {
                        cached.read_exact_at(&mut [0; 4096], offset).unwrap();
                    }
                });
            }
            let rounds = scope.spawn(|| (1..sized(400, 20_000)).find(is_stale_after_writing));
            let outcome = rounds.join();
            is_done.store(true, Relaxed);
            outcome.unwrap()
        });
        assert_eq!(stale_round, None);
    });
}

#[test]
fn allow_root_keeps_other_users_out_of_what_the_kernel_has_cached() {
    const AS_STRANGER: &str = "setpriv --reuid 4242 --regid 4242 --clear-groups";
    sandbox::run(|| {
        sh("echo user_allow_other > fuse.conf; mount --bind fuse.conf /etc/fuse.conf");
        for (home, as_owner) in [("roots", ""), ("users", AS_NOBODY)] {
            sh(&format!(
                "install -d -o nobody {home}; cd {home}; mkdir view; touch single
                {as_owner} bash -ec 'mkdir mnt; twillfs create a b c; twillfs mount -o allow_root a b c mnt
                    umask 0; chmod 777 mnt; mkdir mnt/s; echo mine > mnt/s/file; ln -s file mnt/s/link'
                mount --bind mnt/s view; mount --bind mnt/s/file single"
            ));
            for command in [
                "cat view/file",
                "cat mnt/s/file",
                "cat single",
                "stat view/file",
                "readlink -v view/link",
                "find view",
                "dd if=/dev/zero of=view/file count=1 conv=notrunc,nocreat",
                "dd if=/dev/zero of=single count=1 conv=notrunc,nocreat",
            ] {
                assert_eq!(
                    sh(&format!(
                        "ls -lR {home}/mnt > /dev/null; cat {home}/view/link"
                    )),
                    "mine"
                );
                let script = format!("cd {home}; {AS_STRANGER} {command}");
                refuses(1, &script, &["Permission denied"]);
            }
        }
    });
}

#[test]
fn a_daemon_in_its_own_pid_namespace_takes_commands_from_outside() {
    sandbox::run(|| {
        let volume = Volume::create(3, "");
        let script =
            "exec unshare --pid --fork twillfs mount -f -o commit=1h,log=log d? mnt 2> stderr";
        let mut daemon = shell(script).spawn().unwrap();
        eventually("it has mounted", || read("log").contains("mounted"));
        assert_eq!(read(&format!("/proc/{}/comm", daemon_pid())), "twillfs\n");
        sh("twillfs scrub mnt; twillfs metrics mnt; twillfs status d?; echo kept > mnt/file");
        assert_eq!(exits(0, "twillfs unmount mnt").stderr, "");
        assert!(daemon.wait().unwrap().success());
        volume.mount("");
        assert_eq!(read("mnt/file"), "kept\n");
    });
}

#[test]
fn a_command_in_its_own_pid_namespace_reaches_a_daemon_outside() {
    sandbox::run(|| {
        Volume::mounted(3, "");
        let status = json(0, "unshare --pid --fork twillfs status --json mnt");
        assert!(status["pid"].is_null());
        assert_eq!(
            exits(0, "unshare --pid --fork twillfs unmount mnt").stderr,
            ""
        );
    });
}

#[test]
fn a_daemon_whose_socket_is_out_of_reach_is_not_taken_for_dead() {
    sandbox::run(|| {
        let volume = Volume::mounted(3, "");
        // As when the daemon has a /run of its own, and ours has the socket of an earlier one.
        let socket = sh("echo /run/twillfs/*.socket");
        fs::rename(&socket, "/run/hidden").unwrap();
        drop(std::os::unix::net::UnixListener::bind(&socket).unwrap());
        for command in ["status", "unmount"] {
            refuses(
                1,
                &format!("twillfs {command} mnt"),
                &["is running", "container"],
            );
        }
        fs::rename("/run/hidden", &socket).unwrap();
        volume.unmount();
    });
}

#[test]
fn unmount_names_the_process_whose_namespace_still_holds_the_volume() {
    sandbox::run(|| {
        Volume::create(3, "").mount("commit=1h");
        let daemon = daemon_pid();
        // It ends with its standard input, and so with this test.
        let mut holder = shell("exec unshare --mount sh -c 'touch unshared; read -r line'")
            .stdin(std::process::Stdio::piped())
            .spawn()
            .unwrap();
        eventually("the namespace is made", || fs::exists("unshared").unwrap());
        let process = format!("process {}", holder.id());
        refuses(
            1,
            "echo kept > mnt/file; twillfs unmount mnt",
            &["still in use", &process],
        );

        sh(&format!("kill -9 {daemon}"));
        holder.wait().unwrap();
        assert_eq!(sh("twillfs mount d? mnt; cat mnt/file"), "kept");
    });
}
