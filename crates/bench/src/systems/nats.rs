//! Two NATS servers in a cluster, with default settings. For stored messages and work queues they have
//! JetStream, with one copy in files on the server that messages enter at.

use std::fs;
use std::io::Write;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use async_trait::async_trait;
use bytes::{Buf, Bytes, BytesMut};
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::sync::Mutex;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_tungstenite::tungstenite::Message;

use super::{Clients, Publisher, System, watch};
use crate::audience::{Audience, Recipient, body_in};
use crate::client::{Client, Dialect, Heard, Socket, find};
use crate::machine::{Machine, Role, Server, free_ports};
use crate::plan::Flow;

pub struct Nats {
    name: String,
    servers: [Server; 2],
    flow: Flow,
    entry: u16,
    clients: u16,
    admin: Mutex<Connection>,
    _folder: TempDir,
}

impl Nats {
    pub async fn start(machine: &Machine, flow: Flow) -> Result<Self> {
        let ([entry, other, first_route, second_route, clients], folder) =
            (free_ports()?, TempDir::new()?);
        let server = async |role, name: &str, port: u16, route: u16, mut extra: String| {
            let path = folder.path().join(name);
            if matches!(flow, Flow::Stored | Flow::Inbound) {
                extra += &format!(
                    "\njetstream {{ store_dir: {path:?}, sync_interval: 1s, limits {{ default_max_consumers: 1000000 }} }}"
                );
            }
            let routes = format!(
                "routes: [\"nats://127.0.0.1:{first_route}\", \"nats://127.0.0.1:{second_route}\"]"
            );
            let file = path.with_extension("conf");
            fs::write(
                &file,
                format!(
                    "server_name: {name}\nserver_tags: [{name}]\nlisten: 127.0.0.1:{port}\ncluster {{ name: bench, listen: \"127.0.0.1:{route}\", {routes} }}\n{extra}"
                ),
            )?;
            let server = machine.spawn(role, Command::new("nats-server").arg("-c").arg(file))?;
            server.until_logged("Server is ready").await?;
            anyhow::Ok(server)
        };
        let websocket = format!("websocket {{ listen: \"127.0.0.1:{clients}\", no_tls: true }}");
        let servers = [
            server(Role::Entry, "entry", entry, first_route, String::new()).await?,
            server(Role::Holder, "holder", other, second_route, websocket).await?,
        ];
        let version = servers[0]
            .log()
            .split("Version:")
            .nth(1)
            .and_then(|rest| rest.split_whitespace().next().map(str::to_owned));
        let (name, admin) = (
            format!("NATS {}", version.unwrap_or_default()),
            Connection::open(entry, "admin").await?.into(),
        );
        let nats = Self { name, servers, flow, entry, clients, admin, _folder: folder };
        if matches!(flow, Flow::Stored | Flow::Inbound) {
            // Mail is not even removed once it is acknowledged, which is the cheaper for JetStream.
            let retention = if flow == Flow::Stored { "limits" } else { "workqueue" };
            let stream = json!({ "name": "kept", "subjects": ["kept.*"], "retention": retention, "placement": { "tags": ["entry"] } });
            let patience = nats.servers[0].patience();
            while !matches!(
                timeout(Duration::from_millis(500), nats.request("STREAM.CREATE.kept", &stream))
                    .await,
                Ok(Ok(()))
            ) {
                patience.pause().await?;
            }
        }
        Ok(nats)
    }

    async fn request(&self, call: &str, body: &Value) -> Result<()> {
        let (mut admin, mut bytes) = (self.admin.lock().await, Vec::new());
        publish(&mut bytes, &format!("$JS.API.{call} admin"), body.to_string().as_bytes());
        admin.writer.write_all(&bytes).await?;
        admin.reader.next().await.map(drop)
    }

    async fn add_consumer(&self, name: &str, filter: &str) -> Result<()> {
        let config = json!({ "durable_name": name, "deliver_subject": name, "filter_subject": filter, "ack_policy": "explicit" });
        self.request(
            &format!("CONSUMER.DURABLE.CREATE.kept.{name}"),
            &json!({ "stream_name": "kept", "config": config }),
        )
        .await
    }

