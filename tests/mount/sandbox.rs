//! Each test has a thread with its own working directory and mount namespace, and its own `/dev`
//! and `/run`. Whatever it mounts or starts is gone when it ends, however it ends.

use std::fmt::Display;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixDatagram;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};
use std::{env, fs, io, panic, thread};

use rustix::process::{Pid, Signal, kill_process};

pub const MIB: u64 = 1 << 20;
/// Runs the rest of a shell command as an ordinary user.
pub const AS_NOBODY: &str = "setpriv --reuid nobody --regid nogroup --clear-groups";

/// The copies of other people's mounts go first, or their daemons could not exit.
const SET_UP: &str = r#"
    mount --make-rprivate /
    umount --all --lazy --types fuse.twillfs 2>/dev/null || true
    mount -t tmpfs -o mode=755 none /run
    mount -t tmpfs -o mode=755 none /usr/local/sbin
    mkdir -p /var/lib/twillfs
    mount -t tmpfs -o mode=700 none /var/lib/twillfs
    touch /usr/local/sbin/twillfs
    mount --bind "$TWILLFS" /usr/local/sbin/twillfs
    mkdir /run/dev
    mount -t tmpfs -o mode=755 none /run/dev
    cp -a /dev/{null,zero,full,random,urandom,tty,fuse,fd,stdin,stdout,stderr} /run/dev
    # Not the partitions, which come and go with other tests.
    cp -a $(printf '%s\n' /dev/loop* | grep -v '[0-9]p') /run/dev
    # The kernel makes more loop devices as they are needed, and puts them in its own /dev only.
    minors=$(( $(cat /sys/module/loop/parameters/max_part) + 1 ))
    for number in {8..47}; do
        test -e /run/dev/loop$number || mknod /run/dev/loop$number b 7 $((number * minors))
    done
    chmod 666 /run/dev/fuse
    mkdir /run/dev/pts
    mount -t devpts -o newinstance none /run/dev/pts
    ln -s pts/ptmx /run/dev/ptmx
    mount --move /run/dev /dev
    install -d -m 700 -o nobody "/run/user/$(id -u nobody)"
"#;

/// The first for every run of the tests, the second under `scripts/soak`.
pub fn sized<T>(small: T, full: T) -> T {
    if env::var_os("TWILLFS_FULL_SIZE").is_some() {
        full
    } else {
        small
    }
}

/// Reports a measurement. Times are reported and never asserted, since machines are noisy.
pub fn figure(text: impl Display) {
    println!("figure: {text}");
}

pub fn run(test: impl FnOnce() + Send + 'static) {
    let folder = tempfile::Builder::new()
        .prefix("twillfs-test-")
        .tempdir()
        .unwrap();
    fs::set_permissions(&folder, fs::Permissions::from_mode(0o755)).unwrap();
    let path = folder.path().to_owned();
    let (entered, progress) = mpsc::channel();
    let (cleaned, leave) = mpsc::channel::<()>();
    let (finished, finish) = mpsc::channel();
    let builder = thread::Builder::new().name(thread::current().name().unwrap_or("test").into());
    let worker = builder.spawn(move || {
        entered.send(unshare()).unwrap();
        let outcome = panic::catch_unwind(panic::AssertUnwindSafe(|| {
            furnish(&path);
            test();
        }));
        let _ = finished.send(outcome);
        // While this thread lives, the namespace's number cannot pass to another test.
        let _ = leave.recv();
    });
    let namespace = progress
        .recv()
        .unwrap()
        .expect("these tests need root: run scripts/test");
    let outcome = finish.recv_timeout(Duration::from_secs(sized(240, 3600)));
    kill_all_in(&namespace);
    drop(cleaned);
    match outcome {
        Ok(outcome) => {
            worker.unwrap().join().unwrap();
            if let Err(failure) = outcome {
                let log = fs::read_to_string(folder.path().join("syslog")).unwrap_or_default();
                let lines: Vec<_> = log.lines().collect();
                println!(
                    "The log ends:\n{}",
                    lines[lines.len().saturating_sub(30)..].join("\n")
                );
                panic::resume_unwind(failure);
            }
        }
        Err(RecvTimeoutError::Timeout) => panic!("the test ran out of time"),
        Err(error) => panic!("{error}"),
    }
}

fn unshare() -> io::Result<PathBuf> {
    // A table of descriptors of its own keeps this test's open files out of other tests' children.
    // SAFETY: no descriptor passes between this thread and those that existed before it.
    if unsafe { libc::unshare(libc::CLONE_NEWNS | libc::CLONE_FILES) } != 0 {
        return Err(io::Error::last_os_error());
    }
    fs::read_link("/proc/thread-self/ns/mnt")
}

