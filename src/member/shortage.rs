//! Our own lack of descriptors or memory. It says nothing about a disk, and usually passes.

use std::io;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use rustix::io::Errno;

const PATIENCE: Duration = Duration::from_secs(5);
const PAUSE: Duration = Duration::from_millis(10);
/// Long enough for every member to have been checked, which is when it closes its files.
const MEMORY: Duration = Duration::from_secs(1);

static LAST_MET: Mutex<Option<Instant>> = Mutex::new(None);
/// The latest complaint of a shortage that still lasts.
static COMPLAINT: Mutex<Option<String>> = Mutex::new(None);

pub fn is_shortage(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::OutOfMemory
        || matches!(
            Errno::from_io_error(error),
            Some(Errno::MFILE | Errno::NFILE)
        )
}

pub fn is_short_of_resources() -> bool {
    LAST_MET.lock().is_some_and(|time| time.elapsed() < MEMORY)
}

/// Logging takes a descriptor too, so the complaint is made again once there are some.
pub fn log_shortage_if_over() {
    let complaint = COMPLAINT.lock().take_if(|_| !is_short_of_resources());
    complaint.inspect(|complaint| log::warn!("a shortage has passed: {complaint}"));
}

/// Repeats `attempt` for a few seconds while it meets a shortage. It holds nothing in between,
/// so those who wait cannot starve each other.
pub fn outlast_shortage<T>(mut attempt: impl FnMut() -> io::Result<T>) -> io::Result<T> {
    let mut first_met = None;
    loop {
        let error = match attempt() {
            Err(error) if is_shortage(&error) => error,
            outcome => return outcome,
        };
        let now = Instant::now();
        *LAST_MET.lock() = Some(now);
        if now - *first_met.get_or_insert(now) >= PATIENCE {
            return Err(give_up(&error));
        }
        std::thread::sleep(PAUSE);
    }
}

fn give_up(error: &io::Error) -> io::Error {
    let remedy = match Errno::from_io_error(error) {
        Some(Errno::MFILE) => "raise its limit on open files (`ulimit -n`, or LimitNOFILE=)",
        Some(Errno::NFILE) => "raise the sysctl fs.file-max",
        _ => "give it more memory",
    };
    let message = format!("twillfs has run short, and no disk is at fault: {error}; {remedy}");
    if COMPLAINT.lock().replace(message.clone()).is_none() {
        log::warn!("{message}");
    }
    io::Error::new(io::ErrorKind::OutOfMemory, message)
}
