//! Runs the hook program for each event. Nothing that it does can hold up or harm the volume.

use std::fs::File;
use std::io::{self, Seek, Write};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::thread;
use std::time::{Duration, Instant};

use rustix::fs::{MemfdFlags, memfd_create};
use rustix::process::{Pid, Signal, kill_process_group};

use crate::jobs::Event;
use crate::text;

const QUEUE_LENGTH: usize = 256;
/// Runs keep the order of their events, but a slow one delays the next by no more than this.
const TURN: Duration = Duration::from_millis(500);
const TIME_LIMIT: Duration = Duration::from_secs(60);
const POLL_INTERVAL: Duration = Duration::from_millis(20);
/// How long an exiting process waits for its last events to be handed over.
const FLUSH_LIMIT: Duration = Duration::from_secs(2);

enum Message {
    Event(Box<Event>),
    /// Dropped when everything before it has been handed over.
    Flush(mpsc::Sender<()>),
}

#[derive(serde::Serialize)]
struct Json<'a> {
    #[serde(flatten)]
    event: &'a Event,
    mountpoint: Option<&'a str>,
}

pub struct Hook {
    queue: Option<SyncSender<Message>>,
}

impl Hook {
    pub fn start(program: Option<PathBuf>, mountpoint: Option<&Path>) -> io::Result<Self> {
        let Some(program) = program else {
            return Ok(Self { queue: None });
        };
        if let Err(error) = rustix::fs::access(&program, rustix::fs::Access::EXEC_OK) {
            log::warn!("the hook {} cannot be run: {error}", program.display());
        }
        let mountpoint = mountpoint.map(|path| path.display().to_string());
        let (queue, messages) = mpsc::sync_channel(QUEUE_LENGTH);
        thread::Builder::new()
            .name("hook".into())
            .spawn(move || dispatch(&program, mountpoint.as_deref(), &messages))?;
        Ok(Self { queue: Some(queue) })
    }

    /// A function that takes events and never blocks.
    pub fn listener(&self) -> Box<dyn Fn(Event) + Send + Sync> {
        let queue = self.queue.clone();
        Box::new(move |event| {
            if let Some(queue) = &queue
                && queue.try_send(Message::Event(Box::new(event))).is_err()
            {
                log::warn!("the hook is too far behind, and misses an event");
            }
        })
    }
}

impl Drop for Hook {
    fn drop(&mut self) {
        let (marker, reached) = mpsc::channel();
        if self
            .queue
            .as_ref()
            .is_some_and(|queue| queue.try_send(Message::Flush(marker)).is_ok())
        {
            let _ = reached.recv_timeout(FLUSH_LIMIT);
        }
    }
}

fn dispatch(program: &Path, mountpoint: Option<&str>, messages: &Receiver<Message>) {
    for message in messages {
        let event = match message {
            Message::Event(event) => event,
            Message::Flush(marker) => {
                drop(marker);
                continue;
            }
        };
        let json = serde_json::to_string(&Json {
            event: &event,
            mountpoint,
        })
        .unwrap_or_default();
        let (running, ended) = mpsc::channel::<()>();
        let program = program.to_owned();
        let spawned = thread::Builder::new().name("hook".into()).spawn(move || {
            if let Err(error) = run(&program, &json) {
                log::warn!("the hook {} failed: {error}", program.display());
            }
            drop(running);
        });
        if let Err(error) = spawned {
            log::warn!("cannot start the hook: {error}");
        }
        let _ = ended.recv_timeout(TURN);
    }
}

fn run(program: &Path, json: &str) -> io::Result<()> {
    // A pipe would block us if the program did not read it.
    let mut input = File::from(memfd_create("twillfs-event", MemfdFlags::CLOEXEC)?);
    writeln!(input, "{}", text::plain_json(json))?;
    input.rewind()?;
    let mut child = Command::new(program)
        .current_dir("/")
        .env_remove("NOTIFY_SOCKET")
        .stdin(input)
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .process_group(0)
        .spawn()?;
    let started = Instant::now();
    while started.elapsed() < TIME_LIMIT {
        match child.try_wait()? {
            Some(status) if status.success() => return Ok(()),
            Some(status) => return Err(io::Error::other(status.to_string())),
            None => thread::sleep(POLL_INTERVAL),
        }
    }
    kill_process_group(Pid::from_child(&child), Signal::KILL)?;
    child.wait()?;
    Err(io::Error::other(format!(
        "killed after {} s",
        TIME_LIMIT.as_secs()
    )))
}
