//! Routers, nodes and Redis, with default settings.

mod backend;
mod dialects;

use std::process::Command;
use std::sync::Arc;

use anyhow::{Result, ensure};
use async_trait::async_trait;
use clap::Args;
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use trunkline_client::Backend;

pub use self::backend::Sends;
use self::dialects::Authority;
pub use self::dialects::log_in_device;
use super::{Clients, Contender, Publisher, System, watch};
use crate::audience::{Audience, Progress};
use crate::client::{Client, find};
use crate::machine::{Machine, Role, Server, free_ports, redis};
use crate::plan::{Flow, Method, Protocol, Setup, Trial};

#[derive(Args)]
#[command(
    next_help_heading = "To measure the rates and latency of a cluster that is running, with TRUNKLINE_API_KEY"
)]
pub struct OwnCluster {
    /// Where its clients connect, such as ws://relay.example.com:8080/channel
    #[arg(long, requires = "api")]
    url: Option<String>,
    /// Its gRPC address
    #[arg(long, value_name = "HOST:PORT", requires = "url")]
    api: Option<String>,
}

impl OwnCluster {
    pub fn can_run(&self, trial: &Trial) -> bool {
        self.url.is_none()
            || (trial.setup.protocol == Protocol::Channel
                && matches!(trial.method, Method::Saturated | Method::Paced | Method::Logins))
    }

    pub fn admits(&self, contender: Contender) -> bool {
        self.url.is_none() || contender == Contender::Trunkline
    }
}

pub struct Cluster {
    /// The nodes come first.
    servers: Vec<Server>,
    pub urls: Vec<String>,
    pub backends: Vec<Backend>,
    setup: Setup,
    redis_port: Option<u16>,
    authority: Option<Authority>,
    _certificates: TempDir,
}

impl Cluster {
    pub async fn start(machine: &Machine, setup: Setup, own: &OwnCluster) -> Result<Self> {
        let certificates = TempDir::new()?;
        let folder = certificates.path().to_owned();
        let mut cluster = Self {
            servers: Vec::new(),
            urls: Vec::new(),
            backends: Vec::new(),
            setup,
            redis_port: None,
            authority: None,
            _certificates: certificates,
        };
        if let Some((url, api)) = own.url.as_ref().zip(own.api.as_ref()) {
            cluster.urls.push(url.clone());
            cluster
                .backends
                .push(Backend::new(api, std::env::var("TRUNKLINE_API_KEY").ok().as_deref())?);
            return Ok(cluster);
        }
        let binary = std::env::current_exe()?.with_file_name("trunkline");
        let (redis, redis_port) =
            redis(machine, matches!(setup.flow, Flow::Stored | Flow::Inbound | Flow::RoundTrip))
                .await?;
        let trunkline = |subcommand, admin: u16| {
            let mut command = Command::new(&binary);
            command.args([
                subcommand,
                "--redis",
                &format!("redis://127.0.0.1:{redis_port}"),
                "--admin-listen",
                &local(admin),
            ]);
            command.envs(
                ["CLUSTER_SECRET", "API_KEY", "DEVICE_SECRET", "JWT_SECRET"]
                    .map(|name| (format!("TRUNKLINE_{name}"), SECRET)),
            );
            command
        };
        let is_secure = matches!(setup.protocol, Protocol::ChannelTls | Protocol::Cthun);
        if is_secure {
            ensure!(
                Command::new(&binary).arg("certs").arg(&folder).output()?.status.success(),
                "no certificates"
            );
            cluster.authority = Some(Authority::read(&folder)?);
        }
        let (mut routers, mut links) = (Vec::new(), Vec::new());
        for _ in 0..setup.routers {
            let [admin, api, link] = free_ports()?;
            let flags = [
                "--grpc-listen",
                &local(api),
                "--link-listen",
                &local(link),
                "--allow",
                "pcp://*->pcp://*",
            ];
            routers.push(
                ready(machine.spawn(Role::Entry, trunkline("router", admin).args(flags))?, admin)
                    .await?,
            );
            links.push(local(link));
            cluster.backends.push(Backend::new(&local(api), Some(SECRET))?);
        }
        for _ in 0..setup.nodes {
            let [admin, plain, secure] = free_ports()?;
            let mut command = trunkline("node", admin);
            command.args([
                "--listen",
                &local(plain),
                "--router",
                &links.join(","),
                "--allow-guests",
            ]);
            if is_secure {
                command.args(["--tls-listen", &local(secure)]);
                for (flag, file) in [
                    ("--tls-cert", "server.pem"),
                    ("--tls-key", "server.key"),
                    ("--client-ca", "ca.pem"),
                ] {
                    command.arg(flag).arg(folder.join(file));
                }
            }
            cluster.servers.push(ready(machine.spawn(Role::Holder, &mut command)?, admin).await?);
            cluster.urls.push(format!(
                "ws://{}/{}",
                local(if is_secure { secure } else { plain }),
                dialects::path(setup.protocol)
            ));
        }
        cluster.servers.extend(routers.into_iter().chain([redis]));
        Ok(Self { redis_port: Some(redis_port), ..cluster })
    }

