//! The systems under test, behind one interface.

mod nats;
mod trunkline;

use std::convert::Infallible;

use anyhow::Result;
use async_trait::async_trait;
use bytes::Bytes;
use clap::ValueEnum;

use crate::audience::Audience;
use crate::machine::{Machine, Server};

#[derive(Clone, Copy, Debug, ValueEnum)]
pub enum Contender {
    Trunkline,
    Nats,
}

impl Contender {
    pub async fn start(self, machine: &Machine) -> Result<Box<dyn System>> {
        Ok(match self {
            Self::Trunkline => Box::new(trunkline::Trunkline::start(machine).await?),
            Self::Nats => Box::new(nats::Nats::start(machine).await?),
        })
    }
}

/// Messages enter at one server, and the clients' WebSockets are on another.
#[async_trait]
pub trait System: Sync {
    fn name(&self) -> &str;

    /// All whose CPU counts.
    fn servers(&self) -> &[Server];

    fn connection_holder(&self) -> &Server;

    /// Makes a client that can be sent to, and returns the name by which.
    async fn connect(&self, index: usize) -> Result<(String, Box<dyn Client>)>;

    async fn publisher(&self, audience: &Audience) -> Result<Box<dyn Publisher>>;
}

pub type OnBody<'a> = &'a mut (dyn FnMut(&[u8]) -> Result<()> + Send);

#[async_trait]
pub trait Client: Send {
    async fn receive(&mut self, on_body: OnBody<'_>) -> Result<Infallible>;
}

#[async_trait]
pub trait Publisher {
    /// Writes the messages together, as far as the system's protocol allows.
    async fn publish(&mut self, messages: Vec<(Recipient, Bytes)>) -> Result<()>;
}

#[derive(Clone, Copy)]
pub enum Recipient {
    One(usize),
    All,
}
