//! A router, a node and Redis, with default settings, sent to through `SendStream`.

use std::convert::Infallible;
use std::process::Command;

use anyhow::{Result, anyhow, bail};
use async_trait::async_trait;
use bytes::Bytes;
use tokio::sync::mpsc;
use tokio::task::JoinSet;
use tokio_stream::wrappers::ReceiverStream;
use trunkline_client::api::{Message, Outcome, SendRequest, SendStreamRequest};
use trunkline_client::{Backend, Device, Incoming};

use super::{Client, OnBody, Publisher, Recipient, System};
use crate::audience::Audience;
use crate::machine::{Machine, Server, free_ports};

pub struct Trunkline {
    servers: [Server; 3],
    url: String,
    backend: Backend,
}

impl Trunkline {
    pub async fn start(machine: &Machine) -> Result<Self> {
        let [redis_port, ports @ ..] = free_ports::<4>()?;
        let [api, link, clients] = ports.map(|port| format!("127.0.0.1:{port}"));
        let binary = std::env::current_exe()?.with_file_name("trunkline");
        let trunkline = |arguments: &[&str]| {
            let mut command = Command::new(&binary);
            command.args(arguments).args([
                "--redis",
                &format!("redis://127.0.0.1:{redis_port}"),
                "--admin-listen",
                "127.0.0.1:0",
            ]);
            machine.spawn(
                command.envs(
                    ["CLUSTER_SECRET", "API_KEY", "DEVICE_SECRET"]
                        .map(|name| (format!("TRUNKLINE_{name}"), SECRET)),
                ),
            )
        };
        let servers = [
            trunkline(&["node", "--listen", &clients, "--router", &link])?,
            trunkline(&["router", "--grpc-listen", &api, "--link-listen", &link])?,
            machine.spawn(Command::new("redis-server").args([
                "--bind",
                "127.0.0.1",
                "--port",
                &redis_port.to_string(),
            ]))?,
        ];
        let url = format!("ws://{clients}/channel");
        servers[0].until(async || Device::connect(&url, None).await.is_ok()).await?;
        Ok(Self { servers, url, backend: Backend::new(&api, Some(SECRET))? })
    }
}

#[async_trait]
impl System for Trunkline {
    fn name(&self) -> &str {
        "Trunkline"
    }

    fn servers(&self) -> &[Server] {
        &self.servers
    }

    fn connection_holder(&self) -> &Server {
        &self.servers[0]
    }

    async fn connect(&self, _: usize) -> Result<(String, Box<dyn Client>)> {
        let device = Device::connect(&self.url, None).await?;
        Ok((device.address(), Box::new(device)))
    }

    async fn publisher(&self, audience: &Audience) -> Result<Box<dyn Publisher>> {
        let (requests, stream) = mpsc::channel(1024);
        let mut responses =
            self.backend.relay().send_stream(ReceiverStream::new(stream)).await?.into_inner();
        let (mut reader, progress) = (JoinSet::new(), audience.progress.clone());
        reader.spawn(async move {
            while let Ok(Some(response)) = responses.message().await {
                let mut deliveries = response.results.iter().flat_map(|result| &result.deliveries);
                if let Some(failed) =
                    deliveries.find(|delivery| delivery.outcome() != Outcome::Sent)
                {
                    return progress.fail(anyhow!("a send failed: {failed:?}"));
                }
            }
            progress.fail(anyhow!("SendStream ended"));
        });
        Ok(Box::new(Stream { requests, names: audience.names.clone(), _reader: reader }))
    }
}

#[async_trait]
impl Client for Device {
    async fn receive(&mut self, on_body: OnBody<'_>) -> Result<Infallible> {
        loop {
            match Device::receive(self).await? {
                Incoming::Message { body, .. } => on_body(&body)?,
                other => bail!("unexpected {other:?}"),
            }
        }
    }
}

struct Stream {
    requests: mpsc::Sender<SendStreamRequest>,
    names: Vec<String>,
    _reader: JoinSet<()>,
}

#[async_trait]
impl Publisher for Stream {
    async fn publish(&mut self, messages: Vec<(Recipient, Bytes)>) -> Result<()> {
        let send = |(recipient, body)| {
            let target = match recipient {
                Recipient::One(index) => self.names[index].clone(),
                Recipient::All => "device://*".to_owned(),
            };
            let message = Message { service: "bench".into(), body, ..Message::default() };
            SendRequest { targets: vec![target], message: Some(message), ..SendRequest::default() }
        };
        Ok(self
            .requests
            .send(SendStreamRequest { sends: messages.into_iter().map(send).collect() })
            .await?)
    }
}

const SECRET: &str = "benchmark";