    /// A Cthun client's address, which is known before it connects.
    pub fn agent_name(index: usize) -> String {
        format!("cth://c{index}/agent")
    }

    pub async fn sends(
        &self,
        flow: Flow,
        names: Arc<[String]>,
        progress: Arc<Progress>,
    ) -> Result<Sends> {
        Sends::open(&self.backends, flow, names, progress).await
    }
}

#[async_trait]
impl System for Cluster {
    fn name(&self) -> &str {
        "Trunkline"
    }

    fn servers(&self) -> &[Server] {
        &self.servers
    }

    fn servers_mut(&mut self) -> &mut [Server] {
        &mut self.servers
    }

    fn cluster(&self) -> Option<&Cluster> {
        Some(self)
    }

    async fn connect(&self, index: usize) -> Result<Client> {
        dialects::connect(
            &self.urls[index % self.urls.len()],
            self.setup,
            index,
            self.authority.as_ref(),
        )
        .await
    }

    async fn publisher(&self, flow: Flow, audience: &Audience) -> Result<Box<dyn Publisher>> {
        let (names, progress, mut service) =
            (audience.names.clone(), &audience.progress, JoinSet::new());
        match flow {
            Flow::Unary => return Ok(Box::new(backend::Calls::new(&self.backends[0], audience))),
            Flow::Inbound | Flow::RoundTrip => {
                let replies = if flow == Flow::RoundTrip {
                    Some(self.sends(flow, names.clone(), progress.clone()).await?)
                } else {
                    None
                };
                watch(
                    progress,
                    &mut service,
                    backend::consume(&self.backends[0], replies, progress.clone()).await?,
                );
            }
            Flow::Peer => {}
            _ => return Ok(Box::new(self.sends(flow, names, progress.clone()).await?)),
        }
        Ok(Box::new(Clients {
            orders: audience.orders.clone(),
            neighbours: (flow == Flow::Peer).then_some(names),
            _service: service,
        }))
    }

    /// Waits until no mailbox has a letter.
    async fn settle(&self) -> Result<()> {
        let Some(port) = self
            .redis_port
            .filter(|_| self.setup.flow == Flow::Stored || self.setup.protocol == Protocol::Cthun)
        else {
            return Ok(());
        };
        let patience = self.servers[0].patience();
        while !has_answer(port, "KEYS *:mail-order\r\n", "*0\r\n").await {
            patience.pause().await?;
        }
        Ok(())
    }
}

async fn ready(server: Server, admin: u16) -> Result<Server> {
    let patience = server.patience();
    while !has_answer(admin, "GET /readyz HTTP/1.0\r\n\r\n", " 200 ").await {
        patience.pause().await?;
    }
    Ok(server)
}

async fn has_answer(port: u16, question: &str, words: &str) -> bool {
    let (mut answer, Ok(mut socket)) = ([0; 64], TcpStream::connect(local(port)).await) else {
        return false;
    };
    socket.write_all(question.as_bytes()).await.is_ok()
        && socket.read(&mut answer).await.is_ok()
        && find(&answer, words).is_some()
}

fn local(port: u16) -> String {
    format!("127.0.0.1:{port}")
}

const SECRET: &str = "a secret of thirty-two bytes, or so";
const SERVICE: &str = "bench";
