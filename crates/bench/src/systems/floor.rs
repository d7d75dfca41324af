//! The least that any relay must do: hold bare sockets, and make one write for each delivery.

use std::io::{BufReader, Read, Write};
use std::net::TcpListener;
use std::process::Command;
use std::sync::Arc;

use anyhow::{Context, Result, anyhow};
use async_trait::async_trait;
use bytes::Bytes;
use parking_lot::RwLock;
use tokio::io::AsyncWriteExt;
use tokio::net::TcpStream;
use tokio_tungstenite::tungstenite::protocol::WebSocketConfig;
use tokio_tungstenite::tungstenite::{self, Message};

use super::{Publisher, System};
use crate::audience::{Audience, Recipient};
use crate::client::{Bare, Client, Socket};
use crate::machine::{Machine, Role, Server, free_ports};
use crate::plan::Flow;

pub struct Floor {
    servers: [Server; 1],
    clients: u16,
    feed: u16,
}

impl Floor {
    pub async fn start(machine: &Machine) -> Result<Self> {
        let [clients, feed] = free_ports()?;
        let mut command = Command::new(std::env::current_exe()?);
        let server = machine.spawn(
            Role::Holder,
            command.arg("floor").args([clients, feed].map(|port| port.to_string())),
        )?;
        server.until_logged("ready").await?;
        Ok(Self { servers: [server], clients, feed })
    }
}

#[async_trait]
impl System for Floor {
    fn name(&self) -> &str {
        "Floor"
    }

    fn servers(&self) -> &[Server] {
        &self.servers
    }

    async fn connect(&self, _: usize) -> Result<Client> {
        let mut socket =
            Socket::connect(&format!("ws://127.0.0.1:{}/", self.clients), None).await?;
        let name = String::from_utf8(socket.next().await?.into())?;
        Ok(Client { name, socket, dialect: Box::new(Bare) })
    }

    async fn publisher(&self, _: Flow, audience: &Audience) -> Result<Box<dyn Publisher>> {
        let stream = TcpStream::connect(("127.0.0.1", self.feed)).await?;
        stream.set_nodelay(true)?;
        let places = audience.names.iter().map(|name| name.parse()).collect::<Result<_, _>>()?;
        Ok(Box::new(Feed { stream, places }))
    }
}

/// Each message is its socket's place, and then a whole frame.
struct Feed {
    stream: TcpStream,
    places: Vec<u32>,
}

#[async_trait]
impl Publisher for Feed {
    async fn publish(&mut self, messages: Vec<(Recipient, Bytes)>) -> Result<()> {
        let mut bytes = Vec::new();
        for (recipient, body) in messages {
            let place = match recipient {
                Recipient::One(index) => self.places[index],
                Recipient::All => ALL,
            };
            bytes.extend(
                [
                    &place.to_be_bytes()[..],
                    &[0x81, 126],
                    &u16::try_from(body.len())?.to_be_bytes(),
                    &body,
                ]
                .concat(),
            );
        }
        Ok(self.stream.write_all(&bytes).await?)
    }
}

pub fn serve(clients: u16, feed: u16) -> Result<()> {
    let (clients, feed) =
        (TcpListener::bind(("127.0.0.1", clients))?, TcpListener::bind(("127.0.0.1", feed))?);
    let sockets = Arc::new(RwLock::new(Vec::new()));
    let accepted = sockets.clone();
    std::thread::spawn(move || -> Result<()> {
        loop {
            let (socket, config) =
                (clients.accept()?.0, WebSocketConfig::default().read_buffer_size(0));
            socket.set_nodelay(true)?;
            let mut client = tungstenite::accept_with_config(socket, Some(config))
                .map_err(|error| anyhow!("{error}"))?;
            let mut sockets = accepted.write();
            client.send(Message::text(sockets.len().to_string()))?;
            sockets.push(client.into_inner());
        }
    });
    println!("ready");
    let (mut feed, mut record) = (BufReader::with_capacity(1 << 16, feed.accept()?.0), vec![0; 8]);
    while feed.read_exact(&mut record[..8]).is_ok() {
        record.resize(8 + usize::from(u16::from_be_bytes([record[6], record[7]])), 0);
        feed.read_exact(&mut record[8..])?;
        let (sockets, (place, frame)) =
            (sockets.read(), record.split_first_chunk().context("no place")?);
        let chosen = match u32::from_be_bytes(*place) {
            ALL => &sockets[..],
            place => &sockets[place as usize..][..1],
        };
        chosen.iter().try_for_each(|mut socket| socket.write_all(frame))?;
    }
    Ok(())
}

const ALL: u32 = u32::MAX;
