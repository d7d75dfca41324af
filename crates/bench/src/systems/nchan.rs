//! Two nginx servers with Nchan, joined by Redis, which stores nothing. Messages are pipelined POSTs.

use std::fs;
use std::io::Write;
use std::process::Command;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use async_trait::async_trait;
use bytes::Bytes;
use tempfile::TempDir;
use tokio::io::{AsyncBufReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use tokio::net::tcp::OwnedWriteHalf;
use tokio::task::JoinSet;
use tokio::time::timeout;

use super::{Publisher, System, watch};
use crate::audience::{Audience, Recipient};
use crate::client::{Bare, Client, Socket};
use crate::machine::{Machine, Role, Server, free_ports, redis};
use crate::plan::Flow;

pub struct Nchan {
    servers: [Server; 3],
    flow: Flow,
    clients: u16,
    entry: u16,
    _folder: TempDir,
}

impl Nchan {
    pub async fn start(machine: &Machine, flow: Flow) -> Result<Self> {
        let ((redis, redis_port), [clients, entry], folder) =
            (redis(machine, false).await?, free_ports()?, TempDir::new()?);
        let nginx = async |role, port: u16| {
            let file = folder.path().join(format!("{port}.conf"));
            fs::write(&file, format!("load_module /usr/lib/nginx/modules/ngx_nchan_module.so;
daemon off; master_process off; pid {port}.pid; error_log stderr notice;
events {{ worker_connections 19000; }}
http {{
  access_log off; keepalive_requests 1000000000; client_body_temp_path .;
  proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
  upstream store {{ nchan_redis_server redis://127.0.0.1:{redis_port}; nchan_redis_storage_mode nostore; }}
  server {{
    listen 127.0.0.1:{port} backlog=4096;
    location ~ ^/(.+)$ {{ nchan_pubsub; nchan_channel_id $1; nchan_message_buffer_length 0; nchan_redis_pass store; }}
  }}
}}"))?;
            let server = machine.spawn(
                role,
                Command::new("nginx")
                    .args(["-e", "stderr", "-p"])
                    .arg(folder.path())
                    .arg("-c")
                    .arg(&file),
            )?;
            server.until_logged("connected").await?;
            anyhow::Ok(server)
        };
        let servers =
            [nginx(Role::Holder, clients).await?, nginx(Role::Entry, entry).await?, redis];
        Ok(Self { servers, flow, clients, entry, _folder: folder })
    }

    async fn subscribe(&self, channel: &str) -> Result<Socket> {
        Socket::connect(&format!("ws://127.0.0.1:{}/{channel}", self.clients), None).await
    }
}

#[async_trait]
impl System for Nchan {
    fn name(&self) -> &str {
        "Nchan"
    }

    fn servers(&self) -> &[Server] {
        &self.servers
    }

    async fn connect(&self, index: usize) -> Result<Client> {
        let name = if self.flow == Flow::Broadcast { "all".to_owned() } else { index.to_string() };
        Ok(Client { socket: self.subscribe(&name).await?, name, dialect: Box::new(Bare) })
    }

    async fn publisher(&self, _: Flow, audience: &Audience) -> Result<Box<dyn Publisher>> {
        let mut posts = Posts { connections: Vec::new(), readers: JoinSet::new() };
        for _ in 0..CONNECTIONS {
            let stream = TcpStream::connect(("127.0.0.1", self.entry)).await?;
            stream.set_nodelay(true)?;
            let (reader, writer) = stream.into_split();
            posts.connections.push(writer);
            watch(&audience.progress, &mut posts.readers, async {
                let mut lines = BufReader::new(reader).lines();
                loop {
                    let line = lines.next_line().await?.context("nginx hung up")?;
                    ensure!(
                        line.split_once("HTTP/1.1 ")
                            .is_none_or(|(_, status)| status.starts_with('2')),
                        "nginx says {line}"
                    );
                }
            });
        }
        // Subscriptions reach Redis in order, so when a last one works, they all do.
        let mut probe = self.subscribe("probe").await?;
        for _ in 0..200 {
            posts.connections[0]
                .write_all(b"POST /probe HTTP/1.1\r\nHost: a\r\nContent-Length: 1\r\n\r\n.")
                .await?;
            if timeout(Duration::from_millis(50), probe.next()).await.is_ok() {
                break;
            }
        }
        Ok(Box::new(posts))
    }
}

struct Posts {
    connections: Vec<OwnedWriteHalf>,
    readers: JoinSet<()>,
}

#[async_trait]
impl Publisher for Posts {
    async fn publish(&mut self, messages: Vec<(Recipient, Bytes)>) -> Result<()> {
        let mut requests = [const { Vec::new() }; CONNECTIONS];
        for (recipient, body) in messages {
            let (channel, turn) = match recipient {
                Recipient::One(index) => (index.to_string(), index),
                Recipient::All => ("all".to_owned(), 0),
            };
            let request = &mut requests[turn % CONNECTIONS];
            write!(
                request,
                "POST /{channel} HTTP/1.1\r\nHost: a\r\nContent-Length: {}\r\n\r\n",
                body.len()
            )?;
            request.extend_from_slice(&body);
        }
        for (connection, requests) in self.connections.iter_mut().zip(requests) {
            connection.write_all(&requests).await?;
        }
        Ok(())
    }
}

const CONNECTIONS: usize = 16;