/// Gives this thread a network with nothing but loopback.
pub fn isolate_network() {
    // SAFETY: this takes no pointers, and changes only the calling thread and its children.
    assert_eq!(unsafe { libc::unshare(libc::CLONE_NEWNET) }, 0);
    sh("ip link set lo up");
}

fn furnish(folder: &Path) {
    env::set_current_dir(folder).unwrap();
    sh(SET_UP);
    let syslog = UnixDatagram::bind("/dev/log").unwrap();
    syslog
        .set_read_timeout(Some(Duration::from_millis(200)))
        .unwrap();
    let mut file = fs::File::create("syslog").unwrap();
    let path = folder.join("syslog");
    thread::spawn(move || {
        let mut record = [0; 8192];
        while path.exists() {
            if let Ok(length) = syslog.recv(&mut record) {
                let _ = io::Write::write_all(&mut file, &[&record[..length], b"\n"].concat());
            }
        }
    });
}

fn kill_all_in(namespace: &Path) {
    for process in fs::read_dir("/proc").unwrap().flatten() {
        let is_inside =
            fs::read_link(process.path().join("ns/mnt")).is_ok_and(|it| it == namespace);
        if is_inside
            && let Some(pid) = process
                .file_name()
                .to_str()
                .and_then(|name| name.parse().ok())
        {
            let _ = kill_process(Pid::from_raw(pid).unwrap(), Signal::KILL);
        }
    }
}

pub struct Outcome {
    pub code: i32,
    pub stdout: String,
    pub stderr: String,
}

pub fn shell(script: &str) -> Command {
    let mut command = Command::new("bash");
    command
        .args(["-euo", "pipefail", "-c", script])
        .stdin(Stdio::null());
    command.env(
        "PATH",
        format!(
            "/usr/local/sbin:{}:/usr/sbin:/sbin",
            env::var("PATH").unwrap()
        ),
    );
    command
        .env("TWILLFS", env!("CARGO_BIN_EXE_twillfs"))
        .env("LC_ALL", "C.UTF-8");
    command.env_remove("NOTIFY_SOCKET").env_remove("RUST_LOG");
    for (name, _) in env::vars_os() {
        let text = name.to_string_lossy().to_ascii_uppercase();
        if text.starts_with("AWS_") || text.ends_with("_PROXY") {
            command.env_remove(name);
        }
    }
    command
}

pub fn attempt(script: &str) -> Outcome {
    let output = shell(script).output().unwrap();
    Outcome {
        code: output.status.code().unwrap_or(-1),
        stdout: String::from_utf8_lossy(&output.stdout).into(),
        stderr: String::from_utf8_lossy(&output.stderr).into(),
    }
}

#[track_caller]
pub fn exits(code: i32, script: &str) -> Outcome {
    let outcome = attempt(script);
    let Outcome { stdout, stderr, .. } = &outcome;
    assert_eq!(outcome.code, code, "{script}\n{stdout:.3000}{stderr:.3000}");
    outcome
}

/// Runs a script that must succeed, and gives its output.
#[track_caller]
pub fn sh(script: &str) -> String {
    exits(0, script).stdout.trim_end().into()
}

/// Runs a script that must fail with a message that has each of `words`.
#[track_caller]
pub fn refuses(code: i32, script: &str, words: &[&str]) {
    let message = exits(code, script).stderr;
    for word in words {
        assert!(
            message.contains(word),
            "{script}\ndoes not say {word:?}: {message}"
        );
    }
}

#[track_caller]
pub fn number(script: &str) -> u64 {
    sh(script).trim().parse().unwrap()
}

#[track_caller]
pub fn json(code: i32, script: &str) -> serde_json::Value {
    serde_json::from_str(&exits(code, script).stdout).unwrap()
}

/// Waits for something that must come by itself, and says how long it took.
#[track_caller]
pub fn eventually(what: &str, mut has_happened: impl FnMut() -> bool) -> Duration {
    let started = Instant::now();
    while !has_happened() {
        assert!(
            started.elapsed().as_secs() < sized(60, 300),
            "gave up waiting until {what}"
        );
        thread::sleep(Duration::from_millis(25));
    }
    started.elapsed()
}

pub fn timed(action: impl FnOnce()) -> Duration {
    let started = Instant::now();
    action();
    started.elapsed()
}

pub fn read(path: &str) -> String {
    fs::read_to_string(path).unwrap_or_default()
}
