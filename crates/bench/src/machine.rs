//! Server processes: pinning them to a core, and reading what they use from `/proc`.

use std::fs;
use std::net::TcpListener;
use std::process::{Child, Command};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use rustix::thread::{CpuSet, sched_getaffinity, sched_setaffinity};
use tempfile::TempDir;
use tokio::time::{Instant, sleep};

pub struct Machine {
    server_core: CpuSet,
    generator_core: CpuSet,
}

impl Machine {
    /// Moves this process to the generator's core.
    pub fn claim(pins: bool) -> Result<Self> {
        let maximum = getrlimit(Resource::Nofile).maximum;
        setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum })?;
        let allowed = sched_getaffinity(None)?;
        if !pins {
            return Ok(Self { server_core: allowed, generator_core: allowed });
        }
        let mut cores = (0..CpuSet::MAX_CPU).filter(|&core| allowed.is_set(core)).map(|core| {
            let mut set = CpuSet::new();
            set.set(core);
            set
        });
        // The first and the last are the least likely to be two threads of one core.
        let (Some(server_core), Some(generator_core)) = (cores.next(), cores.next_back()) else {
            bail!("the benchmark needs two cores")
        };
        sched_setaffinity(None, &generator_core)?;
        Ok(Self { server_core, generator_core })
    }

    /// A child inherits its core from the thread that starts it.
    pub fn spawn(&self, role: Role, command: &mut Command) -> Result<Server> {
        let home = TempDir::new()?;
        let log = fs::File::create(home.path().join("log"))?;
        command.current_dir(home.path()).stdout(log.try_clone()?).stderr(log);
        sched_setaffinity(None, &self.server_core)?;
        let child =
            command.spawn().with_context(|| format!("cannot start {:?}", command.get_program()));
        let server = child.map(|child| Server { role, child, home });
        sched_setaffinity(None, &self.generator_core)?;
        server
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    /// It has the clients' sockets.
    Holder,
    /// Messages enter at it.
    Entry,
    Store,
}

/// Killed when dropped.
pub struct Server {
    pub role: Role,
    child: Child,
    home: TempDir,
}

impl Server {
    /// User and system time, over all its threads.
    pub fn cpu(&self) -> Result<Duration> {
        let stat = fs::read_to_string(format!("/proc/{}/stat", self.child.id()))?;
        let fields = stat.rsplit(") ").next().unwrap_or_default().split(' ');
        let ticks = fields.skip(11).take(2).map(str::parse::<u64>).sum::<Result<u64, _>>()?;
        Ok(Duration::from_secs_f64(ticks as f64 / rustix::param::clock_ticks_per_second() as f64))
    }

    /// Its proportional set size, which leaves out the kernel's socket buffers.
    pub fn memory_kib(&self) -> Result<f64> {
        self.kib("smaps_rollup", "Pss:")
    }

    pub fn peak_memory_kib(&self) -> Result<f64> {
        self.kib("status", "VmHWM:")
    }

    pub fn kill(&mut self) {
        // It may have exited by itself.
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    fn kib(&self, file: &str, field: &str) -> Result<f64> {
        let text = fs::read_to_string(format!("/proc/{}/{file}", self.child.id()))?;
        let line =
            text.lines().find_map(|line| line.strip_prefix(field)).context(field.to_owned())?;
        Ok(line.trim_end_matches("kB").trim().parse()?)
    }

    pub fn patience(&self) -> Patience<'_> {
        Patience { server: self, deadline: Instant::now() + Duration::from_secs(20) }
    }

    pub async fn until_logged(&self, text: &str) -> Result<()> {
        let patience = self.patience();
        while !self.log().contains(text) {
            patience.pause().await?;
        }
        Ok(())
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.home.path().join("log")).unwrap_or_default()
    }
}

/// Paces the attempts to find a server ready, and ends them.
pub struct Patience<'a> {
    server: &'a Server,
    deadline: Instant,
}

impl Patience<'_> {
    pub async fn pause(&self) -> Result<()> {
        ensure!(Instant::now() < self.deadline, "it did not come up:\n{}", self.server.log());
        sleep(Duration::from_millis(20)).await;
        Ok(())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.kill();
    }
}

/// Returns it with its port. A durable one syncs its log every second.
pub async fn redis(machine: &Machine, is_durable: bool) -> Result<(Server, u16)> {
    let [port] = free_ports()?;
    let mut command = Command::new("redis-server");
    command.args(["--bind", "127.0.0.1", "--port", &port.to_string(), "--save", ""]);
    command.args([
        "--appendonly",
        if is_durable { "yes" } else { "no" },
        "--appendfsync",
        "everysec",
    ]);
    let server = machine.spawn(Role::Store, &mut command)?;
    server.until_logged("Ready to accept").await?;
    Ok((server, port))
}

pub fn free_ports<const N: usize>() -> Result<[u16; N]> {
    let (mut ports, mut held) = ([0; N], Vec::new());
    for port in &mut ports {
        let listener = TcpListener::bind("127.0.0.1:0")?;
        *port = listener.local_addr()?.port();
        held.push(listener);
    }
    Ok(ports)
}
