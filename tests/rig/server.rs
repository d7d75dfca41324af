//! Routers and nodes, as processes.

use std::ops::{Deref, DerefMut};
use std::path::Path;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use super::{Api, Certs, Client, Device, Process, free_port, loopback, until};

pub const API_KEY: &str = "test-api-key";
pub const CLUSTER_SECRET: &str = "test-cluster-secret";
pub const DEVICE_SECRET: &str = "test-device-secret";

/// The binary, with no arguments and no secrets.
pub fn trunkline() -> Process {
    Process::new(env!("CARGO_BIN_EXE_trunkline"))
}

/// One of the package's example programs, which `cargo test` builds.
pub fn example(name: &str) -> Process {
    Process::new(Path::new(env!("CARGO_BIN_EXE_trunkline")).with_file_name("examples").join(name))
}

/// The status and the body, if the port is open.
pub async fn get(address: &str, path: &str) -> Option<(u16, String)> {
    let (mut stream, mut response) = (TcpStream::connect(address).await.ok()?, String::new());
    stream.write_all(format!("GET {path} HTTP/1.0\r\n\r\n").as_bytes()).await.ok()?;
    stream.read_to_string(&mut response).await.ok()?;
    Some((response.split(' ').nth(1)?.parse().ok()?, response.split_once("\r\n\r\n")?.1.to_owned()))
}

/// The sum of the series that begin with `trunkline_` and then `name`.
pub fn sum_of(metrics: &str, name: &str) -> u64 {
    let series = metrics.lines().filter(|line| line.starts_with(&format!("trunkline_{name}")));
    series.map(|line| line.rsplit(' ').next().unwrap().parse::<u64>().unwrap()).sum()
}

pub struct Server {
    process: Process,
    pub admin: u16,
}

impl Server {
    pub fn new(subcommand: &str) -> Self {
        let (mut process, admin) = (trunkline(), free_port());
        process.args([subcommand, "--admin-listen", &loopback(admin)]);
        Self { process, admin }
    }

    fn in_cluster(subcommand: &str, redis: &str) -> Self {
        let mut server = Self::new(subcommand);
        server.env("TRUNKLINE_REDIS", redis).env("TRUNKLINE_CLUSTER_SECRET", CLUSTER_SECRET);
        server
    }

    pub async fn get(&self, path: &str) -> Option<(u16, String)> {
        get(&loopback(self.admin), path).await
    }

    pub async fn ready(&self) {
        until(async || self.get("/readyz").await.is_some_and(|(status, _)| status == 200)).await;
    }

    /// Waits until it is unready for this reason.
    pub async fn unready(&self, reason: &str) {
        until(async || {
            self.get("/readyz")
                .await
                .is_some_and(|(status, body)| status == 503 && body.contains(reason))
        })
        .await;
    }

    pub async fn metric(&self, name: &str) -> u64 {
        sum_of(&self.get("/metrics").await.unwrap_or_default().1, name)
    }

    pub async fn metric_exceeds(&self, name: &str, value: u64) {
        until(async || self.metric(name).await > value).await;
    }

    pub async fn metric_reaches(&self, name: &str, value: u64) {
        until(async || self.metric(name).await == value).await;
    }
}

pub struct Router {
    server: Server,
    pub grpc: u16,
    pub link: u16,
}

impl Router {
    pub fn new(redis: &str) -> Self {
        let (mut server, grpc, link) =
            (Server::in_cluster("router", redis), free_port(), free_port());
        server
            .args(["--grpc-listen", &loopback(grpc), "--link-listen", &loopback(link)])
            .env("TRUNKLINE_API_KEY", API_KEY);
        Self { server, grpc, link }
    }

    pub fn api(&self) -> Api {
        Api::new(self.grpc, Some(API_KEY))
    }
}

pub struct Node {
    server: Server,
    pub port: u16,
    /// In use after [`Self::serve_tls`].
    pub tls_port: u16,
}

impl Node {
    pub fn new(redis: &str, links: impl IntoIterator<Item = u16>) -> Self {
        let (mut server, port) = (Server::in_cluster("node", redis), free_port());
        server.args(["--listen", &loopback(port)]).env("TRUNKLINE_DEVICE_SECRET", DEVICE_SECRET);
        for link in links {
            server.args(["--router", &loopback(link)]);
        }
        Self { server, port, tls_port: free_port() }
    }

    pub fn serve_tls(&mut self, certs: &Certs) -> &mut Self {
        let (address, pem, key) =
            (loopback(self.tls_port), certs.path("server.pem"), certs.path("server.key"));
        self.args(["--tls-listen", &address, "--tls-cert", &pem, "--tls-key", &key]);
        self
    }

    /// A client that has said HELO.
    pub async fn greet(&self) -> Client {
        Client::greet(self.port).await
    }

    pub async fn enrol(&self) -> (Client, Device) {
        let mut client = self.greet().await;
        let device = Device::issued(&client.ask("AUTH:").await);
        (client, device)
    }

    /// Logs in with `HELO:v2`, as a new device if none is given.
    pub async fn v2(&self, device: Option<&Device>) -> (Client, Device) {
        let mut client = Client::connect(self.port).await.unwrap();
        assert_eq!(client.ask("HELO:v2:600").await, "HELO:v2");
        let answer = client.ask(&device.map_or("AUTH:".into(), Device::auth)).await;
        (
            client,
            device
                .filter(|_| answer == "AUTH:SUCCESS")
                .cloned()
                .unwrap_or_else(|| Device::issued(&answer)),
        )
    }

    /// A device that is not connected.
    pub async fn absent_device(&self) -> Device {
        let (mut client, device) = self.enrol().await;
        client.close().await;
        device
    }

    pub async fn log_in(&self, device: &Device) -> Client {
        let mut client = self.greet().await;
        assert_eq!(client.ask(&device.auth()).await, "AUTH:SUCCESS");
        client
    }
}

macro_rules! is_a {
    ($outer:ty, $field:ident: $inner:ty) => {
        impl Deref for $outer {
            type Target = $inner;

            fn deref(&self) -> &$inner {
                &self.$field
            }
        }

        impl DerefMut for $outer {
            fn deref_mut(&mut self) -> &mut $inner {
                &mut self.$field
            }
        }
    };
}

is_a!(Server, process: Process);
is_a!(Router, server: Server);
is_a!(Node, server: Server);
