//! The process's signals, limits, scheduling and files.

use std::fs;
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::signal::unix::{Signal, SignalKind, signal};

/// SIGTERM and SIGINT, which both ask for an orderly stop.
pub struct StopSignals([Signal; 2]);

impl StopSignals {
    pub fn listen() -> io::Result<Self> {
        Ok(Self([signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?]))
    }

    pub async fn next(&mut self) {
        let [terminate, interrupt] = &mut self.0;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    }
}

/// SIGHUP, which asks for the settings to be read again.
pub fn reload_signals() -> io::Result<Signal> {
    signal(SignalKind::hangup())
}

/// Raises the limit on open descriptors as far as is allowed, and returns it. The usual 1,024 would
/// be a limit on clients.
pub fn raise_descriptor_limit() -> Option<u64> {
    let Rlimit { current, maximum } = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).map_or(current, |()| maximum)
}

/// Has this thread, and those that it goes on to start, wait for a busy core rather than take it from
/// another process on waking. Their share of the CPU stays the same. An operator's own choice of
/// policy or niceness stands, and so does a sandbox's refusal.
pub fn wake_without_preempting() {
    #[cfg(target_os = "linux")]
    {
        use thread_priority::NormalThreadSchedulePolicy::{Batch, Other};
        use thread_priority::ThreadSchedulePolicy::Normal;
        use thread_priority::{
            ThreadPriority, set_thread_priority_and_policy, thread_native_id,
            thread_schedule_policy,
        };

        let niceness = rustix::process::getpriority_process(None);
        if niceness == Ok(0) && thread_schedule_policy() == Ok(Normal(Other)) {
            let not_nice = ThreadPriority::Os(Default::default());
            let _ = set_thread_priority_and_policy(thread_native_id(), not_nice, Normal(Batch));
        }
    }
}

pub fn host_name() -> String {
    rustix::system::uname().nodename().to_string_lossy().into_owned()
}

/// Writes a file that only its owner can read. It appears whole or not at all.
pub fn write_private(path: &Path, contents: &str) -> io::Result<()> {
    let draft = path.with_added_extension(format!("{:x}", rand::random::<u64>()));
    let mut file = fs::File::options().write(true).create_new(true).mode(0o600).open(&draft)?;
    file.write_all(contents.as_bytes())?;
    file.sync_all()?;
    fs::rename(draft, path)
}
