//! Two core NATS servers in a cluster, with default settings. Each client has a subject of its own
//! and one that all share.

use std::convert::Infallible;
use std::io::Write;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use async_trait::async_trait;
use bytes::{Buf, Bytes, BytesMut};
use futures_util::{SinkExt, StreamExt};
use tempfile::NamedTempFile;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::time::timeout;
use tokio_tungstenite::tungstenite::Message;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_tungstenite::{WebSocketStream, client_async_with_config};

use super::{Client, OnBody, Publisher, Recipient, System};
use crate::audience::{Audience, BODY_BYTES};
use crate::machine::{Machine, Server, free_ports};

pub struct Nats {
    name: String,
    servers: [Server; 2],
    publish_port: u16,
    websocket_port: u16,
}

impl Nats {
    pub async fn start(machine: &Machine) -> Result<Self> {
        let [publish_port, other_port, first_route, second_route, websocket_port] = free_ports()?;
        let server = async |port: u16, route: u16, extra: String| {
            let mut file = NamedTempFile::new()?;
            let routes = format!("routes: [\"nats://127.0.0.1:{first_route}\"]");
            write!(
                file,
                "listen: 127.0.0.1:{port}\ncluster {{ name: bench, listen: \"127.0.0.1:{route}\", {routes} }}\n{extra}"
            )?;
            let server = machine.spawn(Command::new("nats-server").arg("-c").arg(file.path()))?;
            server.until(async || server.log().contains("Server is ready")).await?;
            anyhow::Ok(server)
        };
        let websocket =
            format!("websocket {{ listen: \"127.0.0.1:{websocket_port}\", no_tls: true }}");
        let servers = [
            server(publish_port, first_route, String::new()).await?,
            server(other_port, second_route, websocket).await?,
        ];
        let version = servers[0]
            .log()
            .split("Version:")
            .nth(1)
            .and_then(|rest| rest.split_whitespace().next().map(str::to_owned));
        Ok(Self {
            name: format!("NATS {}", version.unwrap_or_default()),
            servers,
            publish_port,
            websocket_port,
        })
    }

    /// Returns once the server has acted on the subscriptions.
    async fn subscribe(&self, subjects: &[&str]) -> Result<Subscriber> {
        let stream = TcpStream::connect(("127.0.0.1", self.websocket_port)).await?;
        stream.set_nodelay(true)?;
        let (url, config) = (
            format!("ws://127.0.0.1:{}/", self.websocket_port),
            WebSocketConfig::default().read_buffer_size(4096),
        );
        let mut subscriber = Subscriber {
            socket: client_async_with_config(url, stream, Some(config)).await?.0,
            unread: BytesMut::new(),
        };
        let subscriptions: String = subjects
            .iter()
            .enumerate()
            .map(|(id, subject)| format!("SUB {subject} {id}\r\n"))
            .collect();
        subscriber
            .socket
            .send(Message::binary(format!("{CONNECT}{subscriptions}PING\r\n")))
            .await?;
        while subscriber.next().await?.is_some() {}
        Ok(subscriber)
    }
}

#[async_trait]
impl System for Nats {
    fn name(&self) -> &str {
        &self.name
    }

    fn servers(&self) -> &[Server] {
        &self.servers
    }

    fn connection_holder(&self) -> &Server {
        &self.servers[1]
    }

    async fn connect(&self, index: usize) -> Result<(String, Box<dyn Client>)> {
        let subject = format!("client.{index}");
        let subscriber = self.subscribe(&[&subject, "all"]).await?;
        Ok((subject, Box::new(subscriber)))
    }

    async fn publisher(&self, audience: &Audience) -> Result<Box<dyn Publisher>> {
        let stream = TcpStream::connect(("127.0.0.1", self.publish_port)).await?;
        stream.set_nodelay(true)?;
        let mut stream = BufReader::new(stream);
        stream.read_line(&mut String::new()).await?;
        stream.write_all(CONNECT.as_bytes()).await?;

        // Subscriptions reach the other server in order, so when a last one works, they all do.
        let mut probe = self.subscribe(&["probe"]).await?;
        let message = encode([("probe", &[b'.'; BODY_BYTES][..])].into_iter())?;
        for _ in 0..200 {
            stream.write_all(&message).await?;
            if timeout(Duration::from_millis(50), probe.next())
                .await
                .is_ok_and(|received| received.is_ok())
            {
                return Ok(Box::new(Connection {
                    stream: stream.into_inner(),
                    subjects: audience.names.clone(),
                }));
            }
        }
        bail!("the two servers did not form a cluster")
    }
}

struct Subscriber {
    socket: WebSocketStream<TcpStream>,
    /// NATS's frames do not line up with WebSocket's.
    unread: BytesMut,
}

impl Subscriber {
    /// The next message's body, or `None` for a PONG.
    async fn next(&mut self) -> Result<Option<BytesMut>> {
        loop {
            let line =
                self.unread.iter().position(|&byte| byte == b'\n').map(|end| &self.unread[..=end]);
            match line.map(|line| (line, line.len())) {
                Some(([b'M', ..], head)) if self.unread.len() >= head + BODY_BYTES + 2 => {
                    let mut message = self.unread.split_to(head + BODY_BYTES + 2);
                    message.advance(head);
                    message.truncate(BODY_BYTES);
                    return Ok(Some(message));
                }
                Some(([b'M', ..], _)) | None => {
                    let frame = self.socket.next().await.context("NATS closed a connection")??;
                    self.unread.extend_from_slice(&frame.into_data());
                }
                Some(([b'-', ..], _)) => {
                    bail!("NATS says {}", String::from_utf8_lossy(&self.unread))
                }
                Some((_, length)) => match &self.unread.split_to(length)[..] {
                    b"PONG\r\n" => return Ok(None),
                    b"PING\r\n" => self.socket.send(Message::binary("PONG\r\n")).await?,
                    _ => {}
                },
            }
        }
    }
}

#[async_trait]
impl Client for Subscriber {
    async fn receive(&mut self, on_body: OnBody<'_>) -> Result<Infallible> {
        loop {
            if let Some(body) = self.next().await? {
                on_body(&body)?;
            }
        }
    }
}

struct Connection {
    stream: TcpStream,
    subjects: Vec<String>,
}

fn encode<'a>(messages: impl Iterator<Item = (&'a str, &'a [u8])>) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    for (subject, body) in messages {
        write!(bytes, "PUB {subject} {}\r\n", body.len())?;
        bytes.extend_from_slice(body);
        bytes.extend_from_slice(b"\r\n");
    }
    Ok(bytes)
}

#[async_trait]
impl Publisher for Connection {
    async fn publish(&mut self, messages: Vec<(Recipient, Bytes)>) -> Result<()> {
        let subject = |recipient| match recipient {
            Recipient::One(index) => self.subjects[index].as_str(),
            Recipient::All => "all",
        };
        let bytes =
            encode(messages.iter().map(|(recipient, body)| (subject(*recipient), &body[..])))?;
        Ok(self.stream.write_all(&bytes).await?)
    }
}

const CONNECT: &str = "CONNECT {\"verbose\":false}\r\n";
