//! A child process that ends with its test.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};

use rustix::process::{Pid, Resource, Rlimit, Signal, kill_process, prlimit};
use tempfile::TempDir;

use super::until;

pub struct Process {
    command: Command,
    child: Option<Child>,
    /// Its working directory, which also holds its log.
    home: TempDir,
}

impl Process {
    /// Nothing runs until [`Self::start`].
    pub fn new(program: impl AsRef<OsStr>) -> Self {
        let (mut command, home) = (Command::new(program), TempDir::new().unwrap());
        command.current_dir(home.path()).stdin(Stdio::null());
        for (name, _) in std::env::vars().filter(|(name, _)| name.starts_with("TRUNKLINE_")) {
            command.env_remove(name);
        }
        Self { command, child: None, home }
    }

    pub fn args(&mut self, args: impl IntoIterator<Item = impl AsRef<OsStr>>) -> &mut Self {
        self.command.args(args);
        self
    }

    pub fn env(&mut self, name: &str, value: &str) -> &mut Self {
        self.command.env(name, value);
        self
    }

    pub fn home(&self) -> &Path {
        self.home.path()
    }

    pub fn write(&mut self, file: &str, contents: impl AsRef<[u8]>) -> &mut Self {
        fs::write(self.home().join(file), contents).unwrap();
        self
    }

    pub fn start(&mut self) -> &mut Self {
        assert!(self.child.is_none(), "already running");
        let log =
            fs::File::options().create(true).append(true).open(self.home().join("log")).unwrap();
        let child = self.command.stdout(log.try_clone().unwrap()).stderr(log).spawn();
        self.child = Some(child.unwrap_or_else(|error| {
            panic!("cannot start {:?} (tests/run installs it): {error}", self.command)
        }));
        self
    }

    pub fn kill(&mut self) -> &mut Self {
        if let Some(mut child) = self.child.take() {
            child.kill().unwrap();
            child.wait().unwrap();
        }
        self
    }

    pub fn freeze(&self) {
        self.signal(Signal::STOP);
    }

    pub fn hang_up(&self) {
        self.signal(Signal::HUP);
    }

    pub fn thaw(&self) {
        self.signal(Signal::CONT);
    }

    pub fn terminate(&mut self) -> &mut Self {
        self.signal(Signal::TERM);
        self
    }

    pub async fn exit(&mut self) -> ExitStatus {
        let child = self.child.as_mut().unwrap();
        until(async || child.try_wait().unwrap().is_some()).await;
        self.child.take().unwrap().wait().unwrap()
    }

    /// All that it has printed, on either stream.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.home().join("log")).unwrap_or_default()).into_owned()
    }

    pub fn descriptors(&self) -> usize {
        fs::read_dir(format!("/proc/{}/fd", self.child.as_ref().unwrap().id())).unwrap().count()
    }

    /// The distinct scheduling policies of its threads, by Linux's numbers.
    pub fn policies(&self) -> Vec<String> {
        let threads = fs::read_dir(format!("/proc/{}/task", self.child.as_ref().unwrap().id()));
        let stats =
            threads.unwrap().flat_map(|thread| fs::read_to_string(thread?.path().join("stat")));
        let policies = stats.map(|stat| stat.split(' ').nth(40).unwrap().to_owned());
        policies.collect::<BTreeSet<_>>().into_iter().collect()
    }

    pub fn limit_descriptors(&self, most: u64) {
        let limit = Rlimit { current: Some(most), maximum: Some(most) };
        prlimit(Some(Pid::from_child(self.child.as_ref().unwrap())), Resource::Nofile, limit)
            .unwrap();
    }

    /// What it has resident, not counting its code.
    pub fn memory_kib(&self) -> u64 {
        self.status("RssAnon:")
    }

    pub fn peak_memory_kib(&self) -> u64 {
        self.status("VmHWM:")
    }

    /// Sends SIGHUP, and returns whether the new settings were taken.
    pub async fn reload(&self) -> bool {
        let counts = || {
            ["reloaded the access rules", "new settings are refused"]
                .map(|words| self.log().matches(words).count())
        };
        let before = counts();
        self.hang_up();
        until(async || counts() != before).await;
        counts()[0] > before[0]
    }

    pub async fn logs(&self, text: &str) {
        until(async || self.log().contains(text)).await;
    }

    fn status(&self, field: &str) -> u64 {
        let status =
            fs::read_to_string(format!("/proc/{}/status", self.child.as_ref().unwrap().id()))
                .unwrap();
        status.split(field).nth(1).unwrap().split_whitespace().next().unwrap().parse().unwrap()
    }

    fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(self.child.as_ref().unwrap()), signal).unwrap();
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        let log = self.log();
        if std::thread::panicking() {
            let lines: Vec<_> = log.lines().collect();
            let arguments: Vec<_> = self.command.get_args().collect();
            eprintln!("--- {arguments:?}\n{}", lines[lines.len().saturating_sub(25)..].join("\n"));
        } else {
            assert!(!log.contains("panicked at"), "{log}");
        }
    }
}