    /// Returns once the server has acted on the subscription.
    async fn subscribe(&self, subject: &str) -> Result<Socket> {
        let mut socket =
            Socket::connect(&format!("ws://127.0.0.1:{}/", self.clients), None).await?;
        socket.send([Message::binary(format!("{CONNECT}SUB {subject} 1\r\nPING\r\n"))]).await?;
        while find(&socket.next().await?, "PONG").is_none() {}
        Ok(socket)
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

    async fn connect(&self, index: usize) -> Result<Client> {
        let name =
            if self.flow == Flow::Broadcast { "all".to_owned() } else { format!("c{index}") };
        let socket = self.subscribe(&name).await?;
        if self.flow == Flow::Stored {
            self.add_consumer(&name, &format!("kept.{name}")).await?;
        }
        Ok(Client {
            socket,
            dialect: Box::new(Subscriber { own: name.clone(), parser: Parser::default() }),
            name,
        })
    }

    async fn publisher(&self, flow: Flow, audience: &Audience) -> Result<Box<dyn Publisher>> {
        let (Connection { mut reader, mut writer }, mut tasks) =
            (Connection::open(self.entry, "service").await?, JoinSet::new());
        // Subscriptions reach the other server in order, so when a last one works, they all do.
        let mut probe = self.subscribe("probe").await?;
        let patience = self.servers[0].patience();
        loop {
            writer.write_all(b"PUB probe 0\r\n\r\n").await?;
            if let Ok(frame) = timeout(Duration::from_millis(50), probe.next()).await
                && frame?.starts_with(b"MSG")
            {
                break;
            }
            patience.pause().await?;
        }
        let progress = audience.progress.clone();
        if flow != Flow::Inbound {
            watch(&audience.progress, &mut tasks, async move {
                loop {
                    reader.next().await?;
                }
            });
            let subject = |name: &String| {
                if flow == Flow::Stored { format!("kept.{name} service") } else { name.clone() }
            };
            return Ok(Box::new(Backend {
                writer,
                subjects: audience.names.iter().map(subject).collect(),
                _reader: tasks,
            }));
        }
        self.add_consumer("service", "kept.*").await?;
        watch(&audience.progress, &mut tasks, async move {
            loop {
                let heard = reader.next().await?;
                heard.bodies.iter().try_for_each(|body| progress.arrive(None, body))?;
                let answers: Vec<_> = heard.answers.into_iter().map(Message::into_data).collect();
                writer.write_all(&answers.concat()).await?;
            }
        });
        Ok(Box::new(Clients { orders: audience.orders.clone(), neighbours: None, _service: tasks }))
    }
}

/// NATS's frames line up with neither TCP's reads nor WebSocket's frames.
#[derive(Default)]
struct Parser {
    unread: BytesMut,
}

impl Parser {
    /// Returns how many messages it found. One that is not a body is JetStream's answer.
    fn parse(&mut self, heard: &mut Heard) -> Result<usize> {
        let mut count = 0;
        while let Some(end) = self.unread.iter().position(|&byte| byte == b'\n') {
            let (line, mut length) = (str::from_utf8(&self.unread[..end])?.trim_end(), 0);
            match line.split(' ').collect::<Vec<_>>()[..] {
                ["MSG", _, _, ref reply @ .., size] => {
                    length = size.parse::<usize>()? + 2;
                    if self.unread.len() < end + 1 + length {
                        break;
                    }
                    heard.answers.extend(
                        reply
                            .first()
                            .map(|reply| Message::binary(format!("PUB {reply} 0\r\n\r\n"))),
                    );
                }
                ["PING"] => heard.answers.push(Message::binary("PONG\r\n")),
                ["-ERR", ..] => bail!("NATS says {line}"),
                _ => {}
            }
            self.unread.advance(end + 1);
            let payload = self.unread.split_to(length).freeze();
            count += usize::from(length > 0);
            match body_in(&payload) {
                Some(body) => heard.bodies.push(body),
                None => {
                    ensure!(find(&payload, "\"error\"").is_none(), "JetStream says {payload:?}")
                }
            }
        }
        Ok(count)
    }
}

struct Subscriber {
    own: String,
    parser: Parser,
}

impl Dialect for Subscriber {
    fn read(&mut self, frame: Bytes, heard: &mut Heard) -> Result<()> {
        self.parser.unread.extend_from_slice(&frame);
        self.parser.parse(heard).map(drop)
    }

    fn write(&mut self, _: Option<&str>, body: &[u8]) -> Result<Message> {
        let mut bytes = Vec::new();
        publish(&mut bytes, &format!("kept.work {}", self.own), body);
        Ok(Message::binary(bytes))
    }

    fn ping(&self) -> Message {
        Message::binary("PING\r\n")
    }
}

struct Connection {
    reader: Reader,
    writer: OwnedWriteHalf,
}

struct Reader {
    socket: OwnedReadHalf,
    parser: Parser,
}

impl Connection {
    async fn open(port: u16, subject: &str) -> Result<Self> {
        let stream = TcpStream::connect(("127.0.0.1", port)).await?;
        stream.set_nodelay(true)?;
        let (socket, mut writer) = stream.into_split();
        writer.write_all(format!("{CONNECT}SUB {subject} 1\r\n").as_bytes()).await?;
        Ok(Self { reader: Reader { socket, parser: Parser::default() }, writer })
    }
}

impl Reader {
    /// At least one message.
    async fn next(&mut self) -> Result<Heard> {
        let mut heard = Heard::default();
        while self.parser.parse(&mut heard)? == 0 {
            self.parser.unread.reserve(1 << 16);
            Some(self.socket.read_buf(&mut self.parser.unread).await?)
                .filter(|&bytes| bytes > 0)
                .context("NATS hung up")?;
        }
        Ok(heard)
    }
}

struct Backend {
    writer: OwnedWriteHalf,
    subjects: Vec<String>,
    _reader: JoinSet<()>,
}

#[async_trait]
impl Publisher for Backend {
    async fn publish(&mut self, messages: Vec<(Recipient, Bytes)>) -> Result<()> {
        let mut bytes = Vec::new();
        for (recipient, body) in messages {
            let index = match recipient {
                Recipient::One(index) => index,
                Recipient::All => 0,
            };
            publish(&mut bytes, &self.subjects[index], &body);
        }
        Ok(self.writer.write_all(&bytes).await?)
    }
}

/// After the subject may come the one for a reply.
fn publish(bytes: &mut Vec<u8>, subjects: &str, body: &[u8]) {
    let _ = write!(bytes, "PUB {subjects} {}\r\n", body.len());
    bytes.extend_from_slice(body);
    bytes.extend_from_slice(b"\r\n");
}

const CONNECT: &str = "CONNECT {\"verbose\":false}\r\n";
